"""A mean image from sums and counts, with seldom-scanned rows filled from their neighbours."""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel

# A standard deviation of one row fills a gap of a few rows, and blurs less than the PSF does.
_GAUSSIAN = (np.exp(-0.5 * np.arange(-4, 5) ** 2) / np.sqrt(2 * np.pi)).astype(np.float32)


def plain_mean(sums: Array, counts: Array) -> Array:
    """Like `fill_mean`, but a pixel far from any sample gets the overall mean instead of zero."""
    middle = np.float32(sums.sum(dtype=np.float64) / max(counts.sum(dtype=np.float64), 1))
    return np.asarray(fill_mean(sums - middle * counts, counts) + middle)


def fill_mean(sums: Array, counts: Array) -> Array:
    """Return `sums / counts`, with the mean of nearby rows added as a prior worth half a sample."""
    mean = np.empty(sums.shape, np.float32)
    sums, counts = (np.ascontiguousarray(image, np.float32) for image in (sums, counts))
    _fill_mean(sums, counts, np.empty((2, sums.shape[1]), np.float32), mean)
    return mean


@bare_kernel
def _fill_mean(sums: Array, counts: Array, near: Array, mean: Array) -> None:
    height, width = sums.shape
    near_sum, near_count = near[0], near[1]
    half, tiny = np.float32(0.5), np.float32(1e-3)
    for row in range(height):
        for x in range(width):
            near_sum[x], near_count[x] = 0, tiny
        for distance in range(-4, 5):
            other = (row + distance) % (2 * height)
            other = min(other, 2 * height - 1 - other)
            weight = _GAUSSIAN[distance + 4]
            for x in range(width):
                near_sum[x] += weight * sums[other, x]
                near_count[x] += weight * counts[other, x]
        for x in range(width):
            nearby = near_sum[x] / near_count[x]
            mean[row, x] = (sums[row, x] + half * nearby) / (counts[row, x] + half)
