"""Kalman smoothing of many patches' time courses at once.

Arrays end in an axis over patches, so that the processor's vector lanes work on several together.
"""

import numpy as np

from nora.core.arrays import Array
from nora.core.kernels import kernel


@kernel
def smooth(precision: Array, pull: Array, coupling: Array) -> Array:
    """Turn a Gaussian chain from its information form into its moments, in place.

    Args:
        precision: `(frames, rank, rank, patches)`, each frame's block of the precision matrix.
            It becomes each frame's covariance.
        pull: `(frames, rank, patches)`, the precision matrix times the mean. It becomes the mean.
        coupling: `(frames, rank, patches)`, minus the precision between a course's value in this
            frame and in the one before.

    Returns:
        The covariance of each value with the one before it, shaped like `pull`.
    """
    frames, rank, patches = pull.shape
    lagged = np.zeros_like(pull)
    vector = np.empty((rank, patches), np.float32)
    gain = np.empty((rank, rank, patches), np.float32)
    cross = np.empty((rank, rank, patches), np.float32)
    for frame in range(frames):
        block, mean, link = precision[frame], pull[frame], coupling[frame]
        for i in range(rank):
            for p in range(patches):
                vector[i, p] = mean[i, p]
        if frame > 0:
            earlier, earlier_mean = precision[frame - 1], pull[frame - 1]
            for i in range(rank):
                for p in range(patches):
                    vector[i, p] += link[i, p] * earlier_mean[i, p]
                for j in range(rank):
                    for p in range(patches):
                        block[i, j, p] -= link[i, p] * link[j, p] * earlier[i, j, p]
        _invert(block, gain[0])
        for i in range(rank):
            for p in range(patches):
                mean[i, p] = 0
            for j in range(rank):
                for p in range(patches):
                    mean[i, p] += block[i, j, p] * vector[j, p]
    for frame in range(frames - 2, -1, -1):
        block, mean, link = precision[frame], pull[frame], coupling[frame + 1]
        later, later_mean = precision[frame + 1], pull[frame + 1]
        for i in range(rank):
            for j in range(rank):
                for p in range(patches):
                    gain[i, j, p] = block[i, j, p] * link[j, p]
                    cross[i, j, p] = 0
                for p in range(patches):
                    mean[i, p] += gain[i, j, p] * later_mean[j, p]
        _add_product(cross, gain, later)
        _add_product(block, cross, gain)
        for i in range(rank):
            for p in range(patches):
                lagged[frame + 1, i, p] = cross[i, i, p]
    return lagged


@kernel
def _invert(block: Array, column: Array) -> None:
    """Invert positive definite matrices in place by Gauss-Jordan elimination."""
    rank, _, patches = block.shape
    for pivot in range(rank):
        for i in range(rank):
            for p in range(patches):
                column[i, p] = block[i, pivot, p]
                block[i, pivot, p] = np.float32(i == pivot)
        for j in range(rank):
            for p in range(patches):
                block[pivot, j, p] /= column[pivot, p]
        for i in range(rank):
            if i != pivot:
                for j in range(rank):
                    for p in range(patches):
                        block[i, j, p] -= column[i, p] * block[pivot, j, p]


@kernel
def _add_product(total: Array, left: Array, right: Array) -> None:
    """Add `left` times the transpose of `right` to `total`."""
    rank, _, patches = total.shape
    for i in range(rank):
        for j in range(rank):
            for k in range(rank):
                for p in range(patches):
                    total[i, j, p] += left[i, k, p] * right[j, k, p]
