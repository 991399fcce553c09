"""Filling in the sentence of a rule."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from string import Formatter
from typing import Any

from nora.core.wording import counted


class _Wording(Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if value is None:
            raise LookupError
        if format_spec.startswith("#"):
            return counted(value, format_spec[1:])
        return format(value, format_spec)


def fill(template: str, frames: Sequence[int], values: Mapping[str, Any]) -> str:
    """Return `template.format(*frames, **values)`, with two additions.

    `{cells:#cell}` gives "1 cell" or "2 cells". A clause in square brackets is left out if a value
    in it is None or absent.
    """
    parts = re.split(r"\[(.*?)\]", template)
    filled = [_Wording().vformat(parts[0], frames, values)]
    for clause, rest in zip(parts[1::2], parts[2::2], strict=True):
        with suppress(LookupError):
            filled.append(_Wording().vformat(clause, frames, values))
        filled.append(_Wording().vformat(rest, frames, values))
    return "".join(filled)
