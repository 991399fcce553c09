"""Opening any recording as a lazy movie, and saving a movie in the format that a path names."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from nora.core.checks import check_count
from nora.core.errors import NoraError, import_extra, warn
from nora.core.movie import ArrayMovie, Movie, as_movie, check_frame_range
from nora.core.progress import Progress, silent
from nora.core.records.session import Session
from nora.io.access.atomic import atomic_output, check_output
from nora.io.access.reading import AnyPath
from nora.io.detect import open_recording
from nora.io.encoding import EncodedMovie, check_dtype, choose_scale
from nora.io.files.model import MODEL_SUFFIX, write_model
from nora.io.formats.npy import write_npy
from nora.io.formats.nwb import write_nwb
from nora.io.formats.plain_hdf5 import write_hdf5
from nora.io.formats.tiff.generic import write_tiff
from nora.io.formats.zarr_store import write_zarr
from nora.io.provenance import Provenance
from nora.io.recording import Metadata, Recording, Request

Frames: TypeAlias = str | slice | range | tuple[int | None, int | None] | None

_WRITERS: dict[str, Callable[[Movie, Path, Metadata], None]] = {
    ".tif": write_tiff,
    ".tiff": write_tiff,
    ".h5": write_hdf5,
    ".hdf5": write_hdf5,
    ".npy": write_npy,
    ".nwb": write_nwb,
    ".zarr": write_zarr,
}
_EXTRAS = {".nwb": ("pynwb", "nwb"), ".zarr": ("zarr", "zarr")}


def open_movie(
    path: AnyPath,
    *,
    channel: int | None = None,
    plane: int | None = None,
    dataset: str | None = None,
    axes: str | None = None,
    frames: Frames = None,
) -> Movie:
    """Open a file, folder or glob as a lazy `(frames, height, width)` movie.

    Where the file leaves a choice open, the `NoraError` lists the options.

    Args:
        channel, plane: Counted from 0 among those that were saved.
        dataset: The array in an HDF5, MAT, NWB or Zarr file, the image in an OME-TIFF, or the
            field in a multi-ROI ScanImage file.
        axes: The stored axes, such as "yxt": t time, z plane, c channel, y row, x column.
        frames: The frames to keep, as "100:200", a slice or `(start, stop)`.
    """
    return open_selection(path, Request(dataset, axes), channel=channel, plane=plane, frames=frames)


def open_selection(
    path: AnyPath, request: Request, *, channel: int | None, plane: int | None, frames: Frames
) -> Movie:
    movie = open_recording(path, request).movie(str(path), channel=channel, plane=plane)
    if request.holds_lines is False and movie.raster and movie.raster.comb:
        warn(
            f"{path} holds a comb, whose frames are read here one below the other; for its movie, "
            "run nora reconstruct."
        )
    return movie.window(*frame_range(frames, len(movie)))


def open_stack(
    path: AnyPath,
    *,
    channel: int | None = None,
    dataset: str | None = None,
    axes: str | None = None,
) -> Movie:
    """Open a z-stack as a movie whose frames are its planes, each averaged over its repeats."""
    return stack_of(open_recording(path, Request(dataset, axes)), str(path), channel)


def stack_of(recording: Recording, name: str, channel: int | None) -> Movie:
    """Do what `open_stack` does, for a recording that is open already."""
    planes = [
        recording.movie(name, channel=channel, plane=plane)
        for plane in range(recording.source.sizes.planes)
    ]
    if len(planes) == 1:
        return planes[0]
    means = [
        sum(frames.sum(axis=0, dtype=np.float64) for _, frames in plane.chunks()) / len(plane)
        for plane in planes
    ]
    return ArrayMovie(np.array(means, np.float32), pixel_size_um=planes[0].pixel_size_um)


def frame_range(frames: Frames, total: int) -> tuple[int, int]:
    """Return `(start, stop)` for a range of frames in any of the forms that `open_movie` takes."""
    ends: tuple[object, ...] = ()
    if frames is None:
        ends = (None, None)
    elif isinstance(frames, str):
        if written := re.fullmatch(r"\s*(\d*)\s*:\s*(\d*)\s*", frames):
            ends = tuple(int(end) if end else None for end in written.groups())
    elif isinstance(frames, slice | range):
        ends = (frames.start, frames.stop) if frames.step in (None, 1) else ()
    elif isinstance(frames, tuple | list):
        ends = tuple(frames)
    if len(ends) != 2:
        raise NoraError(f"{frames!r} is no range of frames; write it as START:STOP, like 100:600.")
    start = 0 if ends[0] is None else check_count("The first frame", ends[0], at_least=0)
    stop = total if ends[1] is None else check_count("The end of the frames", ends[1])
    check_frame_range(start, stop, total)
    return start, stop


def check_movie_output(path: AnyPath, *, dtype: str = "float32", overwrite: bool = False) -> Path:
    """Refuse an output that `save_movie` would refuse. Call it before long work starts."""
    suffix = Path(path).suffix.lower()
    if suffix not in (*_WRITERS, MODEL_SUFFIX):
        raise NoraError(
            f"The extension of {path} names no format for movies; use {', '.join(_WRITERS)} or, "
            f"for a reconstruction, {MODEL_SUFFIX}."
        )
    if check_dtype(dtype) != "float32" and suffix == MODEL_SUFFIX:
        raise NoraError(
            f"{path} will hold a model, which is read as float32; leave out --dtype, and give it "
            "to nora export later."
        )
    if suffix in _EXTRAS:
        import_extra(*_EXTRAS[suffix])
    return check_output(path, overwrite=overwrite)


def save_movie(
    movie: Movie | ArrayLike,
    path: AnyPath,
    *,
    dtype: str = "float32",
    overwrite: bool = False,
    provenance: Provenance | None = None,
    session: Session | None = None,
    progress: Progress = silent,
) -> None:
    """Write a movie a few frames at a time, as TIFF, HDF5, npy, NWB or Zarr by its extension.

    A result's own movie can also be written as `.nora`, which stores the model in place of frames.

    Args:
        dtype: float32, int16 or uint16. Integers take two passes, and are scaled if the values
            would otherwise wrap or flatten; the file records the scale.
        provenance: How the movie was made, as values that JSON can hold. The version is added.
        session: The subject, session and indicator, for NWB.
    """
    movie = as_movie(movie)
    target = check_movie_output(path, dtype=dtype, overwrite=overwrite)
    dtype = check_dtype(dtype)
    scale, offset = choose_scale(movie, dtype, progress)
    rate, size = (value and float(value) for value in (movie.frame_rate_hz, movie.pixel_size_um))
    record = {**(provenance or {}), **(session or Session()).to_provenance()}
    metadata = Metadata(rate, size, scale, offset, record)
    with atomic_output(target, overwrite=overwrite) as draft:
        if target.suffix.lower() == MODEL_SUFFIX:
            write_model(movie, draft, metadata, progress)
        else:
            write = _WRITERS[target.suffix.lower()]
            write(EncodedMovie(movie, dtype, progress, scale, offset), draft, metadata)
