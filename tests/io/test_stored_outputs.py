"""Movies and blur files as the first release wrote them. Never write these fixtures again."""

from pathlib import Path

import numpy as np
import pytest

import nora
from nora.io.files.blur import read_blur

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize("suffix", ["tif", "h5", "npy"])
def test_a_scaled_integer_movie_keeps_its_values_and_units(suffix):
    movie = nora.open_movie(DATA / f"movie_v1.{suffix}")
    np.testing.assert_allclose(movie, 5000 + np.arange(120).reshape(4, 5, 6) / 1024, atol=5e-4)
    assert (movie.frame_rate_hz, movie.pixel_size_um) == pytest.approx((198, 0.8))


def test_a_blur_file_keeps_its_width():
    assert read_blur(DATA / "blur_v1.json").fwhm_px == 3.15
