"""Choosing λ by how well it predicts lines that the fit did not see."""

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
_HELD_OUT_SHARE = 0.1
_FIRST_WEIGHT = 1.2
_FIRST_RATIO = 1.2
_LONGEST_RATIO = 5.0
_NARROW_ENOUGH = 1.7
_MAX_TRIALS = 16
# Errors within this share of the least count as equal, and the lower rank wins.
_NEGLIGIBLE = 1e-3
# A walk that is still improving this close to the least weight has found noiseless lines.
_NOISELESS = 100
_TRIAL_GAP = 0.01


@dataclass(frozen=True)
class Trial:
    """One weight, and the mean square error of its fit on each held-out line."""

    weight: float
    line_errors: Array
    spectrum: Spectrum

    @property
    def error(self) -> float:
        return float(self.line_errors.mean())

    def is_as_good_as(self, other: "Trial") -> bool:
        """Whether its error exceeds the other's by at most one standard error of the difference."""
        excess = self.line_errors - other.line_errors
        return bool(excess.mean() <= excess.std() / math.sqrt(len(excess)))


@dataclass(frozen=True)
class Choice:
    """The outcome of the search. Weights are scaled to suit the whole scan."""

    held: Array
    best: Trial
    trials: list[Trial]
    mean_image_error: float
    stride: float


def hold_out(operator: LineOperator, seed: int) -> Array:
    """Mark a tenth of the lines, sparing one in every row, and in every frame that has several."""
    order = np.random.default_rng(seed).permutation(len(operator.row))
    spared = np.zeros(len(order), bool)
    spared[np.unique(operator.row[order], return_index=True)[1]] = True
    if len(order) >= 2 * operator.frames:
        spared[np.unique(operator.frame[order], return_index=True)[1]] = True
    held = np.zeros(len(order), bool)
    held[order[~spared][: math.ceil(_HELD_OUT_SHARE * len(order))]] = True
    return held


def choose_weight(whole: Problem, held: Array, iterations: int, progress: Progress) -> Choice:
    """Walk from the noise's weight until the error rises on both sides, then narrow in."""
    training = Problem(
        whole.operator.subset(~held), whole.lines[~held], whole.mu, whole.anchor, _TRIAL_GAP
    )
    testing, unseen = whole.operator.subset(held), whole.lines[held]
    # The noise's singular values grow as the root of the number of lines.
    to_whole = math.sqrt(len(held) / len(training.lines))
    descent = Descent(training, iterations, lambda _: None)

    def errors_of(prediction: Array) -> Array:
        return np.asarray(np.square(prediction - unseen, dtype=np.float64).mean(axis=1))

    def attempt(weight: float, start: Spectrum) -> Trial:
        # A start from a nearby weight may have a small gap already, so it has to move first.
        steps = itertools.count()
        point, _ = descent.minimise(
            start, weight / to_whole, lambda at: next(steps) >= 2 and at.gap <= _TRIAL_GAP
        )
        return Trial(weight, errors_of(training.predict(point, testing)), point.spectrum)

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
            return Choice(held, simplest, trials, baseline, descent.stride)
        progress(_STAGE, len(trials), max(len(trials) + 1, 3))
        trials.append(attempt(weight, best.spectrum))
        trials.sort(key=lambda trial: -trial.weight)


def _next_weight(weights: list[float], best: int) -> float | None:
    """Return the weight to try after these falling ones, or None if the best is pinned down."""
    if len(weights) == 1:
        return weights[0] / _FIRST_RATIO
    # Steps lengthen once the walk has shown that the best weight is far from the first.
    growth = 1.0 if len(weights) == 2 else 1.7
    if best == len(weights) - 1:
        return weights[-1] / min(math.pow(weights[-2] / weights[-1], growth), _LONGEST_RATIO)
    if best == 0:
        return weights[0] * min(math.pow(weights[0] / weights[1], growth), _LONGEST_RATIO)
    above, middle, below = weights[best - 1 : best + 2]
    if above / below <= _NARROW_ENOUGH:
        return None
    return math.sqrt(middle * (above if above / middle > middle / below else below))
