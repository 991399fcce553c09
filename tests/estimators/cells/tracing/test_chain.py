import numba
import numpy as np
import pytest

from nora.core.compute.lanes import LANES, lane_array
from nora.estimators.cells.tracing import chain

FRAMES, DRIFT, FAST_DOUBT, SLOW_DOUBT = 30, 0.01, 2.0, 50.0
RNG = np.random.default_rng(0)
PRECISION = np.float32(RNG.exponential(2, FRAMES) * (RNG.random(FRAMES) > 0.3))
PULL = np.float32(PRECISION * RNG.normal(1, 2, FRAMES))
KICK_MEAN, KICK_VARIANCE = RNG.random((2, FRAMES), np.float32)
LAGS = np.subtract.outer(np.arange(FRAMES), np.arange(FRAMES))


def decay_matrix(a):
    return np.tril(a ** np.maximum(LAGS, 0))


def posterior(mean, covariance):
    """The moments and the log evidence, from dense matrices."""
    inverse = np.linalg.inv(covariance)
    after = np.linalg.inv(inverse + np.diag(PRECISION))
    moved = after @ (inverse @ mean + PULL)
    fit = moved @ np.linalg.solve(after, moved) - mean @ inverse @ mean
    logs = np.linalg.slogdet(after)[1] - np.linalg.slogdet(covariance)[1]
    return moved, np.diag(after), (fit + logs) / 2


def dense(a, kick_mean=KICK_MEAN):
    kicks, steps = np.float64(KICK_VARIANCE), np.full(FRAMES, DRIFT)
    kicks[0] += FAST_DOUBT
    steps[0] += SLOW_DOUBT
    fast, slow = decay_matrix(a), decay_matrix(1.0)
    return posterior(fast @ kick_mean, fast * kicks @ fast.T + slow * steps @ slow.T)


@numba.njit
def smooth(series, terms, filtered, plainly):
    if plainly:
        chain.smooth_plainly(series, terms)
    else:
        chain.smooth(series, terms, filtered)


def smoothed(a, doubt, *, plainly=False):
    """Smooth the course in one lane, beside others of other persistence."""
    series, terms = lane_array(chain.SERIES, FRAMES), lane_array(chain.TERMS, dtype=float)
    given = chain.PRECISION, chain.PULL, chain.KICK_MEAN, chain.KICK_VARIANCE
    series[list(given)] = np.array([PRECISION, PULL, KICK_MEAN, KICK_VARIANCE])[..., None]
    terms[chain.PERSISTENCE] = np.where(np.arange(LANES) == 5, a, 0.3)
    terms[[chain.DRIFT, chain.FAST_DOUBT, chain.SLOW_DOUBT]] = [[DRIFT], [doubt], [SLOW_DOUBT]]
    smooth(series, terms, lane_array(FRAMES, chain.FILTERED, dtype=float), plainly)
    return series[..., 5], terms[:, 5]


def test_the_smoother_gives_the_dense_posterior_and_its_slopes():
    a, step = 0.8, 1e-3
    series, terms = smoothed(a, FAST_DOUBT)
    mean, variance, evidence = dense(a)
    np.testing.assert_allclose(series[chain.MEAN], mean, atol=1e-5)
    np.testing.assert_allclose(series[chain.VARIANCE], variance, atol=1e-5)
    up, down = (
        np.array([dense(a, KICK_MEAN + by * kick)[2] for kick in np.eye(FRAMES)]) for by in (1, -1)
    )
    assert terms[chain.SCORES] == pytest.approx(np.sum((up - down) ** 2) / 4, abs=1e-5)
    assert terms[chain.CURVATURES] == pytest.approx(np.sum(2 * evidence - up - down), abs=1e-5)
    slope = (dense(a + step)[2] - dense(a - step)[2]) / (2 * step)
    assert terms[chain.SLOPE] == pytest.approx(slope, rel=1e-3)


def test_the_plain_smoother_gives_the_dense_posterior():
    doubt = 0.3 / (1 - 0.9**2)
    series, _ = smoothed(0.9, doubt, plainly=True)
    expected = posterior(np.zeros(FRAMES), doubt * 0.9 ** np.abs(LAGS))
    np.testing.assert_allclose(series[chain.MEAN], expected[0], atol=1e-4)
    np.testing.assert_allclose(series[chain.VARIANCE], expected[1], atol=1e-4)
