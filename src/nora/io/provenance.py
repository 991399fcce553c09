"""The record of how an output was made."""

import json
import os
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from nora.core.version import __version__

Provenance: TypeAlias = Mapping[str, Any]

_JSON_STRING = re.compile(r'"((?:[^"\\]|\\.)*)"')
# What can end a spreadsheet's cell or begin a formula. Other escapes are matched to be passed over.
_LIVE_SIGN = re.compile(r"""\\.|[,;|=+@]|(?<![\w.])-""")


def encode_provenance(provenance: Provenance | None) -> str:
    """Return `provenance`, with NORA's version added, as JSON in ASCII."""
    return json.dumps({**(provenance or {}), "nora_version": __version__}, default=_plain)


def comment_line(provenance: Provenance | None) -> str:
    """Return the `#` line of a CSV file: JSON in which no text can become a spreadsheet formula."""

    def escaped(sign: re.Match[str]) -> str:
        is_harmless = len(sign[0]) == 2 and sign[0] != '\\"'
        return sign[0] if is_harmless else rf"\u{ord(sign[0][-1]):04x}"

    record = encode_provenance(provenance)
    return (
        "# " + _JSON_STRING.sub(lambda text: f'"{_LIVE_SIGN.sub(escaped, text[1])}"', record) + "\n"
    )


def decode_provenance(text: object) -> dict[str, Any]:
    """Return what `encode_provenance` wrote, or an empty record for anything else."""
    try:
        record = json.loads(text) if isinstance(text, str | bytes) else None
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) and "nora_version" in record else {}


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)
