"""Least-squares Gaussians on a flat background, across a bead and through its depth."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from nora.core.arrays import Array
from nora.core.blur import FWHM_PER_SIGMA

# A narrower Gaussian lights a single pixel, so the data would no longer determine its width.
_NARROWEST_PX = 0.4
# Bounds the time spent on a peak that is no bead, whose fit may never converge.
_MAX_EVALUATIONS = 60


@dataclass(frozen=True)
class Spot:
    """A Gaussian in an image. Widths are FWHM in pixels, of its projections on the two axes."""

    row: float
    column: float
    slow_px: float
    fast_px: float
    correlation: float = 0.0
    peak: float = 1.0
    background: float = 0.0

    def shape(self, rows: Array, columns: Array) -> Array:
        """Return the Gaussian, with a peak of 1 and no background."""
        row_z = (rows - self.row) * FWHM_PER_SIGMA / self.slow_px
        column_z = (columns - self.column) * FWHM_PER_SIGMA / self.fast_px
        squared = row_z**2 - 2 * self.correlation * row_z * column_z + column_z**2
        return np.asarray(np.exp(-0.5 * squared / (1 - self.correlation**2)))

    def brightness(self, rows: Array, columns: Array) -> Array:
        return self.background + self.peak * self.shape(rows, columns)

    def surroundings(self, image_shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Return the rows and columns of the box that holds the spot and some background."""
        # At 1.5 FWHM a Gaussian is down to 0.2% of its peak. The pixels beyond give the background.
        reach = 1.5 * np.array([self.slow_px, self.fast_px]) + 2.5
        first = np.maximum(np.ceil((self.row, self.column) - reach), 0).astype(int)
        last = np.minimum((self.row, self.column) + reach + 1, image_shape).astype(int)
        rows, columns = np.mgrid[first[0] : last[0], first[1] : last[1]]
        return rows, columns

    @property
    def angle_deg(self) -> float:
        """How far the long axis is turned from the slow axis, toward higher columns."""
        cross_term = 2 * self.correlation * self.slow_px * self.fast_px
        return math.degrees(0.5 * math.atan2(cross_term, self.slow_px**2 - self.fast_px**2))

    @property
    def elongation(self) -> float:
        """The long axis over the short one, whichever way they point."""
        covariance = self.correlation * self.slow_px * self.fast_px
        short, long = np.linalg.eigvalsh(
            [[self.slow_px**2, covariance], [covariance, self.fast_px**2]]
        )
        return math.sqrt(long / short)


def fit_spot(rows: Array, columns: Array, values: Array, guess: Spot) -> Spot:
    """Minimise `‖spot.brightness(rows, columns) - values‖²`, from `guess`'s centre and widths."""
    floor, span = float(np.median(values)), float(np.ptp(values)) or 1.0
    rows, columns, scaled = rows.ravel(), columns.ravel(), (values.ravel() - floor) / span
    longest = 2.0 * max(np.ptp(rows), np.ptp(columns), 1)
    # In the order of `Spot`'s fields. A correlation of ±1 would make the Gaussian singular.
    lower = [rows.min() - 1, columns.min() - 1, _NARROWEST_PX, _NARROWEST_PX, -0.98, 0, -np.inf]
    upper = [rows.max() + 1, columns.max() + 1, longest, longest, 0.98, np.inf, np.inf]
    start = [guess.row, guess.column, guess.slow_px, guess.fast_px, 0, max(scaled.max(), 0.1), 0]
    *place, peak, background = _solve(
        lambda numbers: Spot(*numbers).brightness(rows, columns) - scaled, start, lower, upper
    )
    row, column, slow, fast, correlation = place
    return Spot(row, column, slow, fast, correlation, peak * span, floor + background * span)


@dataclass(frozen=True)
class Focus:
    """A Gaussian through the planes of a stack, with its FWHM in planes."""

    plane: float
    width_planes: float
    peak: float
    background: float

    def brightness(self, planes: Array) -> Array:
        distance = (planes - self.plane) * FWHM_PER_SIGMA / self.width_planes
        return np.asarray(self.background + self.peak * np.exp(-0.5 * distance**2))


def fit_focus(profile: Array) -> Focus | None:
    """Fit a bead's brightness in each plane. None unless it rises and falls within the stack."""
    count, top = len(profile), float(profile.max())
    if count < 5 or top <= 0:
        return None
    planes, scaled = np.arange(count), profile / top
    start = [scaled.argmax(), (scaled > 0.5).sum(), 1, 0]
    plane, width, peak, background = _solve(
        lambda numbers: Focus(*numbers).brightness(planes) - scaled,
        start,
        [-count, 1, 0, -0.05],
        [2 * count, 4 * count, np.inf, np.inf],
    )
    focus = Focus(plane, width, peak * top, background * top)
    noise = np.std(focus.brightness(planes) - profile)
    contained = width / 2 <= plane <= count - 1 - width / 2
    return focus if contained and focus.peak > max(focus.background, 5 * noise) else None


def _solve(residuals: Any, start: list[Any], lower: list[Any], upper: list[Any]) -> list[float]:
    inside = np.clip(np.array(start, float), lower, upper)
    fit = least_squares(
        residuals, inside, bounds=(lower, upper), ftol=1e-6, xtol=1e-6, max_nfev=_MAX_EVALUATIONS
    )
    return [float(number) for number in fit.x]
