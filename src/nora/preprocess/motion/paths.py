"""From the score of every shift in every frame to the likeliest path, by a hidden Markov model.

A frame's few lines often fit several shifts, so the scores are carried through time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import inner_kernel, kernel

_STEP_SIZES = (0.15, 0.3, 0.45, 0.7, 1.0, 1.5, 2.5, 4.0)
_JUMP_CHANCE = 1e-3


@dataclass(frozen=True)
class Path:
    """The posterior over a square of whole-pixel shifts.

    Attributes:
        shifts, doubt: Each frame's mean shift, and the spread about it.
        match: Each frame's expected score.
        evidence: The log of how much likelier the path is than staying in one place.
        step: The likeliest size of a step.
    """

    shifts: Array
    doubt: Array
    match: Array
    evidence: float
    step: float


def follow(scores: Array, step: float | None = None) -> Path:
    """Find the path through `(frames, size, size)` log-likelihoods, centred on no shift."""
    size = scores.shape[1]
    relative = scores - scores.max(axis=(1, 2), keepdims=True)
    likelihood = np.exp(np.maximum(relative, -60)).astype(np.float64)
    posterior = np.empty_like(likelihood)

    @cache
    def evidence_of(index: int) -> float:
        return _filter(likelihood, transition(_STEP_SIZES[index], size), posterior)

    step = step or _STEP_SIZES[best_on_grid(evidence_of, len(_STEP_SIZES))]
    chances = transition(step, size)
    evidence = _filter(likelihood, chances, posterior)
    _smooth(likelihood, chances, posterior)
    grid = np.arange(size) - (size - 1) / 2
    marginals = np.stack([np.einsum(f"tij->t{axis}", posterior) for axis in "ij"], axis=1)
    shifts = marginals @ grid
    return Path(
        shifts,
        np.sqrt(np.maximum(marginals @ grid**2 - shifts**2, 0).sum(axis=1)),
        np.einsum("tij,tij->t", scores, posterior),
        evidence - float(relative.sum(axis=0, dtype=np.float64).max()),
        step,
    )


def best_on_grid(value: Callable[[int], float], size: int) -> int:
    """Return the index at which a smooth `value` peaks: try every third, then the best's sides."""
    best = max(range(1, size, 3), key=value)
    return max(range(max(best - 2, 0), min(best + 3, size)), key=value)


def transition(step: float, size: int) -> Array:
    """Chances of moving along one axis: mostly small steps, with heavy tails for jerks."""
    distance = np.subtract.outer(np.arange(size), np.arange(size))
    chances = (1 + (distance / step) ** 2 / 8) ** -4.5
    chances /= chances[size // 2].sum()
    return np.asarray((1 - _JUMP_CHANCE) * chances + _JUMP_CHANCE / size)


def _filter(likelihood: Array, chances: Array, belief: Array) -> float:
    """Run the forward pass into `belief`, and return the log evidence."""
    carried = np.full((2, *chances.shape), 1 / chances.size)
    return _carry(likelihood, chances, belief, carried, False)


def _smooth(likelihood: Array, chances: Array, belief: Array) -> None:
    """Run the backward pass, turning the forward pass's `belief` into the posterior."""
    _carry(likelihood, chances, belief, np.ones((2, *chances.shape)), True)


@kernel
def _carry(
    likelihood: Array, chances: Array, belief: Array, carried: Array, backward: bool
) -> float:
    message, scratch, evidence = carried[0], carried[1], 0.0
    for step in range(len(likelihood)):
        frame = len(likelihood) - 1 - step if backward else step
        if backward:
            _normalised_product(belief[frame], message, belief[frame])
        weighed = message if backward else belief[frame]
        evidence += np.log(_normalised_product(message, likelihood[frame], weighed))
        np.dot(chances, weighed, scratch)
        np.dot(scratch, chances, message)
    return evidence


@inner_kernel
def _normalised_product(first: Array, second: Array, out: Array) -> float:
    total = 0.0
    for down in range(len(out)):
        for right in range(len(out)):
            out[down, right] = first[down, right] * second[down, right]
            total += out[down, right]
    for down in range(len(out)):
        for right in range(len(out)):
            out[down, right] /= total
    return total
