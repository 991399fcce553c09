"""The constrained form: the λ at which the residual is ε."""

import math

from nora.recovery.nuclear.descent import Descent, Stop
from nora.recovery.nuclear.problem import Point, Spectrum

# The lines are float32, so a residual below this share of their norm is rounding.
_LEAST_EPSILON = 1e-6
_LOOSEST_GAP = 0.05
_FIRST_SLOPE = 0.3
_LEAST_SLOPE = 0.01
_LONGEST_MOVE = math.log(5)


def attainable_epsilon(epsilon: float, norm: float) -> float:
    """Return `epsilon`, or the least residual that means anything for lines of this norm."""
    return max(epsilon, _LEAST_EPSILON * norm)


def solve_constrained(
    descent: Descent, epsilon: float, spectrum: Spectrum, weight: float
) -> tuple[Point, Stop]:
    """Steer the weight by secants of log residual against log weight, from the given start."""
    problem, tol = descent.problem, descent.problem.tol

    def is_solved(point: Point) -> bool:
        return point.residual <= epsilon and point.constrained_gap(epsilon) <= tol

    def miss(point: Point) -> float:
        """The log of the residual over its target, which lies just inside the constraint."""
        margin = tol * min(point.penalty / (epsilon * point.dual_norm), 1.0) / 4
        return math.log(point.residual / epsilon) + margin

    def is_settled(point: Point) -> bool:
        """Far from the target, a rough residual is enough to steer by."""
        own_gap = point.constrained_gap(point.residual)
        enough = min(max(abs(miss(point)) / 2, tol / 8), _LOOSEST_GAP)
        return is_solved(point) or (own_gap if point.rank else point.gap) <= enough

    slope, previous = _FIRST_SLOPE, None
    while True:
        point, stop = descent.minimise(spectrum, weight, is_settled)
        if is_solved(point):
            return point, Stop.CONVERGED
        if descent.iterations_left <= 0:
            return point, Stop.ITERATION_LIMIT
        if miss(point) > 0 and weight <= problem.least_weight:
            return point, Stop.INFEASIBLE
        if stop is Stop.STALLED and abs(miss(point)) < point.gap:
            return point, stop
        if previous is not None and previous[0] != weight:
            secant = math.log(point.residual / previous[1]) / math.log(weight / previous[0])
            slope = min(max(secant, slope / 3, _LEAST_SLOPE), 1.0)
        previous = weight, point.residual
        move = min(max(-miss(point) / slope, -_LONGEST_MOVE), _LONGEST_MOVE)
        spectrum, weight = point.spectrum, max(weight * math.exp(move), problem.least_weight)
