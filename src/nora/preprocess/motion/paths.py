"""The posterior over each frame's shift, by a hidden Markov model on a grid of shifts.

A frame's few lines often fit several shifts, so the forward-backward algorithm combines the frames'
log-likelihoods under a random-walk prior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import inner_kernel, kernel

# Candidate scales of the walk's step in pixels, from nearly still tissue to frames that are nearly
# independent. The one with the highest marginal likelihood is used.
_STEP_SIZES = (0.15, 0.3, 0.45, 0.7, 1.0, 1.5, 2.5, 4.0)
# The probability in each frame of a jump to anywhere, so that tracking recovers after a jerk.
_JUMP_PROBABILITY = 1e-3


@dataclass(frozen=True)
class ShiftPosterior:
    """The posterior over a square of whole-pixel shifts.

    Attributes:
        shifts: `(frames, 2)`, the posterior mean in pixels.
        std_px: `(frames,)`, the root of the posterior variance, summed over both axes.
        match: `(frames,)`, the expected log-likelihood.
        evidence: The log Bayes factor of motion against the best constant shift.
        step: The scale of the walk's step in pixels.
    """

    shifts: Array
    std_px: Array
    match: Array
    evidence: float
    step: float


def follow(scores: Array, step: float | None = None) -> ShiftPosterior:
    """Return the posterior for `(frames, size, size)` log-likelihoods, centred on zero shift.

    The `step` is fitted unless it is given.
    """
    size = scores.shape[1]
    relative = scores - scores.max(axis=(1, 2), keepdims=True)
    likelihood = np.exp(np.maximum(relative, -60)).astype(np.float64)
    posterior = np.empty_like(likelihood)

    @cache
    def evidence_of(index: int) -> float:
        return _filter(likelihood, transition(_STEP_SIZES[index], size), posterior)

    step = step or _STEP_SIZES[best_on_grid(evidence_of, len(_STEP_SIZES))]
    transitions = transition(step, size)
    evidence = _filter(likelihood, transitions, posterior)
    _smooth(likelihood, transitions, posterior)
    grid = np.arange(size) - (size - 1) / 2
    marginals = np.stack([np.einsum(f"tij->t{axis}", posterior) for axis in "ij"], axis=1)
    shifts = marginals @ grid
    return ShiftPosterior(
        shifts,
        np.sqrt(np.maximum(marginals @ grid**2 - shifts**2, 0).sum(axis=1)),
        np.einsum("tij,tij->t", scores, posterior),
        evidence - float(relative.sum(axis=0, dtype=np.float64).max()),
        step,
    )


def best_on_grid(value: Callable[[int], float], size: int) -> int:
    """Return the index at which a unimodal `value` peaks, by a coarse and then a fine search."""
    best = max(range(1, size, 3), key=value)
    return max(range(max(best - 2, 0), min(best + 3, size)), key=value)


def transition(step: float, size: int) -> Array:
    """Return one axis's `(size, size)` transition matrix: a Student's t step, or a rare jump.

    The t distribution has 8 degrees of freedom, and its heavy tails allow for jerks.
    """
    distance = np.subtract.outer(np.arange(size), np.arange(size))
    transitions = (1 + (distance / step) ** 2 / 8) ** -4.5
    transitions /= transitions[size // 2].sum()
    return np.asarray((1 - _JUMP_PROBABILITY) * transitions + _JUMP_PROBABILITY / size)


def _filter(likelihood: Array, transitions: Array, posterior: Array) -> float:
    """Write the filtered distributions into `posterior`, and return the log marginal likelihood."""
    messages = np.full((2, *transitions.shape), 1 / transitions.size)
    return _pass_messages(likelihood, transitions, posterior, messages, False)


def _smooth(likelihood: Array, transitions: Array, posterior: Array) -> None:
    """Run the backward pass, which turns the filtered distributions into smoothed ones."""
    _pass_messages(likelihood, transitions, posterior, np.ones((2, *transitions.shape)), True)


@kernel
def _pass_messages(
    likelihood: Array, transitions: Array, posterior: Array, messages: Array, backward: bool
) -> float:
    message, scratch, evidence = messages[0], messages[1], 0.0
    for step in range(len(likelihood)):
        frame = len(likelihood) - 1 - step if backward else step
        if backward:
            _normalised_product(posterior[frame], message, posterior[frame])
        weighted = message if backward else posterior[frame]
        evidence += np.log(_normalised_product(message, likelihood[frame], weighted))
        np.dot(transitions, weighted, scratch)
        np.dot(scratch, transitions, message)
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
