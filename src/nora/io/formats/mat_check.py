"""Validating the tags of a MAT file before version 7.3, since wrong ones crash SciPy's reader."""

import io
import struct
import zlib
from pathlib import Path
from typing import IO

# Sizes and codes from MathWorks' description of the Level 5 MAT-file format.
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_NUMERIC_CLASSES = range(6, 16)
_CHARACTER_CLASS = 4
_COMPLEX_FLAG = 0x800
# Tags come first, so this much of a compressed variable shows those of any plain array.
_PEEK_BYTES = 2**16


def check_tags(path: Path) -> None:
    """Raise a `ValueError` if an element is of no known type, or an array lacks a part."""
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(
                    file.read(min(size, _PEEK_BYTES)), _PEEK_BYTES
                )
                (size,) = struct.unpack_from(f"{order}I", head, 4)
                _check_matrix(io.BytesIO(head[8:]), size, order)
            elif kind == _MATRIX:
                _check_matrix(file, end, order)
            file.seek(end)


def _check_matrix(file: IO[bytes], end: int, order: str) -> None:
    if file.tell() == end or len(head := file.read(16)) < 16:
        return
    (flags,) = struct.unpack_from(f"{order}I", head, 8)
    is_plain = flags & 0xFF in (_CHARACTER_CLASS, *_NUMERIC_CLASSES)
    parts = 0
    while file.tell() < end:
        if len(tag := file.read(8)) < 8:
            return
        kind, size = struct.unpack(f"{order}II", tag)
        if kind >> 16:
            # A small element keeps its size and its data in the tag.
            kind, size = kind & 0xFFFF, 0
        start = file.tell()
        if kind == _MATRIX and not is_plain:
            _check_matrix(file, start + size, order)
        elif kind not in _VALUE_TYPES:
            raise ValueError(f"an element has the unknown type {kind}")
        file.seek(start + size + -size % 8)
        parts += 1
    # Its shape, its name, its values, and their imaginary parts.
    if is_plain and parts < 3 + bool(flags & _COMPLEX_FLAG):
        raise ValueError("an array lacks its values")
