"""A running picture of the field, which needs no cells: a decaying mean of the latest lines."""

import math

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import kernel
from nora.estimators.cells.online.shear import ShearedField

# The picture's memory in visits of each row, so that every row is seen before it is forgotten.
_VISITS = 2.0
# From one picture to the next. With less, it would flicker.
_LEAST_KEPT = 0.5
# The weight of adjacent pixels, which fills unvisited rows and blurs little.
_NEIGHBOUR = 0.3


class RunningPicture:
    def __init__(self, shape: tuple[int, int], tilt: float, bidirectional: bool) -> None:
        self._slopes = np.array(ShearedField.of(shape, tilt, bidirectional).slopes)
        # A spare pixel all round lets every pixel lean on its neighbours.
        self._sums, self._counts = np.zeros((2, shape[0] + 2, shape[1] + 2), np.float32)
        self._lines = 0
        self.add(np.zeros((0, shape[1])), np.zeros(0), np.zeros(2))
        self.take()

    def add(self, lines: Array, rows: Array, shift: Array) -> None:
        """Add one frame, in which the tissue had this `shift`."""
        lines, rows = np.array(lines, np.float32), rows - float(shift[0])
        _accumulate(lines, rows, self._slopes, round(shift[1]), self._sums, self._counts)
        self._lines += len(lines)

    def take(self) -> Array:
        """Return the `(height, width)` picture, and let what it shows fade."""
        height, width = self._sums.shape
        image = np.empty((height - 2, width - 2), np.float32)
        _normalise(self._sums, self._counts, image)
        _fill_gaps(image)
        kept = np.float32(max(math.exp(-self._lines / (_VISITS * height)), _LEAST_KEPT))
        # Pixels that no line visits any more keep their last value, and do not underflow.
        decay = np.where(self._counts > 1e-12, kept, np.float32(1))
        self._sums *= decay
        self._counts *= decay
        self._lines = 0
        return image


@kernel
def _accumulate(
    lines: Array, rows: Array, slopes: Array, right: int, sums: Array, counts: Array
) -> None:
    width = lines.shape[1]
    for line in range(len(lines)):
        slope = slopes[line % len(slopes)]
        start = rows[line] - slope * (width - 1) / 2 + 1.5
        for column in range(max(right, 0), min(width + right, width)):
            row, value = int(start + slope * column), lines[line, column]
            if 0 < row < len(sums) - 1 and abs(value) < 1e30:
                sums[row, column - right + 1] += value
                counts[row, column - right + 1] += 1


@kernel
def _smooth(image: Array, row: int, down: Array, out: Array) -> None:
    above, here, below, share = image[row], image[row + 1], image[row + 2], np.float32(_NEIGHBOUR)
    for column in range(len(down)):
        down[column] = here[column] + share * (above[column] + below[column])
    for column in range(len(out)):
        out[column] = down[column + 1] + share * (down[column] + down[column + 2])


@kernel
def _normalise(sums: Array, counts: Array, image: Array) -> None:
    down, weights = np.empty(sums.shape[1], np.float32), np.empty(image.shape[1], np.float32)
    for row in range(len(image)):
        out = image[row]
        _smooth(sums, row, down, out)
        _smooth(counts, row, down, weights)
        for column in range(len(out)):
            out[column] /= weights[column]


@kernel
def _fill_gaps(image: Array) -> None:
    """Fill in, down each column, what no line has come near, as between lines that tilt apart."""
    known = np.full(image.shape[1], -1)
    for row in range(len(image) + 1):
        for column in range(image.shape[1]):
            above = known[column]
            if row < len(image) and np.isnan(image[row, column]):
                continue
            known[column] = row
            if above == row - 1:
                continue
            end = image[row, column] if row < len(image) else image[above, column]
            start = image[above, column] if above >= 0 else end
            for gap in range(above + 1, row):
                value = start + (end - start) * (gap - above) / (row - above)
                image[gap, column] = 0 if np.isnan(value) else value
