"""Non-negative deconvolution: the posterior mean of each frame's spikes.

A trace above its baseline is `x[t] = fall[t] - lag[t]`, where

    fall[t] = a fall[t-1] + u[t]        lag[t] = r lag[t-1] + k u[t]

so that an input `u` gives a difference of two exponentials, which is an AR(2) transient. With
`k = sqrt(r / a)`, it starts in the middle of its frame. Each frame measures `x[t]` with a precision
of its own, which may be 0. The input is nearly always zero, and otherwise positive and of any size.
Expectation propagation replaces that prior by one Gaussian *site* for each frame, as
`tracing.smoother` does, and expectation-maximisation fits how often each size occurs.
"""

import math
from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, inner_kernel, spans, thread_map
from nora.core.compute.lanes import (
    LANES,
    everywhere,
    if_positive,
    lane_array,
    lanes,
    larger,
    root,
    rough_exp,
    smaller,
    widened,
)

# The terms of the prior, in standard errors of one isolated transient. The first is no spike.
_MEANS = np.array([0.0, 1.0, 3.0, 9.0, 27.0], np.float32)
# A term's standard deviation is half its mean, so that neighbours overlap. The first needs a little
# variance, or a site could never widen again.
_VARIANCES = ((_MEANS / 2) ** 2 + 0.02**2).astype(np.float32)
_FIRST_WEIGHTS = np.array([1.0, 0.01, 0.01, 0.003, 0.001], np.float32)
_FIRST_VARIANCE = 0.1
_TERMS = len(_MEANS)
# On simulations of slow and fast indicators, the correlation with the spikes rises up to about this
# many rounds. Later ones gather each burst into too few frames.
_ROUNDS = 8
# All sites move at once. With full steps, adjacent frames would claim and drop one spike in turn.
_DAMPING = 0.5
# A site's variance is at most this many times the posterior's, which keeps it proper.
_WIDEST = 4.0
# The variance of the trace before the first frame, which may lie within a transient.
_START_VARIANCE = 1e4
# The largest transient in the prior's units, so that the widest term can explain it.
_LARGEST = 100.0

_ROWS = 9
_VALUE, _PRECISION, _SITE_MEAN, _SITE_VARIANCE, _CAVITY_PRECISION, _CAVITY_RHS = range(6)
# The input's posterior mean. A frame's factor of the evidence is `_FACTOR * exp(_EXPONENT)`.
_INPUT, _FACTOR, _EXPONENT = range(6, _ROWS)
_KEPT = 4
_FALL_GAIN, _LAG_GAIN, _WEIGHT, _ERROR = range(_KEPT)
_WEIGHTS, _COUNTS, _SHRINKS, _SIZES, _CHANCES = range(0, 5 * _TERMS, _TERMS)


@dataclass(frozen=True)
class Kinetics:
    """The time constants of one spike's transient, `exp(-t / decay) - exp(-t / rise)`."""

    decay_frames: float
    rise_frames: float = 0.0

    @property
    def coefficients(self) -> tuple[float, float, float]:
        """`a`, `r` and `k`."""
        a = math.exp(-1 / self.decay_frames)
        r = math.exp(-1 / self.rise_frames) if self.rise_frames else 0.0
        return a, r, math.sqrt(r / a)

    @property
    def transient(self) -> Array:
        """The response to a unit input, from its own frame until it has faded."""
        a, r, k = self.coefficients
        frames = np.arange(math.ceil(8 * self.decay_frames) + 1)
        return np.asarray(a**frames - k * r**frames)


def deconvolve(values: Array, precision: Array, kinetics: Kinetics) -> Array:
    """Return the `(cells, frames)` spikes, each as the peak height of the transient that it adds.

    Args:
        values: `(cells, frames)` measurements above the baseline, with activity positive.
        precision: The inverse of each one's variance. Where it is 0, the value may be NaN.
    """
    spikes = np.empty(values.shape, np.float32)
    peak = kinetics.transient.max()

    def solve(some: slice) -> None:
        work, unit = _solved(values[some], precision[some], kinetics)
        spikes[some] = np.maximum(work[_INPUT, :, : len(unit)].T, 0) * (peak * unit)

    thread_map(solve, spans(len(values), LANES))
    return spikes


