"""The constrained form, solved by finding the λ at which the penalised form's residual is ε."""

import math

from nora.estimators.nuclear.descent import Descent, StopReason
from nora.estimators.nuclear.problem import Point, Spectrum

# The lines are float32, so a residual below this share of their norm is rounding.
_MIN_RELATIVE_EPSILON = 1e-6
# However far the residual is from ε, an iterate with a larger gap is too rough to give a secant.
_MAX_INNER_GAP = 0.05
# The residual counts as settled when one iteration changes it by this fraction of its distance from
# ε. The ratio is tightened after an overshoot.
_FIRST_SETTLING_RATIO = 0.1
# The slope of log residual against log weight lies between 0 and 1. This guess serves until there
# is a secant.
_FIRST_SLOPE = 0.3
# Where the residual hardly depends on the weight, these two bound the step, so that the last
# solution is still a good start.
_MIN_SLOPE = 1e-3
_MAX_LOG_STEP = math.log(5)


def attainable_epsilon(epsilon: float, norm: float) -> float:
    """Return `epsilon`, raised if necessary above the rounding error of lines of this norm."""
    return max(epsilon, _MIN_RELATIVE_EPSILON * norm)


class SecantSearch:
    """Finds the weight whose residual is ε, by the secant method on their logarithms."""

    def __init__(self, descent: Descent, epsilon: float) -> None:
        self._descent, self._epsilon, self._tol = descent, epsilon, descent.problem.tol
        self._settling_ratio = _FIRST_SETTLING_RATIO
        self._last_residual: float | None = None

    def solve(self, spectrum: Spectrum, weight: float) -> tuple[Point, StopReason]:
        """Return a point within the constraint whose gap is at most tol, from the given start."""
        least_weight = self._descent.problem.least_weight
        slope, last_weight, last_log_error = _FIRST_SLOPE, weight, 0.0
        while True:
            self._last_residual = None
            point, stop = self._descent.minimise(spectrum, weight, self._is_settled)
            log_error = self._log_error(point)
            if self._is_solved(point):
                return point, StopReason.CONVERGED
            if self._descent.iterations_left <= 0:
                return point, StopReason.ITERATION_LIMIT
            if log_error > 0 and weight <= least_weight:
                return point, StopReason.INFEASIBLE
            if stop is StopReason.STALLED and abs(log_error) < point.gap:
                return point, stop
            if weight != last_weight:
                secant = (log_error - last_log_error) / math.log(weight / last_weight)
                slope = min(max(secant, slope / 3, _MIN_SLOPE), 1.0)
                if log_error * last_log_error < 0 and abs(log_error) > abs(last_log_error) / 2:
                    self._settling_ratio /= 3  # an overshoot, so the residuals had not settled
            log_step = min(max(-log_error / slope, -_MAX_LOG_STEP), _MAX_LOG_STEP)
            last_weight, last_log_error, spectrum = weight, log_error, point.spectrum
            weight = max(weight * math.exp(log_step), least_weight)

    def _is_solved(self, point: Point) -> bool:
        return point.residual <= self._epsilon and point.constrained_gap(self._epsilon) <= self._tol

    def _log_error(self, point: Point) -> float:
        """Return the log of the residual over its target, which lies just inside the constraint."""
        margin = self._tol * min(point.penalty / (self._epsilon * point.dual_norm), 1.0) / 3
        return math.log(point.residual / self._epsilon) + margin

    def _is_settled(self, point: Point) -> bool:
        """Whether the residual is accurate enough for a secant step, given its distance from ε."""
        last, self._last_residual = self._last_residual, point.residual
        log_error = abs(self._log_error(point))
        gap = point.constrained_gap(point.residual) if point.rank else point.gap
        if self._is_solved(point) or gap <= min(self._tol, self._settling_ratio * log_error) ** 2:
            return True
        return (
            last is not None
            and abs(math.log(point.residual / last)) <= self._settling_ratio * log_error
            and gap <= min(max(log_error, self._tol / 4), _MAX_INNER_GAP)
        )
