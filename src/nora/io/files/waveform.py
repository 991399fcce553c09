"""The slow mirror's waveform, as a plain column of volts."""

from pathlib import Path

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.io.access.atomic import atomic_output
from nora.io.access.reading import AnyPath
from nora.io.formats.npy import npy_bytes


def check_waveform_name(path: AnyPath) -> Path:
    """Refuse a name that `write_waveform` cannot write."""
    if Path(path).suffix.lower() not in (".csv", ".npy"):
        raise NoraError(f"{path} names no waveform format; end it with .csv or .npy.")
    return Path(path)


def write_waveform(volts: Array, path: AnyPath, *, overwrite: bool = False) -> None:
    """Write the samples in order: as CSV with one to a line and no header, or as float64 npy."""
    check_waveform_name(path)
    with atomic_output(path, overwrite=overwrite) as draft, draft.open("wb") as file:
        if draft.suffix.lower() == ".npy":
            file.write(npy_bytes(volts.ravel()))
        else:
            np.savetxt(file, volts.ravel(), fmt="%.9g")
