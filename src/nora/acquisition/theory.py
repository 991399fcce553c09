"""Theorem 1 of the NORA paper, for `N` pixels, `T` frames, rank `R` and `M` samples.

Read these as scaling laws, never as a promise. The theorem's constant is unknown, and with it set
to 1 the paper's own experiments fall short of the condition even at rank 1. The proof also draws
each sample on its own, whereas a microscope takes whole rows.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from nora.core.blur import Blur
from nora.core.checks import check_count, check_number
from nora.core.errors import NoraError
from nora.core.movie import as_movie


def coherence(components: ArrayLike, blur: Blur | ArrayLike = 0.0) -> float:
    """Return `μ_b² = (N/R) maxₙ ‖Uᵀbₙ‖²`, where `bₙ` is the blur centred on pixel `n`.

    It is 1 for a flat image, and `N/R` for components of one pixel with no blur. Lower is easier.

    Args:
        components: `(R, height, width)` images that span the movie. `U` is their orthonormal
            basis, so they need not be orthogonal or independent.
        blur: As for `Scan`.
    """
    images = np.asarray(as_movie(components, "The components"), np.float64)
    if not np.isfinite(images).all() or not images.any():
        raise NoraError("The components must be finite, and not all zero.")
    _, singular_values, basis = np.linalg.svd(images.reshape(len(images), -1), full_matrices=False)
    # The numerical rank, at the precision of float32 components.
    basis = basis[singular_values > 1e-7 * singular_values[0]]
    overlaps = Blur(blur).apply(basis.reshape(-1, *images.shape[1:]))
    return float(basis.shape[1] / len(basis) * (overlaps**2).sum(axis=0).max())


def samples_needed(
    pixels: int,
    frames: int,
    rank: int,
    coherence: float,
    *,
    constant: float = 1.0,
    beta: float = 1.0,
) -> float:
    """Return the theorem's condition on `M`: `C β R (T μ_b² + N) log²(NT)`.

    The paper does not give `C`, so compare only ratios of these numbers. The theorem may fail with
    a chance of the order of `(NT)^-β`.
    """
    _check_sizes(pixels, frames, rank)
    scale = check_number("The constant", constant, above=0) * check_number("beta", beta, above=0)
    dimension = frames * check_number("The coherence", coherence, above=0) + pixels
    return scale * rank * dimension * math.log(pixels * frames) ** 2


def error_bound(pixels: int, frames: int, samples: int, noise: float) -> float:
    """Return `4 √(min(T, N) (2NT + M) / M) ε`, the theorem's bound on the error's Frobenius norm.

    It holds only where the sample condition does. The paper calls `ε` the noise per pixel, but its
    solver uses `ε` for the norm of all the noise, `σ √M`, which is the cautious value for `noise`.
    """
    _check_sizes(pixels, frames, 1)
    check_count("The number of samples", samples, at_most=pixels * frames)
    growth = min(frames, pixels) * (2 * pixels * frames + samples) / samples
    return 4 * math.sqrt(growth) * check_number("The noise", noise, at_least=0)


def count_unknowns(pixels: int, frames: int, rank: int) -> int:
    """Return `R (N + T - R)`. No method recovers every such movie from fewer samples."""
    _check_sizes(pixels, frames, rank)
    return rank * (pixels + frames - rank)


def _check_sizes(pixels: int, frames: int, rank: int) -> None:
    check_count("The number of pixels", pixels)
    check_count("The number of frames", frames)
    check_count("The rank", rank, at_most=min(pixels, frames))
