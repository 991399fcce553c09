"""The courses of sixteen sources through time, given a precision and a pull for each frame.

A course is `fast + slow`, with `fast[t] = a fast[t-1] + kick[t]` and `slow` a random walk. A kick
is nearly always zero, and otherwise a rise of any size. Expectation propagation stands in for that
mixture with one Gaussian a kick, which a Kalman smoother can take.

Each source has a lane. `series` is float32 `(SERIES, frames, LANES)`, and `terms`, the numbers that
hold for a whole course, is float64 `(TERMS, LANES)`.
"""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import inner_kernel
from nora.core.compute.lanes import (
    everywhere,
    if_positive,
    lanes,
    larger,
    root,
    rough_exp,
    smaller,
    widened,
)
from nora.estimators.cells.formulas import kalman_update

RISES = np.array([0.0, 1.0, 3.0, 9.0, 27.0, 81.0], np.float32)
"""The mean of each kind of kick, in standard errors of a lone kick. The first kind is none."""
RISE_SPREAD = 0.5

SERIES = 9
PRECISION, PULL, MEAN, VARIANCE, SLOW, KICK_MEAN, KICK_VARIANCE, _CAVITY, _CAVITY_PULL = range(9)

TERMS = 12
# Given: `a`, the variance of the baseline's steps, and that of each part at the start.
PERSISTENCE, DRIFT, FAST_DOUBT, SLOW_DOUBT = range(4)
# Summed over the frames. Scores and curvatures are the squared slopes and the negative curvatures
# of the log evidence with respect to each kick's mean, or to each step of the baseline.
SCORES, CURVATURES, SLOW_SCORES, SLOW_CURVATURES, MISFIT, SEEN = range(4, 10)
# The highest `fast`, and the slope of the log evidence with respect to `a`.
TOP, SLOPE = range(10, 12)

FILTERED = 7
_LEVEL, _SLOW, _FAST_GAIN, _SLOW_GAIN, _WEIGHT, _SURPRISE, _CROSS = range(FILTERED)

MIXTURE = 3 + 6 * len(RISES)
UNIT, QUIET_VARIANCE, DAMPING = range(3)
SHARES, COUNTS, _VARIANCES, _SHRINKS, _KICKS, _CHANCES = range(3, MIXTURE, len(RISES))

_WIDEST = 4.0


@inner_kernel
def smooth(series: Array, terms: Array, filtered: Array) -> None:
    """Run a Kalman filter and the Bryson-Frazier smoother, which inverts nothing.

    `filtered` is float64 `(frames, FILTERED, LANES)`, and is left for `persistence_information`.
    """
    own, term, kept = lanes(series), lanes(terms), lanes(filtered)
    a, drift, zero = term[PERSISTENCE], term[DRIFT], widened(0)
    fast, slow, ff, fs, ss = zero, zero, term[FAST_DOUBT] / (a * a), zero, term[SLOW_DOUBT]
    for t in range(len(filtered)):
        fast, ff, fs = a * fast + own[KICK_MEAN, t], a * a * ff + own[KICK_VARIANCE, t], a * fs
        ss += drift
        kept[t, _LEVEL], kept[t, _SLOW], kept[t, _CROSS] = fast + slow, slow, fs
        kept[t, _FAST_GAIN], kept[t, _SLOW_GAIN] = ff + fs, fs + ss
        predicted, precision = (fast, slow, ff, fs, ss), widened(own[PRECISION, t])
        updated, weight, surprise = kalman_update(predicted, precision, own[PULL, t])
        kept[t, _WEIGHT], kept[t, _SURPRISE] = weight, surprise
        fast, slow, ff, fs, ss = updated
    fast = slow = ff = fs = ss = zero
    for index in range(SCORES, TERMS):
        term[index] = 0
    for t in range(len(filtered) - 1, -1, -1):
        to_fast, to_slow, weight = kept[t, _FAST_GAIN], kept[t, _SLOW_GAIN], kept[t, _WEIGHT]
        gain_fast, gain_slow, cross = to_fast * weight, to_slow * weight, kept[t, _CROSS]
        next_score = fast
        term[SLOPE] -= a * ff * (to_fast - cross - to_fast * gain_fast)
        term[SLOPE] -= fs * (cross - to_fast * gain_slow)
        fast, ff, fs = a * fast, a * a * ff, a * fs
        miss = kept[t, _SURPRISE] - gain_fast * fast - gain_slow * slow
        fast, slow = fast + miss, slow + miss
        by_fast, by_slow = ff * gain_fast + fs * gain_slow, fs * gain_fast + ss * gain_slow
        both = weight + gain_fast * by_fast + gain_slow * by_slow
        ff, fs, ss = ff - 2 * by_fast + both, fs - by_fast - by_slow + both, ss - 2 * by_slow + both
        mean = kept[t, _LEVEL] + to_fast * fast + to_slow * slow
        baseline = kept[t, _SLOW] + cross * fast + (to_slow - cross) * slow
        explained = to_fast * (to_fast * ff + 2 * to_slow * fs) + to_slow * to_slow * ss
        variance = larger(to_fast + to_slow - explained, 0)
        own[MEAN, t], own[SLOW, t], own[VARIANCE, t] = mean, baseline, variance
        # What everything but its own prior says of the kick, as a precision and a pull.
        gain = 1 / larger(1 - own[KICK_VARIANCE, t] * ff, 1e-6)
        own[_CAVITY, t] = larger(ff, 0) * gain
        own[_CAVITY_PULL, t] = (ff * own[KICK_MEAN, t] + fast) * gain
        precision = widened(own[PRECISION, t])
        miss = own[PULL, t] - precision * mean
        term[MISFIT] += miss * miss
        term[SEEN] += precision * (1 - precision * variance)
        term[SCORES] += fast * fast
        term[CURVATURES] += ff
        term[SLOW_SCORES] += slow * slow
        term[SLOW_CURVATURES] += ss
        term[SLOPE] += next_score * (mean - baseline)
        term[TOP] = larger(mean - baseline, term[TOP])


