"""Zarr stores, with OME-Zarr's axes and scales."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError, import_extra
from nora.core.movie import Movie
from nora.io.axes import labelled_axes
from nora.io.hdf5 import fill_array
from nora.io.reading import reading
from nora.io.recording import Metadata, Recording, Request
from nora.io.stored import StoredArray, array_recording, no_pixels
from nora.io.units import length_um, rate_hz

_KIND = "a Zarr store"
_CHUNK_PIXELS = 2**20


def open_zarr(path: Path, request: Request) -> Recording:
    zarr = import_extra("zarr", "zarr")
    with reading(path, _KIND):
        root = zarr.open(path.absolute(), mode="r")
        members = [] if isinstance(root, zarr.Array) else root.members(max_depth=None)
        nodes = dict(sorted([("", root), *members], key=lambda member: member[0]))
        arrays = {
            name: _stored(path, name, node)
            for name, node in nodes.items()
            if isinstance(node, zarr.Array) and node.dtype.kind in "biuf"
        }
        for name, node in nodes.items():
            for pyramid in node.attrs.get("ome", node.attrs).get("multiscales", []):
                _apply_pyramid(arrays, name, pyramid)
        recording = array_recording("Zarr", path, list(arrays.values()), request)
        folder = path / recording.details.get("dataset", "")
        if all(entry.name.startswith((".", "zarr.json")) for entry in folder.iterdir()):
            raise no_pixels(path)
    return recording


def write_zarr(movie: Movie, path: Path, metadata: Metadata) -> None:
    """Write a group whose only entry is `data`, in format 2, which every Zarr release reads."""
    zarr = import_extra("zarr", "zarr")
    frames, height, width = movie.shape
    data = zarr.open_group(path, mode="w", zarr_format=2).create_array(
        "data",
        shape=movie.shape,
        dtype=movie.dtype,
        chunks=(min(frames, max(1, _CHUNK_PIXELS // (height * width))), height, width),
        fill_value=0,
        config={"write_empty_chunks": True},
        attributes={**metadata.to_attributes(), "_ARRAY_DIMENSIONS": list("tyx")},
    )
    fill_array(data, movie)


def _stored(path: Path, name: str, array: Any) -> StoredArray:
    description = array.metadata.to_dict()
    codecs = [description.get(key) for key in ("filters", "compressor", "codecs")]
    if "pickle" in str(codecs).lower():
        raise NoraError(f"{path} holds pickled data, which is unsafe to load; save plain arrays.")
    labels = description.get("dimension_names") or array.attrs.get("_ARRAY_DIMENSIONS")
    axes = labelled_axes(labels, array.ndim)
    metadata = Metadata.from_attributes(array.attrs)
    return StoredArray(name, _ZarrArray(path, array), axes, metadata=metadata)


def _apply_pyramid(arrays: dict[str, StoredArray], group: str, pyramid: Any) -> None:
    """Label the full-size level of an OME-Zarr image, and drop its reduced copies."""
    full, *reduced = (f"{group}/{level['path']}".strip("/") for level in pyramid["datasets"])
    for name in reduced:
        arrays.pop(name, None)
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in pyramid.get("axes", [])]
    steps = np.ones(len(axes))
    for holder in (pyramid, pyramid["datasets"][0]):
        for transform in holder.get("coordinateTransformations", []):
            steps *= transform.get("scale", 1)
    step = {axis["name"]: (size, axis.get("unit")) for axis, size in zip(axes, steps, strict=True)}
    arrays[full] = replace(
        arrays[full],
        axes=labelled_axes(step, len(arrays[full].array.shape)),
        metadata=Metadata(
            rate_hz(*step.get("t", (None, None))), length_um(*step.get("x", (None, None)))
        ),
    )


class _ZarrArray:
    def __init__(self, path: Path, array: Any) -> None:
        self._path, self._array = path.absolute(), array
        self.shape: tuple[int, ...] = array.shape
        self.dtype: np.dtype[Any] = array.dtype

    def __getitem__(self, key: Any) -> Array:
        with reading(self._path, _KIND):
            # Zarr reads chunks that are gone as zeros.
            self._path.stat()
            return np.asarray(self._array[key])
