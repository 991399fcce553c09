"""Small tables of numbers, from text, npy or MAT files."""

import math
from pathlib import Path

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.limits import MAX_SCHEDULE_ENTRIES
from nora.core.wording import listed
from nora.io.access.reading import AnyPath, first_bytes, reading
from nora.io.formats import mat, npy
from nora.io.stored import StoredArray
from nora.io.text import read_text
from nora.io.text_table import parse_table

_ZIP_SIGNATURE = b"PK\x03\x04"
_USUAL_NAMES = ("rows", "schedule")


def is_text_table(path: AnyPath) -> bool:
    return not first_bytes(Path(path)).startswith((npy.SIGNATURE, mat.SIGNATURE))


def read_table(path: AnyPath) -> Array:
    """Return a file's numbers as 2-D float64. A 1-D array becomes one column."""
    path = Path(path)
    head = first_bytes(path)
    with reading(path, "a table of numbers"):
        if head.startswith(_ZIP_SIGNATURE):
            raise NoraError(f"{path} is a spreadsheet or an archive; save the table as CSV.")
        if is_text_table(path):
            return parse_table(read_text(path), path, MAX_SCHEDULE_ENTRIES)
        if head.startswith(npy.SIGNATURE):
            stored, present = npy.npy_array(path)
            if present < math.prod(stored.array.shape):
                raise NoraError(f"{path} is cut off; write or copy it again.")
        else:
            stored = _choose_variable(path)
        shape = stored.array.shape
        if len(shape) not in (1, 2) or not 0 < math.prod(shape) <= MAX_SCHEDULE_ENTRIES:
            raise NoraError(
                f"{path} holds an array of shape {shape}; give a table of 1 to "
                f"{MAX_SCHEDULE_ENTRIES:,} values."
            )
        return np.array(stored.array[:], np.float64).reshape(shape[0], -1)


def _choose_variable(path: Path) -> StoredArray:
    """Return the only variable that is more than one number, or else the one named as usual."""
    arrays = mat.mat_arrays(path)
    tables = [stored for stored in arrays if math.prod(stored.array.shape) > 1] or arrays
    named = [stored for stored in tables if stored.name.split("/")[-1].lower() in _USUAL_NAMES]
    if len(named or tables) != 1:
        held = f"the tables {listed(tables)}" if tables else "no table of numbers"
        raise NoraError(f"{path} holds {held}; save the one that you mean in a file of its own.")
    return (named or tables)[0]
