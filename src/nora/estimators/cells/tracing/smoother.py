"""The Kalman smoother and the expectation-propagation step, for sixteen traces at once.

A trace is `x[t] = fast[t] + slow[t]`, where

    fast[t] = a fast[t-1] + u[t]        slow[t] = slow[t-1] + N(0, drift)

and frame `t` adds `rhs[t] x[t] - precision[t] x[t]² / 2` to the log likelihood. A cell's innovation
`u[t]` has a mixture prior: nearly always zero, and otherwise a positive spike. Expectation
propagation (Minka, 2001) replaces that prior by one Gaussian *site* for each frame.

Each trace has a lane. `series` is float32 `(SERIES_ROWS, frames, LANES)`, and `terms`, the numbers
that hold for a whole trace, is float64 `(TERMS, LANES)`.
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

SPIKE_MEANS = np.array([0.0, 1.0, 3.0, 9.0, 27.0, 81.0], np.float32)
"""The means of the mixture's terms, in standard errors of one innovation. The first is no spike."""
# A term's standard deviation over its mean. At a half, terms three times apart overlap and leave no
# size unlikely, and each lies two standard deviations above zero.
SPIKE_CV = 0.5

SERIES_ROWS = 9
PRECISION, RHS, MEAN, VARIANCE, SLOW, INNOVATION_MEAN, INNOVATION_VARIANCE = range(7)
# The cavity: what the data and all other sites say of an innovation, in information form.
_CAVITY_PRECISION, _CAVITY_RHS = range(7, SERIES_ROWS)

TERMS = 12
# Given: `a`, the variance of the baseline's steps, and that of each part at the start.
AR_COEFFICIENT, DRIFT, FAST_VARIANCE, SLOW_VARIANCE = range(4)
# Summed over the frames. Scores and curvatures are the squared slopes and the negative curvatures
# of the log evidence with respect to each innovation's mean, or to each step of the baseline. The
# misfit is the sum of squared residuals of `rhs`, beside the sum that the noise model expects.
SCORES, CURVATURES, SLOW_SCORES, SLOW_CURVATURES, MISFIT, EXPECTED_MISFIT = range(4, 10)
# The highest `fast`, and the slope of the log evidence with respect to `a`.
TOP, SLOPE = range(10, 12)

FILTERED = 7
_LEVEL, _SLOW, _FAST_GAIN, _SLOW_GAIN, _WEIGHT, _ERROR, _CROSS = range(FILTERED)

MIXTURE = 3 + 6 * len(SPIKE_MEANS)
UNIT, QUIET_VARIANCE, DAMPING = range(3)
MIXTURE_WEIGHTS, COUNTS, _VARIANCES, _SHRINKS, _MEANS, _PROBABILITIES = range(
    3, MIXTURE, len(SPIKE_MEANS)
)

# A site's variance is at most this many times the posterior's. Exact matching could ask for an
# infinite or a negative one.
_WIDEST = 4.0


