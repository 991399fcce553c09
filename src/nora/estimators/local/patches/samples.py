"""The samples that fall in a group of patches, and their sufficient statistics for EM.

Every array ends in an axis over the group's `LANES` patches. A *visit* is one line passing through
a run of neighbouring patches at the same row. Visits are ordered by row, so that one row of the
footprints stays in the cache while they are processed.
"""

from typing import NamedTuple

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.core.compute.lanes import (
    LANES,
    Workspace,
    everywhere,
    lane_array,
    lanes,
    prefetch,
    transpose_in,
)
from nora.estimators.local.patches.kalman import FrameVisits, unpack_symmetric
from nora.preprocess.placement import PlacedLines

# Columns of the visits: the line among the group's, its frame, its row, and the run of patches.
LINE, FRAME, ROW, _FIRST, _STOP = range(5)
_LINES_AHEAD = 4


class _GroupLines(NamedTuple):
    """The arrays of `PlacedLines`, and the indices of the lines that are near the group."""

    samples: Array
    frame: Array
    row: Array
    slope: Array
    chosen: Array


class _GroupBounds(NamedTuple):
    """Each patch's top row and left column, and the height that they share."""

    tops: Array
    lefts: Array
    height: int


class _VisitTable(NamedTuple):
    """`PatchSamples.visits`, their 0/1 weights, and `(lines, width, LANES)` samples."""

    visits: Array
    inside: Array
    values: Array


def top_down(lines: PlacedLines) -> Array:
    """Return the indices that sort the lines by slope, and then by row."""
    return np.lexsort((lines.row, lines.slope))


class PatchSamples:
    """The lines through up to `LANES` patches of `(height, width)`, given their corners.

    Attributes:
        visits: `(visits, 5)`, whose columns begin with `LINE`, `FRAME` and `ROW`.
        weights: `(visits, LANES)`, 1 in the patches that the visit crosses if its line is used, and
            otherwise 0.
        by_frame: The same visits in order of time.
    """

    def __init__(
        self,
        lines: PlacedLines,
        order: Array,
        corners: tuple[Array, Array],
        shape: tuple[int, int],
        workspace: Workspace,
    ) -> None:
        self.workspace, self.frames, self.shape = workspace, lines.frames, shape
        tops, self._lefts = corners
        reach = max(abs(lines.slope[order[[0, -1]]])) * lines.width / 2 + 1
        near = (lines.row >= tops.min() - reach) & (lines.row <= tops.max() + shape[0] + reach)
        chosen = order[near[order]]
        visits = workspace.take("visits", len(chosen), 5, fill=None, dtype=np.int32).reshape(-1, 5)
        inside = workspace.take("inside", len(visits), fill=None)
        values = workspace.take("values", len(chosen), shape[1], fill=None)
        count = _list_visits(
            _GroupLines(lines.values, lines.frame, lines.row, lines.slope, chosen),
            _GroupBounds(tops, self._lefts, shape[0]),
            np.empty(LANES, np.int64),
            _VisitTable(visits, inside, values),
        )
        self.visits, self._inside = visits[:count], inside[:count]
        self._lines, self._values = chosen[self.visits[:, LINE]], values
        frame = self.visits[:, FRAME].astype(np.min_scalar_type(self.frames))
        self._in_time = np.argsort(frame, kind="stable")
        self._starts = np.append(0, np.cumsum(np.bincount(frame, minlength=self.frames)))
        self._set_weights(self._inside)

    def use_only(self, used: Array | None) -> None:
        """Restrict the sums to the lines that the mask `used` marks. None restores all lines."""
        weights = self._inside
        if used is not None:
            weights = self.workspace.take("weights", len(weights), fill=weights)
            weights[~used[self._lines]] = 0
        self._set_weights(weights)

    def _set_weights(self, weights: Array) -> None:
        self.weights, ordered = weights, self.workspace.take("in_time", len(weights), fill=None)
        np.take(weights, self._in_time, axis=0, out=ordered, mode="clip")
        self.by_frame = FrameVisits(self._starts, self.visits[self._in_time, ROW], ordered)

    def sum_by_frame(self, footprints: Array) -> Array:
        """Return the traces' `(frames, rank, LANES)` information: footprints times samples."""
        rhs = self.workspace.take("information", self.frames, len(footprints))
        _sum_by_frame(self.visits, self.weights, self._values, footprints, rhs)
        return rhs

    def sum_by_row(
        self, traces: Array, covariance: Array, variance_weight: Array
    ) -> tuple[Array, Array]:
        """Return the normal equations of the footprints, which decouple by row.

        Args:
            traces, covariance: The traces' posterior, as in `TracePosterior`.
            variance_weight: `(rank, LANES)`, the fraction of each posterior variance that is
                counted.

        Returns:
            `(height, rank, rank, LANES)` sums of `E[v vᵀ]` over each row's visits, and the
                `(rank, height, width, LANES)` right-hand side, which sums traces times samples.
        """
        rank, entries = traces.shape[1], covariance.shape[1]
        moments, rhs = lane_array(self.shape[0], entries), lane_array(rank, *self.shape)
        _sum_by_row(self.visits, self.weights, self._values, traces, rhs)
        std_weights = lane_array(rank, fill=np.sqrt(variance_weight))
        _sum_moments(self.by_frame, traces, covariance, std_weights, lane_array(entries), moments)
        return unpack_symmetric(moments, rank), rhs

    def residual(self, footprints: Array, traces: Array, across: Array) -> Array:
        """Project each visit's residual on `(count, width)` profiles `across` the patch.

        The residual is that of the patch's own components. The result is `(visits, count, LANES)`.
        """
        projected = self.workspace.take("residual", len(self.visits), len(across), fill=None)
        _project_residual(self.visits, self._values, across @ footprints, traces, across, projected)
        return projected

    def add_prediction(self, footprints: Array, traces: Array, total: Array) -> None:
        """Add all components' prediction to the `(lines, width)` array `total`, at every line."""
        piece = lane_array(self.shape[1])
        _add_prediction(self.visits, self._lines, self._lefts, footprints, traces, piece, total)


