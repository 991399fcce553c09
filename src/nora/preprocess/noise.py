"""The detector's noise: how it grows with brightness, and how it correlates along a line."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines

_MAX_SAMPLES = 1_000_000
_FIRST_SAMPLES = 500_000
_FULL = 0.95
_BRIGHTNESS_BINS = 16
# Tissue is smooth along a line, so frequencies above this share of Nyquist are nearly all noise.
_NOISE_BAND = 0.35
_CORRELATIONS = np.arange(-45, 81) / 100


@dataclass(frozen=True)
class NoiseModel:
    """Noise of variance `gain * mean + floor`, in the lines' units.

    Attributes:
        correlation: Between neighbouring samples of a line.
        least_variance: A lower bound, for samples darker than any that the fit saw.
    """

    gain: float
    floor: float
    correlation: float = 0.0
    least_variance: float = 0.0

    def variance(self, mean: Array) -> Array:
        """Return the variance of samples whose expected values are `mean`."""
        return np.asarray(np.maximum(self.gain * mean + self.floor, self.least_variance))

    def spectrum(self, length: int) -> Array:
        """Return the relative power, of mean 1, in each cosine along `length` samples."""
        return _spectrum(self.correlation, length)


def fit_noise(lines: Array, present: Array, rows: Array) -> NoiseModel:
    """Fit the noise of `(frames, lines_per_frame, width)` lines, given the row of each.

    Only the lines marked `present` are used. The fit is to the differences between one visit to a
    row and the next, so that neither fine structure nor slow activity counts as noise.
    """
    recorded = np.asarray(lines[present], np.float32)
    if len(recorded) == 0:
        return NoiseModel(0.0, 0.0)
    return _fit_visits(recorded, rows[present], _MAX_SAMPLES)


def fit_line_noise(lines: PlacedLines) -> NoiseModel:
    """Fit the noise as `fit_noise` does, keeping to the columns and lines with few faults."""
    values, rows = lines.values, lines.row
    if lines.faults is not None:
        share = np.mean(lines.thinned(_FIRST_SAMPLES / lines.width).faults == 0, axis=0)
        columns = np.flatnonzero(share >= _FULL * share.max())
        lines = lines.thinned(max(4 * _FIRST_SAMPLES / lines.width, 8 * lines.height))
        seen = lines.seen()[:, columns].mean(axis=1)
        full = seen >= min(_FULL, np.median(seen))
        values, rows = lines.values[full][:, columns], lines.row[full]
    return _fit_visits(values, rows, _FIRST_SAMPLES)


def _fit_visits(recorded: Array, rows: Array, samples: int) -> NoiseModel:
    first, second = successive_visits(np.rint(rows), recorded.shape[1] * _MAX_SAMPLES // samples)
    if len(first) == 0:
        residual = level = recorded[spread_sample(np.arange(len(recorded)), recorded.shape[1])]
    else:
        residual = (recorded[first] - recorded[second]) / np.sqrt(2)
        level = (recorded[first] + recorded[second]) / 2
    return fit_noise_to_residual(residual, ndimage.uniform_filter1d(level, 5, axis=1))


def successive_visits(rows: Array, width: int) -> tuple[Array, Array]:
    """Return a sample of lines, and for each the next line with the same whole row."""
    by_row = np.argsort(rows, kind="stable")
    chosen = spread_sample(np.flatnonzero(np.diff(rows[by_row]) == 0), width)
    return by_row[chosen], by_row[chosen + 1]


def spread_sample(candidates: Array, width: int) -> Array:
    """Pick enough of the candidate lines for a noise fit, the same ones on every run."""
    wanted = max(1, _MAX_SAMPLES // width)
    if len(candidates) <= wanted:
        return candidates
    return np.sort(np.random.default_rng(0).choice(candidates, wanted, replace=False))


def fit_noise_to_residual(residual: Array, brightness: Array) -> NoiseModel:
    """Fit the noise from `(lines, width)` residuals, and the expected value of each sample."""
    residual = np.asarray(residual, np.float64)
    width = residual.shape[1]
    if width < 8 or not np.diff(residual, 2, axis=1).any():
        return NoiseModel(0.0, float(residual.var()))
    trend = _fit_trend(np.diff(residual, 2, axis=1) ** 2, brightness[:, 1:-1].astype(np.float64))
    squares = fft.dct(residual / np.sqrt(trend.variance(brightness)), norm="ortho") ** 2
    # On a bright scan, the sharp edges of an active cell put some lines far above the noise.
    line_power = squares[:, width // 4 : width // 2].mean(axis=1)
    quiet = line_power <= np.median(line_power) * (1.5 + 16 / np.sqrt(width))
    power = squares[quiet | (np.median(line_power) == 0)].mean(axis=0)
    band = slice(int(_NOISE_BAND * width), None)
    shapes = np.array([_spectrum(candidate, width)[band] for candidate in _CORRELATIONS])
    levels = np.mean(power[band] / shapes, axis=1)
    best = int(np.argmin(np.log(levels) + np.log(shapes).mean(axis=1)))  # Whittle's likelihood
    level = float(levels[best])
    return NoiseModel(
        trend.gain * level,
        trend.floor * level,
        float(_CORRELATIONS[best]),
        trend.least_variance * level,
    )


def _fit_trend(squares: Array, brightness: Array) -> NoiseModel:
    """Fit a line through the mean square in bins of brightness, by relative error."""
    lowest, highest = np.quantile(brightness.ravel()[::7], [0.001, 0.999])
    typical = float(squares.mean())
    if highest <= lowest:
        return NoiseModel(0.0, typical)
    place = np.sqrt(np.clip((brightness.ravel() - lowest) / (highest - lowest), 0, 1))
    bins = (place * _BRIGHTNESS_BINS).astype(np.intp)
    counts = np.bincount(bins)
    used = counts >= 30
    if used.sum() < 3:
        return NoiseModel(0.0, typical)
    levels = np.bincount(bins, brightness.ravel())[used] / counts[used]
    variances = np.bincount(bins, squares.ravel())[used] / counts[used]
    weights = np.sqrt(counts[used]) / (variances + 0.1 * typical)
    gain, at_lowest = np.polyfit(levels - lowest, variances, 1, w=weights)
    if gain <= 0:
        return NoiseModel(0.0, typical)
    least = max(0.5 * variances.min(), 0.02 * typical)
    return NoiseModel(float(gain), float(at_lowest - gain * lowest), 0.0, float(least))


def _spectrum(correlation: float, length: int) -> Array:
    """A slow amplifier gives a decaying correlation; bleed-through a negative one, at one lag."""
    cosine = np.cos(np.pi * np.arange(length) / length)
    if correlation < 0:
        return np.asarray(1 + 2 * correlation * cosine)
    return np.asarray((1 - correlation**2) / (1 - 2 * correlation * cosine + correlation**2))