@inner_kernel
def smooth(series: Array, terms: Array, filtered: Array) -> None:
    """Run a Kalman filter and the Bryson-Frazier smoother, which inverts nothing.

    `filtered` is float64 `(frames, FILTERED, LANES)`, and is left for `ar_information`.
    """
    data, term, kept = lanes(series), lanes(terms), lanes(filtered)
    a, drift, zero = term[AR_COEFFICIENT], term[DRIFT], widened(0)
    fast, slow, ff, fs, ss = zero, zero, term[FAST_VARIANCE] / (a * a), zero, term[SLOW_VARIANCE]
    for t in range(len(filtered)):
        fast, ff, fs = (
            a * fast + data[INNOVATION_MEAN, t],
            a * a * ff + data[INNOVATION_VARIANCE, t],
            a * fs,
        )
        ss += drift
        kept[t, _LEVEL], kept[t, _SLOW], kept[t, _CROSS] = fast + slow, slow, fs
        kept[t, _FAST_GAIN], kept[t, _SLOW_GAIN] = ff + fs, fs + ss
        predicted, precision = (fast, slow, ff, fs, ss), widened(data[PRECISION, t])
        updated, weight, error = kalman_update(predicted, precision, data[RHS, t])
        kept[t, _WEIGHT], kept[t, _ERROR] = weight, error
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
        residual = kept[t, _ERROR] - gain_fast * fast - gain_slow * slow
        fast, slow = fast + residual, slow + residual
        by_fast, by_slow = ff * gain_fast + fs * gain_slow, fs * gain_fast + ss * gain_slow
        both = weight + gain_fast * by_fast + gain_slow * by_slow
        ff, fs, ss = ff - 2 * by_fast + both, fs - by_fast - by_slow + both, ss - 2 * by_slow + both
        mean = kept[t, _LEVEL] + to_fast * fast + to_slow * slow
        baseline = kept[t, _SLOW] + cross * fast + (to_slow - cross) * slow
        explained = to_fast * (to_fast * ff + 2 * to_slow * fs) + to_slow * to_slow * ss
        variance = larger(to_fast + to_slow - explained, 0)
        data[MEAN, t], data[SLOW, t], data[VARIANCE, t] = mean, baseline, variance
        gain = 1 / larger(1 - data[INNOVATION_VARIANCE, t] * ff, 1e-6)
        data[_CAVITY_PRECISION, t] = larger(ff, 0) * gain
        data[_CAVITY_RHS, t] = (ff * data[INNOVATION_MEAN, t] + fast) * gain
        precision = widened(data[PRECISION, t])
        residual = data[RHS, t] - precision * mean
        term[MISFIT] += residual * residual
        term[EXPECTED_MISFIT] += precision * (1 - precision * variance)
        term[SCORES] += fast * fast
        term[CURVATURES] += ff
        term[SLOW_SCORES] += slow * slow
        term[SLOW_CURVATURES] += ss
        term[SLOPE] += next_score * (mean - baseline)
        term[TOP] = larger(mean - baseline, term[TOP])


@inner_kernel
def smooth_without_baseline(series: Array, terms: Array) -> None:
    """Smooth a stationary Gaussian AR(1) trace with no baseline, which takes far less work.

    Its stationary variance is `FAST_VARIANCE`. Of the sums, it gives `SCORES` and `CURVATURES`.
    """
    data, term = lanes(series), lanes(terms)
    a, level, variance = term[AR_COEFFICIENT], widened(0), term[FAST_VARIANCE]
    innovation_variance = variance * (1 - a * a)
    for t in range(series.shape[1]):
        data[MEAN, t], data[VARIANCE, t] = level, variance
        variance /= 1 + data[PRECISION, t] * variance
        level = a * (level + variance * (data[RHS, t] - data[PRECISION, t] * level))
        variance = a * a * variance + innovation_variance
    score = curvature = scores = curvatures = widened(0)
    for t in range(series.shape[1] - 1, -1, -1):
        precision, level, variance = widened(data[PRECISION, t]), data[MEAN, t], data[VARIANCE, t]
        shrink = 1 / (1 + precision * variance)
        score = (data[RHS, t] - precision * level + a * score) * shrink
        curvature = precision * shrink + a * shrink * a * shrink * curvature
        data[MEAN, t], data[VARIANCE, t] = (
            level + variance * score,
            variance * (1 - variance * curvature),
        )
        scores, curvatures = scores + score * score, curvatures + curvature
    term[SCORES], term[CURVATURES] = scores, curvatures


