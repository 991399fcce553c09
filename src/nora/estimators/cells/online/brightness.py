"""The light of the whole field: bleaching, a changed laser, a shutter, and stray light."""

import math

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.estimators.cells.model import CellModel
from nora.estimators.cells.online.placing import PlacedFrame
from nora.estimators.cells.online.training import TrainingStatistics

# Times the usual brightness. A line outside these bounds shows a shutter or stray light, since
# neither bleaching nor activity changes a whole line by so much at once.
_DARK, _FLOODED = 0.25, 2.5
# A change counts only if noise would cause it in about one frame in a thousand.
_SIGMAS = 3.0
# Even a silent field's measured brightness varies, with motion and with the rows that are scanned.
_LEAST_CV = 0.02
# Enough parts of a line that some have no active cell in them.
_SEGMENTS = 8
# The time scale of the gain. It is far longer than a transient, so that activity stays out of it.
_MEMORY_DECAYS, _LEAST_MEMORY_FRAMES = 30.0, 300.0
# A field that varies this much starts at the full time scale.
_ACTIVE_CV = 0.04


class BrightnessTracker:
    """Follows `gain`, the field's resting brightness over that of the model's mean image.

    A fall is followed at once. A rise may be activity, so it is followed slowly, unless it comes
    at the start or after darkness.
    """

    def __init__(self, model: CellModel, training: TrainingStatistics, rate_ratio: float) -> None:
        light, cv = model.mean - model.dark, training.neuropil_cv
        self._cv = max(math.hypot(cv, training.cell_cv), _LEAST_CV)
        # Cells on black are far dimmer at rest than on average, and that is no darkness.
        resting = float(np.vdot(training.least_light, light) / (np.vdot(light, light) + 1e-30))
        self._dark = _DARK * min(max(resting, 0.0), 1.0)
        decay = rate_ratio * float(np.median(model.dynamics["decay"]))
        self._memory = max(_MEMORY_DECAYS * decay, _LEAST_MEMORY_FRAMES)
        # The quieter the field, the sooner its first frames show how fast it bleaches.
        self._age = self._memory * min(max((cv / _ACTIVE_CV) ** 2, 0.03), 1.0)
        self._typical = float(light.mean())
        self._shot = min(max(float(np.mean(model.shot * light)), 0.0), 1.0)
        self.gain = self._level = 1.0
        self._trend, self._unsettled, self._outlying_frames = 0.0, True, 0

    @property
    def noise(self) -> float:
        """The noise's variance over the model's, whether the laser changed or the detector."""
        return self.gain**2 if self.gain > 1 else max(1 + self._shot * (self.gain - 1), 0.1)

    def screen(self, placed: PlacedFrame, filled: Array) -> Array:
        """Return which lines show tissue, and follow their brightness.

        Args:
            placed: The lines less the mean image at `gain`.
            filled: Which of them are not zero throughout.
        """
        noise, used = self.noise, np.empty(len(filled), bool)
        least = self._level * self._dark / _DARK
        present, rhs, precision = _pool_present(placed.sums, filled, least, noise, used)
        if not present:
            return used
        ratio, error = rhs / precision, math.sqrt(noise / precision)
        # A dip or a flood that lasts is the new brightness.
        is_new = self._unsettled or self._outlying_frames > self._memory
        if is_new and ratio > max(_DARK / 2 * self._level, 2 * _SIGMAS * error):
            if abs(ratio - self._level) > self._tolerance(error):
                self._level, self._trend = ratio, 0.0
            self._unsettled = False
        if ratio + _SIGMAS * error < self._dark * self._level:
            self._unsettled = True
            return np.zeros_like(used)
        flood = (_FLOODED - 1) / 2 * self._level * self._typical
        lit, rhs, precision = _pool_lit(
            placed.excess, placed.weights, placed.sums, self._level, self._dark, noise, flood, used
        )
        if 2 * lit < present:
            self._outlying_frames += 1
        else:
            self._follow(rhs / precision, math.sqrt(noise / precision))
        return used

    def _tolerance(self, error: float) -> float:
        return _SIGMAS * math.hypot(self._cv * self._level, error)

    def _follow(self, ratio: float, error: float) -> None:
        """Follow level and trend by Holt's method, so that steady bleaching leaves no lag."""
        tolerance, residual = self._tolerance(error), ratio - self._level
        if residual < -tolerance:
            self._outlying_frames += 1
            self.gain = max(ratio, _DARK * self._level)
            return
        self._outlying_frames, self._age = 0, min(self._age + 0.5, self._memory)
        residual, rate = min(residual, tolerance), 1 / self._age
        square = (residual**2 - error**2) / self._level**2
        square = self._cv**2 + (square - self._cv**2) / self._memory
        self._cv = math.sqrt(max(square, _LEAST_CV**2))
        self._trend += 1.5 * rate**2 * residual
        self.gain = self._level = max(self._level + self._trend + 2 * rate * residual, 1e-3)


@bare_kernel
def _pool_present(
    sums: Array, filled: Array, least: float, noise: float, used: Array
) -> tuple[int, float, float]:
    """Mark the lines that hold data. Return their number, summed `rhs` and summed precision."""
    count, total_rhs, total_precision = 0, 0.0, 0.0
    for line in range(len(used)):
        rhs, precision = sums[line, 0], sums[line, 1]
        # A line of zeros is missing, unless so few photons are expected that it may be true.
        may_be_zero = least**2 * precision < (2 * _SIGMAS) ** 2 * noise
        used[line] = precision > 0 and (filled[line] or may_be_zero)
        if used[line]:
            count, total_rhs, total_precision = (
                count + 1,
                total_rhs + rhs,
                total_precision + precision,
            )
    return count, total_rhs, total_precision


@bare_kernel
def _pool_lit(
    excess: Array,
    weights: Array,
    sums: Array,
    level: float,
    dark: float,
    noise: float,
    flood: float,
    used: Array,
) -> tuple[int, float, float]:
    """Unmark the lines that are dark or flooded, and pool the rest."""
    count, total_rhs, total_precision = 0, 0.0, 0.0
    for line in range(len(used)):
        rhs, precision = sums[line, 0], sums[line, 1]
        margin = _SIGMAS * np.sqrt(noise * precision)
        is_bright = rhs - margin > _FLOODED * level * precision
        if rhs + margin < dark * level * precision or (
            is_bright and _is_raised(excess[line], weights[line], flood)
        ):
            used[line] = False
        if used[line]:
            count, total_rhs, total_precision = (
                count + 1,
                total_rhs + rhs,
                total_precision + precision,
            )
    return count, total_rhs, total_precision


@bare_kernel
def _is_raised(excess: Array, weights: Array, least: float) -> bool:
    """Active cells brighten parts of a line, but stray light brightens all of it."""
    for segment in range(_SEGMENTS):
        surplus = 0.0
        for at in range(
            segment * len(excess) // _SEGMENTS, (segment + 1) * len(excess) // _SEGMENTS
        ):
            surplus += excess[at] - least * weights[at]
        if surplus < 0:
            return False
    return True
