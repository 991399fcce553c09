"""HDF5 files with a movie somewhere in them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nora.core.movie import Movie
from nora.io.access.hdf5 import (
    Hdf5Array,
    as_text,
    create_hdf5,
    fill_array,
    numeric_datasets,
    open_hdf5,
)
from nora.io.access.reading import positive
from nora.io.axes import labelled_axes
from nora.io.recording import Metadata, Recording, Request
from nora.io.stored import StoredArray, array_recording, no_pixels

# `fr` is CaImAn's name, and `fs` Suite2p's.
_RATE_NAMES = ("frame_rate_hz", "frame_rate", "fr", "fs", "fps")


def hdf5_arrays(path: Path) -> list[StoredArray]:
    with open_hdf5(path) as file:
        return [_stored(dataset) for dataset in numeric_datasets(file)]


def open_plain_hdf5(path: Path, request: Request) -> Recording:
    recording = array_recording("HDF5", path, hdf5_arrays(path), request)
    with open_hdf5(path) as file:
        dataset = file[recording.details["dataset"]]
        if not (dataset.id.get_storage_size() or dataset.is_virtual or dataset.external):
            raise no_pixels(path)
    return recording


def write_hdf5(movie: Movie, path: Path, metadata: Metadata) -> None:
    """Write the movie as the only entry, `data`, where Suite2p and CaImAn both look."""
    with create_hdf5(path) as file:
        data = file.create_dataset("data", movie.shape, movie.dtype)
        data.attrs.update(metadata.to_attributes())
        fill_array(data, movie)


def _stored(dataset: Any) -> StoredArray:
    name, array = dataset.name.strip("/"), Hdf5Array(dataset)
    if dataset.ndim < 2:
        return StoredArray(name, array)
    attrs = dataset.attrs
    labels = [as_text(label) for label in np.ravel(attrs.get("DIMENSION_LABELS", []))]
    axes = labelled_axes(as_text(attrs.get("axes", "")), dataset.ndim) or labelled_axes(
        labels, dataset.ndim
    )
    metadata = Metadata.from_attributes(attrs)
    rates = (
        positive(holder.attrs.get(key))
        for holder in (dataset, dataset.parent, dataset.file)
        for key in _RATE_NAMES
    )
    # Fiji's and SIMA's convention: the size of a voxel, as (z, y, x).
    voxel = np.ravel(attrs.get("element_size_um", [np.nan]))
    metadata = replace(
        metadata,
        frame_rate_hz=next(filter(None, rates), None),
        pixel_size_um=metadata.pixel_size_um or positive(voxel[-1]),
    )
    return StoredArray(name, array, axes, metadata=metadata)