@inner_kernel
def smooth_plainly(series: Array, terms: Array) -> None:
    """Smooth a Gaussian course with no baseline, for far less work.

    Its variance before any line is `FAST_DOUBT`. Of the sums, it gives `SCORES` and `CURVATURES`.
    """
    own, term = lanes(series), lanes(terms)
    a, level, doubt = term[PERSISTENCE], widened(0), term[FAST_DOUBT]
    kick_variance = doubt * (1 - a * a)
    for t in range(series.shape[1]):
        own[MEAN, t], own[VARIANCE, t] = level, doubt
        doubt /= 1 + own[PRECISION, t] * doubt
        level = a * (level + doubt * (own[PULL, t] - own[PRECISION, t] * level))
        doubt = a * a * doubt + kick_variance
    score = curvature = scores = curvatures = widened(0)
    for t in range(series.shape[1] - 1, -1, -1):
        precision, level, doubt = widened(own[PRECISION, t]), own[MEAN, t], own[VARIANCE, t]
        shrink = 1 / (1 + precision * doubt)
        score = (own[PULL, t] - precision * level + a * score) * shrink
        curvature = precision * shrink + a * shrink * a * shrink * curvature
        own[MEAN, t], own[VARIANCE, t] = level + doubt * score, doubt * (1 - doubt * curvature)
        scores, curvatures = scores + score * score, curvatures + curvature
    term[SCORES], term[CURVATURES] = scores, curvatures


@inner_kernel
def persistence_information(series: Array, terms: Array, filtered: Array, out: Array) -> None:
    """Set the `(1, LANES)` information about `a`, after `smooth`."""
    own, kept, a = lanes(series), lanes(filtered), lanes(terms)[PERSISTENCE]
    information = fast = slow = widened(0)
    for t in range(1, len(filtered)):
        # A change of `a` acts like kicks of the size of the course, which are filtered as data.
        fast = a * fast + (own[MEAN, t - 1] - own[SLOW, t - 1])
        miss = (fast + slow) * kept[t, _WEIGHT]
        information += miss * (fast + slow)
        fast, slow = fast - kept[t, _FAST_GAIN] * miss, slow - kept[t, _SLOW_GAIN] * miss
    lanes(out)[0] = information


@inner_kernel
def match_kicks(series: Array, mixtures: Array) -> None:
    """Move each kick's Gaussian toward the one that gives the mixture's posterior moments.

    `mixtures` is float32 `(MIXTURE, LANES)`. Its `COUNTS` become the expected kicks of each kind.
    """
    own, mixture = lanes(series), lanes(mixtures)
    unit, least, step = mixture[UNIT], mixture[QUIET_VARIANCE], mixture[DAMPING]
    for kind in range(len(RISES)):
        mixture[_VARIANCES + kind] = least + (RISE_SPREAD * RISES[kind]) ** 2
        mixture[COUNTS + kind] = 0
    for t in range(series.shape[1]):
        precision, pull = own[_CAVITY, t] * unit * unit, own[_CAVITY_PULL, t] * unit
        top = everywhere(-np.inf)
        for kind in range(len(RISES)):
            centre, variance = RISES[kind], mixture[_VARIANCES + kind]
            shrink = 1 / (1 + variance * precision)
            fit = (variance * pull * pull + centre * (pull + pull - centre * precision)) * shrink
            kick = (centre + variance * pull) * shrink
            if kind:
                # A rise that would have to be negative does no better than one of size zero.
                fit, kick = if_positive(kick, fit, -centre * centre / variance), larger(kick, 0)
            mixture[_SHRINKS + kind], mixture[_KICKS + kind] = shrink, kick
            mixture[_CHANCES + kind], top = fit, larger(fit, top)
        total = first = second = everywhere(0)
        for kind in range(len(RISES)):
            shrink, kick = mixture[_SHRINKS + kind], mixture[_KICKS + kind]
            chance = rough_exp(0.5 * (mixture[_CHANCES + kind] - top)) * root(shrink)
            mixture[_CHANCES + kind] = chance = chance * mixture[SHARES + kind]
            total += chance
            first += chance * kick
            second += chance * (kick * kick + mixture[_VARIANCES + kind] * shrink)
        per_total = 1 / total
        for kind in range(len(RISES)):
            mixture[COUNTS + kind] += mixture[_CHANCES + kind] * per_total
        kick = first * per_total
        spread = larger(second * per_total - kick * kick, 0.5 * least)
        wanted, push = spread / larger(1 - spread * precision, 1 / _WIDEST), pull - precision * kick
        wanted = if_positive(push, smaller(wanted, larger(kick / push, least)), wanted)
        centre_wanted = smaller(larger(kick - wanted * push, 0), kick + root(spread))
        own[KICK_VARIANCE, t] += step * (unit * unit * wanted - own[KICK_VARIANCE, t])
        own[KICK_MEAN, t] += step * (unit * centre_wanted - own[KICK_MEAN, t])
