"""The courses of all footprints, fitted together to one frame after another."""

from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.core.compute.lanes.runs import BLOCK, add_scaled, dot, weighted_blend
from nora.estimators.cells.components import TracePrior
from nora.estimators.cells.model import CellModel
from nora.estimators.cells.online.beliefs import advance, branch, guess, observe, start_beliefs
from nora.estimators.cells.online.sheets import Sheets
from nora.estimators.cells.tracing.crossing import BLOCKS, LEFT, START, TOP
from nora.estimators.cells.tracing.projection import Layout

_SLIGHT = 0.01  # a squared change, in standard errors, that the other sources need not hear of
# Columns of the crossings: places in `seen` and in the lines, the length, and the source's next.
_SLOT, _AT, _BLOCKS, _NEXT = range(4)


class Filter:
    """Carries `beliefs`, one for each of the model's footprints, from frame to frame.

    Within a frame, each source in turn is fitted to what the others leave of the lines. No
    covariance between sources is kept, so the work grows only with the samples.
    """

    def __init__(
        self, model: CellModel, sheets: Sheets, rests: Array, share: float, pace: float
    ) -> None:
        """`share` is that of the rows in a frame. `rests` and `pace` are for `start_beliefs`."""
        footprints, weight = model.footprints, 1 / model.spread
        information = np.array([np.sum((f.values * weight[f.box]) ** 2) for f in footprints])
        self.beliefs = start_beliefs(model.dynamics, rests, share * information, pace)
        shape = len(sheets.slopes) * sheets.stride, model.shape[1]
        layout = Layout(sheets.footprints(footprints), shape, paired=False)
        starts, crossed = layout.crossed
        top, left, blocks, start = layout.boxes[:, [TOP, LEFT, BLOCKS, START]][crossed].T
        row = np.repeat(np.arange(shape[0]), np.diff(starts))
        # Each row's values lie together, with the next row's after each run, to be read in one go.
        sizes = 2 * BLOCK * blocks
        places = np.cumsum(np.r_[0, sizes])
        origins = start + (row - top) * BLOCK * blocks - places[:-1]
        values = layout.values[np.repeat(origins, sizes) + np.arange(places[-1])]
        entries = np.column_stack([crossed % len(footprints), left, blocks, places[:-1]])
        self._geometry = values, starts, entries.astype(np.int32)
        self._per_line = int(np.diff(places[starts]).max()) // 2, int(np.diff(starts).max())
        self._expected = np.zeros(len(footprints), np.float32)
        self._sums = np.zeros(len(footprints), np.int32), np.zeros(len(footprints), np.float32)
        # The cells get a first guess, so that the neuropil's bumps do not take their rises.
        pooled = model.dynamics["prior"] == TracePrior.POOLED
        turns = [np.flatnonzero(kind) for kind in (~pooled, pooled, ~pooled)]
        self._turns = np.concatenate(turns), len(turns[0])
        self._make_room(0)

    def skip(self, frames: int) -> None:
        """Let frames pass that were not seen."""
        _advance(self.beliefs, frames, self._expected)

    def update(self, values: Array, weights: Array, rows: Array, noise: float) -> None:
        """Take in one frame.

        Args:
            values, weights: As in `Samples`, with activity positive. `values` become the residual.
            rows: Where each line lies in the sheets, or a negative number to leave it out.
            noise: The noise's variance over what it was in the model's recording.
        """
        if len(rows) > self._room:
            self._make_room(len(rows))
        crossings: tuple[Any, ...] = self._seen, self._crossings, *self._sums
        _advance(self.beliefs, 1, self._expected)
        _cross(values, weights, rows, self._expected, *self._geometry, *crossings)
        _fit(values, noise, self.beliefs, *self._turns, *crossings)

    def _make_room(self, lines: int) -> None:
        self._room = lines
        self._seen = np.zeros(lines * self._per_line[0], np.float32)
        self._crossings = np.zeros((lines * self._per_line[1], 4), np.int32)


@bare_kernel
def _advance(beliefs: Array, frames: int, expected: Array) -> None:
    for source in range(len(beliefs)):
        advance(beliefs[source], frames)
        expected[source] = beliefs[source].mean


@bare_kernel
def _cross(
    residual: Array,
    weights: Array,
    rows: Array,
    expected: Array,
    values: Array,
    starts: Array,
    entries: Array,
    seen: Array,
    crossings: Array,
    first: Array,
    precisions: Array,
) -> None:
    """Put the crossed footprints in `seen`, link up each source's, and subtract the `expected`."""
    for source in range(len(first)):
        first[source], precisions[source] = -1, 0
    used = slot = 0
    for line in range(len(rows)):
        if rows[line] < 0:
            continue
        row = int(rows[line])
        for entry in range(starts[row], starts[row + 1]):
            source, blocks = entries[entry, 0], entries[entry, 2]
            at, above = line * weights.shape[1] + entries[entry, 1], entries[entry, 3]
            weighted_blend(seen, slot, weights, at, values, above, rows[line] - row, blocks)
            precisions[source] += dot(seen, slot, seen, slot, blocks)
            add_scaled(residual, at, seen, slot, -expected[source], blocks)
            crossings[used, _SLOT], crossings[used, _AT] = slot, at
            crossings[used, _BLOCKS], crossings[used, _NEXT] = blocks, first[source]
            first[source] = used
            used, slot = used + 1, slot + blocks * BLOCK


@bare_kernel
def _fit(
    residual: Array,
    noise: float,
    beliefs: Array,
    turns: Array,
    guesses: int,
    seen: Array,
    crossings: Array,
    first: Array,
    precisions: Array,
) -> None:
    """Fit the sources in their `turns`, which are final but for the first `guesses`."""
    for turn in range(len(turns)):
        source = turns[turn]
        own, precision = beliefs[source], precisions[source]
        if precision == 0:
            continue
        if own.trust == 0:
            branch(own, precision, noise)
        link, pull = first[source], precision * own.mean
        while link >= 0:
            slot, at = crossings[link, _SLOT], crossings[link, _AT]
            pull += dot(seen, slot, residual, at, crossings[link, _BLOCKS])
            link = crossings[link, _NEXT]
        link, change = first[source], guess(own, pull) - own.mean
        if change * change * precision > _SLIGHT:
            own.mean += change
            while link >= 0:
                slot, at = crossings[link, _SLOT], crossings[link, _AT]
                add_scaled(residual, at, seen, slot, -change, crossings[link, _BLOCKS])
                link = crossings[link, _NEXT]
        if turn >= guesses:
            observe(own, pull)
