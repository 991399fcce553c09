"""Measures of agreement between traces, and between images."""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array

# The 11 x 11 Gaussian window of Wang and others (2004).
_SSIM_SIGMA_PX = 1.5
_SSIM_RADIUS_PX = 5


def standardise(rows: Array) -> Array:
    """Give each row zero mean and unit norm. A constant row becomes zero."""
    centred = rows - rows.mean(axis=1, keepdims=True, dtype=np.float64)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    return np.asarray(centred / np.where(np.ptp(rows, axis=1, keepdims=True) > 0, norms, np.inf))


def correlate_rows(first: Array, second: Array) -> Array:
    """Return Pearson's r between matching rows, and 0 where either is constant."""
    return np.asarray(np.sum(standardise(first) * standardise(second), axis=1))


def pair_correlations(traces: Array) -> Array:
    """Return the correlation of each two cells, in the order of `numpy.triu_indices`."""
    unit = standardise(traces)
    return np.asarray((unit @ unit.T)[np.triu_indices(len(unit), 1)])


def psnr(mean_square_error: float, data_range: float) -> float | None:
    """Return the peak signal-to-noise ratio in dB, or None where it is not finite."""
    if mean_square_error <= 0 or data_range <= 0:
        return None
    return float(10 * np.log10(data_range**2 / mean_square_error))


def ssim(image: Array, truth: Array, data_range: float) -> float:
    """Return Wang and others' structural similarity, with their Gaussian window and constants."""

    def smooth(values: Array) -> Array:
        return np.asarray(ndimage.gaussian_filter(values, _SSIM_SIGMA_PX, radius=_SSIM_RADIUS_PX))

    first, second = (np.asarray(both, np.float64) / data_range for both in (image, truth))
    first_mean, second_mean = smooth(first), smooth(second)
    product, squares = first_mean * second_mean, first_mean**2 + second_mean**2
    covariance = smooth(first * second) - product
    variances = smooth(first**2 + second**2) - squares
    luminance = (2 * product + 0.01**2) / (squares + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    edges = (min(_SSIM_RADIUS_PX, (size - 1) // 2) for size in first.shape)
    whole_windows = tuple(slice(edge, -edge or None) for edge in edges)
    return float((luminance * structure)[whole_windows].mean())
