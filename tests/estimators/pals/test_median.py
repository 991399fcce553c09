import numpy as np
import pytest
from scipy import ndimage

from nora.core.compute.kernels import use_threads
from nora.core.movie import ArrayMovie
from nora.estimators.pals.median import MedianFiltered, read_both


@pytest.mark.parametrize("shape", [(70, 5, 6), (4, 35, 34)])
@pytest.mark.parametrize("kind", ["signed", "ties", "ramp"])
def test_equals_scipy_exactly(shape, kind):
    rng = np.random.default_rng(0)
    movie = {
        "signed": (rng.normal(size=shape) * 10.0 ** rng.integers(-9, 9, shape)).astype("f4"),
        "ties": rng.poisson(0.7, shape).astype(np.uint16),
        "ramp": np.arange(np.prod(shape), dtype="f4").reshape(shape),
    }[kind]
    filtered = MedianFiltered(ArrayMovie(movie))[:]
    np.testing.assert_array_equal(filtered, ndimage.median_filter(movie, 9))


def test_any_range_of_frames_and_thread_count_gives_the_same_values():
    movie = ArrayMovie(np.random.default_rng(1).normal(size=(50, 40, 36)).astype("f4"))
    with use_threads(1):
        whole = MedianFiltered(movie)[:]
    for start, stop in [(0, 1), (3, 41), (20, 22), (47, 50)]:
        with use_threads(2):
            plain, filtered = read_both(movie, start, stop)
        np.testing.assert_array_equal(plain, movie[start:stop])
        np.testing.assert_array_equal(filtered, whole[start:stop])
        np.testing.assert_array_equal(MedianFiltered(movie)[start:stop], whole[start:stop])


def test_only_the_needed_pixels_are_filtered():
    movie = ArrayMovie(1 + np.random.default_rng(2).random((10, 64, 64), "f4"))
    needed = np.zeros((64, 64), bool)
    needed[40, 31] = True
    filtered = MedianFiltered(movie, needed)[:]
    np.testing.assert_array_equal(filtered[:, needed], MedianFiltered(movie)[:][:, needed])
    assert np.mean(filtered == 0) == 0.75
