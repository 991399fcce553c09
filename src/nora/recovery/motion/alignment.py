"""The offset between two whole images."""

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array

_PEAK_STEPS = np.linspace(-1, 1, 101)


def image_offset(image: Array, reference: Array, max_shift: int) -> tuple[Array, float]:
    """Return how far `image` lies from `reference` as (rows, columns), and their correlation."""
    first, second = _detail(image), _detail(reference)
    shape = [fft.next_fast_len(size + max_shift) for size in image.shape]
    cross = fft.fft2(first, shape) * fft.fft2(second, shape).conj()

    def correlation(downs: Array, rights: Array) -> Array:
        down = np.exp(2j * np.pi * np.outer(downs, fft.fftfreq(shape[0])))
        right = np.exp(2j * np.pi * np.outer(fft.fftfreq(shape[1]), rights))
        return np.asarray((down @ cross @ right).real / cross.size)

    offset = np.zeros(2)
    for steps in (np.arange(-max_shift, max_shift + 1.0), _PEAK_STEPS):
        surface = correlation(offset[0] + steps, offset[1] + steps)
        offset += steps[np.array(np.unravel_index(surface.argmax(), surface.shape))]
    norms = np.linalg.norm(first) * np.linalg.norm(second)
    return offset, float(surface.max() / norms) if norms > 0 else 0.0


def _detail(image: Array) -> Array:
    """Band-pass an image, and fade its edges so that they do not pull the offset toward zero."""
    image = np.asarray(image, np.float64)
    detail = ndimage.gaussian_filter(image, 1.0) - ndimage.gaussian_filter(image, 4.0)
    fades = [np.minimum(np.minimum(n, n[::-1]) / 8 + 0.05, 1) for n in map(np.arange, image.shape)]
    return np.asarray(detail * np.outer(*fades))
