"""Registered lines for the cell model: minus the mean image, and divided by their noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, thread_count
from nora.core.compute.lanes import LANES
from nora.core.compute.lanes.runs import BLOCK
from nora.preprocess.placement import PlacedLines, upsampling_matrix
from nora.preprocess.preparation import Prepared

_VISITS_PER_TASK = 30


class SampleArrays(NamedTuple):
    """`Samples` as the kernels take them. `height` and `width` are the field's."""

    values: Array
    weights: Array
    frame: Array
    row: Array
    slope: Array
    height: int
    width: int


@dataclass(frozen=True)
class Samples:
    """Lines in order of time, padded with unseen samples to a whole number of blocks.

    Attributes:
        values: `(lines, padded width)`, each sample's excess over the mean image times its weight.
        weights: The inverse of each sample's standard deviation, or 0 if it was not seen.
        frame, row, slope, spacing: As in `PlacedLines`.
    """

    values: Array
    weights: Array
    frame: Array
    row: Array
    slope: Array
    frames: int
    shape: tuple[int, int]
    spacing: float | None = None

    @classmethod
    def of(
        cls,
        lines: PlacedLines,
        mean: Array,
        noise_std: Array,
        scaling: tuple[float, float] = (1, 0),
    ) -> "Samples":
        """Subtract the blurred `mean` image from `lines`, and divide by the `noise_std` image.

        `scaling` is the factor and the offset that bring the lines to the scale of those images.
        The lines are overwritten.
        """
        (factor, offset), upsampling = scaling, upsampling_matrix(lines.height)
        weight = np.maximum(upsampling @ (1 / noise_std), 0.1 / noise_std.max())
        values = lines.excess((upsampling @ mean - offset) / factor, factor * weight, lines.values)
        weights = lines.sample(weight)
        if extra := -lines.width % BLOCK:
            values, weights = (np.pad(part, [(0, 0), (0, extra)]) for part in (values, weights))
        shape = lines.height, lines.width
        paths = lines.frame, lines.row, lines.slope
        return cls(values, weights, *paths, lines.frames, shape, lines.spacing)

    def __len__(self) -> int:
        return len(self.values)

    def arrays(self, values: Array | None = None) -> SampleArrays:
        """Return the samples for a kernel, with any other `values` in place of their own."""
        values = self.values if values is None else values
        return SampleArrays(values, self.weights, self.frame, self.row, self.slope, *self.shape)

    @property
    def steepest(self) -> float:
        return float(np.abs(self.slope).max(initial=0))

    def select(self, chosen: Array | slice) -> "Samples":
        per_line = ("values", "weights", "frame", "row", "slope")
        return replace(self, **{name: getattr(self, name)[chosen] for name in per_line})

    def by_row(self, frames: int) -> list[Array]:
        """Return the lines of each run of `frames` from the top down, which keeps caches warm."""
        edges = np.searchsorted(self.frame, np.arange(0, self.frames + frames, frames))
        return [a + np.argsort(self.row[a:b], kind="stable") for a, b in pairwise(edges)]

    @cached_property
    def bundles(self) -> list[Array]:
        """For each run of frames, `(bundles, LANES)` lines of one row and slope, from the top down.

        A bundle that is not full repeats its last line. Each frame's lines come in the same order
        however the frames are divided, so no sum depends on the number of threads.
        """
        if not len(self):
            return []
        slopes, kind = np.unique(self.slope, return_inverse=True)
        row = np.floor(self.row).astype(np.int64)
        paths = (int(np.ptp(row)) + 1) * len(slopes)
        tasks = max(-(-len(self) // (_VISITS_PER_TASK * paths)), thread_count())
        task = self.frame // (LANES * -(-self.frames // (LANES * tasks)))
        key = task * paths + (row - row.min()) * len(slopes) + kind
        order = np.argsort(key, kind="stable")
        key = key[order]
        firsts = np.flatnonzero((np.arange(len(key)) - np.searchsorted(key, key)) % LANES == 0)
        lasts = np.r_[firsts[1:], len(key)] - 1
        bundles = order[np.minimum(firsts[:, None] + np.arange(LANES), lasts[:, None])]
        return np.split(bundles, 1 + np.flatnonzero(np.diff(task[bundles[:, 0]])))

    def binned(self, frames: int) -> "Samples":
        """Let runs of `frames` count as one, and pool the lines that then lie on one row."""
        frame, count = self.frame // frames, -(-self.frames // frames)
        if len(self) < count * self.shape[0]:
            return replace(self, frame=frame, frames=count)
        row = np.clip(np.rint(self.row), -1, self.shape[0]).astype(np.int64) + 1
        key = (frame * (self.shape[0] + 2) + row) * 2 + (self.slope > self.slope.min())
        _, first, pool, sizes = np.unique(key, True, True, True)
        values, weights = np.zeros((2, len(first), self.values.shape[1]), np.float32)
        _pool(self.values, self.weights, pool, values, weights)
        rows = np.bincount(pool, self.row) / sizes
        paths = frame[first], rows, self.slope[first]
        return Samples(values, weights, *paths, count, self.shape, self.spacing)


def rescaling(prepared: Prepared, origin: float, unit: float) -> tuple[float, float]:
    """Return the factor and the offset that bring prepared lines to another scale."""
    return prepared.unit / unit, (prepared.origin - origin) / unit


@bare_kernel
def _pool(values: Array, weights: Array, pool: Array, sums: Array, totals: Array) -> None:
    for line in range(len(values)):
        for column in range(values.shape[1]):
            sums[pool[line], column] += values[line, column] * weights[line, column]
            totals[pool[line], column] += weights[line, column] ** 2
    for line in range(len(sums)):
        for column in range(values.shape[1]):
            totals[line, column] = np.sqrt(totals[line, column])
            sums[line, column] /= totals[line, column] + np.float32(1e-20)
