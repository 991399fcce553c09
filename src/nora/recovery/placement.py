"""Scanned lines laid into the tissue's frame, and moving values between them and an image."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, sparse

from nora.core.arrays import Array
from nora.core.kernels import bare_kernel, inner_kernel, spans, thread_map
from nora.core.scan import Scan

OVERSAMPLING = 4
"""Rows of a *fine* image for each image row. Fine row `4 r + 2` is image row `r`."""

MISSING, CLIPPED = 1, 2
"""The faults of a sample: it shows no tissue, or it reached the digitiser's ceiling."""

_SHIFT_STEPS = 32
# Irrational, and no kin of the golden ratio by which a comb advances.
_SCATTER = 2**0.5
_GAUSSIAN = (np.exp(-0.5 * np.arange(-4, 5) ** 2) / np.sqrt(2 * np.pi)).astype(np.float32)
_NO_FAULTS = np.zeros((0, 0), np.uint8)
_NO_IMAGE = np.zeros((0, 0), np.float32)
_SAMPLES_PER_TASK = 2**17
_SAMPLES_PER_PASS = 2**21


@dataclass(frozen=True)
class PlacedLines:
    """The lines that are present, in order of time, each with its path through the image.

    Attributes:
        values: `(lines, width)` float32. Samples that were not seen hold a finite guess.
        frame, order: The line's frame, and its place within that frame.
        row: The fractional row at the middle column.
        slope: Rows gained for each column.
        first, last: The line saw only columns `first` to `last - 1`.
        frames, height: The size of the movie.
        faults: `(lines, width)` uint8: 0, `MISSING` or `CLIPPED`. None if no sample has any.
    """

    values: Array
    frame: Array
    order: Array
    row: Array
    slope: Array
    first: Array
    last: Array
    frames: int
    height: int
    faults: Array | None = None

    @classmethod
    def from_scan(cls, scan: Scan, lines: Array, present: Array) -> "PlacedLines":
        """Place the loaded `lines` of a scan where its schedule says."""
        frame, order = (np.ascontiguousarray(index) for index in np.nonzero(present))
        values = lines.reshape(-1, scan.width) if present.all() else lines[present]
        offsets = scan.tilt_offsets()
        slopes = (offsets[:, -1] - offsets[:, 0]) / max(scan.width - 1, 1)
        return cls(
            np.ascontiguousarray(values, np.float32),
            frame,
            order,
            scan.rows[present].astype(np.float64),
            slopes[order],
            np.zeros(len(frame), np.int64),
            np.full(len(frame), scan.width, np.int64),
            scan.frames,
            scan.height,
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    def with_values(self, values: Array) -> "PlacedLines":
        return replace(self, values=np.ascontiguousarray(values, np.float32))

    def with_faults(self, where: Array, fault: int) -> "PlacedLines":
        """Return the lines with `fault` added to the samples that a `(lines, width)` mask picks."""
        if not where.any():
            return self
        faults = where.view(np.uint8) * np.uint8(fault)
        return replace(self, faults=faults if self.faults is None else faults | self.faults)

    def select(self, chosen: Array | slice) -> "PlacedLines":
        """Return the lines that a mask, a slice or a rising index array picks."""
        per_line = ("values", "frame", "order", "row", "slope", "first", "last")
        return replace(
            self,
            faults=None if self.faults is None else self.faults[chosen],
            **{name: getattr(self, name)[chosen] for name in per_line},
        )

    def keep(self, kept: Array) -> "PlacedLines":
        """Like `select` with a mask, but without a copy if every line is kept."""
        return self if kept.all() else self.select(kept)

    def scattered(self, count: float) -> Array:
        """Mark about `count` lines, from all frames alike and in step with no schedule."""
        return np.asarray(np.modf(np.arange(len(self)) * _SCATTER)[0] * len(self) < count)

    def thinned(self, count: float) -> "PlacedLines":
        return self.keep(self.scattered(count))

    def spans(self) -> list[slice]:
        """Return runs of lines that fit in the processor's cache."""
        return spans(len(self), max(1, _SAMPLES_PER_TASK // self.width))

    def including_clipped(self) -> "PlacedLines":
        """Count saturated samples as seen, at the ceiling, which is nearer the truth than a gap."""
        if self.faults is None:
            return self
        faults = self.faults & np.uint8(MISSING)
        return replace(self, faults=faults if faults.any() else None)

    def row_at(self, column: float) -> Array:
        """Return the fractional row at which each line crosses `column`."""
        return self.row + self.slope * (column - (self.width - 1) / 2)

    def seen(self) -> Array:
        """Return `(lines, width)`: which samples have no fault, and lie inside the image."""
        seen = np.zeros(self.values.shape, bool)
        _mark_inside(OVERSAMPLING * self.height, self.row, self.slope, self.first, self.last, seen)
        if self.faults is not None:
            seen &= self.faults == 0
        return seen

    def undo_shifts(
        self, shifts: Array, shift_left: Callable[[Array, Array], Array] | None = None
    ) -> "PlacedLines":
        """Register the lines, given the tissue's `(lines, 2)` displacement under each.

        `shift_left(values, distances)` may replace the exact shift along the lines.
        """
        down, right = shifts.T
        return replace(
            self,
            values=(shift_left or _shift_left)(self.values, right) if right.any() else self.values,
            row=self.row - down + self.slope * right,
            first=np.clip(np.rint(self.first - right), 0, self.width).astype(np.int64),
            last=np.clip(np.rint(self.last - right), 0, self.width).astype(np.int64),
            faults=None if self.faults is None else _step_left(self.faults, right),
        )

    def register_in_place(self, shifts: Array) -> tuple["PlacedLines", Array]:
        """Like `undo_shifts`, but overwrite these lines, and keep only those that are still seen.

        Also return which were kept. It spares two copies of the whole scan.
        """
        placed = self.undo_shifts(shifts, lambda values, right: _shift_left(values, right, values))
        visible = placed.including_clipped()
        kept = np.concatenate([visible.select(span).seen().any(axis=1) for span in self.spans()])
        if kept.all():
            return placed, kept
        chosen, values = np.flatnonzero(kept), placed.values
        for span in spans(len(chosen), self.spans()[0].stop):
            values[span] = values[chosen[span]]
        bare = replace(placed, values=values[:, :0]).select(kept)
        return replace(bare, values=values[: len(chosen)]), kept

    def sample(self, fine_image: Array) -> Array:
        """Read a fine image along the lines. Samples that were not seen read zero."""
        return self._read(_NO_IMAGE, fine_image, np.empty(self.values.shape, np.float32))

    def excess(self, fine_mean: Array, fine_weight: Array, out: Array | None = None) -> Array:
        """Return `(values - mean) * weight`, of two fine images. Samples not seen read zero."""
        excess = np.empty(self.values.shape, np.float32) if out is None else out
        return self._read(fine_mean, fine_weight, excess)

    def _read(self, mean: Array, weight: Array, out: Array) -> Array:
        mean, weight = (np.ascontiguousarray(image, np.float32) for image in (mean, weight))
        faults = _NO_FAULTS if self.faults is None else self.faults
        paths = self.row, self.slope, self.first, self.last
        values = self.values if len(mean) and out is not self.values else _NO_IMAGE
        thread_map(
            lambda span: _read(values, faults, span.start, span.stop, *paths, mean, weight, out),
            spans(len(self), 1 + _SAMPLES_PER_PASS // self.width),
        )
        return out

    def moments(self, used: Array | None = None) -> Array:
        """Return `splat` of the `used` lines, and then the sums of their squares."""
        chosen = np.arange(len(self)) if used is None else np.flatnonzero(used)
        moments = np.zeros((3, OVERSAMPLING * self.height, self.width), np.float32)
        self._splat_into(chosen, *moments)
        return moments

    def splat(self, oversampling: int = OVERSAMPLING) -> tuple[Array, Array]:
        """Return the sum and the count of the samples nearest to each pixel of a fine image."""
        sums = np.zeros((oversampling * self.height, self.width), np.float32)
        counts = np.zeros_like(sums)
        self._splat_into(np.arange(len(self)), sums, counts)
        return sums, counts

    def splat_groups(self, group: Array, groups: int) -> Array:
        """Return `(groups, 2, height, width)`: `splat(1)` of each group of lines."""
        splats = np.zeros((groups, 2, self.height, self.width), np.float32)
        thread_map(
            lambda at: self._splat_into(np.flatnonzero(group == at), *splats[at]), range(groups)
        )
        return splats

    def _splat_into(
        self, chosen: Array, sums: Array, counts: Array, squares: Array = _NO_IMAGE
    ) -> None:
        faults = _NO_FAULTS if self.faults is None else self.faults
        paths = self.row, self.slope, self.first, self.last
        _splat(self.values, faults, chosen, *paths, len(sums) // self.height, sums, counts, squares)

    def read_pixels(self, image: Array) -> Array:
        """Read a `(height, width)` image along the lines, at the nearest pixels, faults or not."""
        if not self.slope.any():
            return np.asarray(image[np.clip(np.rint(self.row), 0, self.height - 1).astype(np.intp)])
        fine = np.repeat(image, OVERSAMPLING, axis=0)
        return replace(self, faults=None).sample(fine).astype(image.dtype, copy=False)

    def mean_image(self) -> Array:
        """Return the plain `(height, width)` mean of the lines."""
        return plain_mean(*self.splat(1))


def plain_mean(sums: Array, counts: Array) -> Array:
    """Return `fill_mean`, with the mean of all samples where none is near."""
    middle = np.float32(sums.sum(dtype=np.float64) / max(counts.sum(dtype=np.float64), 1))
    return np.asarray(fill_mean(sums - middle * counts, counts) + middle)


def fill_mean(sums: Array, counts: Array) -> Array:
    """Return `sums / counts`, leaning on nearby rows where a row has few visits or none."""
    mean = np.empty(sums.shape, np.float32)
    sums, counts = (np.ascontiguousarray(image, np.float32) for image in (sums, counts))
    _fill_mean(sums, counts, np.empty((2, sums.shape[1]), np.float32), mean)
    return mean


def fine_rows(height: int) -> Array:
    """Return the fractional image row of each fine row."""
    return (np.arange(OVERSAMPLING * height) - OVERSAMPLING // 2) / OVERSAMPLING


@lru_cache(maxsize=4)
def upsampling_matrix(height: int) -> Any:
    """Return the sparse `(4 height, height)` Lanczos interpolation to a fine image."""
    reach = 4
    position = fine_rows(height)[:, None]
    neighbours = np.floor(position).astype(np.intp) + np.arange(1 - reach, reach + 1)
    weights = np.sinc(position - neighbours) * np.sinc((position - neighbours) / reach)
    matrix = np.zeros((len(position), height), np.float32)
    targets = (np.arange(len(position))[:, None], np.clip(neighbours, 0, height - 1))
    np.add.at(matrix, targets, weights / weights.sum(axis=1, keepdims=True))
    return sparse.csr_array(matrix)


def _shift_left(values: Array, distance: Array, out: Array | None = None) -> Array:
    """Shift each line left by a Fourier phase, which unlike interpolation keeps its noise."""
    if np.array_equal(distance, np.rint(distance)):
        return _step_left(values, distance)
    width = values.shape[1]
    length = fft.next_fast_len(width + 16, real=True)
    steps = np.rint(distance * _SHIFT_STEPS).astype(np.int64)
    distinct, which = np.unique(steps, return_inverse=True)
    angles = np.outer(distinct / _SHIFT_STEPS, 2 * np.pi * fft.rfftfreq(length))
    phases = np.exp(1j * angles).astype(np.complex64)
    blend = np.linspace(0, 1, length - width, dtype=np.float32)
    shifted = np.empty_like(values) if out is None else out

    def shift(span: slice) -> None:
        lines = values[span]
        bridge = lines[:, -1:] * (1 - blend) + lines[:, :1] * blend  # wraps round without a step
        spectrum = fft.rfft(np.concatenate([lines, bridge], axis=1))
        spectrum *= phases[which[span]]
        shifted[span] = fft.irfft(spectrum, length, overwrite_x=True)[:, :width]

    thread_map(shift, spans(len(values), max(1, _SAMPLES_PER_TASK // width)))
    return shifted


def _step_left(samples: Array, distance: Array) -> Array:
    """Shift each line by the nearest whole number of samples, repeating its end."""
    steps, width = np.rint(distance).astype(np.int64), samples.shape[1]
    reach = int(np.abs(steps).max(initial=0))
    if reach == 0:
        return samples
    windows = sliding_window_view(np.pad(samples, [(0, 0), (reach, reach)], "edge"), width, axis=1)
    return np.asarray(windows[np.arange(len(samples)), reach + steps])


@inner_kernel
def fine_run(
    row: float, slope: float, start: int, stop: int, width: int, oversampling: int
) -> tuple[int, int]:
    """Return the fine row under column `start`, and the column at which the line leaves it."""
    position = (row + slope * (start - (width - 1) / 2)) * oversampling + oversampling // 2 + 0.5
    fine = int(np.floor(position))
    if slope == 0:
        return fine, stop
    room = fine + 1 - position if slope > 0 else position - fine
    return fine, int(min(stop, start + 1 + room / abs(slope * oversampling)))


@bare_kernel
def _mark_inside(
    fine_rows: int, row: Array, slope: Array, first: Array, last: Array, out: Array
) -> None:
    for line in range(len(row)):
        start = first[line]
        while start < last[line]:
            fine, stop = fine_run(
                row[line], slope[line], start, last[line], out.shape[1], OVERSAMPLING
            )
            if 0 <= fine < fine_rows:
                target = out[line, start:stop]
                for column in range(len(target)):
                    target[column] = True
            start = stop


@bare_kernel
def _read(
    values: Array,
    faults: Array,
    first_line: int,
    last_line: int,
    row: Array,
    slope: Array,
    first: Array,
    last: Array,
    mean: Array,
    weight: Array,
    out: Array,
) -> None:
    """Set `out` to the `weight` along the lines, times their excess over any `mean`.

    Without `values`, that is the excess of what `out` holds.
    """
    for line in range(first_line, last_line):
        start, done = first[line], 0
        while start < last[line]:
            fine, stop = fine_run(
                row[line], slope[line], start, last[line], weight.shape[1], OVERSAMPLING
            )
            if 0 <= fine < len(weight):
                for column in range(done, start):
                    out[line, column] = 0
                factor, target, done = weight[fine, start:stop], out[line, start:stop], stop
                source = values[line, start:stop] if len(values) else factor
                for column in range(len(target) if len(values) or not len(mean) else 0):
                    target[column] = source[column]
                level = mean[fine, start:stop]
                for column in range(len(target) if len(mean) else 0):
                    target[column] = (target[column] - level[column]) * factor[column]
            start = stop
        for column in range(done, out.shape[1]):
            out[line, column] = 0
        for column in range(faults.shape[1]):
            out[line, column] *= faults[line, column] == 0


@bare_kernel
def _splat(
    values: Array,
    faults: Array,
    chosen: Array,
    row: Array,
    slope: Array,
    first: Array,
    last: Array,
    oversampling: int,
    sums: Array,
    counts: Array,
    squares: Array,
) -> None:
    for line in chosen:
        start = first[line]
        while start < last[line]:
            fine, stop = fine_run(
                row[line], slope[line], start, last[line], sums.shape[1], oversampling
            )
            if 0 <= fine < len(sums):
                source = values[line, start:stop]
                total, count = sums[fine, start:stop], counts[fine, start:stop]
                fault = faults[line, start:stop] if len(faults) else faults[0, :0]
                for column in range(len(source)):
                    weight = np.float32(len(fault) == 0 or fault[column] == 0)
                    total[column] += weight * source[column]
                    count[column] += weight
                if len(squares):
                    square = squares[fine, start:stop]
                    for column in range(len(source)):
                        weight = np.float32(len(fault) == 0 or fault[column] == 0)
                        square[column] += weight * source[column] * source[column]
            start = stop


@bare_kernel
def _fill_mean(sums: Array, counts: Array, near: Array, mean: Array) -> None:
    height, width = sums.shape
    near_sum, near_count = near[0], near[1]
    half, tiny = np.float32(0.5), np.float32(1e-3)
    for row in range(height):
        for x in range(width):
            near_sum[x], near_count[x] = 0, tiny
        for distance in range(-4, 5):
            other = (row + distance) % (2 * height)
            other = min(other, 2 * height - 1 - other)
            weight = _GAUSSIAN[distance + 4]
            for x in range(width):
                near_sum[x] += weight * sums[other, x]
                near_count[x] += weight * counts[other, x]
        for x in range(width):
            nearby = near_sum[x] / near_count[x]
            mean[row, x] = (sums[row, x] + half * nearby) / (counts[row, x] + half)
