"""Linear algebra on the `(rank, height, width, LANES)` images of a group of patches."""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.core.compute.lanes import everywhere, lane_array, lanes

_AT_ONCE = 3


def matrix_pair(down: Array, across: Array) -> Array:
    """Pack a separable operator: `[0]` holds both axes' matrices, and `[1]` their transposes.

    They are padded with zeros to the block size of `separable`.
    """
    size = -(-max(len(down), len(across)) // _AT_ONCE) * _AT_ONCE
    matrices = np.zeros((2, 2, size, size), np.float32)
    for axis, matrix in enumerate((down, across)):
        matrices[:, axis, : len(matrix), : len(matrix)] = matrix, matrix.T
    return matrices


def transform(images: Array, pair: Array) -> Array:
    """Return `down @ image @ across.T` for each image, given `matrix_pair(down, across)`."""
    out = lane_array(*images.shape[:-1], fill=None)
    separable(pair[0], images, out, lane_array(images[0].size // images.shape[-1], fill=None))
    return out


@bare_kernel
def separable(matrices: Array, images: Array, out: Array, scratch: Array) -> None:
    """Set `out` to `matrices[0] @ images @ matrices[1].T`. `scratch` must hold one image."""
    rank, height, width, _ = images.shape
    for step in range(2 * rank):
        # Each of an image's two passes multiplies along the rows and transposes the result. Blocks
        # of 3 × 3 outputs stay in registers.
        k, axis = step // 2, 1 - step % 2
        rows, size = (height, width) if axis else (width, height)
        source = lanes(images[k, 0] if axis else scratch)
        target, matrix = lanes(scratch if axis else out[k, 0]), matrices[axis]
        for top in range(0, rows, _AT_ONCE):
            middle, bottom = min(top + 1, rows - 1), min(top + 2, rows - 1)
            for first in range(0, size, _AT_ONCE):
                a = b = c = d = e = f = g = h = i = everywhere(0)
                one, two, three = matrix[first], matrix[first + 1], matrix[first + 2]
                for x in range(size):
                    u, v = source[top * size + x], source[middle * size + x]
                    w = source[bottom * size + x]
                    a, b, c = a + one[x] * u, b + one[x] * v, c + one[x] * w
                    d, e, f = d + two[x] * u, e + two[x] * v, f + two[x] * w
                    g, h, i = g + three[x] * u, h + three[x] * v, i + three[x] * w
                # Outputs past the end map to the last index, so the valid one is written last.
                at = min(first + 2, size - 1) * rows
                target[at + top], target[at + middle], target[at + bottom] = g, h, i
                at = min(first + 1, size - 1) * rows
                target[at + top], target[at + middle], target[at + bottom] = d, e, f
                at = first * rows
                target[at + top], target[at + middle], target[at + bottom] = a, b, c


@bare_kernel
def scale_images(images: Array, factors: Array) -> None:
    """Multiply each image by its `(rank, LANES)` factors, in place."""
    factor = lanes(factors)
    for k in range(len(images)):
        image = lanes(images[k, 0])
        for pixel in range(images.shape[1] * images.shape[2]):
            image[pixel] *= factor[k]


@bare_kernel
def sum_grams(footprints: Array, row_variances: Array, grams: Array) -> None:
    """Set each row's packed `E[f fᵀ]`: the means' Gram matrix, plus variances on the diagonal."""
    rank, height, width, _ = footprints.shape
    footprint, variance, gram = lanes(footprints), lanes(row_variances), lanes(grams)
    for y in range(height):
        for k in range(rank):
            for j in range(k + 1):
                total = variance[k, y] if j == k else everywhere(0)
                for x in range(width):
                    total += footprint[k, y, x] * footprint[j, y, x]
                gram[y, k * (k + 1) // 2 + j] = total
