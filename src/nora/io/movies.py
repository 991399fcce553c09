"""Opening and saving movies, in the format that the path names."""

from pathlib import Path

import h5py
import numpy as np
import tifffile
from numpy.typing import ArrayLike

from nora.core.movie import Movie, as_movie
from nora.core.progress import Progress, silent
from nora.io.atomic import atomic_output, check_output
from nora.io.hdf5 import Hdf5Array, open_hdf5
from nora.io.provenance import Provenance, encode_provenance
from nora.io.reading import AnyPath, reading


def open_movie(
    path: AnyPath,
    *,
    channel: int | None = None,
    plane: int | None = None,
    dataset: str | None = None,
    axes: str | None = None,
    frames: str | None = None,
) -> Movie:
    """Open a movie as `(frames, height, width)`."""
    with reading(path, "a movie"):
        if Path(path).suffix == ".npy":
            return as_movie(np.load(path))
        if h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                return as_movie(Hdf5Array(file[dataset or "data"]))  # type: ignore[arg-type]
        return as_movie(tifffile.imread(path))


def check_movie_output(path: AnyPath, *, dtype: str = "float32", overwrite: bool = False) -> Path:
    """Refuse an output that `save_movie` would refuse. Call it before long work starts."""
    return check_output(path, overwrite=overwrite)


def save_movie(
    movie: Movie | ArrayLike,
    path: AnyPath,
    *,
    dtype: str = "float32",
    overwrite: bool = False,
    provenance: Provenance | None = None,
    progress: Progress = silent,
) -> None:
    """Write a movie."""
    movie = as_movie(movie)
    with atomic_output(path, overwrite=overwrite) as draft:
        if draft.suffix == ".npy":
            np.save(draft, np.asarray(movie, dtype))
        elif draft.suffix == ".h5":
            with h5py.File(draft, "w") as file:
                file["data"] = np.asarray(movie, dtype)
        else:
            tifffile.imwrite(
                draft,
                (frame.astype(dtype) for frame in movie),
                shape=movie.shape,
                dtype=dtype,
                photometric="minisblack",
                description=encode_provenance(provenance),
            )
