"""Minimising the objective over the movie's spectrum `D`, at one λ. `problem` has the notation.

Each iteration soft-thresholds the singular values of `X + step × W`, as proximal gradient descent
does, but keeps only the right singular vectors and values, and solves for the spatial factors
afresh. That exact refit lets the step be as long as if every line had been scanned. Thresholding
also adds and drops components, so no rank has to be guessed. Anderson acceleration extrapolates
over the last few iterations.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from nora.core.arrays import Array
from nora.estimators.nuclear.problem import Point, Problem, Spectrum

# A little under the step that suits uniform sampling. It is halved if it fails to descend.
_FIRST_RELATIVE_STEP = 0.8
# Past iterates in the extrapolation. Each holds two frames-by-frames matrices, and a longer history
# is nearly collinear.
_ANDERSON_MEMORY = 8
# Anderson acceleration is not monotone, so one increase of the objective is tolerated.
_INCREASES_BEFORE_RESTART = 2
# Iterations without any improvement. This many allow several restarts with shorter steps.
_IDLE_BEFORE_STALL = 30
# A small weight converges slowly from a cold start, so it is reached by a path of weights that fall
# by this ratio. Each only starts the next, and is solved to a loose gap.
_PATH_RATIO = 0.2
_PATH_GAP = 0.05


class StopReason(StrEnum):
    """Why a minimisation ended."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"


@dataclass
class Descent:
    """Minimises a problem's objective at successive weights, within one budget of iterations.

    Attributes:
        iterations_left: Shared by all the calls.
        observe: Called with every iterate.
        stride: The step size, as a fraction of the one that suits uniform sampling.
    """

    problem: Problem
    iterations_left: int
    observe: Callable[[Point], None]
    stride: float = _FIRST_RELATIVE_STEP

    def approach(self, weight: float) -> Spectrum:
        """Return a warm start for `weight`, by solving roughly at a path of larger weights."""
        spectrum = self.problem.first_spectrum()
        stage = self.problem.typical_weight
        self.iterations_left -= 1  # kept back for `weight` itself
        while stage > 2 * weight and self.iterations_left > 0:
            spectrum = self.minimise(spectrum, stage, lambda at: at.gap <= _PATH_GAP)[0].spectrum
            stage *= _PATH_RATIO
        self.iterations_left += 1
        return spectrum

    def minimise(
        self, start: Spectrum, weight: float, is_done: Callable[[Point], bool]
    ) -> tuple[Point, StopReason]:
        """Iterate from `start` until `is_done`. Otherwise return the best point that was seen."""
        point = best = self._evaluate(start, weight)
        least_gap, idle, increases, restarts = point.gap, 0, 0, 0
        # A stride equal to the coverage is the classical step, which always descends.
        min_stride = min(self.problem.operator.coverage, _FIRST_RELATIVE_STEP) / 4
        steps = _AndersonSteps(self.problem, weight, self.stride)
        while not is_done(point):
            if self.iterations_left <= 0:
                return best, StopReason.ITERATION_LIMIT
            if idle >= _IDLE_BEFORE_STALL:
                return best, StopReason.STALLED
            if increases >= _INCREASES_BEFORE_RESTART:
                if restarts:  # even a plain step failed, so extrapolation was not to blame
                    self.stride = max(self.stride / 2, min_stride)
                point, steps = best, _AndersonSteps(self.problem, weight, self.stride)
                increases, restarts = 0, restarts + 1
            point = self._evaluate(steps.after(point), weight)
            if point.objective < best.objective or point.gap < least_gap:
                best, least_gap = point, min(least_gap, point.gap)
                idle = increases = restarts = 0
            else:
                idle += 1
                increases += point.objective > best.objective * (1 + self.problem.accuracy(point))
        return point, StopReason.CONVERGED

    def _evaluate(self, spectrum: Spectrum, weight: float) -> Point:
        self.iterations_left -= 1
        point = self.problem.evaluate(spectrum, weight)
        self.observe(point)
        return point


class _AndersonSteps:
    """Proximal steps, extrapolated on `ZᵀZ` for `Z = X / step + W`, whose threshold is 1."""

    def __init__(self, problem: Problem, weight: float, stride: float) -> None:
        operator = problem.operator
        self._step = stride * weight / (operator.coverage * operator.gain**2)
        self._mu = problem.mu
        self._iterates: deque[Array] = deque(maxlen=_ANDERSON_MEMORY)
        self._changes: deque[Array] = deque(maxlen=_ANDERSON_MEMORY)
        self._last: tuple[Array, Array, Array] | None = None

    def after(self, point: Point) -> Spectrum:
        """Return the next spectrum to evaluate."""
        basis, extra = point.spectrum.basis, point.variances / self._step
        square = _scale_both_sides(point.gram, basis, extra)
        if self._last is not None:
            change = self._change_to(square)
            self._iterates.append(square)
            self._changes.append(change)
            extrapolated = self._extrapolate()
            # While a component decays linearly, extrapolation points backward, so restart it.
            if extrapolated is square or self._change_to(extrapolated) @ change > 0:
                square = extrapolated
            else:
                self._iterates = deque([square], _ANDERSON_MEMORY)
                self._changes = deque([change], _ANDERSON_MEMORY)
        squares, vectors = np.linalg.eigh(square)
        singular, basis = np.sqrt(squares[squares > 1 + 1e-12]), vectors[:, squares > 1 + 1e-12]
        self._last = square, basis, singular
        return Spectrum(basis, (singular - 1) * self._step / (1 + self._step * self._mu))

    def _change_to(self, square: Array) -> Array:
        """Return the change from the last iterate, relative to each component's singular value.

        An absolute change would be dominated by the mean image.
        """
        assert self._last is not None
        last, basis, singular = self._last
        return _scale_both_sides(square - last, basis, 1 / singular - 1).ravel()

    def _extrapolate(self) -> Array:
        """Return the affine combination of recent iterates whose combined change is least."""
        products = np.array(
            [[first @ second for first in self._changes] for second in self._changes]
        )
        sizes = np.sqrt(np.diag(products))
        if len(sizes) == 1 or not sizes.all():
            return self._iterates[-1]
        scaled = products / np.outer(sizes, sizes) + 1e-8 * np.eye(len(sizes))
        coefficients = np.linalg.solve(scaled, 1 / sizes) / sizes
        coefficients /= coefficients.sum()
        return np.asarray(
            sum(
                coefficient * iterate
                for coefficient, iterate in zip(coefficients, self._iterates, strict=True)
            )
        )


def _scale_both_sides(matrix: Array, basis: Array, extra: Array) -> Array:
    """Return `E matrix E` for a symmetric matrix and `E = 1 + basis @ diag(extra) @ basis.T`."""
    product = matrix @ basis * extra
    half = (product + basis @ (extra[:, None] * (basis.T @ product)) / 2) @ basis.T
    return np.asarray(matrix + half + half.T)
