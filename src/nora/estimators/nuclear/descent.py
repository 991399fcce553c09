"""The search for the movie's spectrum at one λ.

Each iteration thresholds the singular values of `X + step × W`, as proximal gradient descent does,
but keeps only the spectrum and fits the images afresh. That exact refit lets the step be as long
as if every line had been scanned. It also adds and drops components, so no rank has to be guessed.
Anderson's extrapolation over the last few iterations does the rest.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from nora.core.arrays import Array
from nora.estimators.nuclear.problem import Point, Problem, Spectrum

_FIRST_STRIDE = 0.8
_MEMORY = 8
_SETBACKS_BEFORE_RESTART = 2
_IDLE_BEFORE_STALL = 30
_PATH_RATIO = 0.2
_PATH_GAP = 0.05


class Stop(StrEnum):
    """Why a search ended."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"


@dataclass
class Descent:
    """Minimises a problem's objective for one weight after another, within a budget.

    Attributes:
        iterations_left: Shared by all the calls.
        observe: Called with every iterate.
        stride: The step, as a share of the one that suits perfectly even sampling.
    """

    problem: Problem
    iterations_left: int
    observe: Callable[[Point], None]
    stride: float = _FIRST_STRIDE

    def approach(self, weight: float) -> Spectrum:
        """Return a start for `weight`. A small one is reached by way of larger ones."""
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
    ) -> tuple[Point, Stop]:
        """Iterate from `start` until `is_done`. Otherwise return the best point that was seen."""
        point = best = self._evaluate(start, weight)
        least_gap, idle, setbacks, restarts = point.gap, 0, 0, 0
        # A stride equal to the coverage is the classical step, which always descends.
        least_stride = min(self.problem.operator.coverage, _FIRST_STRIDE) / 4
        steps = _Steps(self.problem, weight, self.stride)
        while not is_done(point):
            if self.iterations_left <= 0:
                return best, Stop.ITERATION_LIMIT
            if idle >= _IDLE_BEFORE_STALL:
                return best, Stop.STALLED
            if setbacks >= _SETBACKS_BEFORE_RESTART:
                if restarts:  # even a plain step failed, so extrapolation was not to blame
                    self.stride = max(self.stride / 2, least_stride)
                point, steps = best, _Steps(self.problem, weight, self.stride)
                setbacks, restarts = 0, restarts + 1
            point = self._evaluate(steps.after(point), weight)
            if point.objective < best.objective or point.gap < least_gap:
                best, least_gap = point, min(least_gap, point.gap)
                idle = setbacks = restarts = 0
            else:
                idle += 1
                setbacks += point.objective > best.objective * (1 + self.problem.accuracy(point))
        return point, Stop.CONVERGED

    def _evaluate(self, spectrum: Spectrum, weight: float) -> Point:
        self.iterations_left -= 1
        point = self.problem.evaluate(spectrum, weight)
        self.observe(point)
        return point


class _Steps:
    """Proximal steps, extrapolated on `ZᵀZ` for `Z = X / step + W`, whose threshold is 1."""

    def __init__(self, problem: Problem, weight: float, stride: float) -> None:
        operator = problem.operator
        self._step = stride * weight / (operator.coverage * operator.gain**2)
        self._mu = problem.mu
        self._images: deque[Array] = deque(maxlen=_MEMORY)
        self._changes: deque[Array] = deque(maxlen=_MEMORY)
        self._last: tuple[Array, Array, Array] | None = None

    def after(self, point: Point) -> Spectrum:
        basis, lift = point.spectrum.basis, point.variances / self._step
        square = _scale_both_sides(point.gram, basis, lift)
        if self._last is not None:
            change = self._change_to(square)
            self._images.append(square)
            self._changes.append(change)
            extrapolated = self._extrapolate()
            # While a component fades at a steady rate, extrapolation points backwards.
            if extrapolated is square or self._change_to(extrapolated) @ change > 0:
                square = extrapolated
            else:
                self._images, self._changes = deque([square], _MEMORY), deque([change], _MEMORY)
        squares, vectors = np.linalg.eigh(square)
        singular, basis = np.sqrt(squares[squares > 1 + 1e-12]), vectors[:, squares > 1 + 1e-12]
        self._last = square, basis, singular
        return Spectrum(basis, (singular - 1) * self._step / (1 + self._step * self._mu))

    def _change_to(self, square: Array) -> Array:
        """Return the relative change, in which the mean image does not drown weak components."""
        assert self._last is not None
        last, basis, singular = self._last
        return _scale_both_sides(square - last, basis, 1 / singular - 1).ravel()

    def _extrapolate(self) -> Array:
        """Mix the last few steps in the proportions that best cancel their changes."""
        products = np.array(
            [[first @ second for first in self._changes] for second in self._changes]
        )
        sizes = np.sqrt(np.diag(products))
        if len(sizes) == 1 or not sizes.all():
            return self._images[-1]
        scaled = products / np.outer(sizes, sizes) + 1e-8 * np.eye(len(sizes))
        shares = np.linalg.solve(scaled, 1 / sizes) / sizes
        shares /= shares.sum()
        return np.asarray(
            sum(share * image for share, image in zip(shares, self._images, strict=True))
        )


def _scale_both_sides(matrix: Array, basis: Array, extra: Array) -> Array:
    """Return `E matrix E` for a symmetric matrix and `E = 1 + basis @ diag(extra) @ basis.T`."""
    product = matrix @ basis * extra
    half = (product + basis @ (extra[:, None] * (basis.T @ product)) / 2) @ basis.T
    return np.asarray(matrix + half + half.T)
