"""The expectation-propagation step, against dense matrices and against quadrature."""

import numba
import numpy as np
import pytest
from scipy import stats

from nora.core.compute.lanes import LANES, lane_array
from nora.estimators.cells.tracing import smoother
from nora.estimators.cells.tracing.smoother import SPIKE_CV, SPIKE_MEANS

FRAMES, DRIFT, FAST_VARIANCE, SLOW_VARIANCE, QUIET = 40, 1e-3, 0.5, 2.0, 0.01
WEIGHTS = np.array([0.9, 0.04, 0.03, 0.015, 0.01, 0.005])
MEANS = np.float64(SPIKE_MEANS)
VARIANCES = QUIET + (SPIKE_CV * MEANS) ** 2
LAGS = np.subtract.outer(np.arange(FRAMES), np.arange(FRAMES))


@numba.njit
def smooth_and_match(series, terms, filtered, mixtures):
    smoother.smooth(series, terms, filtered)
    smoother.match_moments(series, mixtures)


class Trace:
    """Noisy frames of a trace with spikes of many sizes, some unseen, and arbitrary sites."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.a, self.unit = rng.uniform(0.5, 0.95), rng.uniform(0.3, 1.0)
        self.decay = np.tril(self.a ** np.maximum(LAGS, 0))
        spikes = (rng.random(FRAMES) < 0.15) * self.unit * 3 ** rng.uniform(0, 3.5, FRAMES)
        self.precision = np.float32(rng.exponential(3, FRAMES) * (rng.random(FRAMES) > 0.25))
        noise = np.sqrt(self.precision) * rng.normal(size=FRAMES)
        self.rhs = np.float32(self.precision * (self.decay @ spikes) + noise)
        self.site_mean = np.float32(spikes * rng.uniform(0.5, 1, FRAMES))
        self.site_variance = np.float32(rng.uniform(0.02, 0.3, FRAMES) + (0.3 * spikes) ** 2)

    def cavities(self):
        """Each innovation's precision and right-hand side without its own site, in its unit."""
        # The unknowns are the innovations, the start of `fast`, and the steps of the baseline.
        design = np.c_[self.decay, self.decay[:, 0], LAGS >= 0]
        steps = np.r_[SLOW_VARIANCE + DRIFT, np.full(FRAMES - 1, DRIFT)]
        variance = np.r_[self.site_variance, FAST_VARIANCE, steps]
        mean = np.r_[self.site_mean, np.zeros(FRAMES + 1)]
        covariance = np.linalg.inv(np.diag(1 / variance) + design.T * self.precision @ design)
        posterior = covariance @ (mean / variance + design.T @ self.rhs)
        precision = 1 / np.diag(covariance) - 1 / variance
        rhs = posterior / np.diag(covariance) - mean / variance
        return precision[:FRAMES] * self.unit**2, rhs[:FRAMES] * self.unit


def run(traces, damping):
    """The kernel's sites and counts, with one trace in each lane."""
    series, terms = (
        lane_array(smoother.SERIES_ROWS, FRAMES),
        lane_array(smoother.TERMS, dtype=float),
    )
    mixtures = lane_array(smoother.MIXTURE)
    sites = [smoother.INNOVATION_MEAN, smoother.INNOVATION_VARIANCE]
    for lane, trace in enumerate(traces):
        series[[smoother.PRECISION, smoother.RHS], :, lane] = trace.precision, trace.rhs
        series[sites, :, lane] = trace.site_mean, trace.site_variance
        terms[smoother.AR_COEFFICIENT, lane], mixtures[smoother.UNIT, lane] = trace.a, trace.unit
    terms[smoother.DRIFT], terms[smoother.FAST_VARIANCE] = DRIFT, FAST_VARIANCE
    terms[smoother.SLOW_VARIANCE] = SLOW_VARIANCE
    mixtures[smoother.QUIET_VARIANCE], mixtures[smoother.DAMPING] = QUIET, damping
    mixtures[smoother.MIXTURE_WEIGHTS :][: len(WEIGHTS)] = WEIGHTS[:, None]
    smooth_and_match(series, terms, lane_array(FRAMES, smoother.FILTERED, dtype=float), mixtures)
    return zip(
        *series[sites].transpose(0, 2, 1),
        mixtures[smoother.COUNTS :][: len(WEIGHTS)].T,
        strict=True,
    )


def matched_site(precision, rhs):
    """One frame's site as a mean and a variance, and the posterior weight of each term."""
    variances = 1 / (1 / VARIANCES + precision)
    means = variances * (MEANS / VARIANCES + rhs)
    means[1:] = np.maximum(means[1:], 0)
    # Laplace's formula about each term's mode, which is exact unless that mode was clipped.
    peaks = stats.norm.logpdf(means, MEANS, VARIANCES**0.5) + rhs * means - precision * means**2 / 2
    weights = WEIGHTS * np.exp(peaks - peaks.max()) * np.sqrt(variances)
    weights /= weights.sum()
    mean = weights @ means
    variance = max(weights @ (variances + (means - mean) ** 2), QUIET / 2)
    site_variance = 1 / max(1 / variance - precision, 1 / (4 * variance))
    # A site N(m, v) gives the posterior mean if (mean - m) / v is the cavity's slope there.
    slope = rhs - precision * mean
    if slope > 0:
        site_variance = min(site_variance, max(mean / slope, QUIET))
    site_mean = min(max(mean - site_variance * slope, 0), mean + variance**0.5)
    return site_mean, site_variance, weights


@pytest.fixture(scope="module")
def traces():
    return [Trace(seed) for seed in range(LANES)]


def test_a_damped_step_is_that_of_the_dense_reference(traces):
    for trace, (mean, variance, counts) in zip(traces, run(traces, 0.6), strict=True):
        sites = map(matched_site, *trace.cavities())
        means, variances, weights = map(np.array, zip(*sites, strict=True))
        expected = 0.4 * trace.site_mean + 0.6 * trace.unit * means
        # The kernel's exponential is rough, and a wide site's mean is a small difference of large
        # terms. So its error is judged against the site's width.
        assert (abs(mean - expected) < 0.02 * np.sqrt(variance)).all()
        expected = 0.4 * trace.site_variance + 0.6 * trace.unit**2 * variances
        np.testing.assert_allclose(variance, expected, rtol=5e-3)
        np.testing.assert_allclose(counts, weights.sum(axis=0), rtol=2e-3, atol=1e-3)


def test_a_site_that_is_not_capped_gives_the_mixtures_moments(traces):
    sizes = np.sinh(np.linspace(-5, 7, 6001))
    prior = WEIGHTS @ stats.norm.pdf(sizes, MEANS[:, None], VARIANCES[:, None] ** 0.5)
    checked = 0
    for trace, (means, variances, _) in zip(traces, run(traces, 1.0), strict=True):
        sites = means / trace.unit, variances / trace.unit**2
        for precision, rhs, site_mean, site_variance in zip(*trace.cavities(), *sites, strict=True):
            logs = rhs * sizes - precision * sizes**2 / 2
            density = prior * np.exp(logs - logs.max()) * np.gradient(sizes)
            mean = np.average(sizes, weights=density)
            variance = np.average((sizes - mean) ** 2, weights=density)
            is_capped = (
                variance * precision > 0.7 or not 1e-3 < site_mean < mean + 0.9 * variance**0.5
            )
            if rhs > 0 and not is_capped:
                total = precision + 1 / site_variance
                assert (rhs + site_mean / site_variance) / total == pytest.approx(mean, rel=5e-3)
                assert 1 / total == pytest.approx(variance, rel=5e-3)
                checked += 1
    assert checked > 20
