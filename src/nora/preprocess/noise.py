"""The detector's noise: how it grows with brightness, and how it correlates along a line."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines

# The model has three parameters, so more samples would cost time and add little.
_MAX_SAMPLES = 1_000_000
# The first fit, before registration, takes fewer, since `refit_noise` replaces it.
_FIRST_SAMPLES = 500_000
# Faulty samples hold filled-in values, so lines and columns with many would seem too quiet.
_MIN_VALID_FRACTION = 0.95
# Enough bins to fit a straight line, and few enough that each has a stable variance.
_BRIGHTNESS_BINS = 16
# Tissue is smooth along a line, so frequencies above this share of Nyquist are nearly all noise.
_NOISE_BAND = 0.35
# Candidate lag-1 correlations. At -0.5 the MA(1) spectrum reaches zero, and toward 1 the AR(1)
# spectrum has too little power in the noise band to tell its level.
_CORRELATIONS = np.arange(-45, 81) / 100
# The least noise variance of lines with unit variance, so that noise-free scans stay solvable.
_MIN_VARIANCE = 1e-4


@dataclass(frozen=True)
class NoiseModel:
    """Poisson-Gaussian noise of variance `gain * mean + floor`, in the lines' units.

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
        valid = np.mean(lines.thinned(_FIRST_SAMPLES / lines.width).faults == 0, axis=0)
        columns = np.flatnonzero(valid >= _MIN_VALID_FRACTION * valid.max())
        lines = lines.thinned(max(4 * _FIRST_SAMPLES / lines.width, 8 * lines.height))
        seen = lines.seen()[:, columns].mean(axis=1)
        full = seen >= min(_MIN_VALID_FRACTION, np.median(seen))
        values, rows = lines.values[full][:, columns], lines.row[full]
    return _fit_visits(values, rows, _FIRST_SAMPLES)


def bounded(noise: NoiseModel) -> NoiseModel:
    """Return the model with a positive least variance, for lines scaled to unit variance."""
    return replace(noise, least_variance=max(noise.least_variance, _MIN_VARIANCE))


def refit_noise(
    lines: PlacedLines, fine_mean: Array, rough: NoiseModel, used: Array | None = None
) -> NoiseModel:
    """Fit the noise of the `used` registered lines, given their blurred mean as a fine image.

    Motion no longer inflates the differences between visits, and the mean gives each sample's
    brightness. If no row was fully seen twice, the `rough` model is returned.
    """
    chosen = np.arange(len(lines)) if used is None else np.flatnonzero(used)
    visits = successive_visits(np.rint(lines.row[chosen]), lines.width)
    first, second = (lines.select(chosen[each]) for each in visits)
    if len(first) == 0:
        return rough
    expected = first.sample(fine_mean), second.sample(fine_mean)
    residual = first.values - expected[0] - second.values + expected[1]
    level, seen = (expected[0] + expected[1]) / 2, first.seen() & second.seen()
    # The few columns that motion took out of view would otherwise count as noise-free.
    inner = seen.mean(axis=0) >= min(0.97, seen.mean(axis=0).max())
    whole = np.ix_(seen[:, inner].all(axis=1), inner)
    if not residual[whole].size:
        return rough
    return fit_noise_to_residual(residual[whole] / np.sqrt(2), level[whole])


def _fit_visits(recorded: Array, rows: Array, samples: int) -> NoiseModel:
    first, second = successive_visits(np.rint(rows), recorded.shape[1] * _MAX_SAMPLES // samples)
    if len(first) == 0:
        residual = level = recorded[_subsample(np.arange(len(recorded)), recorded.shape[1])]
    else:
        residual = (recorded[first] - recorded[second]) / np.sqrt(2)
        level = (recorded[first] + recorded[second]) / 2
    return fit_noise_to_residual(residual, ndimage.uniform_filter1d(level, 5, axis=1))


def successive_visits(rows: Array, width: int) -> tuple[Array, Array]:
    """Return the indices of a sample of lines, and of the next line with the same row as each."""
    by_row = np.argsort(rows, kind="stable")
    chosen = _subsample(np.flatnonzero(np.diff(rows[by_row]) == 0), width)
    return by_row[chosen], by_row[chosen + 1]


def _subsample(candidates: Array, width: int) -> Array:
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
    """Regress the mean of `squares` on binned brightness, weighting by relative error."""
    lowest, highest = np.quantile(brightness.ravel()[::7], [0.001, 0.999])
    typical = float(squares.mean())
    if highest <= lowest:
        return NoiseModel(0.0, typical)
    position = np.sqrt(np.clip((brightness.ravel() - lowest) / (highest - lowest), 0, 1))
    bins = (position * _BRIGHTNESS_BINS).astype(np.intp)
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
    """Return an AR(1) spectrum, as from a slow amplifier, or MA(1) for a negative correlation."""
    cosine = np.cos(np.pi * np.arange(length) / length)
    if correlation < 0:
        return np.asarray(1 + 2 * correlation * cosine)
    return np.asarray((1 - correlation**2) / (1 - 2 * correlation * cosine + correlation**2))
