"""Settings as TOML, in a file or one at a time."""

import tomllib
import unicodedata
from typing import Any

from nora.core.errors import NoraError
from nora.io.access.reading import AnyPath, reading
from nora.io.text import read_text

_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')


def read_settings(path: AnyPath) -> dict[str, Any]:
    """Return the contents of a TOML file."""
    # Text pasted from a page or typed in a word processor has odd spaces and curly quotes.
    text = unicodedata.normalize("NFKC", read_text(path)).translate(_STRAIGHT_QUOTES)
    if not text.strip():
        raise NoraError(f"{path} is empty; write one name = value a line.")
    with reading(path, "TOML"):
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise NoraError(
                f"{path} is not valid TOML: {error}; write one name = value a line, with words in "
                "quotes and decimals with a point."
            ) from error


def parse_setting(assignment: str) -> tuple[str, Any]:
    """Return the name and value in `name=value`. A word needs no quotes."""
    name, equals, value = (part.strip() for part in assignment.partition("="))
    if not (name and equals and value):
        raise NoraError(f"{assignment!r} is no setting; write name=value, such as dwell_us=0.2.")
    name = name.replace("-", "_")
    for number in (int, float):
        try:
            return name, number(value)
        except ValueError:
            continue
    return name, {"true": True, "false": False}.get(value.lower(), value.strip("\"'"))