@bare_kernel
def _list_visits(lines: _GroupLines, bounds: _GroupBounds, places: Array, out: _VisitTable) -> int:
    """Fill `out` and return the number of visits. `places` is `(LANES,)` scratch."""
    samples, frame, row, slope, chosen = lines
    tops, lefts, height = bounds
    visits, inside, values = out
    count, middle = 0, (values.shape[1] - samples.shape[1]) / 2
    for index in range(len(chosen)):
        line, last_row, before = chosen[index], -1, count
        later = chosen[min(index + _LINES_AHEAD, len(chosen) - 1)] * samples.shape[1]
        for patch in range(len(tops)):
            prefetch(samples, later + lefts[patch], later + lefts[patch] + values.shape[1])
        for patch in range(len(tops)):
            down = int(np.rint(row[line] + slope[line] * (lefts[patch] + middle))) - tops[patch]
            if not 0 <= down < height:
                last_row = -1
                continue
            if down != last_row or tops[patch] != tops[patch - 1]:
                visit, count, last_row = visits[count], count + 1, down
                visit[LINE] = index
                visit[FRAME] = frame[line]
                visit[ROW] = down
                visit[_FIRST] = patch
                lanes(inside)[count - 1] = 0
            visits[count - 1, _STOP], inside[count - 1, patch] = patch + 1, 1
        if count > before:
            for patch in range(LANES):
                places[patch] = line * samples.shape[1] + lefts[min(patch, len(lefts) - 1)]
            transpose_in(samples, places, values[index])
    return count


@bare_kernel
def _sum_by_frame(
    visits: Array, weights: Array, values: Array, footprints: Array, rhs_array: Array
) -> None:
    rank, _, width, _ = footprints.shape
    weight = lanes(weights)
    value = lanes(values)
    footprint = lanes(footprints)
    rhs = lanes(rhs_array)
    for visit in range(len(visits)):
        line, frame, row = visits[visit, LINE], visits[visit, FRAME], visits[visit, ROW]
        for i in range(0, rank, 3):
            j, k = min(i + 1, rank - 1), min(i + 2, rank - 1)
            a = b = c = everywhere(0)
            for x in range(width):
                sample = value[line, x]
                a += sample * footprint[i, row, x]
                b += sample * footprint[j, row, x]
                c += sample * footprint[k, row, x]
            # Read all three sums before writing any, since `j` and `k` may repeat an index.
            visit_weight = weight[visit]
            a, b = rhs[frame, i] + visit_weight * a, rhs[frame, j] + visit_weight * b
            rhs[frame, k] += visit_weight * c
            rhs[frame, i], rhs[frame, j] = a, b


