"""The constrained form: the λ at which the residual is ε."""

import math

from nora.estimators.nuclear.descent import Descent, Stop
from nora.estimators.nuclear.problem import Point, Spectrum

# The lines are float32, so a residual below this share of their norm is rounding.
_LEAST_EPSILON = 1e-6
_LOOSEST_GAP = 0.05
_FIRST_DRIFT = 0.1
_FIRST_SLOPE = 0.3
_LEAST_SLOPE = 1e-3
_LONGEST_MOVE = math.log(5)


def attainable_epsilon(epsilon: float, norm: float) -> float:
    """Return `epsilon`, or the least residual that means anything for lines of this norm."""
    return max(epsilon, _LEAST_EPSILON * norm)


class Steering:
    """Moves the weight by secants of log residual against log weight, until the residual is ε."""

    def __init__(self, descent: Descent, epsilon: float) -> None:
        self._descent, self._epsilon, self._tol = descent, epsilon, descent.problem.tol
        self._drift = _FIRST_DRIFT
        self._last_residual: float | None = None

    def solve(self, spectrum: Spectrum, weight: float) -> tuple[Point, Stop]:
        """Return a point within the constraint whose gap is at most tol, from the given start."""
        least_weight = self._descent.problem.least_weight
        slope, last_weight, last_miss = _FIRST_SLOPE, weight, 0.0
        while True:
            self._last_residual = None
            point, stop = self._descent.minimise(spectrum, weight, self._is_settled)
            miss = self._miss(point)
            if self._is_solved(point):
                return point, Stop.CONVERGED
            if self._descent.iterations_left <= 0:
                return point, Stop.ITERATION_LIMIT
            if miss > 0 and weight <= least_weight:
                return point, Stop.INFEASIBLE
            if stop is Stop.STALLED and abs(miss) < point.gap:
                return point, stop
            if weight != last_weight:
                secant = (miss - last_miss) / math.log(weight / last_weight)
                slope = min(max(secant, slope / 3, _LEAST_SLOPE), 1.0)
                if miss * last_miss < 0 and abs(miss) > abs(last_miss) / 2:
                    self._drift /= 3  # an overshoot: the residuals were too rough to steer by
            move = min(max(-miss / slope, -_LONGEST_MOVE), _LONGEST_MOVE)
            last_weight, last_miss, spectrum = weight, miss, point.spectrum
            weight = max(weight * math.exp(move), least_weight)

    def _is_solved(self, point: Point) -> bool:
        return point.residual <= self._epsilon and point.constrained_gap(self._epsilon) <= self._tol

    def _miss(self, point: Point) -> float:
        """Return the log of the residual over its target, which lies just inside the constraint."""
        margin = self._tol * min(point.penalty / (self._epsilon * point.dual_norm), 1.0) / 3
        return math.log(point.residual / self._epsilon) + margin

    def _is_settled(self, point: Point) -> bool:
        """Whether the residual is known well enough to steer by, for its distance from ε."""
        last, self._last_residual = self._last_residual, point.residual
        miss = abs(self._miss(point))
        gap = point.constrained_gap(point.residual) if point.rank else point.gap
        if self._is_solved(point) or gap <= min(self._tol, self._drift * miss) ** 2:
            return True
        return (
            last is not None
            and abs(math.log(point.residual / last)) <= self._drift * miss
            and gap <= min(max(miss, self._tol / 4), _LOOSEST_GAP)
        )
