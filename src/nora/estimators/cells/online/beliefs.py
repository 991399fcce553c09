"""What is believed of each footprint's course, and how one more frame changes it.

A course is `fast + slow`, as in `fitting.chain`. One frame seldom proves a rise, and a single
Gaussian would forget the hint before the next frames bear it out. So a source with rare rises has
two Gaussians: *calm*, and *risen* of late. Each frame branches a new rise of every size off their
blend, weighs all branches by the lines, and folds the rises into *risen* by their moments.
"""

from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.estimators.cells.components import TracePrior
from nora.estimators.cells.formulas import Moments, kalman_update, quiet_variance, shot_noise_weight
from nora.estimators.cells.tracing.chain import RISE_SPREAD, RISES

# Rises of one standard error never stand out before they fade, and would only dilute `risen`.
_KINDS = 2
_SIZES = RISES[_KINDS:]
_BRANCHES = 2 + len(_SIZES)
_MEAN, _GAIN, _PRIOR, _CHANCE = range(4)
# With no later frames to refute a rise, fewer must be expected than the smoother expects.
_LEAST_RATE = 0.3
_MISFIT = 0.1  # of a transient's height, since none fades at exactly the learned pace
_BASELINE_DOUBT = 0.2
_BASELINE_DECAYS = 30.0
_GRAZING = 0.15  # of a typical frame's precision; the edge of a footprint is too unsure for a rise
_SURE = 0.7
_RISEN_DECAYS = 0.5
_BURST_DECAYS = 0.2
_MOST_CHANCE = 0.1
BELIEF = np.dtype(
    [
        ("sparse", bool),
        ("persistence", float),  # what a frame leaves of `fast`
        ("kick_variance", float),  # of the Gaussian kicks, which are slight if rises are rare
        ("drift", float),
        ("excess", float),
        ("shot", float),
        ("calm", float, 5),
        ("mean", float),  # of the course; between `advance` and `observe`, the latest guess
        ("fast", float),
        ("variance", float),
        ("trust", float),  # what the frame's evidence counts for, or 0 before `branch`
        ("precision", float),
        # Only sources with rare rises use the rest.
        ("unit", float),
        ("grazing", float),  # the precision below which lines only touch its edge
        ("shares", float, len(_SIZES)),
        ("risen", float, 5),
        ("chance", float),  # of `risen`
        ("lively", float),  # 1 after a certain rise, and fading: rises come in bursts
        ("branches", float, (4, _BRANCHES)),
    ],
    align=True,
)


def start_beliefs(dynamics: Array, rests: Array, information: Array, pace: float) -> Array:
    """Return the beliefs before any frame.

    Args:
        rests: Where each course lies without activity, or NaN to go by its dynamics.
        information: The precision that a typical frame gives each course.
        pace: Frames now, for each frame of the recording that `dynamics` were learned from.
    """
    beliefs = np.zeros(len(dynamics), BELIEF)
    sparse = (dynamics["prior"] == TracePrior.SPARSE) & (dynamics["shares"][:, 0] > 0)
    unit = dynamics["unit"]
    decay = pace * dynamics["decay"]
    fading = -np.expm1(-2 / decay)
    for name in ("unit", "excess", "shot"):
        beliefs[name] = dynamics[name]
    beliefs["sparse"], beliefs["persistence"] = sparse, np.exp(-1 / decay)
    # A transient of a few frames cannot wait for evidence to gather.
    rate = np.clip(3 / decay, _LEAST_RATE, 1.0)[:, None] / pace
    shares = np.minimum(rate * dynamics["shares"][:, _KINDS:], _MOST_CHANCE)
    shares[:, -1] *= _LEAST_RATE
    beliefs["shares"], beliefs["grazing"] = (
        shares,
        _GRAZING * information * np.minimum(decay / 20, 1),
    )
    gaussian = dynamics["kick_variance"] / pace
    beliefs["kick_variance"] = np.where(sparse, quiet_variance(fading) * unit**2, gaussian)
    memory = _BASELINE_DECAYS * np.maximum(pace * dynamics["usual_decay"], 10.0)
    beliefs["drift"] = np.divide(
        1, information * memory**2, np.zeros(len(unit)), where=information > 0
    )
    # The mean image holds each source's mean activity, so its rest lies that far below zero.
    active = np.where(np.isnan(rests), sparse * unit * decay * (shares @ _SIZES), -rests)
    spread = np.where(sparse, active**2 + unit**2, gaussian / fading)
    fast = sparse * np.maximum(active, 0)
    calm = fast, -active, spread, 0 * spread, _BASELINE_DOUBT**2 * spread
    beliefs["calm"], beliefs["fast"] = np.column_stack(calm), fast
    return beliefs


@bare_kernel
def advance(own: Any, frames: int) -> None:
    """Let time pass, but for the rises, which `branch` adds."""
    a, kicks = own.persistence, own.kick_variance
    if frames > 1:
        kicks *= (1 - a ** (2.0 * frames)) / (1 - a * a)
        a **= float(frames)
    calm = _load(own.calm)
    if own.sparse:
        kicks += (1 - a * a) * (_MISFIT * own.fast) ** 2
        risen, stale = _load(own.risen), own.chance * min((1 - a) / _RISEN_DECAYS, 0.5)
        own.lively = max(own.lively * (1 - (1 - a) / _BURST_DECAYS) - 1e-9, 0.0)
        if own.chance > _SURE:
            stale, own.lively = own.chance, 1.0
        own.chance = max(own.chance - stale - 1e-100, 0.0)
        calm = _blend(calm, risen, stale / (1 - own.chance))
        _store(own.risen, _aged(risen, a, kicks, frames * own.drift))
    calm = _aged(calm, a, kicks, frames * own.drift)
    _store(own.calm, calm)
    _summarise(own, _blend(calm, _load(own.risen), own.chance) if own.sparse else calm)
    own.trust = 0