@inner_kernel
def ar_information(series: Array, terms: Array, filtered: Array, out: Array) -> None:
    """Set `out`, `(1, LANES)`, to the average information about `a`. Call it after `smooth`."""
    data, kept, a = lanes(series), lanes(filtered), lanes(terms)[AR_COEFFICIENT]
    information = fast = slow = widened(0)
    for t in range(1, len(filtered)):
        # A change of `a` acts as innovations of the trace's size, which are filtered as data.
        fast = a * fast + (data[MEAN, t - 1] - data[SLOW, t - 1])
        residual = (fast + slow) * kept[t, _WEIGHT]
        information += residual * (fast + slow)
        fast, slow = fast - kept[t, _FAST_GAIN] * residual, slow - kept[t, _SLOW_GAIN] * residual
    lanes(out)[0] = information


@inner_kernel
def match_moments(series: Array, mixtures: Array) -> None:
    """Take one damped step of expectation propagation for each innovation's site.

    In units of `UNIT`, the prior is `Σ w[k] N(m[k], QUIET_VARIANCE + (SPIKE_CV m[k])²)`, with
    `m = SPIKE_MEANS`. The new site is the Gaussian that, times the cavity, has the mean and
    variance of the prior times the cavity. Its variance is capped, so that it stays proper and its
    mean is not negative.

    `mixtures` is float32 `(MIXTURE, LANES)`. Its `COUNTS` become each term's expected frames.
    """
    data, mixture = lanes(series), lanes(mixtures)
    unit, least, step = mixture[UNIT], mixture[QUIET_VARIANCE], mixture[DAMPING]
    for k in range(len(SPIKE_MEANS)):
        mixture[_VARIANCES + k] = least + (SPIKE_CV * SPIKE_MEANS[k]) ** 2
        mixture[COUNTS + k] = 0
    for t in range(series.shape[1]):
        precision, rhs = data[_CAVITY_PRECISION, t] * unit * unit, data[_CAVITY_RHS, t] * unit
        top = everywhere(-np.inf)
        for k in range(len(SPIKE_MEANS)):
            centre, variance = SPIKE_MEANS[k], mixture[_VARIANCES + k]
            shrink = 1 / (1 + variance * precision)
            log_fit = (variance * rhs * rhs + centre * (rhs + rhs - centre * precision)) * shrink
            innovation = (centre + variance * rhs) * shrink
            if k:
                # A spike that would have to be negative does no better than one of size zero.
                log_fit, innovation = (
                    if_positive(innovation, log_fit, -centre * centre / variance),
                    larger(innovation, 0),
                )
            mixture[_SHRINKS + k], mixture[_MEANS + k] = shrink, innovation
            mixture[_PROBABILITIES + k], top = log_fit, larger(log_fit, top)
        total = first = second = everywhere(0)
        for k in range(len(SPIKE_MEANS)):
            shrink, innovation = mixture[_SHRINKS + k], mixture[_MEANS + k]
            probability = rough_exp(0.5 * (mixture[_PROBABILITIES + k] - top)) * root(shrink)
            mixture[_PROBABILITIES + k] = probability = probability * mixture[MIXTURE_WEIGHTS + k]
            total += probability
            first += probability * innovation
            second += probability * (innovation * innovation + mixture[_VARIANCES + k] * shrink)
        per_total = 1 / total
        for k in range(len(SPIKE_MEANS)):
            mixture[COUNTS + k] += mixture[_PROBABILITIES + k] * per_total
        innovation = first * per_total
        matched = larger(second * per_total - innovation * innovation, 0.5 * least)
        site_variance, slope = (
            matched / larger(1 - matched * precision, 1 / _WIDEST),
            rhs - precision * innovation,
        )
        site_variance = if_positive(
            slope, smaller(site_variance, larger(innovation / slope, least)), site_variance
        )
        site_mean = smaller(
            larger(innovation - site_variance * slope, 0), innovation + root(matched)
        )
        data[INNOVATION_VARIANCE, t] += step * (
            unit * unit * site_variance - data[INNOVATION_VARIANCE, t]
        )
        data[INNOVATION_MEAN, t] += step * (unit * site_mean - data[INNOVATION_MEAN, t])
