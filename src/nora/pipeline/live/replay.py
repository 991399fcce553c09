"""Playing a recorded scan at its true rate, as a microscope would hand it out."""

import time
from collections.abc import Callable

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.kernels import spans
from nora.core.movie import Movie
from nora.core.progress import Progress, silent

_BLOCK_SAMPLES = 2**19
_CHECKED_FRAMES = 32
_FEWEST_LEVELS = 4.0


def check_fits(lines: Movie, dtype: np.dtype) -> None:
    """Refuse samples that `dtype` would ruin, judging by the first frames."""
    first = np.asarray(lines[:_CHECKED_FRAMES])
    rounded, finite = _converted(first, dtype), np.isfinite(first)
    if (
        finite.any()
        and np.any(rounded != first, where=finite)
        and first[finite].std() < _FEWEST_LEVELS
    ):
        raise NoraError(
            f"Rounding to {dtype.name} would ruin these small values; give --dtype float32, here "
            "and to nora live."
        )


def play(
    lines: Movie,
    send: Callable[[int, Array], None],
    dtype: np.dtype,
    rate_hz: float,
    frames: int,
    progress: Progress = silent,
) -> float:
    """Send `frames` frames, starting over where the lines end. Return the rate that was reached."""
    blocks = spans(len(lines), max(_BLOCK_SAMPLES // (lines.shape[1] * lines.shape[2]), 1))
    number, began = 0, time.perf_counter()
    while number < frames:
        for block in blocks:
            for frame in _converted(np.asarray(lines[block]), dtype)[: frames - number]:
                time.sleep(max(began + number / rate_hz - time.perf_counter(), 0) if number else 0)
                send(number, frame)
                # The first frame may have had to wait for a listener.
                began = began if number else time.perf_counter()
                number += 1
            progress("Sending frames", number, frames)
            if number == frames:
                break
    return frames / (time.perf_counter() - began + 1 / rate_hz)


def _converted(values: Array, dtype: np.dtype) -> Array:
    if dtype.kind == "f" or np.can_cast(values.dtype, dtype):
        return values.astype(dtype)
    whole = np.rint(np.nan_to_num(values, posinf=0, neginf=0))
    limits = np.iinfo(dtype)
    if whole.min() < limits.min or whole.max() > limits.max:
        raise NoraError(
            f"The lines hold values from {whole.min():g} to {whole.max():g}, which do not fit "
            f"{dtype.name}; give --dtype float32, here and to nora live."
        )
    return np.asarray(whole, dtype)
