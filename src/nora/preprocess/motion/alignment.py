"""The subpixel offset between two whole images, by upsampled cross-correlation."""

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array

# The correlation is interpolated in steps of 0.02 pixels around its whole-pixel peak.
_PEAK_STEPS = np.linspace(-1, 1, 101)


def image_offset(image: Array, reference: Array, max_shift: int) -> tuple[Array, float]:
    """Return how far `image` lies from `reference` as (rows, columns), and their correlation."""
    first, second = _band_pass(image), _band_pass(reference)
    shape = [fft.next_fast_len(size + max_shift, real=True) for size in image.shape]
    cross = fft.rfft2(first, shape) * fft.rfft2(second, shape).conj()
    whole = np.arange(-max_shift, max_shift + 1)
    offset = _peak(fft.irfft2(cross, shape)[np.ix_(whole, whole)], whole).astype(np.float64)
    cross[:, 1 : (shape[1] + 1) // 2] *= 2  # for the half of the spectrum that is left out
    down = np.exp(2j * np.pi * np.outer(offset[0] + _PEAK_STEPS, fft.fftfreq(shape[0])))
    right = np.exp(2j * np.pi * np.outer(fft.rfftfreq(shape[1]), offset[1] + _PEAK_STEPS))
    surface = (down.astype(cross.dtype) @ cross @ right).real / np.prod(shape)
    offset += _peak(surface, _PEAK_STEPS)
    norms = np.linalg.norm(first) * np.linalg.norm(second)
    return offset, float(surface.max() / norms) if norms > 0 else 0.0


def polish_offset(image: Array, reference: Array, offset: Array) -> Array:
    """Measure `offset` again on the images' overlap, since their edges bias it toward zero."""
    steps = np.rint(offset).astype(int)
    if not steps.any():
        return offset
    ours, theirs = (
        tuple(
            slice(max(step, 0), size + min(step, 0))
            for step, size in zip(by, image.shape, strict=True)
        )
        for by in (steps, -steps)
    )
    return np.asarray(steps + image_offset(image[ours], reference[theirs], 1)[0])


def _peak(surface: Array, steps: Array) -> Array:
    return np.asarray(steps[np.array(np.unravel_index(surface.argmax(), surface.shape))])


def _band_pass(image: Array) -> Array:
    """Band-pass an image, and taper its edges so that they do not bias the offset toward zero."""
    image = np.asarray(image - image.mean(dtype=np.float64))
    image = (image / (np.abs(image).max() or 1)).astype(np.float32)
    detail = ndimage.gaussian_filter(image, 1.0) - ndimage.gaussian_filter(image, 4.0)
    tapers = [np.minimum(np.minimum(n, n[::-1]) / 8 + 0.05, 1) for n in map(np.arange, image.shape)]
    return np.asarray(detail * np.outer(*tapers), np.float32)
