"""The ridge regression by conjugate gradients: for 2-D kernels, and bands too wide to factorise."""

import numpy as np
from scipy import fft

from nora.core.arrays import Array
from nora.core.compute.kernels import thread_count
from nora.estimators.nuclear.operator import LineOperator, inner

# A bound on the time of one solve. An unfinished one still gives the next a warm start.
_MAX_STEPS = 400
# A component whose data term is less than this many times its ridge is well conditioned, and is not
# worth two cosine transforms.
_MIN_PRECONDITIONED_SNR = 3.0


class IterativeRidge:
    """Minimises `‖lines − A(U Vᵀ)‖² / weight + ‖U‖²` over `U`, starting from its last answer."""

    def __init__(self, operator: LineOperator) -> None:
        self._operator = operator
        self._power = _blur_power(operator)
        self._last: tuple[Array, Array] | None = None

    def solve(
        self, lines: Array, basis: Array, variances: Array, weight: float, accuracy: float
    ) -> tuple[Array, Array]:
        """Return the dual, and the movie's spatial factors for the orthonormal `basis` in time.

        The prior covariance is `basis @ diag(variances) @ basis.T`, and the precision is that of
        `lines`. At the solution the factors equal `Aᵀ(dual) @ basis * variances`, and the search
        ends when `Aᵀ(dual) @ basis` is within `accuracy` of that, for every component.
        """
        operator, dtype = self._operator, lines.dtype
        # The unknown is U over the root of the variances, so that it is free of the data's units.
        scale = np.sqrt(variances / weight)
        temporal = (basis * scale).astype(dtype)
        unknown = self._warm_start(basis, weight * scale).astype(dtype, copy=False)
        dual = lines / weight - operator.forward(unknown, temporal)
        residual = operator.adjoint(dual, temporal)
        residual -= unknown
        direction, previous = np.zeros_like(unknown), 1.0
        allowed = accuracy**2 * np.maximum(scale**2, _energies(unknown))
        for _ in range(_MAX_STEPS):
            if (_energies(residual) <= allowed).all():
                break
            preconditioned = self._precondition(residual, scale**2)
            current = inner(residual, preconditioned)
            direction *= current / previous
            direction += preconditioned
            del preconditioned
            at_lines = operator.forward(direction, temporal)
            length = current / (inner(at_lines, at_lines) + inner(direction, direction))
            at_lines *= length
            dual -= at_lines
            residual -= operator.adjoint(at_lines, temporal)
            for row, step in enumerate(direction):
                step = length * step
                unknown[row] += step
                residual[row] -= step
            previous = current
        unknown *= (weight * scale).astype(dtype)[:, None]
        self._last = unknown, basis
        return dual, unknown

    def _warm_start(self, basis: Array, scale: Array) -> Array:
        if self._last is None:
            return np.zeros((self._operator.height, len(scale), self._operator.width), np.float32)
        spatial, last_basis = self._last
        return np.asarray(((basis / scale).T @ last_basis).astype(spatial.dtype) @ spatial)

    def _precondition(self, residual: Array, snrs: Array) -> Array:
        """Apply the inverse of the system for uniform sampling, which is diagonal in cosines."""
        snrs = (snrs * self._operator.coverage).astype(residual.dtype)
        preconditioned = residual / (1 + snrs * float(self._power.max()) / 2)[:, None]
        for component in np.flatnonzero(snrs * self._power.max() > _MIN_PRECONDITIONED_SNR):
            cosines = fft.dctn(residual[:, component], workers=thread_count())
            cosines /= 1 + snrs[component] * self._power
            preconditioned[:, component] = fft.idctn(cosines, workers=thread_count())
        return np.asarray(preconditioned)


def _energies(spatial: Array) -> Array:
    return np.asarray(np.vecdot(spatial, spatial).sum(axis=0, dtype=np.float64))


def _blur_power(operator: LineOperator) -> Array:
    """Return the blur's `(height, width)` power gain at each cosine."""
    size = 2 * operator.height, 2 * operator.width
    power = np.abs(fft.fft2(operator.blur.kernel, size)) ** 2
    mirrored = np.roll(power[:, ::-1], 1, axis=1)
    power = (power + mirrored)[: operator.height, : operator.width] / 2
    # Uneven visits alias low frequencies into those that the blur removes.
    aliased = power.mean() / max(operator.coverage * operator.frames, 1)
    return np.asarray(power + aliased, np.float32)
