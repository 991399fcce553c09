"""The record of how an output was made."""

import json
import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from nora.core.version import __version__

Provenance: TypeAlias = Mapping[str, Any]


def encode_provenance(provenance: Provenance | None) -> str:
    """Return `provenance`, with NORA's version added, as JSON in ASCII."""
    return json.dumps({**(provenance or {}), "nora_version": __version__}, default=_plain)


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
