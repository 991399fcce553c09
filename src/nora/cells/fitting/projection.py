"""Between the samples of lines and the courses of sources.

All that a frame's lines say of the sources is a *pull* on each, and a *coupling* of each with
itself and with those that it overlaps: the right side and the matrix of the normal equations.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from nora.cells.fitting.lanes import LANES, add_scaled, dot, weighted_blend
from nora.cells.fitting.samples import Samples
from nora.cells.footprint import Footprint
from nora.core.arrays import Array
from nora.core.kernels import bare_kernel, kernel, thread_map

_FRAMES_PER_TASK = 200
_CACHE_LINE = 16
_SUMS = 4
# Columns of `Layout.boxes`. A box has a spare row above and below, so that it can be interpolated.
_TOP, _ROWS, _LEFT, _BLOCKS, _START, _SLOT = range(6)


class Evidence:
    """`pull` is `(sources, frames)`. `coupling` has a row for each source, then for each pair.

    Both are views of `padded` arrays, since rows a power of two apart would thrash the caches.
    """

    def __init__(self, sources: int, couplings: int, frames: int) -> None:
        length = (-(-frames // _CACHE_LINE) | 1) * _CACHE_LINE
        self.padded = [np.zeros((rows, length), np.float32) for rows in (sources, couplings)]
        self.pull, self.coupling = (each[:, :frames] for each in self.padded)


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
        downward = np.argsort(top if paired else top[:0], kind="stable")
        self.pairs = _overlapping(self.values, self.boxes, downward)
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
        evidence = onto or Evidence(self.count, len(self.runs), samples.frames)
        self._project(samples, evidence)
        return evidence

    def renew_pull(self, samples: Samples, evidence: Evidence) -> None:
        """Replace the pull alone, which is far less work, after the samples' values changed."""
        fresh = Evidence(self.count, 0, samples.frames)
        self._project(samples, fresh)
        evidence.pull[:] = fresh.pull

    def residual(self, samples: Samples, courses: Array, out: Array | None = None) -> Array:
        """Return what `(sources, frames)` courses leave of the samples' values."""
        residual = np.empty_like(samples.values) if out is None else out
        residual[:] = samples.values
        rest: tuple[Any, ...] = np.ascontiguousarray(courses, np.float32), residual
        thread_map(
            lambda lines: _subtract(*self._arguments(samples, lines), *rest),
            samples.by_row(_FRAMES_PER_TASK),
        )
        return residual

    def correlate(self, samples: Samples, weighted: Array, courses: Array) -> list[Footprint]:
        """Return, over each footprint's box, the sums of `weighted` samples times its course."""

        def add_up(parts: list[Array]) -> Array:
            sums = np.zeros_like(self.values)
            for lines in parts:
                paths = samples.frame, samples.row, samples.slope, *samples.shape
                _correlate(lines, *paths, self.boxes, *self.crossed, weighted, courses, sums)
            return sums

        parts = samples.by_row(_FRAMES_PER_TASK)
        sums = np.sum(thread_map(add_up, [parts[first::_SUMS] for first in range(_SUMS)]), axis=0)
        return [
            Footprint(int(top), int(left), self._box(sums, source))
            for source, (top, left) in enumerate(self.boxes[:, [_TOP, _LEFT]])
        ]

    def _project(self, samples: Samples, evidence: Evidence) -> None:
        rest: tuple[Any, ...] = samples.values, *self.shared, self.runs, *evidence.padded
        thread_map(
            lambda lines: _project(*self._arguments(samples, lines), *rest),
            samples.by_row(_FRAMES_PER_TASK),
        )

    def _arguments(self, samples: Samples, lines: Array) -> tuple[Any, ...]:
        paths = samples.frame, samples.row, samples.slope, *samples.shape
        seen = np.zeros(self.slots, np.float32)
        return lines, *paths, samples.weights, self.values, self.boxes, *self.crossed, seen

    def _box(self, flat: Array, source: int) -> Array:
        _, rows, _, blocks, start, _ = self.boxes[source]
        return flat[start : start + rows * blocks * LANES].reshape(rows, -1)


def _by_row(lowest: Array, highest: Array, height: int) -> tuple[Array, Array]:
    """Return, in compressed form, the items whose range of rows holds each row of the image."""
    lowest, highest = np.clip(lowest, 0, height - 1), np.clip(highest, 1, height)
    counts = np.maximum(highest - lowest, 0)
    item = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    row = np.arange(len(item)) - np.repeat(np.cumsum(counts) - counts - lowest, counts)
    order = np.argsort(row.astype(np.uint16), kind="stable")
    return np.searchsorted(row[order], np.arange(height + 1)), item[order]


