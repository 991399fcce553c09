"""Lone samples far above anything that light could give, as a cosmic ray leaves in a detector."""

import numpy as np

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines

_TYPICAL_QUANTILE = 0.999
_TIMES_TYPICAL = 5.0
_TIMES_NEIGHBOURS = 10.0
_MOST_REPEATS = 2
_SAMPLES = 500_000


def repair_outliers(lines: PlacedLines) -> int:
    """Replace each such sample by the mean of its neighbours, in place, and return how many."""
    values = lines.values
    if lines.width < 3:
        return 0
    typical = np.quantile(_rise(lines.thinned(_SAMPLES / lines.width).values), _TYPICAL_QUANTILE)
    if typical <= 0:
        return 0
    uneven = np.flatnonzero(np.ptp(values, axis=1) > _TIMES_TYPICAL * typical)
    parts = np.array_split(uneven, len(lines.spans()))
    highest = np.concatenate([_rise(values[part]).max(axis=1) for part in parts])
    suspects = uneven[highest > _TIMES_TYPICAL * typical]
    rise = _rise(values[suspects])
    suspect, left = np.nonzero(rise > _TIMES_TYPICAL * typical)
    line, rise = suspects[suspect], rise[suspect, left]
    neighbours = (values[line, left] + values[line, left + 2]) / 2
    # Light from a point spills into the next samples, and a fixed point is seen again and again.
    alone = rise > _TIMES_NEIGHBOURS * (neighbours - np.median(values[line], axis=1))
    _, place, repeats = np.unique(
        np.rint(lines.row[line]) * lines.width + left, return_inverse=True, return_counts=True
    )
    chosen = alone & (repeats[place] <= _MOST_REPEATS)
    values[line[chosen], left[chosen] + 1] = neighbours[chosen]
    return int(chosen.sum())


def _rise(values: Array) -> Array:
    return np.asarray(values[:, 1:-1] - np.maximum(values[:, :-2], values[:, 2:]))
