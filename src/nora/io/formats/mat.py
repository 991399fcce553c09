"""MATLAB's MAT files. Shapes and axes are MATLAB's own, whichever version stored them."""

import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import io as scipy_io

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.io.access.hdf5 import Hdf5Array, as_text, numeric_datasets, open_hdf5
from nora.io.access.reading import reading
from nora.io.axes import Sliceable
from nora.io.formats.mat_check import check_tags
from nora.io.recording import Recording, Request
from nora.io.stored import StoredArray, array_recording

SIGNATURE = b"MATLAB"
_KIND = "a MAT file"
_NUMERIC = {
    "double": "float64",
    "single": "float32",
    "logical": "uint8",
    **{f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
# The most that deflate can compress. A variable that claims more cannot be in the file.
_BEST_DEFLATE_RATIO = 1032
_LOADING = threading.Lock()


def mat_arrays(path: Path) -> list[StoredArray]:
    """Return the arrays of real numbers, with those in structs named `struct/field`."""
    found = _hdf5_arrays(path) if h5py.is_hdf5(path) else _classic_arrays(path)
    with reading(path, _KIND):
        return [StoredArray(name, array, usual_axes="yxt") for name, array in found]


def open_mat(path: Path, request: Request) -> Recording:
    dataset = request.dataset and request.dataset.replace(".", "/")
    request = replace(request, dataset=dataset)
    return array_recording("MAT", path, mat_arrays(path), request)


def _hdf5_arrays(path: Path) -> Iterator[tuple[str, Sliceable]]:
    with open_hdf5(path, _KIND) as file:
        for dataset in numeric_datasets(file):
            is_variable = not dataset.name.startswith("/#") and "MATLAB_empty" not in dataset.attrs
            if is_variable and as_text(dataset.attrs.get("MATLAB_class", "double")) in _NUMERIC:
                yield dataset.name.strip("/"), Hdf5Array(dataset, reverse=True)


def _classic_arrays(path: Path) -> Iterator[tuple[str, Sliceable]]:
    check_tags(path)
    for name, shape, kind in scipy_io.whosmat(path, appendmat=False):
        if math.prod(shape) > path.stat().st_size * _BEST_DEFLATE_RATIO and kind != "sparse":
            raise NoraError(
                f"{path} claims that {name} has shape {shape}, more than the file could hold; "
                "check that it is not damaged."
            )
        if kind in _NUMERIC:
            yield name, _Variable(path.absolute(), name, shape, np.dtype(_NUMERIC[kind]))
        elif kind == "struct":
            yield from _fields(name, _load(path, name))


def _fields(name: str, value: Any) -> Iterator[tuple[str, Sliceable]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}/{field}", value[field].item())
    elif value.dtype.kind in "biuf":
        yield name, value


def _load(path: Path, name: str) -> Any:
    with reading(path, _KIND):
        return scipy_io.loadmat(path, appendmat=False, variable_names=[name])[name]


class _Variable:
    """A variable before version 7.3, which can only be read whole. It is loaded on first use."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._path, self._name, self.shape, self.dtype = path, name, shape, dtype
        self._values: Array | None = None

    def __getitem__(self, key: Any) -> Array:
        with _LOADING:
            if self._values is None:
                values = _load(self._path, self._name)
                if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
                    raise NoraError(
                        f"{self._name} in {self._path} is not an array of real numbers; save one."
                    )
                self._values = values
        return np.array(self._values[key], self.dtype)
