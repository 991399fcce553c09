"""Cells' spatial profiles, from a simulation, a label image, a stack of masks or Suite2p."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import Movie, as_numbers
from nora.core.truth import Simulation
from nora.core.wording import listed
from nora.io.detect import open_recording
from nora.io.files.simulation import is_simulation_file, open_simulation
from nora.io.movies import open_stack
from nora.io.profiles.suite2p import read_suite2p_profiles
from nora.io.reading import existing_path, reading
from nora.io.recording import Request


@dataclass(frozen=True, eq=False)
class Profiles:
    """Where cells lie in the image.

    Attributes:
        weights: Sparse `(cells, height * width)`.
        shape: `(height, width)`.
        ids: `(cells,)`, each cell's label, or its number in the source.
    """

    weights: Any
    shape: tuple[int, int]
    ids: Array

    def __len__(self) -> int:
        return len(self.ids)

    def select(self, cells: Array) -> "Profiles":
        """Return the cells at some indices, or where a mask is true."""
        return Profiles(self.weights[np.arange(len(self))[cells]], self.shape, self.ids[cells])

    def within(self, pixels: Array) -> "Profiles":
        """Return the profiles with no weight outside a `(height, width)` mask."""
        weights = sparse.csr_array(self.weights.multiply(pixels.reshape(1, -1)))
        weights.eliminate_zeros()
        return Profiles(weights, self.shape, self.ids)

    def totals(self) -> Array:
        """Return the sum of each cell's weights."""
        return np.asarray(self.weights.sum(axis=1), np.float64)

    def image(self, cell: int) -> Array:
        return np.asarray(self.weights[[cell]].toarray()).reshape(self.shape)


def as_profiles(source: Any, shape: tuple[int, int]) -> Profiles:
    """Return `source` as the profiles of a movie whose frames have `shape`.

    It may be a path, a simulation, a label image in which 0 is background, a stack of masks or
    weights as `(cells, height, width)`, or a sparse `(cells, height * width)` matrix.
    """
    if isinstance(source, str | os.PathLike):
        source = _read(existing_path(source))
    if isinstance(source, Simulation):
        weights = source.truth.profiles
        source = Profiles(weights, source.scan.movie_shape[1:], np.arange(weights.shape[0]))
    elif sparse.issparse(source):
        source = Profiles(sparse.csr_array(source), shape, np.arange(source.shape[0]))
    elif not isinstance(source, Profiles):
        source = _from_images(source)
    profiles: Profiles = source
    if profiles.shape != shape or profiles.weights.shape[1] != shape[0] * shape[1]:
        size = "{} x {}".format(*profiles.shape) if profiles.shape != shape else "another number of"
        raise NoraError(
            f"The profiles have {size} pixels, but the movie has {shape[0]} x {shape[1]}; "
            "give profiles of the same field."
        )
    if not np.isfinite(profiles.weights.data).all():
        raise NoraError("The profiles hold NaN or infinite values; give 0 outside each cell.")
    filled = profiles.totals() > 0
    if not filled.any():
        raise NoraError("The profiles hold no cell; label each cell's pixels with 1, 2, 3, ...")
    if not filled.all():
        raise NoraError(
            f"The profiles of cells {listed(profiles.ids[~filled])} have no positive weight; "
            "leave them out."
        )
    return profiles


def _read(path: Path) -> Any:
    suffix = path.suffix.lower()
    if path.name == "stat.npy" or (path.is_dir() and suffix != ".zarr"):
        return Profiles(*read_suite2p_profiles(path))
    if is_simulation_file(path):
        return open_simulation(path)
    if suffix == ".npy":
        with reading(path, "an array of labels"):
            return np.load(path, mmap_mode="r", allow_pickle=False)
    if suffix == ".png":
        from PIL import Image

        with reading(path, "a PNG image"), Image.open(path) as image:
            if len(image.getbands()) > 1:
                raise NoraError(f"{path} is a colour image; save the labels as grey levels.")
            return np.asarray(image)
    if (channels := open_recording(path, Request()).source.sizes.channels) > 1:
        raise NoraError(
            f"{path} has {channels} channels; save the labels as grey levels, or the masks as "
            "the slices of a stack."
        )
    movie = open_stack(path)
    return movie[0] if len(movie) == 1 else movie


def _from_images(source: Any) -> Profiles:
    images = source if isinstance(source, Movie) else as_numbers(source, "The profiles")
    if images.ndim == 2:
        return _from_labels(np.asarray(images))
    if images.ndim != 3 or 0 in images.shape:
        raise NoraError(
            f"The profiles have shape {images.shape}; give a label image, or a stack with one "
            "image for each cell."
        )
    rows = [sparse.csr_array(image.reshape(1, -1).astype(np.float32)) for image in images]
    shape = images.shape[1], images.shape[2]
    return Profiles(sparse.vstack(rows, format="csr"), shape, np.arange(len(rows)))


def _from_labels(image: Array) -> Profiles:
    labels = image.ravel()
    if not (np.isfinite(labels) & (labels >= 0) & (labels == np.floor(labels * 1.0))).all():
        raise NoraError(
            "A label image holds whole numbers, 0 for background and 1, 2, 3, ... for cells; "
            "give weights as a stack with one image for each cell."
        )
    pixels = np.flatnonzero(labels)
    ids, owners = np.unique(labels[pixels].astype(np.int64), return_inverse=True)
    entries = np.ones(len(pixels), np.float32), (owners, pixels)
    weights = sparse.csr_array(entries, shape=(len(ids), labels.size))
    return Profiles(weights, (image.shape[0], image.shape[1]), ids)
