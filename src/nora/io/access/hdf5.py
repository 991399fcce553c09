"""Reading HDF5 without holding it open, and writing it safely."""

import errno
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import Movie
from nora.io.access.reading import AnyPath, reading
from nora.io.access.shielded_file import shielded_file, stop_if_write_failed

# What file systems without locks answer. The last is Linux's own ENOTSUPP, which Cray's DVS leaks.
NO_LOCKS = frozenset({errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, 524})


@contextmanager
def open_hdf5(path: AnyPath, kind: str = "an HDF5 file") -> Iterator[Any]:
    """Yield the `h5py.File`, read-only. Failures inside the block become a `NoraError`."""
    with reading(path, kind), _open_for_reading(path) as file:
        yield file


def _open_for_reading(path: AnyPath) -> Any:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
    return h5py.File(path, "r", locking=False)


@contextmanager
def create_hdf5(draft: Path, *, checksums: bool = False) -> Iterator[Any]:
    """Yield a new `h5py.File` at the path that `atomic_output` gave. Write HDF5 in no other way.

    A full disk raises `OSError` at the end of the block, or sooner from `stop_if_write_failed`.

    Args:
        checksums: Use the layout of HDF5 1.10, which keeps checksums of its own structures.
    """
    versions = ("v110", "v110") if checksums else None
    with shielded_file(draft) as shielded, h5py.File(shielded, "w", libver=versions) as file:
        yield file


class Hdf5Array:
    """A dataset that opens its file for each read, so that it holds no lock and can be pickled.

    `reverse` turns the order of the axes round, which gives MATLAB's view of its own files.
    """

    def __init__(self, dataset: Any, *, reverse: bool = False) -> None:
        self.path = Path(dataset.file.filename).absolute()
        self.name: str = dataset.name
        self.shape: tuple[int, ...] = dataset.shape[::-1] if reverse else dataset.shape
        self.dtype: np.dtype[Any] = dataset.dtype.newbyteorder("=")
        self._reverse = reverse

    def __getitem__(self, key: Any) -> Array:
        with open_hdf5(self.path) as file:
            if not self._reverse:
                return np.asarray(file[self.name][key], self.dtype)
            keys = key if isinstance(key, tuple) else (key,)
            keys += (slice(None),) * (len(self.shape) - len(keys))
            return np.asarray(file[self.name][keys[::-1]], self.dtype).T


def numeric_datasets(file: Any) -> list[Any]:
    """Return every dataset of real numbers in a file, at any depth."""
    found = []

    def visit(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biuf":
            found.append(item)

    file.visititems(visit)
    return found


def check_written(dataset: Any) -> None:
    """Refuse a dataset with parts that were never written, which HDF5 would read as zeros."""
    if dataset.chunks:
        per_axis = zip(dataset.shape, dataset.chunks, strict=True)
        whole = dataset.id.get_num_chunks() == math.prod(
            -(-size // step) for size, step in per_axis
        )
    else:
        whole = dataset.id.get_storage_size() >= dataset.nbytes
    if not whole:
        raise NoraError(
            f"{dataset.file.filename} lacks part of the data of {dataset.name}, which claims shape "
            f"{dataset.shape}; write or copy the file again."
        )


def as_text(value: object) -> str:
    """Return an attribute as text, whichever of HDF5's kinds of string it is."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def fill_array(target: Any, movie: Movie) -> None:
    """Copy a movie into an HDF5 dataset, a few frames at a time."""
    for start, frames in movie.chunks():
        target[start : start + len(frames)] = frames
        stop_if_write_failed()
