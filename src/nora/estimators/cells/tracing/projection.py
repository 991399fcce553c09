"""Between the samples of lines and the courses of sources.

All that a frame's lines say of the sources is a *pull* on each, and a *coupling* of each with
itself and with those that it overlaps: the right side and the matrix of the normal equations.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from nora.core.arrays import Array
from nora.core.compute.kernels import spans, thread_map
from nora.core.compute.lanes import LANES, Workspace
from nora.core.compute.lanes.runs import BLOCK
from nora.estimators.cells.footprint import Footprint, bounds_of
from nora.estimators.cells.tracing import crossing
from nora.estimators.cells.tracing.samples import Samples

_FRAMES_PER_TASK = 200
_ROWS_PER_TASK = 2048
_SUMS = 4
_ALIKE_ROWS = 3
_USUAL_PAIRS = 16  # for each footprint
_NOTHING = np.zeros((0, 0), np.float32)


class Evidence:
    """`pull` is `(sources, frames)`. `coupling` has a row for each source, then for each pair.

    Both are views of `padded` arrays, since rows a power of two apart would thrash the caches.
    """

    def __init__(self, sources: int, couplings: int, frames: int, room: Workspace) -> None:
        squares = -(-frames // LANES) | 1
        rows = room.take("evidence", sources + couplings + LANES, squares, fill=None)
        thread_map(lambda span: rows[span].fill(0), spans(len(rows), _ROWS_PER_TASK))
        self.squares = rows[sources:]
        flat = rows.reshape(len(rows), -1)
        self.padded = flat[:sources], flat[sources:]
        self.pull, self.coupling = self.padded[0][:, :frames], self.padded[1][:couplings, :frames]


class Layout:
    """Footprints packed for the kernels, with the sources and pairs that each row may cross.

    Attributes:
        pairs: `(pairs, 2)`, the sources that overlap.
        neighbours: Sparse `(sources, sources)`, each pair's row in `Evidence.coupling`.
    """

    def __init__(
        self,
        footprints: Sequence[Footprint],
        shape: tuple[int, int],
        slope: float = 0.0,
        *,
        paired: bool = True,
        room: Workspace | None = None,
    ) -> None:
        """Evidence lies in the `room`, and lasts until any layout with that room projects anew."""
        self.shape, self.count, self._room = shape, len(footprints), room or Workspace()
        bounds = bounds_of(footprints)
        top, rows = bounds[:, 0] - 1, bounds[:, 1] - bounds[:, 0] + 2
        left = bounds[:, 2] // BLOCK * BLOCK
        blocks = -((left - bounds[:, 3]) // BLOCK)
        columns = bounds[:, 3] - bounds[:, 2]
        starts, slots = (np.cumsum(np.r_[0, size]) for size in (rows * blocks * BLOCK, columns))
        self.boxes = np.column_stack(
            [top, rows, left, blocks, starts[:-1], bounds[:, 2], columns, slots[:-1]]
        )
        self.values, self._slots = np.zeros(starts[-1], np.float32), int(slots[-1])
        for footprint, box in zip(footprints, self._boxes_of(self.values), strict=True):
            inset = footprint.left % BLOCK
            box[1:-1, inset : inset + footprint.values.shape[1]] = footprint.values
        self.pairs = self._overlapping() if paired else np.zeros((0, 2), np.int64)
        first, second = self.pairs.T
        index = np.tile(self.count + np.arange(len(first)), 2)
        places = np.r_[first, second], np.r_[second, first]
        self.neighbours: Any = sparse.csr_array((index, places), shape=(self.count, self.count))

        # A line is filed under the row at its middle, from which a tilt takes it this far.
        middle = (shape[1] - 1) / 2
        farthest = np.maximum(abs(left - middle), abs(left + blocks * BLOCK - middle))
        reach = np.ceil(abs(slope) * farthest).astype(np.int64)
        lowest, highest = top - reach, top + rows - 1 + reach
        self.crossed = _by_row(lowest, highest, shape[0])
        self._runs = _runs(self.boxes, lowest, highest, self.pairs)
        lowest, highest = self._runs[..., crossing.LOWEST], self._runs[..., crossing.HIGHEST]
        self._teams = _by_row(lowest.min(axis=1), highest.max(axis=1), shape[0])

    def project(self, samples: Samples, onto: Evidence | None = None) -> Evidence:
        """Return the evidence in `samples`, added in place `onto` any other."""
        couplings = self.count + len(self.pairs)
        evidence = onto or Evidence(self.count, couplings, samples.frames, self._room)
        starts = self._runs[..., crossing.TARGET].astype(np.int64) * evidence.squares[0].size
        turn = partial(crossing.turn_couplings, evidence.squares)
        tasks = [starts[span] for span in spans(len(starts), _ROWS_PER_TASK // LANES)]
        if onto:
            thread_map(turn, tasks)
        self._cross(samples, pull=evidence.padded[0], coupling=evidence.squares)
        thread_map(turn, tasks)
        return evidence

    def renew_pull(self, samples: Samples, evidence: Evidence) -> None:
        """Replace the pull alone, which is far less work, after the samples' values changed."""
        evidence.pull[:] = 0
        self._cross(samples, pull=evidence.padded[0])

    def residual(self, samples: Samples, courses: Array, out: Array | None = None) -> Array:
        """Return what `(sources, frames)` courses leave of the samples' values."""
        residual = np.empty_like(samples.values) if out is None else out
        residual[:, self.shape[1] :] = 0
        self._cross(samples, courses=np.ascontiguousarray(courses, np.float32), residual=residual)
        return residual

    def correlate(self, samples: Samples, weighted: Array, courses: Array) -> list[Footprint]:
        """Return, over each footprint's box, the sums of `weighted` samples times its course."""

        def add_up(parts: list[Array]) -> Array:
            sums = np.zeros_like(self.values)
            for lines in parts:
                paths = samples.frame, samples.row, samples.slope, *samples.shape
                crossing.correlate(
                    lines, *paths, self.boxes, *self.crossed, weighted, courses, sums
                )
            return sums

        parts = samples.by_row(_FRAMES_PER_TASK)
        sums = np.sum(thread_map(add_up, [parts[first::_SUMS] for first in range(_SUMS)]), axis=0)
        corners = self.boxes[:, [crossing.TOP, crossing.LEFT]].tolist()
        return [
            Footprint(top, left, box)
            for (top, left), box in zip(corners, self._boxes_of(sums), strict=True)
        ]

    def _cross(
        self,
        samples: Samples,
        pull: Array = _NOTHING,
        coupling: Array = _NOTHING[..., None],
        courses: Array = _NOTHING,
        residual: Array = _NOTHING,
    ) -> None:
        arrays = pull, coupling, courses, residual
        height, width = self.shape
        lines = samples.frame, samples.row, samples.slope, height, samples.values, samples.weights
        footprints = self.values, self.boxes, *self.crossed, *self._teams, self._runs

        def cross(bundles: Array) -> None:
            seen = self._room.take("seen", self._slots + LANES, fill=None)
            parts = self._room.take("parts", crossing.PARTS, width, fill=None)
            places = np.empty((3, max(width, LANES)), np.int64)
            arguments: tuple[Any, ...] = *lines, *footprints, seen, parts, places, *arrays
            crossing.cross(bundles, *arguments)

        thread_map(cross, samples.bundles)

    def _overlapping(self) -> Array:
        downward = np.argsort(self.boxes[:, crossing.TOP], kind="stable")
        count = _USUAL_PAIRS * self.count
        while True:
            pairs = np.empty((count, 2), np.int64)
            count = crossing.overlapping(self.values, self.boxes, downward, pairs)
            if count <= len(pairs):
                return pairs[:count]

    def _boxes_of(self, flat: Array) -> list[Array]:
        sizes = self.boxes[:, [crossing.START, crossing.ROWS, crossing.BLOCKS]].tolist()
        return [flat[at : at + rows * n * BLOCK].reshape(rows, -1) for at, rows, n in sizes]