@bare_kernel
def branch(own: Any, precision: float, noise: float) -> None:
    """Get ready to `guess`, in a frame whose lines have this precision and relative noise."""
    is_grazed = own.sparse and precision < own.grazing
    own.trust = shot_noise_weight(own.excess * noise, own.shot, own.mean)
    own.precision = precision = precision * own.trust
    if not own.sparse:
        return
    calm, risen = _load(own.calm), _load(own.risen)
    burst = own.lively * min(1 - own.persistence, _MOST_CHANCE)
    for index in range(_BRANCHES):
        if index == 0:
            mean, variance, prior = calm[0] + calm[1], _variance(calm), 1 - own.chance
        elif index == 1:
            mean, variance, prior = risen[0] + risen[1], _variance(risen), own.chance
        else:
            size = own.unit * _SIZES[index - 2]
            mean, variance = own.mean + size, own.variance + (RISE_SPREAD * size) ** 2
            prior = 0.0 if is_grazed else own.shares[index - 2] + burst
        shrink = 1 / (1 + precision * variance)
        own.branches[_MEAN, index], own.branches[_GAIN, index] = mean, variance * shrink
        own.branches[_PRIOR, index] = prior * np.sqrt(shrink)


@bare_kernel
def guess(own: Any, pull: float) -> float:
    """Return the course's mean, given the pull that all other sources leave."""
    pull, precision, branches = pull * own.trust, own.precision, own.branches
    if not own.sparse:
        mean: float = own.calm[0] + own.calm[1]
        return mean + float(
            own.variance / (1 + precision * own.variance) * (pull - precision * mean)
        )
    top = -np.inf
    for index in range(_BRANCHES):
        mean, gain = branches[_MEAN, index], branches[_GAIN, index]
        miss = pull - precision * mean
        fit = 0.5 * (gain * miss * miss + mean * (pull + miss))
        is_fall = index > 1 and mean + gain * miss < branches[_MEAN, 0]
        branches[_CHANCE, index] = fit = -np.inf if is_fall or branches[_PRIOR, index] == 0 else fit
        top = max(top, fit)
    total = moment = 0.0
    for index in range(_BRANCHES):
        mean, fit = branches[_MEAN, index], branches[_CHANCE, index] - top
        chance = branches[_PRIOR, index] * (np.exp(fit) if fit < 0 else 1.0) if fit > -25 else 0.0
        branches[_CHANCE, index] = chance
        total += chance
        moment += chance * (mean + branches[_GAIN, index] * (pull - precision * mean))
    return moment / total


@bare_kernel
def observe(own: Any, pull: float) -> None:
    """Take in the pull of the last `guess`."""
    pull, precision, branches = pull * own.trust, own.precision, own.branches
    before = _load(own.calm)
    calm = kalman_update(before, precision, pull)[0]
    _store(own.calm, calm)
    if own.sparse:
        fast, slow, ff, fs, ss = _blend(before, _load(own.risen), own.chance)
        risen, total = kalman_update(_load(own.risen), precision, pull)[0], branches[_CHANCE, 1]
        for index in range(2, _BRANCHES):
            chance = branches[_CHANCE, index]
            if chance > 0:
                size = own.unit * _SIZES[index - 2]
                kicked = fast + size, slow, ff + (RISE_SPREAD * size) ** 2, fs, ss
                total += chance
                risen = _blend(risen, kalman_update(kicked, precision, pull)[0], chance / total)
        _store(own.risen, risen)
        own.chance = total / (total + branches[_CHANCE, 0])
        calm = _blend(calm, risen, own.chance)
    _summarise(own, calm)


@bare_kernel
def _summarise(own: Any, gaussian: Moments) -> None:
    own.fast, own.mean, own.variance = gaussian[0], gaussian[0] + gaussian[1], _variance(gaussian)


@bare_kernel
def _load(values: Array) -> Moments:
    return values[0], values[1], values[2], values[3], values[4]


@bare_kernel
def _store(values: Array, gaussian: Moments) -> None:
    values[0], values[1], values[2], values[3], values[4] = gaussian


@bare_kernel
def _blend(first: Moments, second: Moments, share: float) -> Moments:
    """Return the Gaussian with the moments of a mixture that has this `share` of `second`."""
    fast, slow, both = second[0] - first[0], second[1] - first[1], share * (1 - share)
    return (
        first[0] + share * fast,
        first[1] + share * slow,
        first[2] + share * (second[2] - first[2]) + both * fast * fast,
        first[3] + share * (second[3] - first[3]) + both * fast * slow,
        first[4] + share * (second[4] - first[4]) + both * slow * slow,
    )


@bare_kernel
def _aged(gaussian: Moments, a: float, kick_variance: float, drift: float) -> Moments:
    fast, slow, ff, fs, ss = gaussian
    # Left to fade for ever, these would become subnormal numbers, which are very slow.
    fast, fs = fast + 1e-100, fs + 1e-100
    return a * fast, slow, a * a * ff + kick_variance, a * fs, ss + drift


@bare_kernel
def _variance(gaussian: Moments) -> float:
    variance: float = gaussian[2] + 2 * gaussian[3] + gaussian[4]
    return variance
