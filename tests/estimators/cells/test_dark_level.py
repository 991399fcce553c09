import numpy as np
import pytest
import tifffile

import nora
from nora.core.movie import ArrayMovie
from nora.pipeline.darkness import survey_darkness

pytestmark = pytest.mark.filterwarnings("ignore::nora.NoraWarning")


@pytest.fixture(scope="module")
def case(painted):
    """A dim recording with the amplifier's noise, so that no floor gives its offset away."""
    painting = painted.paint(300, light=8)
    painting.movie = painted.record(painting) + painting.rng.normal(0, 1, painting.clean.shape)
    painting.plain = find(painting, painting.movie)
    return painting


def find(case, movie, **settings):
    return nora.find_cells(nora.subsample(movie, 4), case.masks, motion=False, **settings)


def codes(cells):
    found = [each["code"] for each in cells.provenance["diagnostics"]]
    return [code for code in found if code.startswith(("dark_level", "dark_frames"))]


def size(cells, case, frames=slice(None)):
    return np.sum(cells.dff[:, frames] * (plain := case.plain.dff[:, frames])) / np.sum(plain**2)


def test_a_given_level_undoes_an_offset(case):
    cells = find(case, case.movie + 100, dark_level=100)
    np.testing.assert_allclose(cells.dff, case.plain.dff, atol=0.01)
    assert not codes(cells) and not codes(case.plain)
    assert cells.provenance["settings"]["dark_level"] == 100


@pytest.mark.parametrize("offset", [8, 100, -30])
def test_an_unknown_offset_is_never_silent(case, offset):
    assert codes(find(case, case.movie + offset)) in (
        ["dark_level_doubtful"],
        ["dark_level_estimated"],
    )


def test_dark_frames_at_the_very_end_give_the_level_whatever_the_batches(case):
    movie = case.movie + 8
    movie[-3:] = case.rng.normal(8, 1, movie[-3:].shape)
    cells = find(case, movie, batch_frames=150)
    details = cells.provenance["details"]
    assert details["dark_level_from"] == "dark frames" and not codes(cells)
    assert details["dark_level"] == pytest.approx(8, abs=0.1)
    assert size(cells, case, slice(290)) == pytest.approx(1, abs=0.05)
    wrong = find(case, movie, dark_level=0)
    assert codes(wrong) == ["dark_frames_differ"] and size(wrong, case, slice(290)) < 0.75


def test_a_floor_of_clipped_samples_is_taken_for_darkness(case):
    clipped = np.maximum(case.movie - 3, 0)
    assert survey_darkness(nora.subsample(clipped + 100, 4), None).level == 100
    assert survey_darkness(nora.subsample(clipped, 4), None).level is None
    still = np.broadcast_to(100 + 50.0 * case.masks.any(0), case.movie.shape)
    assert survey_darkness(nora.subsample(still, 4), None).level is None


def test_a_level_above_the_light_is_doubted_or_refused(case):
    assert codes(find(case, case.movie, dark_level=7.5)) == ["dark_level_too_high"]
    for level, message in ((50, "not below the lines' mean"), (np.nan, "finite number")):
        with pytest.raises(nora.NoraError, match=message):
            find(case, case.movie, dark_level=level)


def test_a_headers_level_outlasts_a_scan_file_unless_it_is_out_of_date(case, tmp_path):
    movie = ArrayMovie(case.movie + 8)
    movie.dark_level = 8.0
    nora.save_scan(nora.subsample(movie.window(0, 299), 4), tmp_path / "scan.h5")
    cells = nora.find_cells(tmp_path / "scan.h5", case.masks, motion=False)
    assert cells.provenance["details"]["dark_level_from"] == "header" and not codes(cells)
    assert size(cells, case, slice(299)) == pytest.approx(1, abs=0.03)
    movie.dark_level = 40.0
    assert survey_darkness(nora.subsample(movie, 4), None).source == "fit"


def test_scanimage_gives_the_offset_of_each_saved_channel(tmp_path):
    header = (
        "SI.VERSION_MAJOR = 2020\nSI.hChannels.channelSave = [2;3;4]\n"
        "SI.hChannels.channelOffset = [5 -38 22 0]\n"
        "SI.hChannels.channelSubtractOffset = [true false true true]\n"
    )
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        for page in range(12):
            text = f"frameNumbers = {1 + page // 3}"
            file.write(np.ones((8, 8), "i2"), software=header, description=text, metadata=None)
    assert [nora.open_movie(path, channel=c).dark_level for c in range(3)] == [-38, 0, None]
