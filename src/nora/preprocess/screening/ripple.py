"""Electrical ripple: a sinusoid along the lines, whose phase differs from one line to the next.

It shows as a narrow spectral peak in the difference between two visits to a row, where the tissue
cancels.
"""

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.core.compute.quantiles import row_quantiles
from nora.preprocess.noise import successive_visits
from nora.preprocess.placement import PlacedLines

# Pairs of visits in the spectrum. Its error falls as the root of their number, and under the least
# number only a very strong peak could be told from noise.
_PAIRS = 400
_MIN_PAIRS = 40
# A shorter line has too few frequencies to give a baseline around a peak.
_MIN_WIDTH = 32
# A sinusoid with fewer cycles in a line cannot be told from broad activity.
_MIN_CYCLES = 3
# Zero padding of the transform, so that a peak between two frequencies keeps its height.
_PADDING = 4
# The width of the median filter for the baseline, several times the Hann window's main lobe.
_BASELINE_CYCLES = 15
# The least ratio of a peak to the baseline. An allowance for sampling error is added to it.
_MIN_PEAK_RATIO = 1.4
# The fraction of the peak's power that differs between visits. It is about 1 for ripple, and about
# 0 for periodic tissue.
_MIN_INCOHERENT_FRACTION = 0.5
# Enough for a fundamental and its harmonics, while bounding the harm of false peaks.
_MAX_SINUSOIDS = 6


def remove_ripple(lines: PlacedLines) -> list[float]:
    """Remove each such sinusoid from the lines, in place, and return their periods in pixels."""
    if lines.width < _MIN_WIDTH:
        return []
    first, second = successive_visits(np.rint(lines.row), lines.width)
    if len(first) < _MIN_PAIRS:
        return []
    step = -(-len(first) // _PAIRS)
    pairs = lines.values[first[::step]], lines.values[second[::step]]
    found: list[float] = []
    while len(found) < _MAX_SINUSOIDS and (frequency := _strongest_frequency(*pairs)):
        found.append(frequency)
        basis = _basis(frequency, lines.width)
        # Shrink it to the level of nearby frequencies. A notch would bias the later noise fits.
        background = _amplitude_beside(pairs[0] - pairs[1], frequency)
        for values in (*pairs, *(lines.values[span] for span in lines.spans())):
            coefficients = (values - values[:, :1]) @ basis
            amplitude = np.linalg.norm(coefficients, axis=1, keepdims=True)
            ripple = coefficients * (1 - background / np.maximum(amplitude, background))
            values -= ripple @ basis.T
    return [1 / frequency for frequency in found]


def _amplitude_beside(change: Array, frequency: float) -> float:
    """Return a line's amplitude from noise and activity, at frequencies beside this one."""
    width = change.shape[1]
    beside = np.clip(frequency + np.array([-3, -2, 2, 3]) / width, 1 / width, 0.5 - 1 / width)
    powers = [np.sum((change @ _basis(each, width)) ** 2, axis=1).mean() / 2 for each in beside]
    return float(np.sqrt(np.min(powers))) + 1e-30


def _strongest_frequency(first: Array, second: Array) -> float | None:
    """Return the cycles per pixel of a narrow peak that two visits to a row do not share."""
    width = first.shape[1]
    window = np.hanning(width).astype(np.float32)
    one, other = (
        fft.rfft((values - values.mean(axis=1, keepdims=True)) * window, _PADDING * width)
        for values in (first, second)
    )
    power = np.abs(one - other) ** 2 / 2
    # Ripple is in many lines. A few lines through active cells must not make a peak.
    typical = row_quantiles(np.ascontiguousarray(power.T), [0.75])[0]
    baseline = ndimage.median_filter(typical, _PADDING * _BASELINE_CYCLES + 1, mode="mirror")
    # The spectrum of tissue falls steeply at first, so a peak must stand out on that side too.
    lower = np.roll(typical, 5 * _PADDING // 2)
    peak = typical / (
        np.maximum(baseline, np.minimum(lower, 4 * baseline)) + 1e-6 * typical.max() + 1e-30
    )
    peak[: _MIN_CYCLES * _PADDING] = 0
    peak[power.mean(axis=0) < _MIN_INCOHERENT_FRACTION * np.mean(np.abs(one) ** 2, axis=0)] = 0
    best = int(np.argmax(np.where(peak > _MIN_PEAK_RATIO + 8 / np.sqrt(len(first)), typical, 0)))
    if best == 0:
        return None
    trials = np.minimum((best + np.linspace(-2, 2, 65)) / (_PADDING * width), 0.5)
    change = first - second
    explained = [np.sum((change @ _basis(trial, width)) ** 2) for trial in trials]
    return float(trials[np.argmax(explained)])


def _basis(frequency: float, width: int) -> Array:
    """Return `(width, 2)` orthonormal, zero-mean columns that span a sinusoid of any phase.

    At the Nyquist frequency there is only one column.
    """
    angles = 2 * np.pi * frequency * np.arange(width)
    waves = np.column_stack([np.cos(angles), np.sin(angles)])
    basis, sizes, _ = np.linalg.svd(waves - waves.mean(axis=0), full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-3 * sizes[0]], np.float32)
