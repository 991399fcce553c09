"""Blur and smoothness as spectra over the cosine (DCT-II) basis, and conjugate gradients."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.preprocess.noise import NoiseModel


def frequencies(length: int) -> Array:
    """Return the frequency of each cosine, in radians a pixel."""
    return np.pi * np.arange(length) / length


def cosine_matrix(length: int) -> Array:
    """Return the orthonormal matrix whose rows are the cosines."""
    return np.asarray(fft.dct(np.eye(length), axis=0, norm="ortho"), np.float32)


def blur_gain(blur: Blur, down: Array, across: Array) -> Array:
    """Return the magnitude of the blur's frequency response on the grid `down` × `across`."""
    waves = [
        np.exp(-1j * np.outer(frequency, np.arange(size)))
        for frequency, size in zip((down, across), blur.kernel.shape, strict=True)
    ]
    return np.asarray(np.abs(waves[0] @ blur.kernel @ waves[1].T))


def whitened_gain(blur: Blur, noise: NoiseModel, height: int, width: int) -> Array:
    """Return the `(height, width)` gain of blurring and then whitening, for each cosine."""
    gain = blur_gain(blur, frequencies(height), frequencies(width))
    return np.asarray(gain / np.sqrt(noise.spectrum(width)))


def blur_taps(blur: Blur) -> tuple[Array, Array]:
    """Return the slow and fast taps of the separable blur that has the same marginals."""
    return blur.kernel.sum(axis=1), blur.kernel.sum(axis=0) / blur.kernel.sum()


def line_gain(blur: Blur, noise: NoiseModel, width: int) -> Array:
    """Return the fast axis's part of `whitened_gain`."""
    return np.asarray(whitened_gain(blur, noise, 1, width)[0] / blur.kernel.sum())


def gaussian_power(size: float, frequency: Array) -> Array:
    """Return the 1-D power spectrum of unit-variance, Gaussian-smoothed white noise.

    `size` is the smoothing's standard deviation in pixels, and `frequency` is in radians a pixel.
    """
    all_frequencies = (np.arange(512) + 0.5) * np.pi / 512
    return np.asarray(
        np.exp(-((size * frequency) ** 2)) / np.exp(-((size * all_frequencies) ** 2)).mean()
    )


def row_cross_covariance(size: float, blur: Blur) -> Array:
    """Return the covariance of a blurred row of that field with the unblurred rows around it.

    The taps are odd in number, and centred on the blurred row.
    """
    reach = int(6 * size + 1)
    field = np.exp(-((np.arange(-reach, reach + 1) / (2 * size)) ** 2))
    return np.convolve(field, blur_taps(blur)[0][::-1])


def row_covariance(size: float, blur: Blur, distances: int) -> Array:
    """Return the covariance of blurred rows that lie 0, 1, ... rows apart."""
    taps = np.convolve(row_cross_covariance(size, blur), blur_taps(blur)[0])
    return np.pad(taps[len(taps) // 2 :], (0, distances))[:distances]


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    rhs: Array,
    start: Array | None,
    inverse_diagonal: Array,
    *,
    inner: Callable[[Array, Array], Array],
    steps: int,
    tolerance: float = 0.0,
) -> Array:
    """Solve `multiply(x) = rhs` by Jacobi-preconditioned conjugate gradients.

    Several positive definite systems may be stacked. `inner` then gives each system's inner
    product, in a shape that broadcasts against `rhs`. `tolerance` is relative to `rhs`.
    """
    solution = np.zeros_like(rhs) if start is None else start.copy()
    residual = rhs.copy() if start is None else rhs - multiply(start)
    threshold = tolerance**2 * inner(rhs, rhs * inverse_diagonal) if tolerance else 0.0
    direction = residual * inverse_diagonal
    size = inner(residual, direction)
    for _ in range(steps):
        if np.all(size <= threshold):
            break
        product = multiply(direction)
        step = size / np.maximum(inner(direction, product), 1e-30)
        solution += step * direction
        residual -= step * product
        scaled = residual * inverse_diagonal
        size, previous = inner(residual, scaled), size
        direction *= size / np.maximum(previous, 1e-30)
        direction += scaled
    return solution
