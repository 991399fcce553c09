"""Registered lines as the cell model sees them: less the mean image, and over their noise."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nora.cells.fitting.lanes import LANES
from nora.core.arrays import Array
from nora.core.kernels import kernel
from nora.recovery.placement import PlacedLines, upsampling_matrix
from nora.recovery.preparation import Prepared


@dataclass(frozen=True)
class Samples:
    """Lines in order of time, padded with unseen samples to a whole number of lanes.

    Attributes:
        values: `(lines, padded width)`, each sample's excess over the mean image times its weight.
        weights: The inverse of each sample's noise, or 0 if it was not seen.
        frame, row, slope: As in `PlacedLines`.
    """

    values: Array
    weights: Array
    frame: Array
    row: Array
    slope: Array
    frames: int
    shape: tuple[int, int]

    @classmethod
    def of(cls, lines: PlacedLines, mean: Array, spread: Array) -> "Samples":
        """Take the blurred `mean` image from `lines`, whose noise has `spread` at each pixel."""
        upsampling = upsampling_matrix(lines.height)
        weights = lines.sample(np.maximum(upsampling @ (1 / spread), 0.1 / spread.max()))
        values = lines.sample(upsampling @ mean)
        np.subtract(lines.values, values, out=values)
        values *= weights
        if extra := -lines.width % LANES:
            values, weights = (np.pad(part, [(0, 0), (0, extra)]) for part in (values, weights))
        shape = lines.height, lines.width
        return cls(values, weights, lines.frame, lines.row, lines.slope, lines.frames, shape)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def steepest(self) -> float:
        return float(np.abs(self.slope).max(initial=0))

    def select(self, chosen: Array) -> "Samples":
        per_line = ("values", "weights", "frame", "row", "slope")
        return replace(self, **{name: getattr(self, name)[chosen] for name in per_line})

    def by_row(self, frames: int) -> list[Array]:
        """Return the lines of each run of `frames` from the top down, which keeps caches warm."""
        edges = np.searchsorted(self.frame, np.arange(0, self.frames + frames, frames))
        return [a + np.argsort(self.row[a:b], kind="stable") for a, b in pairwise(edges)]

    def binned(self, frames: int) -> "Samples":
        """Let runs of `frames` count as one, and pool the lines that then lie on one row."""
        frame, count = self.frame // frames, -(-self.frames // frames)
        if len(self) < count * self.shape[0]:
            return replace(self, frame=frame, frames=count)
        row = np.clip(np.rint(self.row), -1, self.shape[0]).astype(np.int64) + 1
        key = (frame * (self.shape[0] + 2) + row) * 2 + (self.slope > 0)
        _, first, pool, sizes = np.unique(key, True, True, True)
        values, weights = np.zeros((2, len(first), self.values.shape[1]), np.float32)
        _pool(self.values, self.weights, pool, values, weights)
        rows = np.bincount(pool, self.row) / sizes
        return Samples(values, weights, frame[first], rows, self.slope[first], count, self.shape)


def scaled_lines(prepared: Prepared, origin: float, unit: float) -> PlacedLines:
    """Return the lines on another scale, with saturated samples counted at their ceiling."""
    lines = prepared.lines.including_clipped()
    if (prepared.origin, prepared.unit) == (origin, unit):
        return lines
    values = lines.values * np.float32(prepared.unit / unit)
    values += np.float32((prepared.origin - origin) / unit)
    return lines.with_values(values)


@kernel
def _pool(values: Array, weights: Array, pool: Array, sums: Array, totals: Array) -> None:
    for line in range(len(values)):
        for column in range(values.shape[1]):
            sums[pool[line], column] += values[line, column] * weights[line, column]
            totals[pool[line], column] += weights[line, column] ** 2
    for line in range(len(sums)):
        for column in range(values.shape[1]):
            totals[line, column] = np.sqrt(totals[line, column])
            sums[line, column] /= totals[line, column] + np.float32(1e-20)
