import numba
import numpy as np
import pytest

from nora.core.compute.lanes import LANES, lane_array
from nora.estimators.cells.tracing import smoother

FRAMES, DRIFT, FAST_VARIANCE, SLOW_VARIANCE = 30, 0.01, 2.0, 50.0
RNG = np.random.default_rng(0)
PRECISION = np.float32(RNG.exponential(2, FRAMES) * (RNG.random(FRAMES) > 0.3))
RHS = np.float32(PRECISION * RNG.normal(1, 2, FRAMES))
INNOVATION_MEAN, INNOVATION_VARIANCE = RNG.random((2, FRAMES), np.float32)
LAGS = np.subtract.outer(np.arange(FRAMES), np.arange(FRAMES))


def decay_matrix(a):
    return np.tril(a ** np.maximum(LAGS, 0))


def posterior(mean, covariance):
    """The moments and the log evidence, from dense matrices."""
    inverse = np.linalg.inv(covariance)
    after = np.linalg.inv(inverse + np.diag(PRECISION))
    moved = after @ (inverse @ mean + RHS)
    fit = moved @ np.linalg.solve(after, moved) - mean @ inverse @ mean
    logs = np.linalg.slogdet(after)[1] - np.linalg.slogdet(covariance)[1]
    return moved, np.diag(after), (fit + logs) / 2


def dense(a, innovation_mean=INNOVATION_MEAN):
    innovations, steps = np.float64(INNOVATION_VARIANCE), np.full(FRAMES, DRIFT)
    innovations[0] += FAST_VARIANCE
    steps[0] += SLOW_VARIANCE
    fast, slow = decay_matrix(a), decay_matrix(1.0)
    return posterior(fast @ innovation_mean, fast * innovations @ fast.T + slow * steps @ slow.T)


@numba.njit
def smooth(series, terms, filtered, no_baseline):
    if no_baseline:
        smoother.smooth_without_baseline(series, terms)
    else:
        smoother.smooth(series, terms, filtered)


def smoothed(a, variance, *, no_baseline=False):
    """Smooth the trace in one lane, beside others of other AR coefficient."""
    series, terms = (
        lane_array(smoother.SERIES_ROWS, FRAMES),
        lane_array(smoother.TERMS, dtype=float),
    )
    given = smoother.PRECISION, smoother.RHS, smoother.INNOVATION_MEAN, smoother.INNOVATION_VARIANCE
    series[list(given)] = np.array([PRECISION, RHS, INNOVATION_MEAN, INNOVATION_VARIANCE])[
        ..., None
    ]
    terms[smoother.AR_COEFFICIENT] = np.where(np.arange(LANES) == 5, a, 0.3)
    terms[[smoother.DRIFT, smoother.FAST_VARIANCE, smoother.SLOW_VARIANCE]] = [
        [DRIFT],
        [variance],
        [SLOW_VARIANCE],
    ]
    smooth(series, terms, lane_array(FRAMES, smoother.FILTERED, dtype=float), no_baseline)
    return series[..., 5], terms[:, 5]


def test_the_smoother_gives_the_dense_posterior_and_its_slopes():
    a, step = 0.8, 1e-3
    series, terms = smoothed(a, FAST_VARIANCE)
    mean, variance, evidence = dense(a)
    np.testing.assert_allclose(series[smoother.MEAN], mean, atol=1e-5)
    np.testing.assert_allclose(series[smoother.VARIANCE], variance, atol=1e-5)
    up, down = (
        np.array([dense(a, INNOVATION_MEAN + by * innovation)[2] for innovation in np.eye(FRAMES)])
        for by in (1, -1)
    )
    assert terms[smoother.SCORES] == pytest.approx(np.sum((up - down) ** 2) / 4, abs=1e-5)
    assert terms[smoother.CURVATURES] == pytest.approx(np.sum(2 * evidence - up - down), abs=1e-5)
    slope = (dense(a + step)[2] - dense(a - step)[2]) / (2 * step)
    assert terms[smoother.SLOPE] == pytest.approx(slope, rel=1e-3)


def test_the_smoother_without_baseline_gives_the_dense_posterior():
    variance = 0.3 / (1 - 0.9**2)
    series, _ = smoothed(0.9, variance, no_baseline=True)
    expected = posterior(np.zeros(FRAMES), variance * 0.9 ** np.abs(LAGS))
    np.testing.assert_allclose(series[smoother.MEAN], expected[0], atol=1e-4)
    np.testing.assert_allclose(series[smoother.VARIANCE], expected[1], atol=1e-4)
