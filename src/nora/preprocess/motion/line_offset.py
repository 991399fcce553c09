"""The offset between a bidirectional scan's forward and backward lines.

A comb gives each direction its own bands of rows, so a template would absorb the offset. It shows
only where the bands meet, and is measured by cross-correlating neighbouring rows of opposite
direction.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from nora.core.arrays import Array
from nora.preprocess.motion.filters import quick_shift
from nora.preprocess.motion.locating import LEAST_MATCH, locate_rows
from nora.preprocess.placement import PlacedLines

# About a cell's width. A wider search could match one cell to its neighbour.
_MAX_OFFSET_PX = 16
# The correlation is interpolated to 0.05 pixels, below which an offset does no visible harm.
_STEPS_PER_PX = 20
# Bands of rows for the jackknife, enough for a usable standard error.
_GROUPS = 16
# The peak must exceed the correlation's scatter over lags, and the offset its standard error, by
# these factors. Both are strict, since a false offset would shear a correct scan.
_PEAK_SIGMAS = 4.0
_OFFSET_SIGMAS = 3.5
_LEAST_OFFSET_PX = 0.3  # about the error of laying a few rows on a reference


def backward_sign(lines: PlacedLines) -> Array:
    """Return +1/2 for each backward line and -1/2 for each forward one."""
    return np.asarray(lines.order % 2 - 0.5)


def undo_line_offset(white: PlacedLines, offset: float) -> PlacedLines:
    """Shift forward and backward lines toward each other, each by half of `offset` pixels."""
    return white.undo_shifts(np.outer(backward_sign(white), [0, offset]), quick_shift)


def measure_line_offset(lines: PlacedLines) -> float:
    """Return how far whitened backward lines lie right of forward ones; 0 without evidence."""
    if lines.spacing and lines.reference is not None:
        return _offset_on_reference(lines, lines.reference)
    if lines.spacing:
        rows = lines.order.astype(np.float64)
        lines = replace(lines, row=rows, slope=0 * rows, height=int(lines.order.max()) + 1)
    return offset_between(*lines.splat_groups(lines.order % 2, 2))


def _offset_on_reference(lines: PlacedLines, reference: Array) -> float:
    """Fixed rows of opposite direction share little tissue, so each is laid on the reference."""
    reach = min(_MAX_OFFSET_PX // 2 + 1, lines.width // 8)
    (forward, first), (backward, second) = (
        locate_rows(lines.select(lines.order % 2 == side), reference, reach) for side in (0, 1)
    )
    down, across = backward - forward
    # Both directions lie at one height, so their difference on that axis shows the error.
    is_clear = min(first, second) > LEAST_MATCH and abs(across) > max(abs(down), _LEAST_OFFSET_PX)
    return float(across) if is_clear else 0.0


def offset_between(forward_splat: Array, backward_splat: Array) -> float:
    """Return the offset between two images, each as `(2, height, width)` sums and counts."""
    width = forward_splat.shape[2]
    forward, backward = _row_spectra(*forward_splat), _row_spectra(*backward_splat)
    padded = np.pad(forward.conj(), [(1, 1), (0, 0)])
    cross = backward * (padded[:-2] + padded[1:-1] + padded[2:])
    cross = cross[np.abs(cross).sum(axis=1) > 0]
    if len(cross) < 3:
        return 0.0
    groups = np.array(
        [part.sum(axis=0) for part in np.array_split(cross, min(_GROUPS, len(cross)))]
    )
    reach = min(_MAX_OFFSET_PX, width // 4) * _STEPS_PER_PX
    lags = np.arange(-reach, reach + 1)
    correlations = fft.irfft(groups, 2 * width * _STEPS_PER_PX)
    total = correlations.sum(axis=0)
    all_lags = np.arange(-width * _STEPS_PER_PX // 2, width * _STEPS_PER_PX // 2)
    noise_std = 1.4826 * np.median(np.abs(total[all_lags] - np.median(total[all_lags])))
    offset = lags[total[lags].argmax()] / _STEPS_PER_PX
    # Slanted structures also shift between rows, but differently in each band of the jackknife.
    jackknife = lags[(total - correlations)[:, lags].argmax(axis=1)] / _STEPS_PER_PX
    error = max(jackknife.std() * np.sqrt(len(groups) - 1), 1 / _STEPS_PER_PX)
    is_clear = total[lags].max() > _PEAK_SIGMAS * noise_std and abs(offset) > _OFFSET_SIGMAS * error
    return float(offset) if is_clear else 0.0


def _row_spectra(sums: Array, counts: Array) -> Array:
    """Return the spectra of the rows' means, without the broad shading or the finest noise."""
    length = 2 * sums.shape[1]
    means = sums / (counts + 0.2 * counts.max() + 1e-6)
    frequency = 2 * np.pi * fft.rfftfreq(length)
    band = np.exp(-0.25 * frequency**2) - np.exp(-2 * frequency**2)
    return np.asarray(fft.rfft(means - means.mean(axis=1, keepdims=True), length) * band)
