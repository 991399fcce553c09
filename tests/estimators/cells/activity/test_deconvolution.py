import numba
import numpy as np
import pytest
from scipy import ndimage, signal

from nora.estimators.cells.activity import deconvolution
from nora.estimators.cells.activity.deconvolution import Kinetics, deconvolve
from nora.estimators.cells.activity.kinetics import fit_kinetics


def recorded(kinetics, noise, cells=16, frames=3000, seed=0):
    """Spikes of height 1 that start in the middle of their frames. A fifth of frames are missed."""
    rng, lags = np.random.default_rng(seed), np.arange(300) + 0.5
    shape = np.exp(-lags / kinetics.decay_frames)
    shape -= np.exp(-lags / kinetics.rise_frames) if kinetics.rise_frames else 0
    spikes = (rng.random((cells, frames)) < 0.01).astype(float)
    values = signal.lfilter(shape / shape.max(), 1, spikes) + rng.normal(0, noise, spikes.shape)
    seen = rng.random(spikes.shape) > 0.2
    return spikes, np.where(seen, values, np.nan), seen / noise**2


def correlations_by_lag(found, spikes, lags=range(-4, 5)):
    ours, theirs = (ndimage.gaussian_filter1d(each, 1.5) for each in (found, spikes))
    return {k: np.corrcoef(np.roll(ours, -k, 1).ravel(), theirs.ravel())[0, 1] for k in lags}


def test_the_first_round_is_the_gaussian_posterior_of_explicit_matrices():
    kinetics, frames = Kinetics(9.0, 2.5), 60
    _, values, precision = recorded(kinetics, 0.3, 1, frames)
    work, unit = deconvolution._solved(values, precision, kinetics)
    work[deconvolution._SITE_MEAN] = mean = np.linspace(0, 1, frames, dtype="f4")[:, None]
    work[deconvolution._SITE_VARIANCE] = variance = 0.1 + mean[::-1]
    solve = numba.njit(_nrt=False)(_one_round)
    solve(work, np.empty((frames, 4, 16)), *kinetics.coefficients)

    a, r, k = kinetics.coefficients
    lags = np.subtract.outer(np.arange(frames), np.arange(frames))
    design = np.where(lags >= 0, a ** np.abs(lags) - k * r ** np.abs(lags), 0)
    design = np.column_stack([design, a ** (1.0 + np.arange(frames))])  # what came before
    weights, seen = precision[0] * unit[0] ** 2, np.nan_to_num(values[0]) / unit[0]
    prior = 1 / np.r_[variance[:, 0], 1e4]
    gram = design.T @ (weights[:, None] * design) + np.diag(prior)
    expected = np.linalg.solve(gram, design.T @ (weights * seen) + prior * np.r_[mean[:, 0], 0])
    np.testing.assert_allclose(work[deconvolution._INPUT, :, 0], expected[:-1], atol=1e-4)
    cavity = 1 / np.diag(np.linalg.inv(gram)) - prior
    np.testing.assert_allclose(work[deconvolution._CAVITY_PRECISION, :, 0], cavity[:-1], atol=1e-4)


_smooth = deconvolution._smooth


def _one_round(work, filtered, a, r, k):
    _smooth(work, filtered, a, r, k)


@pytest.mark.parametrize("true", [Kinetics(4.0), Kinetics(20.0, 4.0)])
def test_spikes_come_on_time_at_their_size_with_kinetics_that_were_fitted(true):
    spikes, values, precision = recorded(true, 0.15)
    fitted = fit_kinetics(values, precision, 1.3 * true.decay_frames)
    assert fitted.rise_frames == pytest.approx(true.rise_frames, rel=0.35, abs=0.1)
    assert fitted.decay_frames == pytest.approx(true.decay_frames, rel=0.2)
    found = deconvolve(values, precision, fitted)
    by_lag = correlations_by_lag(found, spikes)
    assert found.min() >= 0 and max(by_lag, key=by_lag.get) == 0 and by_lag[0] > 0.9
    assert found.sum() == pytest.approx(spikes.sum(), rel=0.15)


def test_without_its_rise_a_slow_indicator_would_be_late():
    spikes, values, precision = recorded(Kinetics(20.0, 4.0), 0.15)
    by_lag = correlations_by_lag(deconvolve(values, precision, Kinetics(26.0)), spikes)
    assert max(by_lag, key=by_lag.get) >= 1


def test_spikes_too_small_to_detect_still_add_up_over_trials():
    rng, kinetics = np.random.default_rng(0), Kinetics(8.0)
    spikes = np.tile(np.arange(6000) % 60 == 30, (16, 1))
    values = signal.lfilter([1], [1, -np.exp(-1 / 8)], spikes) + rng.normal(0, 1.5, spikes.shape)
    average = deconvolve(values, np.full(values.shape, 1.5**-2), kinetics).reshape(-1, 60).mean(0)
    assert average.argmax() == 30 and average[30] > 2 * np.median(average)


def test_a_cell_gets_the_same_alone_in_any_unit_and_one_never_seen_gets_nothing():
    kinetics = Kinetics(10.0, 1.0)
    _, values, precision = recorded(kinetics, 0.3, 20, 400)
    values[3], precision[3] = np.nan, 0
    together = deconvolve(values, precision, kinetics)
    assert not together[3].any() and np.isfinite(together).all()
    alone = deconvolve(1e4 * values[18:19], precision[18:19] / 1e8, kinetics)
    np.testing.assert_allclose(alone[0] / 1e4, together[18], atol=1e-3)


def test_a_trace_without_noise_keeps_its_spikes():
    kinetics = Kinetics(10.0)
    spikes = np.zeros((1, 300))
    spikes[0, [50, 53, 200]] = 1, 3, 2
    values = signal.lfilter([1], [1, -np.exp(-0.1)], spikes)
    found = deconvolve(values, np.full(values.shape, 1e10), kinetics)
    # Nothing tells a spike in the first frame from an earlier one.
    np.testing.assert_allclose(found[:, 1:], spikes[:, 1:], atol=0.01)
