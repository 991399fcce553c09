"""Zarr stores, with OME-Zarr's axes and scales."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError, import_extra
from nora.core.movie import Movie
from nora.io.access.reading import reading
from nora.io.axes import labelled_axes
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
    """Write OME-Zarr 0.4, whose one level is `data`. Every Zarr release reads its format 2."""
    zarr = import_extra("zarr", "zarr")
    frames, height, width = movie.shape
    step = min(frames, max(1, _CHUNK_PIXELS // (height * width)))
    # Zarr's own threads go on writing after one has met a full disk, so it only encodes here.
    encoded: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(encoded)
    group = zarr.create_group(store, zarr_format=2, attributes=_ome_attributes(metadata))
    data = group.create_array(
        "data",
        shape=movie.shape,
        dtype=movie.dtype,
        chunks=(step, height, width),
        chunk_key_encoding={"name": "v2", "separator": "/"},
        fill_value=0,
        config={"write_empty_chunks": True},
        attributes={**metadata.to_attributes(), "_ARRAY_DIMENSIONS": list("tyx")},
    )
    for start, block in movie.chunks():
        stop = start + len(block)
        data[start:stop] = block
        unfinished = f"data/{stop // step}/0/0" if stop < frames else None
        for key in encoded.keys() - {unfinished}:
            (path / key).parent.mkdir(parents=True, exist_ok=True)
            (path / key).write_bytes(encoded.pop(key).to_bytes())


def _ome_attributes(metadata: Metadata) -> dict[str, Any]:
    """An axis whose scale is unknown has no unit, and counts frames or pixels."""
    period = metadata.frame_rate_hz and 1 / metadata.frame_rate_hz
    steps = {
        "t": ("time", "second", period),
        **dict.fromkeys("yx", ("space", "micrometer", metadata.pixel_size_um)),
    }
    axes = [
        {"name": name, "type": kind, **({"unit": unit} if size else {})}
        for name, (kind, unit, size) in steps.items()
    ]
    scale = {"type": "scale", "scale": [size or 1.0 for _, _, size in steps.values()]}
    levels = [{"path": "data", "coordinateTransformations": [scale]}]
    return {"multiscales": [{"version": "0.4", "name": "movie", "axes": axes, "datasets": levels}]}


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
    own = arrays[full].metadata
    metadata = replace(
        own,
        frame_rate_hz=own.frame_rate_hz or rate_hz(*step.get("t", (None, None))),
        pixel_size_um=own.pixel_size_um or length_um(*step.get("x", (None, None))),
    )
    labels = labelled_axes(step, len(arrays[full].array.shape))
    arrays[full] = replace(arrays[full], axes=labels, metadata=metadata)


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