def log_evidence(values: Array, precision: Array, kinetics: Kinetics) -> float:
    """Return the log probability of up to sixteen traces under these kinetics, less a constant."""
    work, _ = _solved(values, precision, kinetics)
    factors, exponents = work[_FACTOR:, :, : len(values)]
    logs = np.log(np.maximum(factors, np.float32(1e-37)))
    return float(logs.sum(dtype=np.float64) + exponents.sum(dtype=np.float64))


def transient_information(precision: Array, kinetics: Kinetics) -> Array:
    """Return `(cells, 1)`, the inverse variance with which one isolated input is measured."""
    transient = kinetics.transient
    mean = precision.mean(axis=1, keepdims=True, dtype=np.float64)
    return np.asarray(mean * (transient @ transient))


def _solved(values: Array, precision: Array, kinetics: Kinetics) -> tuple[Array, Array]:
    """Return the rows of work after the last round, and the `(cells, 1)` unit of the inputs."""
    cells, frames = values.shape
    values, transient = np.where(precision > 0, values, 0), kinetics.transient
    information = transient_information(precision, kinetics)
    unit = np.divide(1, np.sqrt(information), np.zeros((cells, 1)), where=information > 0)
    unit = np.maximum(unit, values.max(axis=1, keepdims=True) / (_LARGEST * transient.max()))
    work = lane_array(_ROWS, frames)
    work[:_CAVITY_PRECISION] = 0
    work[_VALUE, :, :cells] = (values / np.where(unit > 0, unit, 1)).T
    work[_PRECISION, :, :cells] = (precision * unit**2).T
    work[_SITE_VARIANCE] = _FIRST_VARIANCE
    mixture = lane_array(5 * _TERMS)
    mixture[:_TERMS] = _FIRST_WEIGHTS[:, None]
    _solve(work, np.empty((frames, _KEPT, LANES)), mixture, *kinetics.coefficients)
    return work, unit


@bare_kernel
def _solve(work: Array, filtered: Array, mixture: Array, a: float, r: float, k: float) -> None:
    for _ in range(_ROUNDS):
        _smooth(work, filtered, a, r, k)
        _match_moments(work, mixture)


@inner_kernel
def _smooth(work: Array, filtered: Array, a: float, r: float, k: float) -> None:
    """Run a Kalman filter and the Bryson-Frazier smoother, and set each input's mean and cavity.

    The cavity is what the data and all other sites say of an input, in information form.
    """
    data, kept = lanes(work), lanes(filtered)
    fall = lag = fl = ll = widened(0)
    ff = widened(_START_VARIANCE)
    for t in range(len(filtered)):
        mean, variance = widened(data[_SITE_MEAN, t]), widened(data[_SITE_VARIANCE, t])
        # The small term keeps a long rest from decaying to subnormal numbers, which are slow.
        fall, lag = a * fall + mean + 1e-30, r * lag + k * mean + 1e-30
        ff, fl, ll = a * a * ff + variance, a * r * fl + k * variance, r * r * ll + k * k * variance
        to_fall, to_lag, miss = ff - fl, fl - ll, data[_VALUE, t] - fall + lag
        shrink = 1 / (1 + data[_PRECISION, t] * (to_fall - to_lag))
        weight = data[_PRECISION, t] * shrink
        error = weight * miss
        kept[t, _FALL_GAIN], kept[t, _LAG_GAIN] = to_fall * weight, to_lag * weight
        kept[t, _WEIGHT], kept[t, _ERROR] = weight, error
        data[_FACTOR, t], data[_EXPONENT, t] = shrink, -0.5 * error * miss
        fall, lag = fall + to_fall * error, lag + to_lag * error
        ff, fl = ff - to_fall * to_fall * weight, fl - to_fall * to_lag * weight
        ll -= to_lag * to_lag * weight
    fall = lag = ff = fl = ll = widened(0)
    for t in range(len(filtered) - 1, -1, -1):
        gain_fall, gain_lag = kept[t, _FALL_GAIN], kept[t, _LAG_GAIN]
        fall, lag, ff, fl, ll = a * fall, r * lag, a * a * ff, a * r * fl, r * r * ll
        residual = kept[t, _ERROR] - gain_fall * fall - gain_lag * lag + 1e-30
        fall, lag = fall + residual, lag - residual
        by_fall, by_lag = ff * gain_fall + fl * gain_lag, fl * gain_fall + ll * gain_lag
        both = kept[t, _WEIGHT] + gain_fall * by_fall + gain_lag * by_lag + 1e-30
        ff, fl, ll = ff - 2 * by_fall + both, fl + by_fall - by_lag - both, ll + 2 * by_lag + both
        score, curvature = fall + k * lag, larger(ff + 2 * k * fl + k * k * ll, 0)
        gain = 1 / larger(1 - data[_SITE_VARIANCE, t] * curvature, 1e-6)
        data[_INPUT, t] = data[_SITE_MEAN, t] + data[_SITE_VARIANCE, t] * score
        data[_CAVITY_PRECISION, t] = curvature * gain
        data[_CAVITY_RHS, t] = (curvature * data[_SITE_MEAN, t] + score) * gain


