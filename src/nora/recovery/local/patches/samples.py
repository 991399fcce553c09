"""The samples that fall in a group of patches, and their sums for the two steps of the fit.

Every array ends in an axis over the group's `LANES` patches. A *visit* is one line passing through
a run of neighbouring patches at the same row.
"""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.kernels import kernel
from nora.recovery.local.lanes import LANES, Workspace, everywhere, lane_array, lanes
from nora.recovery.placement import PlacedLines


@dataclass(frozen=True)
class Strip:
    """Values along some `lines`, over the columns from `left` on."""

    lines: Array
    left: int
    values: Array

    def add_to(self, total: Array) -> None:
        _add_strip(self.lines, self.left, self.values, total)


class PatchSamples:
    """The lines through up to `LANES` patches of `(height, width)`, given their corners.

    Attributes:
        visits: `(visits, 3)`, each one's line among the group's, its frame, and its row.
        weights: `(visits, LANES)`, 1 in the patches where it counts.
    """

    def __init__(
        self, lines: PlacedLines, tops: Array, lefts: Array, shape: tuple[int, int], room: Workspace
    ) -> None:
        self.room = room
        self.frames = lines.frames
        self.shape = shape
        self._lefts = lefts
        reach = np.abs(lines.slope) * lines.width / 2 + 1
        near = (lines.row + reach >= tops.min()) & (lines.row - reach <= tops.max() + shape[0])
        self._lines = np.flatnonzero(near)
        middles = lefts + (shape[1] - lines.width) / 2
        rows = np.rint(lines.row[near, None] + lines.slope[near, None] * middles) - tops
        rows[(rows < 0) | (rows >= shape[0])] = -1
        edged = np.full((len(rows), len(tops) + 2), -1)
        edged[:, 1:-1] = rows
        changes = edged[:, 1:] != edged[:, :-1]
        line, first = np.nonzero(changes & (edged[:, 1:] >= 0))
        last = np.nonzero(changes & (edged[:, :-1] >= 0))[1]
        source = self._lines[line]
        self.visits = np.stack([line, lines.frame[source], edged[line, first + 1]], axis=1)
        lane = np.arange(LANES)
        inside = (lane >= first[:, None]) & (lane < last[:, None])
        self._inside = lane_array(len(line), fill=inside)
        self.weights = self._inside
        self._values = room.take(
            "values", len(self._lines), shape[1], fill=None if len(tops) == LANES else 0
        )
        _gather(lines.values, self._lines, lefts, self._values)

    def use_only(self, used: Array) -> None:
        """Leave all but the `used` lines out of the sums."""
        self.weights = self._inside * used[self._lines[self.visits[:, 0]], None]

    def sum_by_frame(self, footprints: Array, grams: Array, precision: Array, pull: Array) -> None:
        """Set each frame's `precision` and `pull`, from the footprints and each row's Gram matrix.

        Only the lower triangles of `precision` are filled.
        """
        _sum_by_frame(self.visits, self.weights, self._values, footprints, grams, precision, pull)

    def sum_by_row(self, courses: Array, covariance: Array, doubt: Array) -> tuple[Array, Array]:
        """Return each row's sum of the courses' second moments, and of courses times samples.

        The moments count the `(rank, LANES)` share `doubt` of each course's variance.
        """
        rank = courses.shape[1]
        moments = lane_array(self.shape[0], rank, rank)
        pull = lane_array(rank, *self.shape)
        samples = self.visits, self.weights, self._values
        _sum_by_row(
            *samples, courses, covariance, lane_array(rank, fill=np.sqrt(doubt)), moments, pull
        )
        lower, upper = np.tril_indices(rank, -1)
        moments[:, upper, lower] = moments[:, lower, upper]
        return moments, pull

    def unexplained(self, footprints: Array, courses: Array) -> Array:
        """Return `(lines, width, LANES)`: the samples less each patch's own components."""
        pieces = self.room.take("pieces", *self._values.shape[:-1], fill=self._values)
        _predict(self.visits, self._inside, -footprints, courses, pieces)
        return pieces

    def predict(self, footprints: Array, courses: Array) -> Strip:
        """Return the sum over patches and components along the lines, used or not."""
        pieces, left = self.room.take("pieces", *self._values.shape[:-1]), int(self._lefts.min())
        _predict(self.visits, self._inside, footprints, courses, pieces)
        values = np.zeros((len(pieces), self._lefts.max() + self.shape[1] - left), np.float32)
        _scatter(pieces, self._lefts - left, values)
        return Strip(self._lines, left, values)


