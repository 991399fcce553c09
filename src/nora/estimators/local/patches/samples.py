"""The samples that fall in a group of patches, and their sums for the two steps of the fit.

Every array ends in an axis over the group's `LANES` patches. A *visit* is one line passing through
a run of neighbouring patches at the same row. Visits go from the top down, so that one row of the
footprints stays in the cache while they pass.
"""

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
    turn_in,
)
from nora.estimators.local.patches.kalman import squared
from nora.preprocess.placement import PlacedLines

# Columns of the visits: the line among the group's, its frame, its row, and the run of patches.
LINE, FRAME, ROW, _FIRST, _STOP = range(5)
_LINES_AHEAD = 4


def top_down(lines: PlacedLines) -> Array:
    """Return the order in which lines are visited."""
    return np.lexsort((lines.row, lines.slope))


class PatchSamples:
    """The lines through up to `LANES` patches of `(height, width)`, given their corners.

    Attributes:
        visits: `(visits, 5)`, whose columns begin with `LINE`, `FRAME` and `ROW`.
        weights: `(visits, LANES)`, 1 in the patches where it counts.
        by_frame: Each frame's first visit, and their rows and weights, in order of time.
    """

    def __init__(
        self,
        lines: PlacedLines,
        order: Array,
        corners: tuple[Array, Array],
        shape: tuple[int, int],
        room: Workspace,
    ) -> None:
        self.room, self.frames, self.shape = room, lines.frames, shape
        tops, self._lefts = corners
        reach = max(abs(lines.slope[order[[0, -1]]])) * lines.width / 2 + 1
        near = (lines.row >= tops.min() - reach) & (lines.row <= tops.max() + shape[0] + reach)
        chosen = order[near[order]]
        visits = room.take("visits", len(chosen), 5, fill=None, dtype=np.int32).reshape(-1, 5)
        inside = room.take("inside", len(visits), fill=None)
        values = room.take("values", len(chosen), shape[1], fill=None)
        paths = lines.frame, lines.row, lines.slope
        places = np.empty(LANES, np.int64)
        count = _visit(
            lines.values, *paths, chosen, *corners, shape[0], places, visits, inside, values
        )
        self.visits, self._inside = visits[:count], inside[:count]
        self._lines, self._values = chosen[self.visits[:, LINE]], values
        frame = self.visits[:, FRAME].astype(np.min_scalar_type(self.frames))
        self._in_time = np.argsort(frame, kind="stable")
        self._starts = np.append(0, np.cumsum(np.bincount(frame, minlength=self.frames)))
        self._set_weights(self._inside)

    def use_only(self, used: Array | None) -> None:
        """Leave all but the `used` lines out of the sums, or with None, take in all again."""
        weights = self._inside
        if used is not None:
            weights = self.room.take("weights", len(weights), fill=weights)
            weights[~used[self._lines]] = 0
        self._set_weights(weights)

    def _set_weights(self, weights: Array) -> None:
        self.weights, ordered = weights, self.room.take("in_time", len(weights), fill=None)
        np.take(weights, self._in_time, axis=0, out=ordered, mode="clip")
        self.by_frame = self._starts, self.visits[self._in_time, ROW], ordered

    def sum_by_frame(self, footprints: Array) -> Array:
        """Return each frame's `(frames, rank, LANES)` sum of footprints times samples."""
        pull = self.room.take("pull", self.frames, len(footprints))
        _sum_by_frame(self.visits, self.weights, self._values, footprints, pull)
        return pull

    def sum_by_row(self, courses: Array, covariance: Array, doubt: Array) -> tuple[Array, Array]:
        """Return each row's sum of the courses' second moments, and of courses times samples.

        The moments count the `(rank, LANES)` share `doubt` of each course's variance.
        """
        rank, entries = courses.shape[1], covariance.shape[1]
        moments, pull = lane_array(self.shape[0], entries), lane_array(rank, *self.shape)
        _sum_by_row(self.visits, self.weights, self._values, courses, pull)
        doubts = lane_array(rank, fill=np.sqrt(doubt))
        _sum_moments(*self.by_frame, courses, covariance, doubts, lane_array(entries), moments)
        return squared(moments, rank), pull

    def unexplained(self, footprints: Array, courses: Array, across: Array) -> Array:
        """Return what each patch's own components leave of each visit, weighted along the line.

        For `(count, width)` weights `across`, it is `(visits, count, LANES)`.
        """
        left = self.room.take("left", len(self.visits), len(across), fill=None)
        _unexplained(self.visits, self._values, across @ footprints, courses, across, left)
        return left

    def add_prediction(self, footprints: Array, courses: Array, total: Array) -> None:
        """Add the sum over patches and components to the `total` of all lines, used or not."""
        piece, places = lane_array(self.shape[1]), (self._lines, self._lefts)
        _add_prediction(self.visits, *places, footprints, courses, piece, total)


