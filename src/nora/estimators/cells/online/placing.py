"""Laying a frame's lines on the mean image."""

import math
from typing import Any, NamedTuple

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, kernel
from nora.core.compute.lanes.runs import BLOCK
from nora.estimators.cells.model import CellModel
from nora.estimators.cells.online.sheets import Sheets

_OUTLIER_SIGMAS = 8.0
_OUTLIER_TIMES_NEIGHBOURS = 4.0
_LARGEST = 1e6  # in the model's units; beyond it a sample is no measurement


class Placed(NamedTuple):
    """Registered lines, padded to a whole number of lanes.

    Attributes:
        excess: Each sample's light less the mean image's at some gain, times its weight.
        weights: The inverse of each sample's noise, or 0 if it was not seen.
        rows: Where each line lies in the sheets, or -1 if it is not used.
        sums: `(lines, 2)`, a pull and a precision, whose ratio is the line's own gain.
    """

    excess: Array
    weights: Array
    rows: Array
    sums: Array


class Placer:
    def __init__(self, model: CellModel, sheets: Sheets) -> None:
        self._geometry, self._offset = sheets.geometry, float(model.line_offset_px)
        self._placed = _room(1, model.shape[1])
        self._light = sheets.image(model.mean - model.dark, extend=True)
        self._weight = sheets.image(1 / model.spread)
        self._blind = (
            sheets.image(1.0 * model.blind, extend=True) > 0 if model.blind.any() else None
        )
        photon = max(float(np.mean(model.shot * model.spread**2)), 0.0)
        outlier = _OUTLIER_SIGMAS * (float(model.spread.max()) + photon)
        self._scale = model.origin + model.unit * model.dark, 1 / model.unit, outlier

    def clean(self, lines: Array, rows: Array) -> tuple[Array, Array]:
        """Return the lines as light above darkness, NaN where missing, and which are not all 0."""
        light, filled = np.empty(lines.shape, np.float32), np.empty(len(lines), bool)
        _clean(lines, *self._scale, light, filled)
        if self._blind is not None:
            _, copies, margin, stride = self._geometry
            places = np.arange(len(rows)) % copies * stride + margin + np.rint(rows).astype(np.intp)
            light[self._blind[places]] = np.nan
        return light, filled

    def place(self, light: Array, rows: Array, shift: Array, gain: float, sign: int = 1) -> Placed:
        """Register what `clean` gave. The result holds until the next call."""
        lines, width = light.shape
        if len(self._placed.rows) != lines:
            self._placed = _room(lines, width)
        paths: tuple[Any, ...] = rows, shift, *self._geometry, self._offset
        images: tuple[Any, ...] = gain, sign, self._light, self._weight, *self._placed
        _place(light, *paths, *images)
        return self._placed


def _room(lines: int, width: int) -> Placed:
    excess, weights = np.zeros((2, lines, width + -width % BLOCK), np.float32)
    return Placed(excess, weights, np.zeros(lines), np.zeros((lines, 2)))


@kernel
def _clean(
    lines: Array, dark: float, scale: float, outlier: float, out: Array, filled: Array
) -> None:
    times, limit = np.float32(1 + _OUTLIER_TIMES_NEIGHBOURS), np.float32(outlier)
    zero, light = np.float32(0), np.zeros(lines.shape[1] + 2, np.float32)
    for line in range(len(lines)):
        count = 0
        for column in range(lines.shape[1]):
            count += lines[line, column] != 0
            value = (lines[line, column] - np.float32(dark)) * np.float32(scale)
            light[column + 1] = value if abs(value) < np.float32(_LARGEST) else np.float32(np.nan)
        filled[line] = count > 0
        for column in range(lines.shape[1]):
            # Light spills into the next samples, but a cosmic ray in the detector does not.
            value, around = light[column + 1], max(light[column], light[column + 2])
            out[line, column] = around if value > limit + times * max(around, zero) else value


@bare_kernel
def _place(
    lines: Array,
    rows: Array,
    shift: Array,
    slope: float,
    copies: int,
    margin: int,
    stride: int,
    offset: float,
    gain: float,
    sign: int,
    light: Array,
    weight: Array,
    excess: Array,
    weights: Array,
    placed: Array,
    sums: Array,
) -> None:
    width, zero = lines.shape[1], np.float32(0)
    for line in range(len(lines)):
        aside = shift[1] + offset * (line % 2 - 0.5)
        row = rows[line] - shift[0] + (slope if line % copies == 0 else -slope) * aside + margin
        if not 0 <= row < stride - 1:
            placed[line], sums[line, 0], sums[line, 1] = -1, 0, 0
            continue
        placed[line] = row = row + line % copies * stride
        step = math.floor(aside)
        first, last = max(-step, 0), max(min(width - 1 - step, width), 0)
        share, lower = np.float32(aside - step), np.float32(row - int(row))
        here, there = lines[line, first + step :], lines[line, first + step + 1 :]
        above, below = light[int(row), first:last], light[int(row) + 1, first:last]
        inverse = weight[round(row), first:last]
        for column in range(width):
            excess[line, column] = weights[line, column] = zero
        values, trusts = excess[line, first:], weights[line, first:]
        pull = precision = zero
        for column in range(len(inverse)):
            sample = here[column] + share * (there[column] - here[column])
            trust = inverse[column]
            trust, sample = (trust, sample * trust) if sample == sample else (zero, zero)
            mean = trust * (above[column] + lower * (below[column] - above[column]))
            trusts[column] = trust
            values[column] = np.float32(sign) * (sample - np.float32(gain) * mean)
            pull += sample * mean
            precision += mean * mean
        sums[line, 0], sums[line, 1] = pull, precision
