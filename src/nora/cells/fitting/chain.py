"""One source's course through time, given a precision and a pull for each frame.

The course is `fast + slow`, with `fast[t] = a fast[t-1] + kick[t]` and `slow` a random walk. A kick
is nearly always zero, and otherwise a rise of any size. Expectation propagation stands in for that
mixture with one Gaussian a kick, which a Kalman smoother can take.
"""

from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.kernels import bare_kernel

RISES = np.array([0.0, 1.0, 3.0, 9.0, 27.0, 81.0], np.float32)
"""The mean of each kind of kick, in standard errors of a lone kick. The first kind is none."""
RISE_SPREAD = 0.5

# Rows of the work array. `smooth` fills them, and the other kernels read them.
MEAN, VARIANCE, SLOW, SCORE, CURVATURE = range(5)
_FAST_GAIN, _SLOW_GAIN, _WEIGHT, _SURPRISE, _FAST_VARIANCE, _CROSS, _CROSS_CURVATURE = range(5, 12)
WORK_ROWS = 12

_WIDEST = 4.0


@bare_kernel
def smooth(
    precision: Array,
    pull: Array,
    kick_mean: Array,
    kick_variance: Array,
    a: float,
    drift: float,
    fast_doubt: float,
    slow_doubt: float,
    work: Array,
) -> tuple[float, float]:
    """Run a Kalman filter and the Bryson-Frazier smoother, which inverts nothing.

    The doubts are the variances of the two parts at the start. `SCORE` and `CURVATURE` become
    the slope and the negative curvature of the log evidence with respect to each kick's mean.
    Returns the sums of the same for the baseline's steps, the slopes being squared.
    """
    fast, slow, ff, fs, ss = 0.0, 0.0, fast_doubt / (a * a), 0.0, slow_doubt
    for t in range(len(pull)):
        fast, ff, fs = a * fast + kick_mean[t], a * a * ff + kick_variance[t], a * fs
        ss += drift
        to_fast, to_slow = ff + fs, fs + ss
        shrink = 1 / (1 + precision[t] * (to_fast + to_slow))
        weight, surprise = precision[t] * shrink, (pull[t] - precision[t] * (fast + slow)) * shrink
        work[MEAN, t], work[SLOW, t] = fast + slow, slow
        work[_FAST_GAIN, t], work[_SLOW_GAIN, t] = to_fast, to_slow
        work[_WEIGHT, t], work[_SURPRISE, t] = weight, surprise
        work[_FAST_VARIANCE, t], work[_CROSS, t] = ff, fs
        fast, slow = fast + to_fast * surprise, slow + to_slow * surprise
        ff, fs = ff - to_fast * to_fast * weight, fs - to_fast * to_slow * weight
        ss -= to_slow * to_slow * weight
    fast = slow = ff = fs = ss = scores = curvatures = 0.0
    for t in range(len(pull) - 1, -1, -1):
        to_fast, to_slow, weight = work[_FAST_GAIN, t], work[_SLOW_GAIN, t], work[_WEIGHT, t]
        gain_fast, gain_slow = to_fast * weight, to_slow * weight
        fast, ff, fs = a * fast, a * a * ff, a * fs
        miss = work[_SURPRISE, t] - gain_fast * fast - gain_slow * slow
        fast, slow = fast + miss, slow + miss
        by_fast, by_slow = ff * gain_fast + fs * gain_slow, fs * gain_fast + ss * gain_slow
        both = weight + gain_fast * by_fast + gain_slow * by_slow
        ff, fs, ss = ff - 2 * by_fast + both, fs - by_fast - by_slow + both, ss - 2 * by_slow + both
        work[MEAN, t] += to_fast * fast + to_slow * slow
        work[SLOW, t] += work[_CROSS, t] * fast + (to_slow - work[_CROSS, t]) * slow
        explained = to_fast * (to_fast * ff + 2 * to_slow * fs) + to_slow * to_slow * ss
        work[VARIANCE, t] = max(to_fast + to_slow - explained, 0.0)
        work[SCORE, t], work[CURVATURE, t], work[_CROSS_CURVATURE, t] = fast, ff, fs
        scores, curvatures = scores + slow * slow, curvatures + ss
    return scores, curvatures


@bare_kernel
def smooth_plainly(
    precision: Array, pull: Array, a: float, kick_variance: float, mean: Array, variance: Array
) -> tuple[float, float]:
    """Smooth a Gaussian course with no baseline into `mean` and `variance`, for far less work.

    Returns the sums of the squared scores and of the curvatures, as `smooth` defines them.
    """
    level, doubt = 0.0, kick_variance / (1 - a * a)
    for t in range(len(pull)):
        mean[t], variance[t] = level, doubt
        doubt /= 1 + precision[t] * doubt
        level = a * (level + doubt * (pull[t] - precision[t] * level))
        doubt = a * a * doubt + kick_variance
    score = curvature = scores = curvatures = 0.0
    for t in range(len(pull) - 1, -1, -1):
        shrink = 1 / (1 + precision[t] * variance[t])
        score = (pull[t] - precision[t] * mean[t] + a * score) * shrink
        curvature = precision[t] * shrink + (a * shrink) ** 2 * curvature
        mean[t] += variance[t] * score
        variance[t] *= 1 - variance[t] * curvature
        scores, curvatures = scores + score * score, curvatures + curvature
    return scores, curvatures


