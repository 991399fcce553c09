"""Text files, in the encodings that Windows, spreadsheets and editors give them."""

import codecs
from pathlib import Path

from nora.core.errors import NoraError
from nora.io.access.reading import AnyPath, reading

MAX_TEXT_BYTES = 2**32

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_END_OF_FILE = "\x1a\x00"


def read_text(path: AnyPath) -> str:
    """Return a file's text, with no byte-order mark and with `\\n` ending its lines.

    UTF-8, UTF-16 and UTF-32 are told apart by their bytes. Anything else is read as Windows-1252:
    all code pages agree on the ASCII in which numbers and the names of settings are written.
    """
    with reading(path, "text"):
        if Path(path).stat().st_size > MAX_TEXT_BYTES:
            raise NoraError(f"{path} is over 4 GB, too large to be text; check the path.")
        text = _decode(Path(path).read_bytes()).lstrip("\ufeff").rstrip(_END_OF_FILE)
    if "\x00" in text:
        raise NoraError(f"{path} holds binary data and not text; save it as plain text or CSV.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    # Unmarked UTF-16 shows itself by the zero beside each ASCII character.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if len(data) % 2 == 0 and abs(even - odd) > len(head) / 4:
        return data.decode("utf-16-le" if odd > even else "utf-16-be", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