@bare_kernel
def _sum_by_row(
    visits: Array, weights: Array, values: Array, traces: Array, rhs_array: Array
) -> None:
    rank, _, width, _ = rhs_array.shape
    weight, value, trace, rhs = lanes(weights), lanes(values), lanes(traces), lanes(rhs_array)
    for visit in range(len(visits)):
        line, frame, row = visits[visit, LINE], visits[visit, FRAME], visits[visit, ROW]
        for k in range(rank):
            amount = weight[visit] * trace[frame, k]
            for x in range(width):
                rhs[k, row, x] += amount * value[line, x]


@bare_kernel
def _sum_moments(
    visits: FrameVisits,
    traces: Array,
    covariances: Array,
    std_weights: Array,
    scratch: Array,
    moments: Array,
) -> None:
    starts, rows, weights = visits
    weight, trace, covariance = lanes(weights), lanes(traces), lanes(covariances)
    std_weight, second_moment, moment = lanes(std_weights), lanes(scratch), lanes(moments)
    for frame in range(len(traces)):
        entry = 0
        for k in range(traces.shape[1]):
            for j in range(k + 1):
                weighted_covariance = std_weight[k] * std_weight[j] * covariance[frame, entry]
                second_moment[entry] = weighted_covariance + trace[frame, k] * trace[frame, j]
                entry = entry + 1
        for visit in range(starts[frame], starts[frame + 1]):
            row, visit_weight = rows[visit], weight[visit]
            for entry in range(len(scratch)):
                moment[row, entry] += visit_weight * second_moment[entry]


@bare_kernel
def _project_residual(
    visits: Array, values: Array, footprints: Array, traces: Array, across: Array, out: Array
) -> None:
    value, footprint, trace, projected = lanes(values), lanes(footprints), lanes(traces), lanes(out)
    for visit in range(len(visits)):
        line, frame, row = visits[visit, LINE], visits[visit, FRAME], visits[visit, ROW]
        for place in range(len(across)):
            total = everywhere(0)
            for x in range(across.shape[1]):
                total += across[place, x] * value[line, x]
            for k in range(len(footprints)):
                total -= trace[frame, k] * footprint[k, row, place]
            projected[visit, place] = total


@bare_kernel
def _add_prediction(
    visits: Array,
    lines: Array,
    lefts: Array,
    footprints: Array,
    traces: Array,
    pieces: Array,
    total: Array,
) -> None:
    rank, _, width, _ = footprints.shape
    footprint, trace, piece = lanes(footprints), lanes(traces), lanes(pieces)
    for visit in range(len(visits)):
        later = min(visit + _LINES_AHEAD, len(visits) - 1)
        start, last = lines[later] * total.shape[1], visits[later, _STOP] - 1
        prefetch(total, start + lefts[visits[later, _FIRST]], start + lefts[last] + width)
        frame, row, target = visits[visit, FRAME], visits[visit, ROW], total[lines[visit]]
        for i in range(0, rank, 3):
            j, k = min(i + 1, rank - 1), min(i + 2, rank - 1)
            a, b, c = trace[frame, i], trace[frame, j] * (j - i), trace[frame, k] * (k - j)
            for x in range(width):
                part = (
                    a * footprint[i, row, x] + b * footprint[j, row, x] + c * footprint[k, row, x]
                )
                piece[x] = piece[x] + part if i else part
        for x in range(width):
            for patch in range(np.uint32(visits[visit, _FIRST]), np.uint32(visits[visit, _STOP])):
                target[np.uint64(x + lefts[patch])] += pieces[x, patch]