@bare_kernel
def persistence_step(a: float, work: Array) -> tuple[float, float]:
    """Return the slope of the log evidence with respect to `a`, and the information about `a`."""
    slope = information = fast = slow = 0.0
    for t in range(1, work.shape[1]):
        before = work[MEAN, t - 1] - work[SLOW, t - 1]
        to_fast, weight = work[_FAST_GAIN, t - 1], work[_WEIGHT, t - 1]
        ff = work[_FAST_VARIANCE, t - 1] - to_fast * to_fast * weight
        fs = work[_CROSS, t - 1] - to_fast * work[_SLOW_GAIN, t - 1] * weight
        slope += (
            work[SCORE, t] * before - a * work[CURVATURE, t] * ff - work[_CROSS_CURVATURE, t] * fs
        )
        # A change of `a` acts like kicks of the size of the course, which are filtered as data.
        fast = a * fast + before
        miss = (fast + slow) * work[_WEIGHT, t]
        information += miss * (fast + slow)
        fast, slow = fast - work[_FAST_GAIN, t] * miss, slow - work[_SLOW_GAIN, t] * miss
    return slope, information


@bare_kernel
def match_kicks(
    work: Array,
    unit: float,
    quiet_variance: float,
    shares: Array,
    damping: float,
    kick_mean: Array,
    kick_variance: Array,
    scratch: Array,
    counts: Array,
) -> None:
    """Move each kick's Gaussian toward the one that gives the mixture's posterior moments.

    `counts` becomes the expected number of kicks of each kind.
    """
    zero, half, one, step = np.float32(0), np.float32(0.5), np.float32(1), np.float32(damping)
    scale = np.float32(unit)
    # What everything but its own prior says of a kick, as a precision and a pull, in `unit`s.
    precision, pull, top, total = scratch[0], scratch[1], scratch[2], scratch[3]
    first, second, chances = scratch[4], scratch[5], scratch[6:]
    for t in range(len(kick_mean)):
        gain = unit / max(1 - kick_variance[t] * work[CURVATURE, t], 1e-6)
        precision[t] = max(work[CURVATURE, t], 0.0) * unit * gain
        pull[t] = (work[CURVATURE, t] * kick_mean[t] + work[SCORE, t]) * gain
    for t in range(len(pull)):
        top[t], total[t], first[t], second[t] = -np.inf, zero, zero, zero
    for kind in range(len(RISES)):
        centre, chance = RISES[kind], chances[kind]
        variance = np.float32(quiet_variance + (RISE_SPREAD * centre) ** 2)
        for t in range(len(pull)):
            fit = variance * pull[t] ** 2 + centre * (pull[t] + pull[t] - centre * precision[t])
            fit /= one + variance * precision[t]
            # A rise that would have to be negative does no better than one of size zero.
            is_rise = kind == 0 or centre + variance * pull[t] > 0
            chance[t] = half * (fit if is_rise else -centre * centre / variance)
            top[t] = max(top[t], chance[t])
    for kind in range(len(RISES)):
        centre, chance, share = RISES[kind], chances[kind], np.float32(shares[kind])
        variance = np.float32(quiet_variance + (RISE_SPREAD * centre) ** 2)
        lowest = zero if kind else np.float32(-np.inf)
        for t in range(len(pull)):
            shrink = one / (one + variance * precision[t])
            chance[t] = _exp(chance[t] - top[t]) * np.sqrt(shrink) * share
        for t in range(len(pull)):
            shrink = one / (one + variance * precision[t])
            kick = max((centre + variance * pull[t]) * shrink, lowest)
            total[t] += chance[t]
            first[t] += chance[t] * kick
            second[t] += chance[t] * (kick * kick + variance * shrink)
    for kind in range(len(RISES)):
        count, chance = zero, chances[kind]
        for t in range(len(pull)):
            count += chance[t] / total[t]
        counts[kind] = count
    least = np.float32(quiet_variance)
    for t in range(len(pull)):
        kick = first[t] / total[t]
        spread = max(second[t] / total[t] - kick * kick, half * least)
        wanted = spread / max(one - spread * precision[t], np.float32(1 / _WIDEST))
        push = pull[t] - precision[t] * kick
        if push > 0:
            wanted = min(wanted, max(kick / push, least))
        centre = min(max(kick - wanted * push, zero), kick + np.sqrt(spread))
        kick_variance[t] += step * (scale * scale * wanted - kick_variance[t])
        kick_mean[t] += step * (scale * centre - kick_mean[t])


@bare_kernel
def _exp(exponent: Any) -> Any:
    """Return `exp` of a non-positive number, closely enough, in a form that vectorises."""
    small = max(exponent, np.float32(-40)) * np.float32(1 / 64)
    value = np.float32(1) + small * (np.float32(1) + small * np.float32(0.5))
    for _ in range(6):
        value *= value
    return value
