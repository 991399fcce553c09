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


def test_cells_of_version_1_open_whole_and_still_drive_live():
    cells = nora.open_cells(DATA / "cells_v1.h5")
    assert (len(cells), cells.frames, cells.frame_rate_hz) == (1, 64, 30.0)
    np.testing.assert_allclose(cells.traces[0, ::16], [23.339231, 76.74779, 49.47563, 30.02496])
    assert cells.events.sum() == pytest.approx(106.823)
    assert cells.check.lines == 25
    assert (cells.ids[0], cells.accepted[0], cells.kinds[0]) == (0, True, "soma")
    rows, live = np.arange(0, 24, 3), nora.Live(cells)
    image = cells.mean_image + 60 * cells.profiles.toarray().reshape(24, 24)
    rest, lit = (
        [live.update(x[rows], rows).traces[0] for _ in range(5)][-1]
        for x in (cells.mean_image, image)
    )
    assert lit - rest == pytest.approx(60, rel=0.3)


def test_cells_of_version_2_open_whole_and_still_drive_live():
    cells = nora.open_cells(DATA / "cells_v2.h5")
    assert (len(cells), cells.frames, cells.provenance["details"]["dark_level"]) == (1, 64, 100)
    # The cell was painted with 20 counts at rest on 20 of neuropil, and rises of 60 and 40.
    np.testing.assert_allclose(cells.spikes[0, [14, 40]], [60, 40], rtol=0.1)
    np.testing.assert_allclose(cells.baseline, 20, rtol=0.3)
    assert cells.dff.max() == pytest.approx(1.5, rel=0.1)
    assert np.nanmean(cells.raw_dff) == pytest.approx(0.33, abs=0.05)
    assert cells.crossed_share.tolist() == [1] and cells.neuropil_share.shape == (1,)
    rows, live = np.arange(0, 24, 3), nora.Live(cells)
    image = cells.mean_image + 60 * cells.profiles.toarray().reshape(24, 24)
    frames = [cells.mean_image[rows]] * 20 + [image[rows]]
    assert [live.update(lines, rows).spikes[0] for lines in frames][-1] == pytest.approx(
        60, rel=0.3
    )
