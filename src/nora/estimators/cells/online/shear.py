"""Images of the field, sheared so that tilted lines lie level in them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nora.core.arrays import Array
from nora.estimators.cells.footprint import Footprint


class LineGeometry(NamedTuple):
    """Where a frame's lines lie in a `ShearedField`, for the kernels.

    Attributes:
        slope: Of the forward lines, in rows for each column.
        copies, margin, stride: The number of sheared copies, and the field's own two properties.
        line_offset: How far the backward lines lie from the forward ones, in columns.
    """

    slope: float
    copies: int
    margin: int
    stride: int
    line_offset: float


@dataclass(frozen=True)
class ShearedField:
    """One sheared copy of the field for each slope that a line can have, one below the other.

    Attributes:
        slopes: Rows gained for each column, by the forward lines and, if they differ, the backward.
        border: Spare rows above and below each copy, beyond those that the shear needs.
    """

    shape: tuple[int, int]
    slopes: tuple[float, ...]
    border: int = 1

    @classmethod
    def of(cls, shape: tuple[int, int], tilt: float, bidirectional: bool) -> "ShearedField":
        slope = tilt / shape[1]
        return cls(shape, (slope, -slope) if bidirectional and tilt else (slope,))

    @property
    def margin(self) -> int:
        return math.ceil(abs(self.slopes[0]) * self.shape[1] / 2) + self.border

    @property
    def stride(self) -> int:
        return self.shape[0] + 2 * self.margin

    def geometry(self, line_offset_px: float) -> LineGeometry:
        slope, copies = self.slopes[0], len(self.slopes)
        return LineGeometry(slope, copies, self.margin, self.stride, float(line_offset_px))

    def image(self, image: Array, *, extend: bool = False) -> Array:
        """Return the stacked copies. Beyond the field they are zero, or `extend` its edge."""
        rows = np.arange(self.stride) - self.margin
        copies = [self._read(image, rows, 0, slope, extend) for slope in self.slopes]
        return np.concatenate(copies)

    def footprints(self, footprints: list[Footprint]) -> list[Footprint]:
        """Return the footprints in the first copy, and then in any second."""
        found = []
        for copy, slope in enumerate(self.slopes):
            for each in footprints:
                top, bottom, left, right = each.bounds
                values, first = each.values, 0
                if slope:
                    drops = self._drop(np.array([left, right - 1]), slope)
                    first = math.floor(-drops.max())
                    rows = np.arange(first, bottom - top + math.ceil(-drops.min()))
                    values = self._read(values, rows, left, slope, extend=False)
                found.append(
                    Footprint(copy * self.stride + self.margin + top + first, left, values)
                )
        return found

    def _drop(self, columns: Array, slope: float) -> Array:
        return slope * (columns - (self.shape[1] - 1) / 2)

    def _read(self, box: Array, rows: Array, left: int, slope: float, extend: bool) -> Array:
        """Read a box along the lines that pass the field's middle column at its `rows`."""
        padded = np.pad(box, [(1, 1), (0, 0)], "edge" if extend else "constant")
        columns = np.arange(box.shape[1])
        place = np.clip(rows[:, None] + 1 + self._drop(left + columns, slope), 0, len(box) + 1)
        above = np.minimum(place.astype(np.intp), len(box))
        upper, lower = padded[above, columns], padded[above + 1, columns]
        return np.asarray(upper + (place - above) * (lower - upper), np.float32)
