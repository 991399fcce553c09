"""Reading the z-stack against which motion in depth is corrected."""

import os
from typing import Any

import numpy as np

from nora.core.checks import check_number
from nora.core.errors import NoraError
from nora.core.movie import as_movie
from nora.core.stack import ZStack
from nora.io.detect import open_recording
from nora.io.movies import stack_of
from nora.io.recording import Request

_FEWEST_PLANES, _SMALLEST_SIDE = 5, 24
_STEPS_UM = 0.05, 5.0  # planes that lie farther apart miss what a focus sees between them
_MOST_VOXELS = 2**29  # two gigabytes


def read_stack(source: Any, step_um: float | None = None, channel: int | None = None) -> ZStack:
    """Return the stack in a file, or in `(planes, height, width)` values.

    Args:
        step_um: From plane to plane. By default the header's.
        channel: The one to take, if the file has several.
    """
    if isinstance(source, ZStack):
        return source
    name = "The stack"
    if isinstance(source, str | os.PathLike):
        recording, name = open_recording(source, Request()), f"The stack {source}"
        sizes = recording.source.sizes
        _check_size(name, sizes.planes if sizes.planes > 1 else sizes.frames, *sizes[3:])
        step_um = recording.metadata.z_step_um if step_um is None else step_um
        source = stack_of(recording, str(source), channel if sizes.channels > 1 else None)
    movie = as_movie(source, name)
    _check_size(name, *movie.shape)
    if step_um is None:
        raise NoraError(
            f"{name} does not say how far apart its planes lie; give --stack-step, or "
            "stack_step_um in Python."
        )
    step = check_number(
        "The stack's step in µm", step_um, at_least=_STEPS_UM[0], at_most=_STEPS_UM[1]
    )
    planes = np.array(movie[:], np.float32)
    for number, plane in enumerate(planes):
        known = np.isfinite(plane)
        if not known.any() or np.ptp(plane[known]) == 0:
            raise NoraError(f"{name} has a blank plane {number}; give only planes with tissue.")
        plane[~known] = np.median(plane[known])
    return ZStack(planes, step, movie.pixel_size_um)


def count_channels(path: "os.PathLike[str] | str") -> int:
    return open_recording(path, Request()).source.sizes.channels


def _check_size(name: str, planes: int, height: int, width: int) -> None:
    if planes < _FEWEST_PLANES or min(height, width) < _SMALLEST_SIDE:
        raise NoraError(
            f"{name} is {planes} x {height} x {width}, but depth needs at least {_FEWEST_PLANES} "
            f"planes of {_SMALLEST_SIDE} x {_SMALLEST_SIDE}; give a stack around the scan."
        )
    if planes * height * width > _MOST_VOXELS:
        raise NoraError(
            f"{name} has {planes} planes of {height} x {width}, too many to load; give only those "
            "within 30 µm of the scanned plane, each averaged over its repeats."
        )