@bare_kernel
def _visit(
    samples: Array,
    frame: Array,
    row: Array,
    slope: Array,
    chosen: Array,
    tops: Array,
    lefts: Array,
    height: int,
    places: Array,
    visits: Array,
    inside: Array,
    values: Array,
) -> int:
    """List the visits of the `chosen` lines, gather their `values`, and return how many."""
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
                visit[LINE], visit[FRAME], visit[ROW], visit[_FIRST] = (
                    index,
                    frame[line],
                    down,
                    patch,
                )
                lanes(inside)[count - 1] = 0
            visits[count - 1, _STOP], inside[count - 1, patch] = patch + 1, 1
        if count > before:
            for patch in range(LANES):
                places[patch] = line * samples.shape[1] + lefts[min(patch, len(lefts) - 1)]
            turn_in(samples, places, values[index])
    return count


@bare_kernel
def _sum_by_frame(
    visits: Array, weights: Array, values: Array, footprints: Array, pulls: Array
) -> None:
    rank, _, width, _ = footprints.shape
    weight, value, footprint, pull = lanes(weights), lanes(values), lanes(footprints), lanes(pulls)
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
            # All three are read before any is written, since the last two may be repeats.
            counted = weight[visit]
            a, b = pull[frame, i] + counted * a, pull[frame, j] + counted * b
            pull[frame, k] += counted * c
            pull[frame, i], pull[frame, j] = a, b


@bare_kernel
def _sum_by_row(visits: Array, weights: Array, values: Array, courses: Array, pulls: Array) -> None:
    rank, _, width, _ = pulls.shape
    weight, value, course, pull = lanes(weights), lanes(values), lanes(courses), lanes(pulls)
    for visit in range(len(visits)):
        line, frame, row = visits[visit, LINE], visits[visit, FRAME], visits[visit, ROW]
        for k in range(rank):
            amount = weight[visit] * course[frame, k]
            for x in range(width):
                pull[k, row, x] += amount * value[line, x]


@bare_kernel
def _sum_moments(
    starts: Array,
    rows: Array,
    weights: Array,
    courses: Array,
    covariances: Array,
    doubts: Array,
    scratch: Array,
    moments: Array,
) -> None:
    weight, course, covariance = lanes(weights), lanes(courses), lanes(covariances)
    doubt, own, moment = lanes(doubts), lanes(scratch), lanes(moments)
    for frame in range(len(courses)):
        entry = 0
        for k in range(courses.shape[1]):
            for j in range(k + 1):
                doubted = doubt[k] * doubt[j] * covariance[frame, entry]
                own[entry], entry = doubted + course[frame, k] * course[frame, j], entry + 1
        for visit in range(starts[frame], starts[frame + 1]):
            row, counted = rows[visit], weight[visit]
            for entry in range(len(scratch)):
                moment[row, entry] += counted * own[entry]


@bare_kernel
def _unexplained(
    visits: Array, values: Array, footprints: Array, courses: Array, across: Array, out: Array
) -> None:
    value, footprint, course, left = lanes(values), lanes(footprints), lanes(courses), lanes(out)
    for visit in range(len(visits)):
        line, frame, row = visits[visit, LINE], visits[visit, FRAME], visits[visit, ROW]
        for place in range(len(across)):
            total = everywhere(0)
            for x in range(across.shape[1]):
                total += across[place, x] * value[line, x]
            for k in range(len(footprints)):
                total -= course[frame, k] * footprint[k, row, place]
            left[visit, place] = total


@bare_kernel
def _add_prediction(
    visits: Array,
    lines: Array,
    lefts: Array,
    footprints: Array,
    courses: Array,
    pieces: Array,
    total: Array,
) -> None:
    rank, _, width, _ = footprints.shape
    footprint, course, piece = lanes(footprints), lanes(courses), lanes(pieces)
    for visit in range(len(visits)):
        later = min(visit + _LINES_AHEAD, len(visits) - 1)
        start, last = lines[later] * total.shape[1], visits[later, _STOP] - 1
        prefetch(total, start + lefts[visits[later, _FIRST]], start + lefts[last] + width)
        frame, row, target = visits[visit, FRAME], visits[visit, ROW], total[lines[visit]]
        for i in range(0, rank, 3):
            j, k = min(i + 1, rank - 1), min(i + 2, rank - 1)
            a, b, c = course[frame, i], course[frame, j] * (j - i), course[frame, k] * (k - j)
            for x in range(width):
                part = (
                    a * footprint[i, row, x] + b * footprint[j, row, x] + c * footprint[k, row, x]
                )
                piece[x] = piece[x] + part if i else part
        for x in range(width):
            for patch in range(np.uint32(visits[visit, _FIRST]), np.uint32(visits[visit, _STOP])):
                target[np.uint64(x + lefts[patch])] += pieces[x, patch]
