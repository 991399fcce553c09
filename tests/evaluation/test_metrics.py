import numpy as np
import pytest
from scipy import ndimage

from nora.evaluation.events import SpikeDetector, compare_transients
from nora.evaluation.metrics import correlate_rows, pair_correlations, psnr, ssim
from nora.evaluation.truth.alignment import find_offset, undo_offset


def test_correlations_are_pearsons_and_zero_for_a_constant():
    rows = np.random.default_rng(0).normal(size=(4, 50))
    np.testing.assert_allclose(pair_correlations(rows), np.corrcoef(rows)[np.triu_indices(4, 1)])
    np.testing.assert_allclose(correlate_rows(rows[:2], rows[2:]), np.diag(np.corrcoef(rows), 2))
    assert not correlate_rows(rows, np.full((4, 50), 0.1)).any()


def test_psnr():
    assert psnr(1.0, 100.0) == pytest.approx(40)
    assert psnr(0.0, 100.0) is None


def test_ssim_of_one_window_follows_its_definition():
    first, second = np.random.default_rng(0).random((2, 11, 11)) * [[[200]], [[90]]]
    second += first / 2
    taps = np.exp(-(np.arange(-5, 6) ** 2) / (2 * 1.5**2))
    weights = np.outer(taps, taps).ravel()
    a, b = (np.average(image.ravel(), weights=weights) for image in (first, second))
    cov = np.cov(first.ravel(), second.ravel(), aweights=weights, ddof=0)
    c1, c2 = 2.55**2, 7.65**2
    expected = (2 * a * b + c1) * (2 * cov[0, 1] + c2) / (a * a + b * b + c1) / (cov.trace() + c2)
    assert ssim(first, second, 255) == pytest.approx(expected)


@pytest.mark.parametrize("offset", [(0, 0), (-6, 4), (2.5, -0.3), (-0.7, 5.25)])
def test_an_offset_is_found_and_undone(tissue, offset):
    target = tissue.clean[0].astype(float)
    moved = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(target), offset)).real
    found = find_offset(moved, target)
    np.testing.assert_allclose(found, offset, atol=0.06)
    miss = (undo_offset(moved[None], found)[0] - target)[10:-10, 10:-10]
    assert miss.std() < 0.03 * target.std()


def test_undoing_half_a_pixel_does_not_pass_for_denoising():
    noise = np.random.default_rng(0).normal(size=(4, 64, 64))
    assert undo_offset(noise, np.array([0.5, 0])).std() > 0.9


def test_invented_and_missed_transients_are_counted_in_silent_cells_too(tissue):
    rng = np.random.default_rng(0)
    truth = np.vstack([tissue.traces, np.zeros(300)]) + rng.normal(0, 0.2, (10, 300))
    active = np.arange(10) < 9
    traces = 0.8 * truth
    traces[0] = 0
    traces[9, 100:105] = [15, 12, 9, 6, 3]

    found = compare_transients(traces, truth, active)

    assert (found.true, found.missed, found.shown) == (36, 4, 33)
    assert found.invented.tolist() == [[9, 100]]
    assert found.amplitude == pytest.approx(0.8, abs=0.01)


def test_bleaching_is_no_transient():
    rng = np.random.default_rng(0)
    truth = np.linspace(100, 95, 6000) + rng.normal(0, 0.1, (1, 6000))
    truth[0, 3000:3004] += [9, 6, 4, 2]
    assert compare_transients(truth, truth, np.array([True])).true == 1


def test_spike_detection_measures_delay_and_loss(tissue):
    detector = SpikeDetector(tissue.spikes, tissue.traces)
    perfect = detector.score(tissue.traces)
    assert (perfect.events, perfect.f1, perfect.timing_error) == (36, 1, 0)

    late = detector.score(np.pad(tissue.traces, [(0, 0), (1, 0)])[:, :-1])
    assert (late.recall, late.timing_error, late.timing_bias) == (1, 1, 1)

    lossy = detector.score(tissue.traces * (np.arange(9) >= 3)[:, None])
    assert (lossy.precision, lossy.recall) == (1, pytest.approx(2 / 3))
    assert detector.score(np.roll(tissue.traces, 1, axis=0)).f1 < 0.4
    assert detector.score(np.ones_like(tissue.traces)).f1 == 0