def _runs(boxes: Array, lowest: Array, highest: Array, pairs: Array) -> Array:
    """Return the runs of all couplings, in teams of `LANES` that lie on much the same rows."""
    own = np.arange(len(boxes))
    first, second = np.r_[own, pairs[:, 0]], np.r_[own, pairs[:, 1]]
    left, columns, slot = boxes[:, [crossing.FIRST, crossing.COLUMNS, crossing.SLOT]].T
    start = np.maximum(left[first], left[second])
    length = np.minimum((left + columns)[first], (left + columns)[second]) - start
    top = np.maximum(lowest[first], lowest[second])
    bottom = np.minimum(highest[first], highest[second])
    slots = [(slot - left)[side] + start for side in (first, second)]
    runs = np.column_stack([*slots, length, top, bottom, np.arange(len(first))])
    runs = runs[np.lexsort((start, bottom // _ALIKE_ROWS, top // _ALIKE_ROWS))]
    # The last team is filled up with empty runs, which have spare rows of the evidence.
    spare = np.repeat(runs[-1:], -len(runs) % LANES, axis=0)
    spare[:, crossing.LENGTH], spare[:, crossing.TARGET] = 0, len(runs) + np.arange(len(spare))
    return np.concatenate([runs, spare], dtype=np.int32).reshape(-1, LANES, runs.shape[1])


def _by_row(lowest: Array, highest: Array, height: int) -> tuple[Array, Array]:
    """Return, in compressed form, the items whose range of rows holds each row of the image."""
    lowest, highest = np.clip(lowest, 0, height - 1), np.clip(highest, 1, height)
    counts = np.maximum(highest - lowest, 0)
    item = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    row = np.arange(len(item)) - np.repeat(np.cumsum(counts) - counts - lowest, counts)
    order = np.argsort(row.astype(np.uint16), kind="stable")
    return np.searchsorted(row[order], np.arange(height + 1)), item[order]
