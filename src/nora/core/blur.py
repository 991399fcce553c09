"""The blur that the oblong PSF adds to a conventional image."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nora.core.arrays import Array
from nora.core.checks import check_number
from nora.core.errors import NoraError
from nora.core.limits import MAX_SIDE
from nora.core.movie import as_numbers

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


class Blur:
    """A convolution with reflecting edges (`d c b a | a b c d`).

    A number is the FWHM in pixels of a Gaussian along the slow axis. An array is a kernel, 1-D
    (slow axis) or 2-D, centred on index `size // 2` and used as given, without normalising.

    Attributes:
        kernel: `(slow, fast)` float64, of odd size on both axes.
        fwhm_px: The Gaussian's width, or None if a kernel was given.
    """

    def __init__(self, blur: "Blur | ArrayLike" = 0.0) -> None:
        self.fwhm_px: float | None = None
        self.kernel: Array
        if isinstance(blur, Blur):
            self.fwhm_px, self.kernel = blur.fwhm_px, blur.kernel
            return
        given = as_numbers(blur, "The blur").astype(np.float64)
        if given.ndim == 0:
            self.fwhm_px = check_number("The blur", float(given), at_least=0, at_most=MAX_SIDE)
            given = gaussian_taps(self.fwhm_px / FWHM_PER_SIGMA)
        if given.ndim > 2 or not np.isfinite(given).all() or given.sum() <= 0:
            raise NoraError("A blur kernel must be 1-D or 2-D, finite, and have a positive sum.")
        given = given.reshape(len(given), -1)
        self.kernel = np.pad(given, [(0, 1 - size % 2) for size in given.shape])

    @property
    def is_identity(self) -> bool:
        return self.kernel.size == 1 and self.kernel.item() == 1

    def check_fits(self, height: int, width: int) -> None:
        """Refuse a blur that is wider than the image."""
        if self.fwhm_px is not None:
            if self.fwhm_px > height:
                raise NoraError(
                    f"A blur of {self.fwhm_px:g} pixels is wider than the image's {height} rows; "
                    "give its FWHM in pixels."
                )
        elif self.kernel.shape[0] > height | 1 or self.kernel.shape[1] > width | 1:
            raise NoraError(
                f"The blur kernel of shape {self.kernel.shape} is larger than the "
                f"{height} x {width} image; crop the kernel."
            )

    @cached_property
    def separable_terms(self) -> list[tuple[Array, Array]]:
        """`(slow taps, fast taps)` pairs whose outer products add up to the kernel."""
        if self.kernel.shape[1] == 1:
            return [(self.kernel[:, 0], np.ones(1))]
        slow, singular_values, fast = np.linalg.svd(self.kernel, full_matrices=False)
        kept = np.flatnonzero(singular_values > 1e-12 * singular_values[0])
        return [(slow[:, term] * singular_values[term], fast[term]) for term in kept]

    def apply(self, images: Array) -> Array:
        """Blur `(..., height, width)` images. The result is float64 only if they are."""
        return self._multiply(images, transposed=False)

    def adjoint(self, images: Array) -> Array:
        """Apply the transpose of `apply`."""
        return self._multiply(images, transposed=True)

    def _multiply(self, images: Array, *, transposed: bool) -> Array:
        images = np.asarray(images, np.float64 if images.dtype == np.float64 else np.float32)
        total = np.zeros(images.shape, images.dtype)
        for slow, fast in self.separable_terms:
            term = _convolve_axis(images, slow, -2, transposed)
            total += _convolve_axis(term, fast, -1, transposed)
        return total

    def __repr__(self) -> str:
        if self.fwhm_px is None:
            return f"Blur(kernel of shape {self.kernel.shape})"
        return f"Blur({self.fwhm_px:g})"


def gaussian_taps(sigma: float) -> Array:
    """Return a Gaussian sampled out to four standard deviations, with sum 1."""
    radius = int(4 * sigma + 0.5)
    if radius == 0:
        return np.ones(1)
    taps: Array = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return np.asarray(taps / taps.sum())


def reflect_indices(indices: Array, size: int) -> Array:
    """Fold whole-number positions back into `range(size)` by reflecting at the edges."""
    folded = indices % (2 * size)
    return np.where(folded < size, folded, 2 * size - 1 - folded)


def convolution_matrix(taps: Array, size: int) -> Any:
    """Return the sparse `(size, size)` matrix that convolves with an odd number of taps."""
    outputs = np.repeat(np.arange(size), len(taps))
    inputs = outputs + np.tile(len(taps) // 2 - np.arange(len(taps)), size)
    entries = (np.tile(taps, size), (outputs, reflect_indices(inputs, size)))
    return sparse.csr_array(entries, shape=(size, size))


def _convolve_axis(images: Array, taps: Array, axis: int, transposed: bool) -> Array:
    if len(taps) == 1:
        return images if taps[0] == 1 else images * float(taps[0])
    matrix = convolution_matrix(taps, images.shape[axis]).astype(images.dtype)
    leading = np.moveaxis(images, axis, 0)
    product = (matrix.T if transposed else matrix) @ leading.reshape(len(leading), -1)
    return np.moveaxis(np.asarray(product).reshape(leading.shape), 0, axis)
