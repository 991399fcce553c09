"""The online filter of all traces together.

A frame's weighted samples are `y = Ax + noise`. Each trace is predicted, and then updated in turn
from `A[:, k]ᵀ (y - Σ A[:, j] x[j])` over `j ≠ k`, with the others at their latest means. That is
Gauss-Seidel on a mean-field posterior, with two passes over the cells and one over the basis.
"""

from typing import NamedTuple

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.core.compute.lanes.runs import BLOCK, add_scaled, dot, weighted_blend
from nora.estimators.cells.components import TracePrior
from nora.estimators.cells.model import CellModel
from nora.estimators.cells.online.shear import ShearedField
from nora.estimators.cells.online.state import (
    initial_states,
    observe,
    posterior_mean,
    predict,
    prepare_branches,
)
from nora.estimators.cells.tracing.projection import PackedFootprints
from nora.estimators.cells.tracing.projection_kernels import BLOCKS, LEFT, START, TOP

# A squared change in standard errors. A tenth of one is not worth a pass over the residual.
_NEGLIGIBLE = 0.01
# Columns of a segment: its offsets in `seen` and in the lines, its length, and the source's next.
_SLOT, _AT, _BLOCKS, _NEXT = range(4)


class FootprintRows(NamedTuple):
    """The sheared footprints, stored by image row.

    Attributes:
        values: For each entry, a footprint's values on that row and then on the next.
        starts: The entries of row `r` are `starts[r] : starts[r + 1]`.
        entries: `(entries, 4)`: source, first column, length in blocks, and offset in `values`.
    """

    values: Array
    starts: Array
    entries: Array


class FrameDesign(NamedTuple):
    """One frame's sparse design matrix, as a linked list of line segments for each source.

    Attributes:
        seen: The weighted footprint values along all segments.
        segments: `(segments, 4)`, with the columns named above.
        first, precisions: `(footprints,)`, each one's first segment or -1, and its sum of squares.
        expected: `(footprints,)`, the predicted traces, apart from the states to stay in the cache.
    """

    seen: Array
    segments: Array
    first: Array
    precisions: Array
    expected: Array


class OnlineFilter:
    """Carries `states`, one for each of the model's footprints, from frame to frame.

    No covariance between sources is kept, so the work grows only with the samples.
    """

    def __init__(
        self,
        model: CellModel,
        shear: ShearedField,
        resting_levels: Array,
        share: float,
        rate_ratio: float,
    ) -> None:
        """`share` is that of the rows in a frame. `initial_states` describes the others."""
        footprints, weight = model.footprints, 1 / model.noise_std
        information = np.array([np.sum((f.values * weight[f.box]) ** 2) for f in footprints])
        self.states = initial_states(
            model.dynamics, resting_levels, share * information, rate_ratio
        )
        shape = len(shear.slopes) * shear.stride, model.shape[1]
        packed = PackedFootprints(shear.footprints(footprints), shape, paired=False)
        starts, crossed = packed.crossed
        top, left, blocks, start = packed.boxes[:, [TOP, LEFT, BLOCKS, START]][crossed].T
        row = np.repeat(np.arange(shape[0]), np.diff(starts))
        # Each row's values lie together, with the next row's after each run, to be read in one go.
        sizes = 2 * BLOCK * blocks
        places = np.cumsum(np.r_[0, sizes])
        origins = start + (row - top) * BLOCK * blocks - places[:-1]
        values = packed.values[np.repeat(origins, sizes) + np.arange(places[-1])]
        entries = np.column_stack([crossed % len(footprints), left, blocks, places[:-1]])
        self._footprints = FootprintRows(values, starts, entries.astype(np.int32))
        self._per_line = int(np.diff(places[starts]).max()) // 2, int(np.diff(starts).max())
        # The cells get a provisional fit first, so that the neuropil does not absorb their spikes.
        pooled = model.dynamics["prior"] == TracePrior.POOLED
        order = [np.flatnonzero(kind) for kind in (~pooled, pooled, ~pooled)]
        self._order = np.concatenate(order), len(order[0])
        self._allocate(0)

    def skip(self, frames: int) -> None:
        """Let frames pass that were not seen."""
        _predict(self.states, frames, self._design.expected)

    def update(self, values: Array, weights: Array, rows: Array, noise: float) -> None:
        """Take in one frame.

        Args:
            values, weights: As in `Samples`, with activity positive. `values` become the residual.
            rows: Where each line lies in the sheared field, or a negative number to leave it out.
            noise: The noise's variance over what it was in the model's recording.
        """
        if len(rows) > self._most_lines:
            self._allocate(len(rows))
        footprints, design = self._footprints, self._design
        _update(values, weights, rows, noise, self.states, self._order, footprints, design)

    def _allocate(self, lines: int) -> None:
        self._most_lines = lines
        self._design = FrameDesign(
            seen=np.zeros(lines * self._per_line[0], np.float32),
            segments=np.zeros((lines * self._per_line[1], 4), np.int32),
            first=np.zeros(len(self.states), np.int32),
            precisions=np.zeros(len(self.states), np.float32),
            expected=np.zeros(len(self.states), np.float32),
        )


@bare_kernel
def _predict(states: Array, frames: int, expected: Array) -> None:
    for source in range(len(states)):
        predict(states[source], frames)
        expected[source] = states[source].mean


@bare_kernel
def _update(
    residual: Array,
    weights: Array,
    rows: Array,
    noise: float,
    states: Array,
    order: tuple[Array, int],
    footprints: FootprintRows,
    design: FrameDesign,
) -> None:
    """Take in a frame with one call from Python, which is slow to pass named tuples."""
    _predict(states, 1, design.expected)
    _project(residual, weights, rows, footprints, design)
    _fit(residual, noise, states, order[0], order[1], design)


@bare_kernel
def _project(
    residual: Array, weights: Array, rows: Array, footprints: FootprintRows, design: FrameDesign
) -> None:
    """Build the frame's `design`, and subtract the light of its expected traces."""
    values, starts, entries = footprints
    seen, segments, first, precisions, expected = design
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
            segments[used, _SLOT], segments[used, _AT] = slot, at
            segments[used, _BLOCKS], segments[used, _NEXT] = blocks, first[source]
            first[source] = used
            used, slot = used + 1, slot + blocks * BLOCK


@bare_kernel
def _fit(
    residual: Array,
    noise: float,
    states: Array,
    order: Array,
    provisional: int,
    design: FrameDesign,
) -> None:
    """Fit the sources in `order`. The first `provisional` steps change only their means."""
    seen, segments, first, precisions, _ = design
    for step in range(len(order)):
        source = order[step]
        state, precision = states[source], precisions[source]
        if precision == 0:
            continue
        if state.weight == 0:
            prepare_branches(state, precision, noise)
        link, rhs = first[source], precision * state.mean
        while link >= 0:
            slot, at = segments[link, _SLOT], segments[link, _AT]
            rhs += dot(seen, slot, residual, at, segments[link, _BLOCKS])
            link = segments[link, _NEXT]
        link, change = first[source], posterior_mean(state, rhs) - state.mean
        if change * change * precision > _NEGLIGIBLE:
            state.mean += change
            while link >= 0:
                slot, at = segments[link, _SLOT], segments[link, _AT]
                add_scaled(residual, at, seen, slot, -change, segments[link, _BLOCKS])
                link = segments[link, _NEXT]
        if step >= provisional:
            observe(state, rhs)
