"""Reading HDF5 without holding it open."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nora.core.arrays import Array
from nora.io.reading import AnyPath, reading


@contextmanager
def open_hdf5(path: AnyPath, kind: str = "an HDF5 file") -> Iterator[Any]:
    """Yield the `h5py.File`, read-only. Failures inside the block become a `NoraError`."""
    with reading(path, kind), h5py.File(path, "r") as file:
        yield file


class Hdf5Array:
    """A dataset that opens its file for each read, so that it holds no lock and can be pickled."""

    def __init__(self, dataset: Any) -> None:
        self.path = Path(dataset.file.filename).absolute()
        self.name: str = dataset.name
        self.shape: tuple[int, ...] = dataset.shape
        self.dtype: np.dtype[Any] = dataset.dtype.newbyteorder("=")

    def __getitem__(self, key: Any) -> Array:
        with open_hdf5(self.path) as file:
            return np.asarray(file[self.name][key], self.dtype)
