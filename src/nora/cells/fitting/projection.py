"""Between the samples of lines and the courses of sources.

All that a frame's lines say of the sources is a *pull* on each, and a *coupling* of each with
itself and with those that it overlaps: the right side and the matrix of the normal equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from nora.cells.fitting.lanes import LANES, add_scaled, dot, weighted_blend
from nora.cells.fitting.samples import Samples
from nora.cells.footprint import Footprint
from nora.core.arrays import Array
from nora.core.kernels import kernel, spans, thread_map

_FRAMES_PER_TASK = 128
_FRAMES_PER_COPY = 16
_LINES_PER_TASK = 4096
# Columns of `Layout.boxes`. A box has a spare row above and below, so that it can be interpolated.
_TOP, _ROWS, _LEFT, _BLOCKS, _START, _SLOT = range(6)


@dataclass(frozen=True)
class Evidence:
    """`pull` is `(sources, frames)`. `coupling` has a row for each source, then for each pair."""

    pull: Array
    coupling: Array


class Layout:
    """Footprints packed for the kernels, with the sources and pairs that each row may cross.

    Attributes:
        pairs: `(pairs, 2)`, the sources that overlap.
        neighbours: Sparse `(sources, sources)`, each pair's row in `Evidence.coupling`.
    """

    def __init__(
        self, footprints: Sequence[Footprint], shape: tuple[int, int], slope: float = 0.0
    ) -> None:
        self.shape, self.count = shape, len(footprints)
        bounds = np.array([footprint.bounds for footprint in footprints], np.int64).reshape(-1, 4)
        top, rows = bounds[:, 0] - 1, bounds[:, 1] - bounds[:, 0] + 2
        left = bounds[:, 2] // LANES * LANES
        blocks = -((left - bounds[:, 3]) // LANES)
        starts, slots = (np.cumsum(np.r_[0, size * LANES]) for size in (rows * blocks, blocks))
        self.boxes = np.column_stack([top, rows, left, blocks, starts[:-1], slots[:-1]])
        self.values, self.slots = np.zeros(starts[-1], np.float32), int(slots[-1])
        for source, footprint in enumerate(footprints):
            height, width = footprint.values.shape
            inset = footprint.left - left[source]
            self._box(self.values, source)[1 : height + 1, inset : inset + width] = footprint.values
        self.pairs = _overlapping(self.values, self.boxes)
        first, second = self.pairs.T
        index = np.tile(self.count + np.arange(len(first)), 2)
        places = np.r_[first, second], np.r_[second, first]
        self.neighbours: Any = sparse.csr_array((index, places), shape=(self.count, self.count))

        # A line is filed under the row at its middle, from which a tilt takes it this far.
        middle = (shape[1] - 1) / 2
        farthest = np.maximum(abs(left - middle), abs(left + blocks * LANES - middle))
        reach = np.ceil(abs(slope) * farthest).astype(np.int64)
        lowest, highest = top - reach, top + rows - 1 + reach
        self.crossed = _by_row(lowest, highest, shape[0])
        own = np.arange(self.count)
        first, second = np.r_[own, first], np.r_[own, second]
        self.shared = _by_row(
            np.maximum(lowest[first], lowest[second]),
            np.minimum(highest[first], highest[second]),
            shape[0],
        )
        start = np.maximum(left[first], left[second])
        stop = np.minimum((left + blocks * LANES)[first], (left + blocks * LANES)[second])
        offsets = [slots[side] + start - left[side] for side in (first, second)]
        self.runs = np.column_stack([*offsets, (stop - start) // LANES]).astype(np.int32)

    def project(self, samples: Samples, onto: Evidence | None = None) -> Evidence:
        """Return the evidence in `samples`, added in place `onto` any other."""
        shapes = (self.count, samples.frames), (len(self.runs), samples.frames)
        evidence = onto or Evidence(*(np.zeros(shape, np.float32) for shape in shapes))
        self._project(samples, evidence)
        return evidence

    def pull(self, samples: Samples) -> Array:
        """Return the pull alone, which is far less work."""
        shapes = (self.count, samples.frames), (0, samples.frames)
        return self.project(
            samples, Evidence(*(np.zeros(each, np.float32) for each in shapes))
        ).pull

    def residual(self, samples: Samples, courses: Array, out: Array | None = None) -> Array:
        """Return what `(sources, frames)` courses leave of the samples' values."""
        residual = np.empty_like(samples.values) if out is None else out
        by_frame = np.ascontiguousarray(courses.T, np.float32)

        def subtract(span: slice) -> None:
            residual[span] = samples.values[span]
            geometry = self.values, self.boxes, *self.crossed, self.slots
            lines = *_lines(samples), samples.frame, span.start, span.stop
            _subtract(*lines, *geometry, by_frame, residual)

        thread_map(subtract, spans(len(samples), _LINES_PER_TASK))
        return residual

    def _project(self, samples: Samples, evidence: Evidence) -> None:
        starts = samples.frame_starts()
        geometry = self.values, self.boxes, *self.crossed, *self.shared, self.runs, self.slots
        sums: tuple[Any, ...] = *geometry, evidence.pull, evidence.coupling
        thread_map(
            lambda span: _project(*_lines(samples), starts, span.start, span.stop, *sums),
            spans(samples.frames, _FRAMES_PER_TASK),
        )

    def _box(self, flat: Array, source: int) -> Array:
        _, rows, _, blocks, start, _ = self.boxes[source]
        return flat[start : start + rows * blocks * LANES].reshape(rows, -1)


def _lines(samples: Samples) -> tuple[Array, Array, Array, Array, int, int]:
    return samples.values, samples.weights, samples.row, samples.slope, *samples.shape