@inner_kernel
def _match_moments(work: Array, mixtures: Array) -> None:
    """Move each site toward the one that gives the moments of the prior times the cavity.

    It also completes each frame's factor of the evidence, and refits the mixture's weights.
    """
    data, mixture = lanes(work), lanes(mixtures)
    for term in range(_TERMS):
        mixture[_COUNTS + term] = 1  # so that a cell that has been silent can still spike
    for t in range(work.shape[1]):
        precision, rhs = data[_CAVITY_PRECISION, t], data[_CAVITY_RHS, t]
        top = everywhere(-np.inf)
        for term in range(_TERMS):
            centre, variance = _MEANS[term], _VARIANCES[term]
            shrink = 1 / (1 + variance * precision)
            log_fit = (variance * rhs * rhs + centre * (rhs + rhs - centre * precision)) * shrink
            size = (centre + variance * rhs) * shrink
            if term:
                # A spike that would have to be negative does no better than one of size zero.
                log_fit = if_positive(size, log_fit, -centre * centre / variance)
                size = larger(size, 0)
            mixture[_SHRINKS + term], mixture[_SIZES + term] = shrink, size
            mixture[_CHANCES + term], top = log_fit, larger(log_fit, top)
        total = first = second = everywhere(0)
        for term in range(_TERMS):
            shrink, size = mixture[_SHRINKS + term], mixture[_SIZES + term]
            chance = rough_exp(0.5 * (mixture[_CHANCES + term] - top)) * root(shrink)
            mixture[_CHANCES + term] = chance = chance * mixture[_WEIGHTS + term]
            total += chance
            first += chance * size
            second += chance * (size * size + _VARIANCES[term] * shrink)
        per_total = 1 / total
        for term in range(_TERMS):
            mixture[_COUNTS + term] += mixture[_CHANCES + term] * per_total

        old_mean, old_variance = data[_SITE_MEAN, t], data[_SITE_VARIANCE, t]
        widening = 1 + old_variance * precision
        old_fit = old_variance * rhs * rhs + old_mean * (rhs + rhs - old_mean * precision)
        data[_FACTOR, t] = root(data[_FACTOR, t] * widening) * total
        data[_EXPONENT, t] += 0.5 * (top - old_fit / widening)

        size, least = first * per_total, _VARIANCES[0]
        matched = larger(second * per_total - size * size, 0.5 * least)
        wanted, slope = (
            matched / larger(1 - matched * precision, 1 / _WIDEST),
            rhs - precision * size,
        )
        # The cap keeps the site's mean from being negative.
        wanted = if_positive(slope, smaller(wanted, larger(size / slope, least)), wanted)
        mean = smaller(larger(size - wanted * slope, 1e-20), size + root(matched))
        data[_SITE_VARIANCE, t] = old_variance + _DAMPING * (wanted - old_variance)
        data[_SITE_MEAN, t] = old_mean + _DAMPING * (mean - old_mean)
    for term in range(_TERMS):
        mixture[_WEIGHTS + term] = mixture[_COUNTS + term] / (work.shape[1] + _TERMS)
