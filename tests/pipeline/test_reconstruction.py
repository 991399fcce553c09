import gc
import tempfile
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import ndimage

import nora
from nora.core.movie import ArrayMovie
from nora.core.records.held_out import HeldOutCheck
from nora.diagnostics.rules import diagnose
from nora.estimators.interface import Fit
from nora.estimators.interpolation import Interpolation
from nora.estimators.method import Method

BATCHES = {"batch_frames": 60, "overlap_frames": 20}  # of 200 frames: five, 36 frames apart


@dataclass(frozen=True)
class Telling(Method):
    """Its movie, shifts and findings all give away the batch's first frame."""

    shift_per_frame: float = 0.0
    motion = False

    def fit(self, scan, *, reference=None, progress=None):
        start = float(scan.lines[0, 0, 0]) - 1
        shifts = np.outer(start + np.arange(scan.frames), [0.5, -1]) + self.shift_per_frame * start
        return Fit(
            ArrayMovie(np.full(scan.movie_shape, start, np.float32)),
            shifts=shifts,
            check=HeldOutCheck(int(start) + 1, start, 500.0, 1.0),
            details={"first": start},
            diagnostics=(diagnose("tracking_lost", 5, share=start / 200),) * (start > 50),
        )


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


def test_a_short_scan_is_one_fit_with_no_files(long_scan, scratch):
    result = nora.reconstruct(long_scan, Interpolation(), workers=2)
    np.testing.assert_array_equal(result.movie, Interpolation().fit(long_scan).movie)
    assert result.movie.frame_rate_hz == 30
    assert not list(scratch.iterdir())


def test_the_files_of_a_long_scan_last_as_long_as_its_movie(long_scan, scratch):
    window = nora.reconstruct(long_scan, Interpolation(), **BATCHES).movie.window(10, 190)
    gc.collect()
    np.testing.assert_array_equal(window[:, 3, 0].round(), np.arange(11, 191))
    del window
    gc.collect()
    assert not list(scratch.iterdir())


def test_batches_that_disagree_are_blended_without_a_step(long_scan):
    with pytest.warns(nora.NoraWarning):
        level = nora.reconstruct(long_scan, Telling(), **BATCHES).movie[:, 0, 0]
    assert (level[0], level[-1]) == (0, 144)
    assert np.diff(level).min() >= 0
    assert np.diff(level).max() <= 36 * np.pi / 2 / 20  # the steepest slope of a raised cosine


def test_the_findings_of_batches_are_combined(long_scan):
    with pytest.warns(nora.NoraWarning) as issued:
        result = nora.reconstruct(long_scan, Telling(), **BATCHES)
    starts = np.arange(0, 145, 36)
    np.testing.assert_allclose(result.shifts, np.outer(np.arange(200), [0.5, -1]), atol=1e-9)
    assert result.check.lines == (starts + 1).sum()
    assert result.check.error == pytest.approx(np.average(starts, weights=starts + 1))
    assert result.details["batches"][1] == {"start": 36, "stop": 92, "first": 36}
    said = (
        "In the batch of frames 72:128 (and likewise in 2 more): Motion tracking was lost in 36% "
        "of the frames, first at frame 77; traces may hold motion artefacts, so check the shifts."
    )
    assert [str(warning.message) for warning in issued] == list(result.warnings) == [said]


def test_batches_that_place_the_tissue_differently_give_a_warning(long_scan):
    with pytest.warns(nora.NoraWarning) as issued:
        nora.reconstruct(long_scan, Telling(shift_per_frame=0.1), **BATCHES)
    assert "moves at 4 of 4 batch boundaries, most of all by 5.1 pixels" in str(issued[-1].message)


@pytest.mark.parametrize("batches", [BATCHES, {}])
def test_a_binned_range_has_the_values_of_the_whole_movie(long_scan, watched, watch, batches):
    whole = nora.reconstruct(long_scan, Interpolation(), **batches).movie[:]
    method = watched.Watched(watch.folder)
    part = nora.reconstruct(long_scan, method, output_frames=(60, 90), bin_frames=5, **batches)
    np.testing.assert_allclose(part.movie, whole[60:90].reshape(6, 5, 16, 24).mean(1), rtol=1e-5)
    assert (part.movie.frame_rate_hz, part.scan.frames) == (6, 30)
    assert watch.starts() == ([36, 72] if batches else [0])


def test_memory_does_not_grow_with_the_length_of_the_scan(tmp_path):
    class Steady(nora.Movie):
        def read(self, start, stop):
            return np.ones((stop - start, *self.shape[1:]), np.float32)

    def peak_bytes(frames):
        scan = nora.Scan(Steady((frames, 2, 2048)), np.arange(2 * frames).reshape(-1, 2) % 4, 4)
        tracemalloc.start()
        nora.reconstruct(scan, Interpolation(), batch_frames=100, overlap_frames=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(1000) < 1.2 * peak_bytes(200)


def test_rows_that_are_never_scanned_give_a_warning(long_scan):
    rows = np.where(np.isin(long_scan.rows, [3, 9]), 4, long_scan.rows)
    with pytest.warns(nora.NoraWarning, match=r"2 of 16 rows are never scanned \(3, 9\)"):
        nora.reconstruct(long_scan.replace(rows=rows), Interpolation())
    assert not nora.reconstruct(long_scan.replace(rows=rows, tilt=2), Interpolation()).warnings


def test_a_batch_with_no_lines_is_black_and_says_so(long_scan):
    lines = long_scan.lines[:]
    lines[:50] = np.nan
    with pytest.warns(nora.NoraWarning, match="frames 0:50: Every line is all zero or NaN"):
        result = nora.reconstruct(
            long_scan.replace(lines=lines), Interpolation(), batch_frames=50, overlap_frames=0
        )
    assert not result.movie[:50].any()
    assert result.movie[50:].min() > 0


def test_the_papers_batches_are_separate_problems_each_with_its_part_of_x0(long_scan):
    x0 = ndimage.uniform_filter(np.asarray(Interpolation().fit(long_scan).movie), 3)
    settings = {"epsilon": 900, "mu": 0.1}
    method = nora.Nuclear(x0=x0[:60], **settings)
    result = nora.reconstruct(long_scan.window(0, 60), method, batch_frames=30, overlap_frames=0)
    alone = nora.Nuclear(x0=x0[30:60], **settings).fit(long_scan.window(30, 60))
    np.testing.assert_allclose(result.movie[30:], alone.movie[:], rtol=1e-5)


def test_a_result_saves_its_movie(long_scan, tmp_path):
    result = nora.reconstruct(long_scan, Interpolation(), **BATCHES)
    result.save(tmp_path / "movie.tif")
    np.testing.assert_array_equal(nora.open_movie(tmp_path / "movie.tif"), result.movie)
    with pytest.raises(nora.NoraError, match="already exists"):
        result.save(tmp_path / "movie.tif")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "local"}, "no method"),
        ({"method": Interpolation}, "no method"),
        ({"batch_frames": 4}, "frames in a batch"),
        ({"batch_frames": 60, "overlap_frames": 31}, "more than half"),
        ({"bin_frames": 0}, "frames in a bin"),
        ({"bin_frames": 201}, "frames in a bin"),
        ({"output_frames": (300, 400)}, "300"),
        ({"workers": 0}, "workers"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "not both"),
        ({"scan": np.ones((9, 9, 9))}, "takes a Scan"),
    ],
)
def test_bad_settings_are_refused(long_scan, settings, cause):
    with pytest.raises(nora.NoraError, match=cause):
        nora.reconstruct(**{"scan": long_scan, "method": Interpolation(), **settings})
