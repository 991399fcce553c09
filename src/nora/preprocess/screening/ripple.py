"""Electrical ripple: a wave along the lines, whose phase differs from one line to the next."""

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.core.compute.quantiles import row_quantiles
from nora.preprocess.noise import successive_visits
from nora.preprocess.placement import PlacedLines

_PAIRS = 400
_LEAST_PAIRS = 40
_LEAST_WIDTH = 32
_LEAST_CYCLES = 3
_PADDING = 4
_BASELINE_CYCLES = 15
_LEAST_PEAK = 1.4
_LEAST_UNREPEATED = 0.5
_MOST_WAVES = 6


def remove_ripple(lines: PlacedLines) -> list[float]:
    """Take each such wave out of the lines, in place, and return their periods in pixels."""
    if lines.width < _LEAST_WIDTH:
        return []
    first, second = successive_visits(np.rint(lines.row), lines.width)
    if len(first) < _LEAST_PAIRS:
        return []
    step = -(-len(first) // _PAIRS)
    pairs = lines.values[first[::step]], lines.values[second[::step]]
    found: list[float] = []
    while len(found) < _MOST_WAVES and (frequency := _strongest_wave(*pairs)):
        found.append(frequency)
        basis = _basis(frequency, lines.width)
        # Left at the level of its neighbours, it is mere noise. A hole would mislead later fits.
        kept = _level_beside(pairs[0] - pairs[1], frequency)
        for values in (*pairs, *(lines.values[span] for span in lines.spans())):
            amounts = (values - values[:, :1]) @ basis
            size = np.linalg.norm(amounts, axis=1, keepdims=True)
            values -= (amounts * (1 - kept / np.maximum(size, kept))) @ basis.T
    return [1 / frequency for frequency in found]


def _level_beside(change: Array, frequency: float) -> float:
    """Return the size that a line has, by noise and activity, at frequencies beside this one."""
    width = change.shape[1]
    beside = np.clip(frequency + np.array([-3, -2, 2, 3]) / width, 1 / width, 0.5 - 1 / width)
    powers = [np.sum((change @ _basis(each, width)) ** 2, axis=1).mean() / 2 for each in beside]
    return float(np.sqrt(np.min(powers))) + 1e-30


def _strongest_wave(first: Array, second: Array) -> float | None:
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
    peak[: _LEAST_CYCLES * _PADDING] = 0
    peak[power.mean(axis=0) < _LEAST_UNREPEATED * np.mean(np.abs(one) ** 2, axis=0)] = 0
    best = int(np.argmax(np.where(peak > _LEAST_PEAK + 8 / np.sqrt(len(first)), typical, 0)))
    if best == 0:
        return None
    trials = np.minimum((best + np.linspace(-2, 2, 65)) / (_PADDING * width), 0.5)
    change = first - second
    explained = [np.sum((change @ _basis(trial, width)) ** 2) for trial in trials]
    return float(trials[np.argmax(explained)])


def _basis(frequency: float, width: int) -> Array:
    """Return orthonormal columns that span a wave at any phase, and leave a line's mean."""
    angles = 2 * np.pi * frequency * np.arange(width)
    waves = np.column_stack([np.cos(angles), np.sin(angles)])
    basis, sizes, _ = np.linalg.svd(waves - waves.mean(axis=0), full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-3 * sizes[0]], np.float32)
