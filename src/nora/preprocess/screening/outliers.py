"""Isolated samples far above any fluorescence, as a cosmic ray causes in a detector."""

import numpy as np

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines

# A sample's rise is its excess over both neighbours. This quantile of the rises is in the tail of
# the shot noise, yet is unaffected by rare outliers. An outlier rises several times as much.
_TYPICAL_QUANTILE = 0.999
_TIMES_TYPICAL = 5.0
# The PSF spreads a real point's light, so that its neighbours get more than a tenth of its rise.
_TIMES_NEIGHBOURS = 10.0
# Cosmic rays seldom hit one pixel twice, so what recurs more often is a real bright point.
_MAX_REPEATS = 2
# This subsample leaves 500 rises above the quantile, which fixes it well.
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
    # A real point source spreads into its neighbours, and recurs at the same pixel.
    alone = rise > _TIMES_NEIGHBOURS * (neighbours - np.median(values[line], axis=1))
    _, pixel, repeats = np.unique(
        np.rint(lines.row[line]) * lines.width + left, return_inverse=True, return_counts=True
    )
    chosen = alone & (repeats[pixel] <= _MAX_REPEATS)
    values[line[chosen], left[chosen] + 1] = neighbours[chosen]
    return int(chosen.sum())


def _rise(values: Array) -> Array:
    return np.asarray(values[:, 1:-1] - np.maximum(values[:, :-2], values[:, 2:]))