@kernel
def _add_strip(lines: Array, left: int, values: Array, total: Array) -> None:
    for line in range(len(lines)):
        target = total[lines[line], left:]
        for x in range(values.shape[1]):
            target[x] += values[line, x]


@kernel
def _scatter(pieces: Array, lefts: Array, values: Array) -> None:
    for line in range(len(values)):
        for patch in range(len(lefts)):
            target = values[line, lefts[patch] :]
            for x in range(pieces.shape[1]):
                target[x] += pieces[line, x, patch]


@kernel
def _gather(values: Array, lines: Array, lefts: Array, pieces: Array) -> None:
    for line in range(len(lines)):
        for patch in range(len(lefts)):
            source = values[lines[line], lefts[patch] :]
            for x in range(pieces.shape[1]):
                pieces[line, x, patch] = source[x]


@kernel
def _sum_by_frame(
    visits: Array,
    weights: Array,
    values: Array,
    footprints: Array,
    grams: Array,
    precisions: Array,
    pulls: Array,
) -> None:
    rank, _, width, _ = footprints.shape
    weight, value, footprint, gram = lanes(weights), lanes(values), lanes(footprints), lanes(grams)
    precision, pull, cleared = lanes(precisions), lanes(pulls), 0
    for visit in range(len(visits) + 1):
        # Each frame is cleared as its turn comes, so that it passes through the cache only once.
        frame = visits[visit, 1] if visit < len(visits) else len(pulls) - 1
        while cleared <= frame:
            for k in range(rank):
                pull[cleared, k] = 0
                for j in range(k + 1):
                    precision[cleared, k, j] = 0
            cleared += 1
        if visit == len(visits):
            break
        line, row = visits[visit, 0], visits[visit, 2]
        counted = weight[visit]
        for k in range(0, rank, 2):
            other = min(k + 1, rank - 1)
            first = second = everywhere(0)
            for x in range(width):
                first += value[line, x] * footprint[k, row, x]
                second += value[line, x] * footprint[other, row, x]
            pull[frame, k] += counted * first
            if other > k:
                pull[frame, other] += counted * second
        for k in range(rank):
            for j in range(k + 1):
                precision[frame, k, j] += counted * gram[row, k, j]


@kernel
def _sum_by_row(
    visits: Array,
    weights: Array,
    values: Array,
    courses: Array,
    covariances: Array,
    doubts: Array,
    moments: Array,
    pulls: Array,
) -> None:
    rank, _, width, _ = pulls.shape
    weight, value, course = lanes(weights), lanes(values), lanes(courses)
    covariance, moment, pull = lanes(covariances), lanes(moments), lanes(pulls)
    doubt = lanes(doubts)
    for visit in range(len(visits)):
        line, frame, row = visits[visit, 0], visits[visit, 1], visits[visit, 2]
        for k in range(rank):
            amount, doubted = weight[visit] * course[frame, k], weight[visit] * doubt[k]
            for x in range(width):
                pull[k, row, x] += amount * value[line, x]
            for j in range(k + 1):
                moment[row, k, j] += (
                    doubted * doubt[j] * covariance[frame, k, j] + amount * course[frame, j]
                )


@kernel
def _predict(
    visits: Array, weights: Array, footprints: Array, courses: Array, pieces: Array
) -> None:
    rank, _, width, _ = footprints.shape
    weight, footprint = lanes(weights), lanes(footprints)
    course, piece = lanes(courses), lanes(pieces)
    for visit in range(len(visits)):
        line, frame, row = visits[visit, 0], visits[visit, 1], visits[visit, 2]
        for k in range(rank):
            amount = weight[visit] * course[frame, k]
            for x in range(width):
                piece[line, x] += amount * footprint[k, row, x]
