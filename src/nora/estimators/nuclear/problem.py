"""The movie, objective and duality gap for one estimate of the movie's spectrum.

Here the objective is `‖y − A X‖² / (2 weight) + h(X)`, with `h(X) = ‖X‖* + (μ/2)‖X − X₀‖²` and
`weight = λ/2`. For an estimate `D` of `(XᵀX)^½`, put `P = D (1 + μD)⁻¹`. The best movie is
`X = W P`, where `W = Aᵀ(dual) + μX₀` and `(A P Aᵀ + weight) dual = y − μ A(X₀ P)`. Its residual is
`weight × dual`. Everything else follows from `WᵀW`, which is only frames by frames.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from nora.core.arrays import Array
from nora.estimators.nuclear.anchor import Anchor
from nora.estimators.nuclear.banded import BandedRidge
from nora.estimators.nuclear.iterative import IterativeRidge
from nora.estimators.nuclear.operator import LineOperator, inner

# A few times float32's rounding error. float32 is used while this, times the ridge regression's
# condition number, is under `tol`.
_FLOAT32_ERROR = 5e-7
# The iterative ridge solver's tolerance over `tol`, so that its error adds little to the gap.
_INNER_TOL = 0.05
# Below this share of the largest useful weight, float64 no longer resolves the weak components.
_MIN_RELATIVE_WEIGHT = 1e-8


@dataclass(frozen=True)
class Spectrum:
    """`D = basis @ diag(values) @ basis.T`, with positive values and an orthonormal basis."""

    basis: Array
    values: Array


@dataclass(frozen=True)
class Point:
    """An iterate: a movie, with its objective, its duality gap, and what the next step needs.

    Attributes:
        variances: `(rank,)`, the eigenvalues of `P` in the spectrum's basis.
        dual: `(lines, width)`, the residual over the weight.
        gram: `WᵀW`, frames by frames.
        spatial: `Aᵀ(dual) @ basis * variances`, if the solver computed it.
        penalty: `h(X)`.
        dual_scale: The factor on `dual` that gives the dual-feasible point of the lower bound.
        penalty_gap: The part of the duality gap that comes from `h`.
    """

    spectrum: Spectrum
    weight: float
    variances: Array
    dual: Array
    dual_norm: float
    gram: Array
    spatial: Array | None
    nuclear_norm: float
    penalty: float
    dual_scale: float
    penalty_gap: float

    @property
    def rank(self) -> int:
        return len(self.variances)

    @property
    def residual(self) -> float:
        return self.weight * self.dual_norm

    @property
    def objective(self) -> float:
        return self.residual * self.dual_norm / 2 + self.penalty

    @property
    def gap(self) -> float:
        """A bound on how far the objective lies above its optimum, as a share of the objective."""
        misfit = self.residual * self.dual_norm * (1 - self.dual_scale) ** 2 / 2
        return (misfit + self.penalty_gap) / self.objective

    def constrained_gap(self, epsilon: float) -> float:
        """The same bound for `h(X)` subject to `‖y − A X‖ ≤ epsilon`."""
        unused = self.dual_scale * self.dual_norm * abs(epsilon - self.residual)
        return (self.penalty_gap + unused) / max(self.penalty, 1e-12 * self.objective)


class Problem:
    """`(lines, width)` lines with their operator and smoothing term, to be solved to `tol`."""

    def __init__(
        self, operator: LineOperator, lines: Array, mu: float, anchor: Anchor | None, tol: float
    ) -> None:
        self.operator, self.lines, self.mu, self.anchor, self.tol = operator, lines, mu, anchor, tol
        self._banded_ridge: BandedRidge | None = None

    @cached_property
    def norm(self) -> float:
        """`‖y‖`."""
        return math.sqrt(np.einsum("ij,ij->", self.lines, self.lines, dtype=np.float64))

    @property
    def least_weight(self) -> float:
        """The smallest weight that the arithmetic can resolve."""
        gain = self.operator.gain
        return _MIN_RELATIVE_WEIGHT * gain * min(self.norm, gain / self.mu if self.mu else math.inf)

    @cached_property
    def typical_weight(self) -> float:
        """The RMS singular value of `Aᵀ(y − mean image)`: near it, noise begins to be fitted."""
        operator = self.operator
        means = operator.row_means(self.lines).astype(np.float64)
        varying = max(self.norm**2 - np.diff(operator.starts) @ np.vecdot(means, means), 0.0)
        noise_gain = float(np.square(operator.blur.kernel).sum())
        directions = min(operator.frames, operator.height * operator.width)
        noise = max(math.sqrt(varying * noise_gain / directions), 1e-4 * self.norm * operator.gain)
        # Above `noise_gain / mu`, the smoothing term alone shrinks the movie by more than half.
        return min(noise, noise_gain / self.mu) if self.mu else noise

    def first_spectrum(self) -> Spectrum:
        """Return the spectrum of a still movie as bright as the lines."""
        frames = self.operator.frames
        brightness = self.norm / math.sqrt(self.operator.coverage) / self.operator.gain
        return Spectrum(np.full((frames, 1), frames**-0.5), np.array([brightness]))

    def evaluate(self, spectrum: Spectrum, weight: float) -> Point:
        """Find the best movie for a spectrum, and bound its distance from the optimum."""
        basis, mu = spectrum.basis, self.mu
        variances = spectrum.values / (1 + mu * spectrum.values)
        prior = (basis * variances) @ basis.T
        dual, gram, spatial = self._solve_ridge(basis, variances, prior, weight)
        if self.anchor is None:
            distance = float(np.vdot(prior @ gram, prior)) if mu else 0.0
        else:
            # X − X₀ = G P − X₀ (1 − μP), a form that avoids cancellation when X is close to X₀.
            cross = self.anchor.cross(self.operator, dual)
            kept = np.eye(len(prior)) - mu * prior
            distance = float(
                np.vdot(prior @ gram, prior)
                - 2 * np.vdot(prior @ cross, kept)
                + np.vdot(kept @ self.anchor.gram, kept)
            )
            gram = gram + mu * (cross + cross.T) + mu**2 * self.anchor.gram
        projected_gram = basis.T @ gram @ basis
        nuclear_norm = _nuclear_norm(projected_gram, variances)
        dual_scale, penalty_gap = self._penalty_gap(
            gram, np.diag(projected_gram), variances, nuclear_norm
        )
        penalty = nuclear_norm + mu / 2 * max(distance, 0.0)
        dual_norm = math.sqrt(inner(dual, dual))
        return Point(
            spectrum, weight, variances, dual, dual_norm, gram, spatial,
            nuclear_norm, penalty, dual_scale, penalty_gap,
        )  # fmt: skip

    def accuracy(self, point: Point) -> float:
        """Return the relative change in the objective that numerical error could explain."""
        exact = point.spatial is None
        return float(np.finfo(point.dual.dtype).eps) if exact else self.tol * _INNER_TOL

    def spatial_factors(self, point: Point) -> Array:
        """Return the `(height, rank, width)` images that go with the point's basis in time."""
        temporal = point.spectrum.basis * point.variances
        spatial = point.spatial
        if spatial is None:
            spatial = self.operator.adjoint(point.dual, temporal)
        return spatial if self.anchor is None else spatial + self.anchor.times(self.mu * temporal)

    def predict(self, point: Point, others: LineOperator) -> Array:
        """Return the lines that `others` reads from the point's movie."""
        basis = point.spectrum.basis
        if point.spatial is not None:
            return others.forward(self.spatial_factors(point), basis.astype(point.spatial.dtype))
        prior = (basis * point.variances) @ basis.T
        lines = self._banded(point.dual.dtype.type).predict(point.dual, prior, others)
        return lines if self.anchor is None else lines + self.anchor.lines(others, self.mu * prior)

    def _solve_ridge(
        self, basis: Array, variances: Array, prior: Array, weight: float
    ) -> tuple[Array, Array, Array | None]:
        operator = self.operator
        strongest = min(variances.max(initial=0), prior.max() * np.diff(operator.starts).max())
        condition = 1 + operator.gain**2 * strongest / weight
        dtype = np.float32 if condition * _FLOAT32_ERROR < self.tol else np.float64
        lines = self.lines
        if self.anchor is not None:
            dtype = np.float64
            lines = lines - self.anchor.lines(operator, self.mu * prior)
        banded = self._banded(dtype)
        if banded.is_affordable:
            dual = banded.solve(lines, prior, weight)
            return dual, banded.gram(dual), None
        lines = lines.astype(dtype, copy=False)
        dual, spatial = self._iterative.solve(
            lines, basis, variances, weight, self.tol * _INNER_TOL
        )
        return dual, operator.gram(dual), spatial

    def _banded(self, dtype: type[np.floating[Any]]) -> BandedRidge:
        if self._banded_ridge is None or self._banded_ridge.dtype != dtype:
            self._banded_ridge = BandedRidge(self.operator, dtype)
        return self._banded_ridge

    @cached_property
    def _iterative(self) -> IterativeRidge:
        return IterativeRidge(self.operator)

    def _penalty_gap(
        self, gram: Array, energies: Array, variances: Array, nuclear_norm: float
    ) -> tuple[float, float]:
        """Return a factor `s`, and `h(X) + h*(sG) − s⟨G, X⟩` for `G = Aᵀ(dual)`.

        Shrinking `G` to a spectral norm of 1 makes `h*` vanish. With μ, it is finite anyway.
        """
        singular = np.sqrt(np.maximum(linalg.eigvalsh(gram, check_finite=False), 0))
        primal = nuclear_norm + self.mu / 2 * float(energies @ variances**2)
        inner_product = float(energies @ variances)
        bounds = []
        if self.anchor is None:
            dual_scale = 1 / max(float(singular[-1]), 1.0)
            bounds.append((abs(primal - dual_scale * inner_product), dual_scale))
        if self.mu:
            conjugate = float(np.square(np.maximum(singular - 1, 0)).sum()) / (2 * self.mu)
            bounds.append((abs(primal + conjugate - inner_product), 1.0))
        penalty_gap, dual_scale = min(bounds)
        return dual_scale, penalty_gap


def _nuclear_norm(projected_gram: Array, variances: Array) -> float:
    """Return `‖X‖*`, given `XᵀX = variances × projected_gram × variances`."""
    if len(variances) == 0:
        return 0.0
    if variances.max() < 1e5 * variances.min():
        squares = linalg.eigvalsh(
            variances[:, None] * projected_gram * variances, check_finite=False
        )
        return float(np.sqrt(np.maximum(squares, 0)).sum())
    # Squaring so wide a range would lose the small values.
    squares, vectors = np.linalg.eigh(projected_gram)
    return float(linalg.svdvals(variances[:, None] * vectors * np.sqrt(np.abs(squares))).sum())
