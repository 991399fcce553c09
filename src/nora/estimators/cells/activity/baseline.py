"""The baseline: a running percentile of each trace around its own trend, over the whole recording.

A plain running percentile lags behind bleaching. So each trace's slope is estimated first, from the
differences between the levels of adjacent blocks of frames. Their median ignores a plateau or a
step, which changes only a few of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import spans
from nora.core.compute.quantiles import row_quantiles
from nora.core.records.cells import Table
from nora.estimators.cells.formulas import QUIET_QUANTILE

# A window has this many blocks, with a knot between each two, and a block has this many bins.
BLOCKS_PER_WINDOW, _BINS_PER_BLOCK = 8, 16
# The slope is the one nearest to zero between these quantiles of the differences. So a trace gets a
# trend only if most blocks agree on its sign.
_SLOPE_QUANTILES = 0.35, 0.65
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Baseline:
    """Piecewise linear curves: `(cells, knots)` `levels` at the rising `(knots,)` `frames`."""

    frames: Array
    levels: Array

    def read(self, cells: slice, frames: slice) -> Array:
        """Return the `(cells, frames)` float32 values."""
        wanted = np.arange(frames.start, frames.stop)
        places = np.interp(wanted, self.frames, np.arange(len(self.frames)))
        before = np.minimum(places.astype(np.intp), len(self.frames) - 2)
        levels, share = self.levels[cells], (places - before).astype(np.float32)
        knots, counts = np.unique(before, return_counts=True)
        values = np.repeat(levels[:, knots + 1] - levels[:, knots], counts, axis=1)
        values *= share
        values += np.repeat(levels[:, knots], counts, axis=1)
        return values


def fit_baseline(
    table: Table, window: int, steps: Sequence[int], seen: Array, polarity: int
) -> Baseline:
    """Return the resting level of each row of a `(cells, frames)` table, read some MB at a time.

    Args:
        window: In frames. What lasts for under four fifths of it is left out of the baseline.
        steps: The frames at which the baseline starts afresh.
        seen: `(frames,)`, the frames that count. The baseline is interpolated across the others.
        polarity: 1 if activity raises the values, and -1 if it lowers them.
    """
    cells, frames = table.shape
    places, levels = [], []
    for start, stop in pairwise([0, *steps, frames]):
        counted = start + np.flatnonzero(seen[start:stop] | ~seen[start:stop].any())
        length = min(window, len(counted))
        blocks = max(round(BLOCKS_PER_WINDOW * len(counted) / length), 1)
        blocks = min(blocks, len(counted))
        bins = blocks * min(_BINS_PER_BLOCK, len(counted) // blocks)
        edges = np.arange(bins + 1) * len(counted) // bins
        found = np.empty((cells, blocks + 1), np.float32)
        for some in spans(cells, max(_VALUES_AT_ONCE // bins, 1)):
            binned = polarity * _binned(table, some, counted, edges)
            found[some] = polarity * _knots(binned.reshape(len(binned), blocks, -1))
        inner = counted[edges[: -1 : bins // blocks][1:]] - 0.5
        places.append(np.r_[start - 0.25, inner, stop - 0.75])
        levels.append(found)
    return Baseline(np.concatenate(places), np.concatenate(levels, axis=1))


def _binned(table: Table, cells: slice, counted: Array, edges: Array) -> Array:
    """Return the means of the `counted` frames between `edges`, which index those."""
    count = cells.stop - cells.start
    sums = np.zeros((count, len(edges) - 1))
    for frames in spans(counted[-1] + 1 - counted[0], max(_VALUES_AT_ONCE // count, 1)):
        start, stop = counted[0] + frames.start, counted[0] + frames.stop
        first, last = np.searchsorted(counted, [start, stop])
        if first < last:
            values = table[cells, start:stop]
            if last - first < stop - start:
                values = values[:, counted[first:last] - start]
            bins = slice(np.searchsorted(edges, first, "right") - 1, np.searchsorted(edges, last))
            cuts = np.maximum(edges[bins] - first, 0)
            sums[:, bins] += np.add.reduceat(values, cuts, axis=1, dtype=np.float64)
    return np.asarray(sums / np.diff(edges), np.float32)


def _knots(binned: Array) -> Array:
    """Return the `(cells, blocks + 1)` baseline at the edges of `(cells, blocks, bins)` values."""
    cells, blocks, bins = binned.shape
    (quiet,) = row_quantiles(binned.reshape(-1, bins), [QUIET_QUANTILE])
    differences = np.diff(quiet.reshape(cells, blocks), axis=1)
    slopes = np.zeros((cells, blocks), np.float32)
    for block in range(blocks if blocks > 2 else 0):
        near = differences[:, max(block - BLOCKS_PER_WINDOW, 0) : block + BLOCKS_PER_WINDOW]
        slopes[:, block] = np.clip(0, *row_quantiles(near, _SLOPE_QUANTILES))
    knots = np.pad(np.cumsum(slopes, axis=1), [(0, 0), (1, 0)])
    within = ((np.arange(bins) + 0.5) / bins).astype(np.float32)
    level = binned - knots[:, :-1, None] - slopes[:, :, None] * within
    for knot in range(blocks + 1):
        # Near the ends the window keeps its length, or a response there would pass for rest.
        first = max(min(knot - BLOCKS_PER_WINDOW // 2, blocks - BLOCKS_PER_WINDOW), 0)
        window = level[:, first : first + BLOCKS_PER_WINDOW].reshape(cells, -1)
        knots[:, knot] += row_quantiles(window, [QUIET_QUANTILE])[0]
    return knots
