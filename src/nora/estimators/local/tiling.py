"""Overlapping tiles along an axis, and the weights that blend them."""

import numpy as np

from nora.core.arrays import Array


def tile(length: int, size: int) -> tuple[Array, Array]:
    """Return `(tiles,)` starts of half-overlapping tiles, and `(tiles, size)` Hann weights.

    The weights of all tiles sum to one at each position.
    """
    size = min(size, length)
    count = int(np.ceil(2 * (length - size) / size)) + 1
    starts = np.rint(np.linspace(0, length - size, count)).astype(np.int64)
    covered = starts[:, None] + np.arange(size)
    window = np.tile(np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2, (count, 1))
    total = np.bincount(covered.ravel(), window.ravel())
    return starts, (window / total[covered]).astype(np.float32)
