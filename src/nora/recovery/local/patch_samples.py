"""The samples that fall in a group of patches, and their sums for the two steps of the fit.

Every array ends in an axis over the group's patches, which the processor's vector lanes share.
A *visit* is one line passing through a run of neighbouring patches at the same row.
"""

import numpy as np

from nora.core.arrays import Array
from nora.core.kernels import kernel
from nora.recovery.placement import PlacedLines


class PatchSamples:
    """The lines through patches of `(height, width)` whose corners are `tops` and `lefts`."""

    def __init__(self, lines: PlacedLines, tops: Array, lefts: Array, shape: tuple[int, int]):
        self.frames = lines.frames
        self.shape = shape
        self._lefts = lefts
        reach = np.abs(lines.slope) * lines.width / 2 + 1
        near = (lines.row + reach >= tops.min()) & (lines.row - reach <= tops.max() + shape[0])
        self.lines = np.flatnonzero(near)
        middles = lefts + (shape[1] - lines.width) / 2
        rows = np.rint(lines.row[near, None] + lines.slope[near, None] * middles) - tops
        rows[(rows < 0) | (rows >= shape[0])] = -1
        edged = np.pad(rows.astype(np.int64), [(0, 0), (1, 1)], constant_values=-1)
        changes = edged[:, 1:] != edged[:, :-1]
        line, first = np.nonzero(changes & (edged[:, 1:] >= 0))
        last = np.nonzero(changes & (edged[:, :-1] >= 0))[1]
        visits = [line, lines.frame[near][line], edged[line, first + 1], first, last]
        self._all_visits = np.stack(visits, axis=1).astype(np.uint64)
        self._visits = self._all_visits
        self._values = np.take(lines.values[near], lefts + np.arange(shape[1])[:, None], axis=1)

    def use_only(self, used: Array) -> None:
        """Leave all but the `used` lines out of the sums."""
        self._visits = self._all_visits[used[self.lines[self._all_visits[:, 0]]]]

    def sum_by_frame(self, footprints: Array, grams: Array, precision: Array) -> Array:
        """Return the `(frames, rank, patches)` products of the samples with the footprints.

        `precision` is set to each frame's sum of `grams`, which holds one matrix for each row.
        """
        pull = np.zeros((self.frames, *grams.shape[2:]), np.float32)
        precision.fill(0)
        _sum_by_frame(self._visits, self._values, footprints, grams, precision, pull)
        return pull

    def sum_by_row(self, courses: Array, covariance: Array) -> tuple[Array, Array]:
        """Return each row's sum of the courses' second moments, and of courses times samples."""
        rank, patches = courses.shape[1:]
        moments = np.zeros((self.shape[0], rank, rank, patches), np.float32)
        pull = np.zeros((rank, *self.shape, patches), np.float32)
        _sum_by_row(self._visits, self._values, courses, covariance, moments, pull)
        return moments, pull

    def predict(self, footprints: Array, courses: Array, width: int) -> Array:
        """Return the sum over patches and components along `self.lines`, used or not."""
        pieces = np.zeros_like(self._values)
        predicted = np.zeros((len(self.lines), width), np.float32)
        _predict(self._all_visits, footprints, courses, self._lefts, pieces, predicted)
        return predicted


@kernel
def _sum_by_frame(
    visits: Array, values: Array, footprints: Array, grams: Array, precision: Array, pull: Array
) -> None:
    rank, _, width, _ = footprints.shape
    for visit in range(len(visits)):
        line, frame, row, first, last = _unpack(visits, visit)
        for k in range(rank):
            for x in range(width):
                for p in range(first, last):
                    pull[frame, k, p] += values[line, x, p] * footprints[k, row, x, p]
            for j in range(rank):
                for p in range(first, last):
                    precision[frame, k, j, p] += grams[row, k, j, p]


@kernel
def _sum_by_row(
    visits: Array, values: Array, courses: Array, covariance: Array, moments: Array, pull: Array
) -> None:
    rank, _, width, _ = pull.shape
    for visit in range(len(visits)):
        line, frame, row, first, last = _unpack(visits, visit)
        for k in range(rank):
            for x in range(width):
                for p in range(first, last):
                    pull[k, row, x, p] += values[line, x, p] * courses[frame, k, p]
            for j in range(rank):
                for p in range(first, last):
                    moments[row, k, j, p] += (
                        covariance[frame, k, j, p] + courses[frame, k, p] * courses[frame, j, p]
                    )


@kernel
def _predict(
    visits: Array, footprints: Array, courses: Array, lefts: Array, pieces: Array, out: Array
) -> None:
    rank, _, width, _ = footprints.shape
    for visit in range(len(visits)):
        line, frame, row, first, last = _unpack(visits, visit)
        for x in range(width):
            for k in range(rank):
                for p in range(first, last):
                    pieces[line, x, p] += courses[frame, k, p] * footprints[k, row, x, p]
            for p in range(first, last):
                out[line, lefts[p] + x] += pieces[line, x, p]


@kernel
def _unpack(visits: Array, at: int) -> tuple[int, int, int, int, int]:
    return visits[at, 0], visits[at, 1], visits[at, 2], visits[at, 3], visits[at, 4]