@kernel
def _overlapping(values: Array, boxes: Array, order: Array) -> Array:
    found = [(0, 0)][:0]  # an empty list whose type Numba can tell
    for place, first in enumerate(order):
        a = boxes[first]
        for second in order[place + 1 :]:
            if boxes[second, _TOP] >= a[_TOP] + a[_ROWS]:
                break
            if boxes[second, _LEFT] >= a[_LEFT] + a[_BLOCKS] * LANES:
                continue
            if boxes[second, _LEFT] + boxes[second, _BLOCKS] * LANES <= a[_LEFT]:
                continue
            b = boxes[second]
            top, bottom = max(a[_TOP], b[_TOP]), min(a[_TOP] + a[_ROWS], b[_TOP] + b[_ROWS])
            left = max(a[_LEFT], b[_LEFT])
            right = min(a[_LEFT] + a[_BLOCKS] * LANES, b[_LEFT] + b[_BLOCKS] * LANES)
            for row in range(top, bottom):
                here = a[_START] + (row - a[_TOP]) * a[_BLOCKS] * LANES + left - a[_LEFT]
                there = b[_START] + (row - b[_TOP]) * b[_BLOCKS] * LANES + left - b[_LEFT]
                if dot(values, here, values, there, (right - left) // LANES) != 0:
                    found.append((first, second))
                    break
    pairs = np.empty((len(found), 2), np.int64)
    for index, (first, second) in enumerate(found):
        pairs[index, 0], pairs[index, 1] = first, second
    return pairs


@bare_kernel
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


@bare_kernel
def _project(
    lines: Array,
    frame: Array,
    row: Array,
    slope: Array,
    height: int,
    width: int,
    weights: Array,
    values: Array,
    boxes: Array,
    starts: Array,
    sources: Array,
    seen: Array,
    samples: Array,
    pair_starts: Array,
    pairs: Array,
    runs: Array,
    pull: Array,
    coupling: Array,
) -> None:
    for line in lines:
        filed = _read_line(
            weights, line, row[line], slope[line], height, width,
            values, boxes, starts, sources, seen,
        )  # fmt: skip
        time = np.uint64(frame[line])
        for entry in range(starts[filed], starts[filed + 1]):
            source = np.uint32(sources[entry])
            at, slot = line * samples.shape[1] + boxes[source, _LEFT], boxes[source, _SLOT]
            pull[source, time] += dot(seen, slot, samples, at, boxes[source, _BLOCKS])
        if len(coupling):
            for entry in range(pair_starts[filed], pair_starts[filed + 1]):
                pair = np.uint32(pairs[np.uint64(entry)])
                coupling[pair, time] += dot(seen, runs[pair, 0], seen, runs[pair, 1], runs[pair, 2])


@bare_kernel
def _subtract(
    lines: Array,
    frame: Array,
    row: Array,
    slope: Array,
    height: int,
    width: int,
    weights: Array,
    values: Array,
    boxes: Array,
    starts: Array,
    sources: Array,
    seen: Array,
    courses: Array,
    residual: Array,
) -> None:
    for line in lines:
        filed = _read_line(
            weights, line, row[line], slope[line], height, width,
            values, boxes, starts, sources, seen,
        )  # fmt: skip
        for entry in range(starts[filed], starts[filed + 1]):
            source = np.uint32(sources[entry])
            at, slot = line * residual.shape[1] + boxes[source, _LEFT], boxes[source, _SLOT]
            add_scaled(
                residual, at, seen, slot, -courses[source, frame[line]], boxes[source, _BLOCKS]
            )


@bare_kernel
def _correlate(
    lines: Array,
    frame: Array,
    row: Array,
    slope: Array,
    height: int,
    width: int,
    boxes: Array,
    starts: Array,
    sources: Array,
    weighted: Array,
    courses: Array,
    sums: Array,
) -> None:
    for line in lines:
        filed, is_level = int(min(max(row[line], 0.0), height - 1.0)), slope[line] == 0
        for entry in range(starts[filed], starts[filed + 1]):
            source = sources[entry]
            top, left, blocks = boxes[source, _TOP], boxes[source, _LEFT], boxes[source, _BLOCKS]
            amount, span = courses[source, frame[line]], blocks * LANES
            for column in range(1 if is_level else span):
                place = row[line] + slope[line] * (left + column - (width - 1) / 2)
                place = min(max(place, 0.0), height - 1.0) - top
                if not 0 <= place < boxes[source, _ROWS] - 1:
                    continue
                above = boxes[source, _START] + int(place) * span + column
                lower, at = amount * (place - int(place)), line * weighted.shape[1] + left
                if is_level:
                    add_scaled(sums, above, weighted, at, amount - lower, blocks)
                    add_scaled(sums, above + span, weighted, at, lower, blocks)
                else:
                    sums[above] += (amount - lower) * weighted[line, left + column]
                    sums[above + span] += lower * weighted[line, left + column]
