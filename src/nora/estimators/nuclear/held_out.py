"""Choosing λ by validation on held-out lines."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.progress import Progress
from nora.estimators.nuclear.descent import Descent
from nora.estimators.nuclear.operator import LineOperator
from nora.estimators.nuclear.problem import Problem, Spectrum

_STAGE = "Choosing lam"
# Enough lines to compare errors, and few enough that the rest have about the same best weight.
_HELD_OUT_FRACTION = 0.1
# The first two trials are 1.2 and 1 times `typical_weight`, near which noise begins to be fitted.
_FIRST_WEIGHT = 1.2
_FIRST_RATIO = 1.2
# The largest ratio of successive weights, so that each fit is still a good start for the next.
_MAX_RATIO = 5.0
# The search ends when the best weight is bracketed this closely. The error is flat near its
# minimum.
_FINAL_BRACKET_RATIO = 1.7
# Enough steps to go from the first weight down to the noiseless limit below.
_MAX_TRIALS = 16
# Errors within this fraction of the least count as equal, and the larger weight wins.
_NEGLIGIBLE = 1e-3
# If the error still falls within this factor of the least weight, the lines are noiseless.
_NOISELESS = 100
# Trials need only be ranked, so they are solved to a looser duality gap than the final fit.
_TRIAL_GAP = 0.01


@dataclass(frozen=True)
class WeightTrial:
    """One weight, and the mean square error of its fit on each held-out line."""

    weight: float
    line_errors: Array
    spectrum: Spectrum

    @property
    def error(self) -> float:
        return float(self.line_errors.mean())

    def is_as_good_as(self, other: "WeightTrial") -> bool:
        """Whether its error exceeds the other's by at most one standard error of the difference."""
        excess = self.line_errors - other.line_errors
        return bool(excess.mean() <= excess.std() / math.sqrt(len(excess)))


@dataclass(frozen=True)
class WeightChoice:
    """The outcome of the search for λ. Weights are scaled to suit the whole scan.

    Attributes:
        held: `(lines,)`, the mask of held-out lines.
        best: The trial of largest weight whose error is within one standard error of the least.
        mean_image_error: The mean square error of predicting held-out lines by their rows' means.
        stride: The step size at which the trials' `Descent` ended.
    """

    held: Array
    best: WeightTrial
    trials: list[WeightTrial]
    mean_image_error: float
    stride: float


def hold_out(operator: LineOperator, seed: int) -> Array:
    """Mark a tenth of the lines. Every row keeps a line, as does every frame that has several."""
    order = np.random.default_rng(seed).permutation(len(operator.row))
    protected = np.zeros(len(order), bool)
    protected[np.unique(operator.row[order], return_index=True)[1]] = True
    if len(order) >= 2 * operator.frames:
        protected[np.unique(operator.frame[order], return_index=True)[1]] = True
    held = np.zeros(len(order), bool)
    held[order[~protected][: math.ceil(_HELD_OUT_FRACTION * len(order))]] = True
    return held


def choose_weight(whole: Problem, held: Array, iterations: int, progress: Progress) -> WeightChoice:
    """Bracket the weight of least held-out error, and then bisect on a log scale."""
    training = Problem(
        whole.operator.subset(~held), whole.lines[~held], whole.mu, whole.anchor, _TRIAL_GAP
    )
    testing, held_lines = whole.operator.subset(held), whole.lines[held]
    # The noise's singular values grow as the root of the number of lines.
    to_whole = math.sqrt(len(held) / len(training.lines))
    descent = Descent(training, iterations, lambda _: None)

    def errors_of(prediction: Array) -> Array:
        return np.asarray(np.square(prediction - held_lines, dtype=np.float64).mean(axis=1))

    def attempt(weight: float, start: Spectrum) -> WeightTrial:
        # A warm start may meet the gap before it has adapted, so take at least two steps.
        steps = itertools.count()
        point, _ = descent.minimise(
            start, weight / to_whole, lambda at: next(steps) >= 2 and at.gap <= _TRIAL_GAP
        )
        return WeightTrial(weight, errors_of(training.predict(point, testing)), point.spectrum)

    baseline = float(errors_of(training.operator.row_means(training.lines)[testing.row]).mean())
    progress(_STAGE, 0, 3)
    trials = [attempt(_FIRST_WEIGHT * whole.typical_weight, training.first_spectrum())]
    while True:
        least = min(trial.error for trial in trials)
        best = next(trial for trial in trials if trial.error <= least * (1 + _NEGLIGIBLE))
        weight = _next_weight([trial.weight for trial in trials], trials.index(best))
        out_of_budget = len(trials) >= _MAX_TRIALS or descent.iterations_left <= 0
        if weight is None or weight < _NOISELESS * whole.least_weight or out_of_budget:
            progress(_STAGE, len(trials), len(trials))
            simplest = next(trial for trial in trials if trial.is_as_good_as(best))
            return WeightChoice(held, simplest, trials, baseline, descent.stride)
        progress(_STAGE, len(trials), max(len(trials) + 1, 3))
        trials.append(attempt(weight, best.spectrum))
        trials.sort(key=lambda trial: -trial.weight)


def _next_weight(weights: list[float], best: int) -> float | None:
    """Return the next weight to try, given those tried in falling order, or None to stop."""
    if len(weights) == 1:
        return weights[0] / _FIRST_RATIO
    # Steps grow once the best weight has proved to be far from the first.
    growth = 1.0 if len(weights) == 2 else 1.7
    if best == len(weights) - 1:
        return weights[-1] / min(math.pow(weights[-2] / weights[-1], growth), _MAX_RATIO)
    if best == 0:
        return weights[0] * min(math.pow(weights[0] / weights[1], growth), _MAX_RATIO)
    above, middle, below = weights[best - 1 : best + 2]
    if above / below <= _FINAL_BRACKET_RATIO:
        return None
    return math.sqrt(middle * (above if above / middle > middle / below else below))
