"""Saving cells in the format that a path names, and opening them again."""

from pathlib import Path

from nora.core.cells import CellRecord
from nora.core.errors import NoraError
from nora.io.atomic import atomic_output, check_output
from nora.io.cells.hdf5 import is_cells_file, read_cells, write_hdf5
from nora.io.reading import AnyPath

__all__ = ["check_cells_output", "is_cells_file", "read_cells", "save_cells"]


def check_cells_output(path: AnyPath, *, overwrite: bool = False) -> Path:
    """Refuse an output that `save_cells` would refuse. Call it before long work starts."""
    if Path(path).suffix.lower() not in (".h5", ".hdf5"):
        raise NoraError(f"The extension of {path} names no format for cells; use .h5.")
    return check_output(path, overwrite=overwrite)


def save_cells(record: CellRecord, path: AnyPath, *, overwrite: bool = False) -> None:
    """Write cells, a few frames at a time."""
    check_cells_output(path, overwrite=overwrite)
    with atomic_output(path, overwrite=overwrite) as draft:
        write_hdf5(record, draft)
