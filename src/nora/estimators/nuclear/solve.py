"""One whole solve: the form that was asked for, its continuation, and an account of how it went."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.progress import Progress
from nora.core.records.diagnostic import Diagnostic
from nora.diagnostics.rules import diagnose
from nora.estimators.nuclear.anchor import Anchor
from nora.estimators.nuclear.constrained import SecantSearch, attainable_epsilon
from nora.estimators.nuclear.descent import Descent, StopReason
from nora.estimators.nuclear.held_out import WeightChoice, choose_weight, hold_out
from nora.estimators.nuclear.problem import Point, Problem, Spectrum

_STAGE = "Minimising the nuclear norm"
_PERCENT = 100
_FAILURES = {
    StopReason.ITERATION_LIMIT: "iteration_limit",
    StopReason.STALLED: "stalled",
    StopReason.INFEASIBLE: "infeasible",
}


@dataclass(frozen=True)
class Goal:
    """The settings of `Nuclear` that the problem itself does not hold."""

    lam: float | None
    epsilon: float | None
    continuation: int
    max_iterations: int
    seed: int


@dataclass(frozen=True)
class Solution:
    """A movie as `(height, rank, width)` and `(frames, rank)` factors, and how it was found."""

    spatial: Array
    temporal: Array
    details: dict[str, Any]
    diagnostics: tuple[Diagnostic, ...]
    choice: WeightChoice | None = None


def solve(problem: Problem, goal: Goal, progress: Progress) -> Solution:
    """Solve the problem in the goal's form."""
    if len(problem.lines) == 0:
        return _black(problem, goal, diagnose("nuclear_no_lines"))
    epsilon = None if goal.epsilon is None else attainable_epsilon(goal.epsilon, problem.norm)
    if epsilon is not None and epsilon >= problem.norm and problem.anchor is None:
        return _black(problem, goal, diagnose("epsilon_too_large", norm=problem.norm))
    found: list[Diagnostic] = []
    log = _Log(problem.tol, epsilon, goal.continuation + 1, progress)
    descent = Descent(problem, goal.max_iterations, log.record)
    choice = _choose(problem, goal, progress) if goal.lam is None and epsilon is None else None
    if choice is not None:
        weight, spectrum, descent.stride = choice.best.weight, choice.best.spectrum, choice.stride
    else:
        weight = problem.typical_weight if goal.lam is None else goal.lam / 2
        if weight < problem.least_weight:
            weight = problem.least_weight
            found.append(diagnose("lam_too_small", lam=2 * weight))
        if goal.lam is None and epsilon is None:
            found.append(diagnose("lam_guessed"))
        spectrum = descent.approach(weight)
    for log.round in range(goal.continuation + 1):
        point, stop = _solve_once(descent, epsilon, spectrum, weight)
        spatial, spectrum, weight = problem.spatial_factors(point), point.spectrum, point.weight
        if stop is not StopReason.CONVERGED or log.round == goal.continuation:
            break
        anchor = Anchor(spatial, spectrum.basis, problem.operator)
        problem = Problem(problem.operator, problem.lines, problem.mu, anchor, problem.tol)
        descent = Descent(problem, goal.max_iterations, log.record, descent.stride)
    progress(_STAGE, _PERCENT, _PERCENT)
    details: dict[str, Any] = {
        "form": "penalised" if epsilon is None else "constrained",
        "stop": str(stop),
        "converged": stop is StopReason.CONVERGED,
        "iterations": len(log.history),
        **log.describe(point),
        "nuclear_norm": point.nuclear_norm,
        "history": log.history,
    }
    if choice is not None:
        details["lam_search"] = [
            {"lam": 2 * trial.weight, "error": trial.error, "rank": len(trial.spectrum.values)}
            for trial in choice.trials
        ]
    found += _diagnose_stop(stop, details, problem)
    return Solution(spatial, spectrum.basis, details, tuple(found), choice)


def _solve_once(
    descent: Descent, epsilon: float | None, start: Spectrum, weight: float
) -> tuple[Point, StopReason]:
    if epsilon is None:
        return descent.minimise(start, weight, lambda at: at.gap <= descent.problem.tol)
    return SecantSearch(descent, epsilon).solve(start, weight)


def _choose(problem: Problem, goal: Goal, progress: Progress) -> WeightChoice | None:
    held = hold_out(problem.operator, goal.seed)
    if not held.any():
        return None
    return choose_weight(problem, held, goal.max_iterations, progress)


class _Log:
    """Keeps the history, and shows progress as the share of the gap's digits that are won."""

    def __init__(self, tol: float, epsilon: float | None, rounds: int, progress: Progress) -> None:
        self._tol, self._epsilon, self._rounds, self._progress = tol, epsilon, rounds, progress
        self._shown = 0
        self.round = 0
        self.history: list[dict[str, Any]] = []

    def describe(self, point: Point) -> dict[str, Any]:
        epsilon, lam = self._epsilon, 2 * point.weight
        return {
            "round": self.round,
            "lam": lam,
            "rank": point.rank,
            "objective": lam * point.objective if epsilon is None else point.penalty,
            "gap": point.gap if epsilon is None else point.constrained_gap(epsilon),
            "residual": point.residual,
        }

    def record(self, point: Point) -> None:
        self.history.append(self.describe(point))
        won = math.log(min(max(self.history[-1]["gap"], self._tol), 1.0)) / math.log(self._tol)
        self._shown = max(self._shown, int((_PERCENT - 1) * (self.round + won) / self._rounds))
        self._progress(_STAGE, self._shown, _PERCENT)


def _diagnose_stop(stop: StopReason, details: dict[str, Any], problem: Problem) -> list[Diagnostic]:
    state = {name: details[name] for name in ("iterations", "gap", "residual")}
    found = [diagnose(_FAILURES[stop], **state, tol=problem.tol)] if stop in _FAILURES else []
    return [*found, diagnose("penalty_too_large")] if details["rank"] == 0 else found


def _black(problem: Problem, goal: Goal, reason: Diagnostic) -> Solution:
    frames, height, width = problem.operator.shape
    details: dict[str, Any] = {
        "form": "penalised" if goal.epsilon is None else "constrained",
        "stop": str(StopReason.CONVERGED),
        "converged": True,
        "iterations": 0,
        "round": 0,
        "lam": goal.lam,
        "rank": 0,
        "objective": 0.0,
        "gap": 0.0,
        "residual": problem.norm,
        "nuclear_norm": 0.0,
        "history": [],
    }
    return Solution(np.zeros((height, 0, width)), np.zeros((frames, 0)), details, (reason,))
