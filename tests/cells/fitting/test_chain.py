import numpy as np
import pytest

from nora.cells.fitting import chain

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


def test_the_smoother_gives_the_dense_posterior_and_its_slopes():
    work, a, step = np.empty((chain.WORK_ROWS, FRAMES)), 0.8, 1e-3
    chain.smooth(PRECISION, PULL, KICK_MEAN, KICK_VARIANCE, a, DRIFT, FAST_DOUBT, SLOW_DOUBT, work)
    mean, variance, evidence = dense(a)
    np.testing.assert_allclose(work[chain.MEAN], mean, atol=1e-5)
    np.testing.assert_allclose(work[chain.VARIANCE], variance, atol=1e-5)
    up, down = (dense(a, KICK_MEAN + by * (np.arange(FRAMES) == 7))[2] for by in (1, -1))
    assert work[chain.SCORE, 7] == pytest.approx((up - down) / 2, abs=1e-5)
    assert work[chain.CURVATURE, 7] == pytest.approx(2 * evidence - up - down, abs=1e-5)
    slope = (dense(a + step)[2] - dense(a - step)[2]) / (2 * step)
    assert chain.persistence_step(a, work)[0] == pytest.approx(slope, rel=1e-3)


def test_the_plain_smoother_gives_the_dense_posterior():
    mean, variance = np.empty((2, FRAMES), np.float32)
    chain.smooth_plainly(PRECISION, PULL, 0.9, 0.3, mean, variance)
    expected = posterior(np.zeros(FRAMES), 0.3 / (1 - 0.9**2) * 0.9 ** np.abs(LAGS))
    np.testing.assert_allclose(mean, expected[0], atol=1e-4)
    np.testing.assert_allclose(variance, expected[1], atol=1e-4)
