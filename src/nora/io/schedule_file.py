"""Schedules as people save them."""

import numpy as np

from nora.core.arrays import Array
from nora.io.atomic import atomic_output
from nora.io.reading import AnyPath, reading
from nora.io.text import read_text


def read_schedule(path: AnyPath, *, one_based: bool = False, height: int | None = None) -> Array:
    """Return the rows as `(frames, lines_per_frame)`, counted from 0."""
    with reading(path, "a schedule"):
        rows = np.loadtxt(read_text(path).splitlines(), delimiter=",", ndmin=2) - one_based
    return rows.astype(np.int32 if np.array_equal(rows, rows.round()) else np.float32)


def write_schedule(rows: Array, path: AnyPath, *, overwrite: bool = False) -> None:
    """Write a schedule as CSV, one frame per line."""
    with atomic_output(path, overwrite=overwrite) as draft:
        np.savetxt(draft, rows, fmt="%.9g", delimiter=",")
