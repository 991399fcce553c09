"""Long traces, cut down to what a screen can show without losing a peak."""

import numpy as np

from nora.core.arrays import Array

_FAN = 16


class Envelope:
    """A min-max pyramid of a trace. A query's cost depends on its bins, and not on the frames."""

    def __init__(self, low: Array, high: Array | None = None) -> None:
        self._levels = [(low, low if high is None else high)]
        while len(self._levels[-1][0]) > _FAN:
            self._levels.append(_binned(*self._levels[-1], _FAN))

    def within(self, start: float, stop: float, bins: int) -> tuple[Array, Array, Array]:
        """Return the middle frame, the least and the greatest of at most about `bins` bins.

        Bins start at multiples of their size, so a trace keeps its look while it is panned.
        """
        frames = len(self._levels[0][0])
        size = _power_of_two((min(stop, frames) - max(start, 0)) / bins)
        level = min((size.bit_length() - 1) // (_FAN.bit_length() - 1), len(self._levels) - 1)
        first = max(int(start // size) - 1, 0)
        last = max(min(int(stop // size) + 2, -(-frames // size)), first)
        step = size // _FAN**level
        low, high = (side[first * step : last * step] for side in self._levels[level])
        low, high = _binned(low, high, step)
        starts = np.arange(first, first + len(low)) * size
        return (starts + np.minimum(starts + size, frames) - 1) / 2, low, high

    def line(self, start: float, stop: float, bins: int) -> tuple[Array, Array]:
        """Return the frames and the values of a line through each bin's extremes."""
        frames, low, high = self.within(start, stop, bins)
        return np.repeat(frames, 2), np.column_stack([low, high]).ravel()


class ThinnedPoints:
    """The values of a series that are not NaN, evenly thinned where there are too many."""

    def __init__(self, values: Array) -> None:
        self._frames = np.flatnonzero(np.isfinite(values))
        self._values = values[self._frames]

    def within(self, start: float, stop: float, most: int) -> tuple[Array, Array]:
        first, last = np.searchsorted(self._frames, np.array([start, stop + 1]).astype(np.int64))
        step = _power_of_two((last - first) / most)
        shown = slice(first - first % step, last, step)
        return self._frames[shown], self._values[shown]


def _power_of_two(at_least: float) -> int:
    return 1 << max(int(np.ceil(at_least)) - 1, 0).bit_length()


def _binned(low: Array, high: Array, size: int) -> tuple[Array, Array]:
    starts = np.arange(0, len(low), size)
    return np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
