"""Fitting a movie's values into the type that a file stores."""

import math

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError, warn
from nora.core.movie import Movie
from nora.core.progress import Progress

DTYPES = ("float32", "int16", "uint16")
# A typical pixel keeps at least this many steps between its lowest and highest value.
_LEVELS = 100


class EncodedMovie(Movie):
    """`(movie - offset) / scale` as `dtype`. It reports progress as a writer reads through it."""

    def __init__(
        self, movie: Movie, dtype: object, progress: Progress, scale: float = 1, offset: float = 0
    ) -> None:
        super().__init__(movie.shape, str(dtype))
        self._movie, self._progress, self._scale, self._offset = movie, progress, scale, offset

    def read(self, start: int, stop: int) -> Array:
        frames = self._movie.read(start, stop)
        if (self._scale, self._offset) != (1, 0):
            frames = (frames - np.float64(self._offset)) / self._scale
        if self.dtype.kind != "f" and frames.dtype.kind == "f":
            frames = np.rint(frames)
        self._progress("Writing frames", stop, len(self))
        return np.ascontiguousarray(frames, self.dtype)


def check_dtype(dtype: object) -> str:
    """Return the name of a type that movies can be saved as."""
    try:
        name = np.dtype(dtype).name  # type: ignore[call-overload]
    except TypeError:
        name = None
    if name not in DTYPES:
        raise NoraError(f"Movies cannot be saved as {dtype}; choose from {', '.join(DTYPES)}.")
    return str(name)


def choose_scale(movie: Movie, dtype: str, progress: Progress) -> tuple[float, float]:
    """Return the `(scale, offset)` that changes the values least and neither wraps nor flattens.

    In order of preference: the movie's own units; a power of two as scale, which keeps zero and so
    ΔF/F; an offset as well. Whole numbers are kept exactly where their span allows.
    """
    if dtype == "float32" or np.can_cast(movie.dtype, dtype):
        return 1.0, 0.0
    lows, highs, whole = _survey(movie, dtype, progress)
    low, high = float(lows.min()), float(highs.max())
    floor, ceiling = np.iinfo(dtype).min, np.iinfo(dtype).max
    swings = (highs - lows)[highs > lows]
    swing = float(np.median(swings)) if swings.size else (high - low or abs(high))
    fine_enough = 1.0 if whole else swing / _LEVELS

    if floor <= low and high <= ceiling and fine_enough >= 1:
        return 1.0, 0.0
    if whole and high - low <= ceiling - floor:
        return 1.0, high - ceiling if high > ceiling else low - floor
    if floor < 0 or low >= 0:
        scale = _power_of_two_above(max(high, -low) / ceiling)
        if scale <= swing / _LEVELS:
            return scale, 0.0
    scale = _power_of_two_above((high - low or swing) / (ceiling - floor - 1))
    if scale > swing / _LEVELS * 10:
        warn(
            f"The values run from {low:g} to {high:g}, so {dtype} leaves a typical pixel only "
            f"{swing / scale:.1f} steps; save as float32 to keep the small changes."
        )
    return scale, low - floor * scale


def _survey(movie: Movie, dtype: str, progress: Progress) -> tuple[Array, Array, bool]:
    """Return each pixel's lowest and highest value, and whether all values are whole."""
    lows, highs = np.full(movie.shape[1:], np.inf), np.full(movie.shape[1:], -np.inf)
    whole = True
    for start, frames in movie.chunks():
        lows, highs = np.minimum(lows, frames.min(axis=0)), np.maximum(highs, frames.max(axis=0))
        if not (np.isfinite(lows).all() and np.isfinite(highs).all()):
            raise NoraError(
                f"The movie has NaN or infinite values, which {dtype} cannot hold; use float32."
            )
        whole = whole and (frames.dtype.kind != "f" or np.array_equal(frames, np.rint(frames)))
        progress("Measuring the range", start + len(frames), len(movie))
    return lows, highs, whole


def _power_of_two_above(value: float) -> float:
    return 2.0 ** math.ceil(math.log2(value))
