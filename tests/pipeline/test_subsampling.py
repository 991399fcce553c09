import numpy as np
import pytest
from scipy import ndimage, signal

import nora
from nora.core.movie import ArrayMovie

SIGMA = 3.2 / np.sqrt(8 * np.log(2))


def scanned(movie, rows):
    return np.take_along_axis(movie, rows[:, :, None], axis=1)


def test_without_blur_the_lines_are_the_movies_own():
    movie = np.random.default_rng(0).integers(30000, 40000, (20, 30, 8), np.uint16)
    scan = nora.subsample(ArrayMovie(movie, frame_rate_hz=7.5), 4.5, "random", seed=3)
    assert (scan.height, scan.lines_per_frame, scan.frame_rate_hz) == (30, 7, 7.5)
    assert scan.lines.dtype == np.uint16
    np.testing.assert_array_equal(scan.lines[:], scanned(movie, scan.rows))


@pytest.mark.parametrize("blur", [3.2, np.array([[1, 2, 0], [3, 9, 1], [0, 1, 3]]) / 20])
def test_a_noiseless_movie_is_blurred_as_scipy_blurs_it(blur):
    image = np.random.default_rng(0).uniform(10, 100, (24, 20))
    movie = np.broadcast_to(image, (12, 24, 20))
    if np.ndim(blur):
        blurred = ndimage.convolve(movie, blur[None], mode="reflect")
    else:
        blurred = ndimage.gaussian_filter1d(movie, SIGMA, axis=1)
    scan = nora.subsample(movie, 3, blur=blur)
    np.testing.assert_allclose(scan.lines[:], scanned(blurred, scan.rows), rtol=1e-4)


@pytest.mark.parametrize("blur", [3.2, np.outer([1, 2, 1], [1, 2, 1]) / 16])
def test_blurred_lines_are_as_noisy_as_recorded_ones_at_each_brightness(blur):
    photons = np.where(np.arange(96) < 48, 4.0, 40.0)
    movie = 100 + 25.0 * np.random.default_rng(0).poisson(photons, (200, 32, 96))
    lines = nora.subsample(movie, 4, blur=blur).lines[:]
    for columns, count in ((slice(4, 40), 4), (slice(56, 92), 40)):
        assert lines[..., columns].mean() == pytest.approx(100 + 25 * count, rel=0.01)
        assert lines[..., columns].var() == pytest.approx(25**2 * count, rel=0.1)


def test_the_added_noise_correlates_along_a_line_as_the_recorded_noise_does():
    white = np.random.default_rng(0).standard_normal((150, 32, 128))
    movie = 500 + 20 * signal.lfilter([0.8], [1, -0.6], white)
    noise = nora.subsample(movie, 4, blur=3.2).lines[:][..., 8:] - 500
    assert noise.std() == pytest.approx(20, rel=0.05)
    assert (noise[..., 1:] * noise[..., :-1]).mean() / noise.var() == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize("dropped", [0.0, np.nan])
def test_dropped_rows_stay_missing_and_do_not_darken_their_neighbours(dropped):
    movie = np.full((40, 20, 12), 80.0)
    lost = np.random.default_rng(0).random((40, 20)) < 0.2
    lost[5] = True
    movie[lost] = dropped
    scan = nora.subsample(movie, 2, blur=3.2)
    lines, present = scan.load()
    np.testing.assert_array_equal(present, ~np.take_along_axis(lost, scan.rows, axis=1))
    np.testing.assert_allclose(lines[present], 80, rtol=1e-5)


def test_lines_depend_on_the_seed_and_not_on_how_they_are_read():
    movie = np.random.default_rng(0).poisson(9, (30, 16, 32))
    scan = nora.subsample(movie, 1, blur=2, seed=1)
    np.testing.assert_array_equal(scan.lines[11:17], scan.lines[:][11:17])
    np.testing.assert_array_equal(scan.lines[:], nora.subsample(movie, 1, blur=2, seed=1).lines[:])
    assert not np.allclose(scan.lines[:], nora.subsample(movie, 1, blur=2, seed=2).lines[:])


def test_only_the_frames_that_are_asked_for_are_read():
    class Endless(nora.Movie):
        def read(self, start, stop):
            assert stop - start <= 3
            return np.full((stop - start, *self.shape[1:]), 5.0)

    scan = nora.subsample(Endless((100_000, 64, 64)), 16, blur=2)
    np.testing.assert_allclose(scan.lines[99_000:99_003], 5, rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"speedup": 0.5}, "speedup"),
        ({"speedup": 40}, "speedup"),
        ({"speedup": 2, "blur": 30}, "wider"),
        ({"speedup": 2, "pattern": "zigzag"}, "pattern"),
        ({"speedup": 2, "seed": -1}, "seed"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(nora.NoraError, match=cause):
        nora.subsample(np.ones((10, 16, 16)), **settings)