def _by_row(lowest: Array, highest: Array, height: int) -> tuple[Array, Array]:
    """Return, in compressed form, the items whose range of rows holds each row of the image."""
    lowest, highest = np.clip(lowest, 0, height - 1), np.clip(highest, 1, height)
    counts = np.maximum(highest - lowest, 0)
    item = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    row = np.arange(len(item)) - np.repeat(np.cumsum(counts) - counts - lowest, counts)
    order = np.argsort(row.astype(np.uint16), kind="stable")
    return np.searchsorted(row[order], np.arange(height + 1)), item[order]


@kernel
def _overlapping(values: Array, boxes: Array) -> Array:
    found = [(0, 0)][:0]  # an empty list whose type Numba can tell
    for first in range(len(boxes)):
        a = boxes[first]
        for second in range(first + 1, len(boxes)):
            b = boxes[second]
            top, bottom = max(a[_TOP], b[_TOP]), min(a[_TOP] + a[_ROWS], b[_TOP] + b[_ROWS])
            left = max(a[_LEFT], b[_LEFT])
            right = min(a[_LEFT] + a[_BLOCKS] * LANES, b[_LEFT] + b[_BLOCKS] * LANES)
            for row in range(top, bottom if right > left else top):
                here = a[_START] + (row - a[_TOP]) * a[_BLOCKS] * LANES + left - a[_LEFT]
                there = b[_START] + (row - b[_TOP]) * b[_BLOCKS] * LANES + left - b[_LEFT]
                if dot(values, here, values, there, (right - left) // LANES) != 0:
                    found.append((first, second))
                    break
    pairs = np.empty((len(found), 2), np.int64)
    for index, (first, second) in enumerate(found):
        pairs[index, 0], pairs[index, 1] = first, second
    return pairs


@kernel
def _read_line(
    weights: Array,
    line: int,
    row: float,
    slope: float,
    height: int,
    width: int,
    values: Array,
    boxes: Array,
    starts: Array,
    sources: Array,
    seen: Array,
) -> int:
    """Put each crossed footprint, as the line sees it, in its slot. Return the line's row."""
    level = min(max(row, 0.0), height - 1.0)
    filed = int(level)
    for entry in range(starts[filed], starts[filed + 1]):
        source = sources[entry]
        top, left, blocks = boxes[source, _TOP], boxes[source, _LEFT], boxes[source, _BLOCKS]
        start, slot, span = boxes[source, _START], boxes[source, _SLOT], blocks * LANES
        if slope == 0 and 0 <= filed - top < boxes[source, _ROWS] - 1:
            at, above = line * weights.shape[1] + left, start + (filed - top) * span
            weighted_blend(seen, slot, weights, at, values, above, level - filed, blocks)
            continue
        for column in range(span):
            place = min(max(row + slope * (left + column - (width - 1) / 2), 0.0), height - 1.0)
            value = 0.0
            if 0 <= place - top < boxes[source, _ROWS] - 1:
                above = start + (int(place) - top) * span + column
                value = values[above] + (place - int(place)) * (
                    values[above + span] - values[above]
                )
            seen[slot + column] = value * weights[line, left + column]
    return filed


@kernel
def _project(
    samples: Array,
    weights: Array,
    row: Array,
    slope: Array,
    height: int,
    width: int,
    frame_starts: Array,
    first: int,
    last: int,
    values: Array,
    boxes: Array,
    starts: Array,
    sources: Array,
    pair_starts: Array,
    pairs: Array,
    runs: Array,
    slots: int,
    pull: Array,
    coupling: Array,
) -> None:
    seen = np.zeros(slots, np.float32)
    for begin in range(first, last, _FRAMES_PER_COPY):
        count = min(_FRAMES_PER_COPY, last - begin)
        pulls = np.zeros((count, len(pull)), np.float32)
        couplings = np.zeros((count, len(coupling)), np.float32)
        for frame in range(count):
            for line in range(frame_starts[begin + frame], frame_starts[begin + frame + 1]):
                filed = _read_line(
                    weights, line, row[line], slope[line], height, width,
                    values, boxes, starts, sources, seen,
                )  # fmt: skip
                for entry in range(starts[filed], starts[filed + 1]):
                    source = sources[entry]
                    at, slot = line * samples.shape[1] + boxes[source, _LEFT], boxes[source, _SLOT]
                    pulls[frame, source] += dot(seen, slot, samples, at, boxes[source, _BLOCKS])
                if len(coupling):
                    for entry in range(pair_starts[filed], pair_starts[filed + 1]):
                        index = np.uint32(pairs[entry])
                        product = dot(seen, runs[index, 0], seen, runs[index, 1], runs[index, 2])
                        couplings[frame, index] += product
        for source in range(len(pull)):
            for frame in range(count):
                pull[source, begin + frame] += pulls[frame, source]
        for pair in range(len(coupling)):
            for frame in range(count):
                coupling[pair, begin + frame] += couplings[frame, pair]


@kernel
def _subtract(
    samples: Array,
    weights: Array,
    row: Array,
    slope: Array,
    height: int,
    width: int,
    frame: Array,
    first: int,
    last: int,
    values: Array,
    boxes: Array,
    starts: Array,
    sources: Array,
    slots: int,
    courses: Array,
    residual: Array,
) -> None:
    seen = np.zeros(slots, np.float32)
    for line in range(first, last):
        filed = _read_line(
            weights, line, row[line], slope[line], height, width,
            values, boxes, starts, sources, seen,
        )  # fmt: skip
        for entry in range(starts[filed], starts[filed + 1]):
            source = sources[entry]
            at, slot = line * samples.shape[1] + boxes[source, _LEFT], boxes[source, _SLOT]
            amount = courses[frame[line], source]
            add_scaled(residual, at, seen, slot, -amount, boxes[source, _BLOCKS])
