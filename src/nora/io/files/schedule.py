"""Schedules as people save them."""

import math
from pathlib import Path

import numpy as np
from scipy import io as scipy_io

from nora.core.arrays import Array
from nora.core.errors import NoraError, warn
from nora.core.limits import MAX_SIDE
from nora.io.access.atomic import atomic_output
from nora.io.access.reading import AnyPath
from nora.io.formats.npy import npy_bytes
from nora.io.tables import is_text_table, read_table
from nora.io.text_table import counts_up

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
_SUFFIXES = (*_DELIMITERS, ".npy", ".mat")
# A first line of 0, 1, 2, ... is a header only if a random frame would match it less than once in
# this many draws.
_HEADER_ODDS = 10_000


def read_schedule(path: AnyPath, *, one_based: bool = False, height: int | None = None) -> Array:
    """Return `(frames, lines_per_frame)` rows, counted from 0: int32, or float32 if fractional.

    Args:
        one_based: Whether the file counts rows from 1, as MATLAB does.
        height: Rows in the image, if known. It reveals a file that counts from 1.
    """
    rows = read_table(path)
    invalid = ~(np.abs(rows) <= MAX_SIDE)
    if invalid.any():
        frame, line = np.argwhere(invalid)[0]
        raise NoraError(
            f"Frame {frame} of {path} has {rows[frame, line]:g} as a row; "
            "give a row of the image for every line."
        )
    if is_text_table(path) and _starts_with_column_numbers(rows):
        warn(f"The first line of {path} only numbers the columns; taking it for a header.")
        rows = rows[1:]
    _check_origin(path, rows, one_based, height)
    rows -= one_based
    return rows.astype(np.int32 if np.array_equal(rows, np.rint(rows)) else np.float32)


def check_schedule_name(path: AnyPath) -> Path:
    """Refuse a name that `write_schedule` cannot write."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise NoraError(
            f"The extension of {path} names no format for schedules; use {', '.join(_SUFFIXES)}."
        )
    return Path(path)


def write_schedule(rows: Array, path: AnyPath, *, overwrite: bool = False) -> None:
    """Write a schedule, one frame per line, as CSV, TSV, text, npy or MAT by its extension."""
    suffix = check_schedule_name(path).suffix.lower()
    with atomic_output(path, overwrite=overwrite) as draft, draft.open("wb") as file:
        if suffix == ".npy":
            file.write(npy_bytes(rows))
        elif suffix == ".mat":
            scipy_io.savemat(file, {"rows": np.asarray(rows, np.float64)})
        else:
            np.savetxt(file, rows, fmt="%.9g", delimiter=_DELIMITERS[suffix])


def _starts_with_column_numbers(rows: Array) -> bool:
    """Whether the first line is the header 0, 1, 2, ... that pandas writes, and not a frame."""
    if len(rows) < 2 or not counts_up(rows[0]) or (np.diff(rows[1:]) == 1).all(axis=1).any():
        return False
    return math.comb(max(int(rows.max()) + 1, 0), rows.shape[1]) > _HEADER_ODDS


def _check_origin(path: AnyPath, rows: Array, one_based: bool, height: int | None) -> None:
    lowest, highest = rows.min(), rows.max()
    span = f"The rows in {path} run from {lowest:g} to {highest:g}"
    if lowest < -0.5:
        raise NoraError(f"{span}, but no row can be negative; give each line's row in the image.")
    if one_based and lowest < 0.5:
        raise NoraError(f"{span}, so they do not count from 1; leave out --one-based.")
    if not one_based and height is not None and lowest >= 0.5 and abs(highest - height) < 0.5:
        raise NoraError(
            f"{span} in an image of height {height}, so they count from 1; add --one-based."
        )
