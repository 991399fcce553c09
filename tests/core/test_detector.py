import numpy as np
import pytest

from nora.core.compute.kernels import use_threads
from nora.core.detector import DetectedMovie, Detector
from nora.core.movie import ArrayMovie


def record(detector, photons, **options):
    return detector.record(photons, np.random.default_rng(0), **options).astype(float)


@pytest.mark.parametrize("photons", [0.0, 0.5, 40.0])
def test_mean_and_variance_are_those_of_compound_poisson_noise(photons):
    detector = Detector(
        gain=50, gain_spread=0.6, dark_photons=0.2, read_noise=9, offset=70, bleed=0
    )
    counts = record(detector, np.full((500, 600), photons))
    arriving = photons + 0.2
    assert counts.mean() == pytest.approx(50 * arriving + 70, rel=0.004)
    assert counts.var() == pytest.approx(50**2 * arriving * (1 + 0.6**2) + 9**2, rel=0.03)


def test_bleeding_adds_the_variance_and_correlation_of_its_closed_form():
    counts = (
        record(Detector(dark_photons=0, read_noise=0), np.full((600, 600), 40.0))[:, 2:-2] / 100
    )
    # The share is uniform on 0 to 0.4 with chance 0.3, and otherwise zero.
    share, square = 0.3 * 0.2, 0.3 * 0.4**2 / 3
    shot = 40 * (1 + 0.48**2)
    random_share = (square - share**2) * (shot + 40**2)
    variance = ((1 - share) ** 2 + share**2) * shot + 2 * random_share
    noise = counts - 40
    assert counts.mean() == pytest.approx(40, rel=0.002)
    assert noise.var() == pytest.approx(variance, rel=0.01)
    covariance = (noise[:, 1:] * noise[:, :-1]).mean()
    assert covariance == pytest.approx(share * (1 - share) * shot - random_share, abs=0.5)


@pytest.mark.parametrize(("bidirectional", "odd_lines_feed"), [(True, 1), (False, 3)])
def test_signal_bleeds_in_the_direction_of_the_scan(bidirectional, odd_lines_feed):
    photons = np.zeros((20_000, 5))
    photons[:, 2] = 100
    counts = record(Detector(dark_photons=0), photons, bidirectional=bidirectional) / 10_000
    for first, fed in ((0, 3), (1, odd_lines_feed)):
        expected = np.zeros(5)
        expected[[2, fed]] = 0.94, 0.06
        np.testing.assert_allclose(counts[first::2].mean(axis=0), expected, atol=0.004)


def test_a_frame_has_its_own_noise_however_it_is_read():
    movie = DetectedMovie(ArrayMovie(np.full((6, 8, 8), 20.0)), Detector(), (3,))
    with use_threads(3):
        whole = movie[:]
    np.testing.assert_array_equal(whole, [movie[frame] for frame in range(6)])
    assert (whole[0] != whole[1]).mean() > 0.9
