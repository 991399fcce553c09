"""The smooth warp between two images, as a penalised B-spline (Eilers and Marx, 1996).

Gauss-Newton steps minimise `Σ w (target − r · source(start + B c))² + λ cᵀ P c`. The weights `w`
are Cauchy's, so that a cell which only one image shows does not pull on the warp. `P` is the
bending energy, which leaves turns, zooms and shears free. The Fellner-Schall update sets `λ`, so
the warp bends only as far as the images demand.
"""

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from nora.core.arrays import Array
from nora.preprocess.warping.detail import Detail
from nora.preprocess.warping.warp import Warp

# In units of the images' finest scale. Knots lie about two and a half somata apart.
_KNOT_SPACING, _MOST_INTERVALS = 30.0, 10
_STRIDE = 1.5
# The area over which the filtered images' errors are alike, in squares of that scale.
_CORRELATED_AREA = 25.0
# Bounds on the typical second difference of the spline's coefficients, in that scale.
_BENDING = 0.02, 3.0
_FIRST_BENDING = 0.5
_MOST_STEPS, _SETTLED = 30, 0.03
_CAUCHY_SIGMAS = 2.4  # 95% efficient if the errors are Gaussian


def fit_warp(
    target: Detail, source: Detail, start: Warp, *, bends: bool = True
) -> tuple[Warp, float]:
    """Improve a warp that is right to a few pixels. Return it, and the images' correlation."""
    scale = target.scale_px
    stride = max(round(_STRIDE * scale), 1)
    bases = [_basis(size, _KNOT_SPACING * scale) for size in target.shape]
    down, across = (basis[::stride] for basis in bases)
    wanted, known, first = (
        each[..., ::stride, ::stride] for each in (target.values, target.known, start.places)
    )
    penalty = np.kron(np.eye(2), _bending(down.shape[1], across.shape[1]))
    coefficients = np.zeros((2, down.shape[1], across.shape[1]))
    bending = _FIRST_BENDING if bends else _BENDING[0]
    slopes = [Detail(each, source.known, scale) for each in np.gradient(source.values)]
    match = 0.0
    for _ in range(_MOST_STEPS):
        places = first + down @ coefficients @ across.T
        values, inside = source.at(places)
        inside = inside & known
        norms = np.sum(values[inside] ** 2), np.sum(wanted[inside] ** 2)
        if inside.sum() < 16 or min(norms) == 0:
            return start, 0.0
        product = np.vdot(values[inside], wanted[inside])
        match, gain = float(product / np.sqrt(np.prod(norms))), max(product / norms[0], 0.05)
        errors = wanted - gain * values
        variance = np.mean(errors[inside] ** 2) + 1e-3
        weights = inside / (variance + errors**2 / _CAUCHY_SIGMAS**2)
        weights *= stride**2 / (_CORRELATED_AREA * scale**2)
        gradient = gain * np.array([slope.at(places)[0] for slope in slopes])
        gram = np.block(
            [[_gram(weights * a * b, down, across) for b in gradient] for a in gradient]
        )
        prior = penalty / (bending * scale) ** 2
        rhs = (down.T @ (weights * errors * gradient) @ across).ravel()
        # The ridge only steadies a step in directions that the images leave free.
        factor = linalg.cho_factor(gram + prior + 1e-3 / scale**2 * np.eye(len(gram)))
        step = linalg.cho_solve(factor, rhs - prior @ coefficients.ravel())
        coefficients += step.reshape(coefficients.shape)
        if bends:
            freedom = max(np.trace(linalg.cho_solve(factor, gram)) - 6, 1e-3)
            energy = coefficients.ravel() @ penalty @ coefficients.ravel()
            bending = np.clip(np.sqrt(max(float(energy), 0) / freedom) / scale, *_BENDING)
        moved = down @ step.reshape(coefficients.shape) @ across.T
        if np.sqrt(np.mean(moved[:, inside] ** 2)) < _SETTLED * scale * match:
            break
    return Warp(start.places + bases[0] @ coefficients @ bases[1].T, start.source_shape), match


def _basis(size: int, spacing: float) -> Array:
    """Return `(size, functions)` cubic B-splines on even knots."""
    intervals = int(np.clip(round(size / spacing), 1, _MOST_INTERVALS))
    places = (np.arange(size) + 0.5) * intervals / size
    return np.asarray(BSpline.design_matrix(places, np.arange(-3.0, intervals + 4), 3).toarray())


def _bending(rows: int, columns: int) -> Array:
    """Return the thin-plate energy of a grid of coefficients, as a quadratic form."""

    def squared(size: int, order: int) -> Array:
        difference = np.diff(np.eye(size), order, axis=0)
        return np.asarray(difference.T @ difference)

    terms = [np.kron(squared(rows, order), squared(columns, 2 - order)) for order in range(3)]
    return np.asarray(terms[0] + 2 * terms[1] + terms[2])


def _gram(weights: Array, down: Array, across: Array) -> Array:
    """Return `Bᵀ diag(weights) B` for the product basis `B`, one axis at a time."""
    pairs = [np.einsum("ni,nj->nij", each, each).reshape(len(each), -1) for each in (down, across)]
    rows, columns = down.shape[1], across.shape[1]
    gram = (pairs[0].T @ weights @ pairs[1]).reshape(rows, rows, columns, columns)
    return np.asarray(gram.transpose(0, 2, 1, 3).reshape(rows * columns, -1))
