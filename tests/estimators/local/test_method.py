from itertools import product

import numpy as np
import pytest
import tifffile
from scipy import signal

import nora
from nora import Local, NoraError, Scan
from nora.core.compute.kernels import use_threads
from nora.estimators.interpolation import Interpolation
from nora.io.movies import save_movie


def trace_correlations(tissue, movie):
    pairs = zip(tissue.read_traces(movie).T, tissue.traces.T, strict=True)
    return np.array([np.corrcoef(found, true)[0, 1] for found, true in pairs])


def relative_error(movie, truth):
    return np.linalg.norm(movie[:] - truth) / np.linalg.norm(truth - truth.mean())


@pytest.fixture(scope="module")
def tissue(phantom):
    return phantom()


@pytest.fixture(scope="module")
def fit(tissue):
    return Local().fit(tissue.scan)


def test_beats_interpolation_and_says_how_well_it_did(tissue, fit):
    baseline = Interpolation().fit(tissue.scan).movie
    assert relative_error(fit.movie, tissue.movie) < 0.35 * relative_error(baseline, tissue.movie)
    assert trace_correlations(tissue, fit.movie).min() > 0.99
    assert fit.check.noise_floor == pytest.approx(tissue.expected.mean(), rel=0.1)
    assert fit.check.noise_floor <= fit.check.error < fit.check.mean_image_error
    assert fit.details["noise_gain"] == pytest.approx(1, abs=0.1)
    assert not fit.warnings


def test_transients_keep_their_height(tissue, fit):
    found, true = tissue.read_traces(fit.movie), tissue.read_traces(tissue.movie)
    np.testing.assert_allclose(found.std(axis=0), true.std(axis=0), rtol=0.05)


def test_frames_do_not_depend_on_how_they_are_read(fit):
    np.testing.assert_allclose(fit.movie[97:103], fit.movie[:][97:103], rtol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"blur": 0},
        {"blur": np.array([0, 0, 0.1, 0.4, 0.5])},
        {"blur": np.outer([1, 2, 3, 2, 1], [1, 2, 1]) / 18},
        {"pattern": "random"},
        {"line_offset": 2},
        {"photons": 1e4},
        {"shape": (48, 16), "cells": [(14, 8), (34, 8)]},
    ],
)
def test_recovers_the_sharp_movie(phantom, changes):
    tissue = phantom(**changes)
    assert relative_error(Local().fit(tissue.scan).movie, tissue.movie) < 0.17


def test_one_frame_events_are_recovered_by_the_same_call(phantom):
    tissue = phantom(decay=0.3)
    fit = Local().fit(tissue.scan)
    assert trace_correlations(tissue, fit.movie).min() > 0.95
    assert fit.details["decay_frames"] < 1
    assert not fit.warnings


def test_tilt_is_modelled(phantom):
    tissue = phantom(tilt=6, pattern="random")
    modelled = relative_error(Local().fit(tissue.scan).movie, tissue.movie)
    ignored = relative_error(Local().fit(tissue.scan.replace(tilt=0)).movie, tissue.movie)
    assert modelled < min(0.2, 0.5 * ignored)


def test_moving_tissue_comes_out_registered(phantom):
    shifts = np.sin(np.arange(300)[:, None] * np.pi / [25, 15]) * [2, 3]
    tissue = phantom(shifts=shifts)
    fit, unregistered = Local().fit(tissue.scan), Local(motion=False).fit(tissue.scan)
    assert np.sqrt(np.mean((fit.shifts - shifts) ** 2)) < 0.15
    assert relative_error(fit.movie, tissue.movie) < 0.2
    assert unregistered.shifts is None
    assert relative_error(unregistered.movie, tissue.movie) > 0.4


def test_tracking_costs_a_still_scan_nothing(tissue, fit):
    assert not fit.shifts.any()
    np.testing.assert_array_equal(Local(motion=False).fit(tissue.scan).movie[:], fit.movie[:])


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_yields_no_cells(phantom, seed):
    tissue = phantom(amplitude=0, seed=seed)
    fit = Local().fit(tissue.scan)
    assert np.max(fit.movie[:].std(axis=0) / np.sqrt(tissue.movie[0])) < 0.05
    assert "No activity" in fit.warnings[0]


@pytest.mark.parametrize("decay", [0.3, 6])
def test_independent_neighbours_stay_uncorrelated(phantom, decay):
    tissue = phantom(cells=[(19, 24), (29, 24)], frames=1200, decay=decay, photons=8, speedup=8)
    found = np.corrcoef(tissue.read_traces(Local().fit(tissue.scan).movie).T)[0, 1]
    assert found == pytest.approx(np.corrcoef(tissue.traces.T)[0, 1], abs=0.05)


def test_flash_of_the_whole_field_stays_in_its_frame(tissue):
    expected = tissue.expected.copy()
    expected[150] *= 2
    movie = Local().fit(tissue.scan.replace(lines=np.random.default_rng(0).poisson(expected))).movie
    gain = np.mean(movie[147:154] / tissue.movie[147:154], axis=(1, 2))
    np.testing.assert_allclose(gain, [1, 1, 1, 2, 1, 1, 1], atol=0.03)


def test_flash_of_one_cell_stays_in_its_frame_among_slow_cells(phantom):
    tissue = phantom(cells=[(14, 14), (36, 12)])
    inside = np.hypot(tissue.scan.rows[150, :, None] - 28, np.arange(48) - 34) < 6
    expected = tissue.expected.copy()
    expected[150] += 90 * inside
    movie = Local().fit(tissue.scan.replace(lines=np.random.default_rng(0).poisson(expected))).movie
    trace = (movie[140:161] - tissue.movie[140:161])[:, 25:32, 31:38].mean(axis=(1, 2))
    assert trace[10] > 45
    assert np.abs(np.delete(trace, 10)).max() < 0.25 * trace[10]


@pytest.mark.parametrize(("scale", "offset"), [(1e-3, 7), (1, 32768), (1e6, -5e7)])
def test_units_and_offset_do_not_matter(tissue, fit, scale, offset):
    moved = Local().fit(tissue.scan.replace(lines=tissue.scan.lines[:] * scale + offset)).movie
    assert relative_error((moved[:].astype(float) - offset) / scale, fit.movie[:]) < 1e-3


def test_thread_count_does_not_matter(phantom):
    scan = phantom(shape=(96, 96), frames=100, shifts=np.sin(np.c_[:100, :100] / 5)).scan
    movies = []
    for count in (1, 3):
        with use_threads(count):
            movies.append(Local().fit(scan).movie[:])
    np.testing.assert_allclose(*movies, rtol=1e-5)


@pytest.mark.parametrize("level", [0, 7.5])
def test_dark_and_constant_scans(tissue, level):
    fit = Local().fit(tissue.scan.replace(lines=np.full(tissue.expected.shape, level)))
    assert (fit.movie[:] == pytest.approx(level)) and "dark or constant" in fit.warnings[0]


@pytest.mark.parametrize("shape", [(2, 1), (1, 5), (5, 3), (4, 200), (200, 9)])
def test_tiny_scans_give_about_the_right_level(phantom, shape):
    tissue = phantom(frames=8, shape=shape, speedup=min(shape[0], 4), cells=[], blur=0)
    assert Local().fit(tissue.scan).movie[:].mean() == pytest.approx(tissue.movie.mean(), rel=0.15)


def test_missing_lines_and_a_cosmic_ray_leave_no_mark(tissue):
    lines = tissue.scan.lines[:].astype("f4")
    lines[::7, 2], lines[::5, 4], lines[101, 3, 20] = 0, np.nan, 3e4
    fit = Local().fit(tissue.scan.replace(lines=lines))
    assert relative_error(fit.movie, tissue.movie) < 0.17
    assert fit.details["repaired_samples"] == 1


def test_wrong_schedules_are_reported(phantom, tissue):
    for rows in (phantom(pattern="random").scan.rows, np.roll(tissue.scan.rows, 1, axis=0)):
        assert "cannot support" in " ".join(Local().fit(tissue.scan.replace(rows=rows)).warnings)


@pytest.mark.parametrize("slip", [1, -2])
def test_a_schedule_out_of_step_is_named_even_under_motion(phantom, slip):
    scan = phantom(shifts=3 * np.sin(np.arange(300)[:, None] / [9, 14])).scan
    fit = Local().fit(scan.replace(rows=np.roll(scan.rows, slip, axis=0)))
    assert f"the rows of t{slip:+d}" in fit.warnings[0]


def test_thin_coverage_is_reported(phantom):
    assert "record more frames" in " ".join(Local().fit(phantom(frames=12).scan).warnings)
    assert "never come near" in " ".join(Local().fit(phantom(tilt=6).scan).warnings)


def test_settings_override_the_measured_ones(tissue, fit):
    settings = {"patch_px": 12, "decay_frames": 3.0, "smoothing_px": 2.0, "remainder_strength": 0.5}
    other = Local(**settings, rank=2, line_offset_px=0.25).fit(tissue.scan)
    assert {name: other.details[name] for name in settings} == pytest.approx(settings)
    assert other.details["mean_rank"] <= 2 and other.details["line_offset_px"] == 0.25
    assert relative_error(other.movie, tissue.movie) > relative_error(fit.movie, tissue.movie)


@pytest.mark.parametrize(
    "settings", [{"rank": 0}, {"patch_px": 2.5}, {"decay_frames": "slow"}, {"motion": "no"}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(NoraError, match=next(iter(settings))):
        Local(**settings)


def test_too_few_frames(tissue):
    with pytest.raises(NoraError, match="at least 8"):
        Local().fit(tissue.scan.window(0, 5))


def test_real_cortex_at_a_tenth_of_the_lines(shared):
    folder = shared / "bench" / "cortex"
    rows = np.loadtxt(folder / "real_comb_10.csv", delimiter=",")
    movie = Local().fit(Scan(tifffile.imread(folder / "real_comb_10.tif"), rows, 160)).movie[:]
    full = tifffile.imread(folder / "full.tif")
    full = np.where(full.any(axis=2, keepdims=True), full, full.mean(axis=0))
    masks = np.load(folder / "truth.npz")["masks"]
    traces = [(movie[:, mask].mean(1), full[:, mask].mean(1)) for mask in masks]
    assert np.mean([np.corrcoef(pair)[0, 1] for pair in traces]) > 0.85


def test_dim_cells_keep_their_size(phantom):
    tissue = phantom(
        photons=2, speedup=12, frames=600, cells=[(12, 12), (12, 36), (36, 14), (34, 36)]
    )
    found, true = (
        tissue.read_traces(Local().fit(tissue.scan).movie),
        tissue.read_traces(tissue.movie),
    )
    slopes = [np.polyfit(x, y, 1)[0] for x, y in zip(true.T, found.T, strict=True)]
    assert np.mean(slopes) == pytest.approx(0.9, abs=0.12)


def test_restoring_heights_leaves_the_resting_level_of_sparse_cells_on_black():
    rng, (y, x) = np.random.default_rng(0), np.ogrid[:48, :48]
    cells = np.array(
        [np.exp(-((y - a) ** 2 + (x - b) ** 2) / 18) for a, b in product((12, 36), repeat=2)]
    )
    calcium = signal.lfilter([1], [1, -0.92], rng.random((300, 4)) < 0.02, axis=0)
    true = np.tensordot(0.1 + 3 * calcium, cells, 1)
    found = Local().fit(nora.subsample(rng.poisson(true), 8)).movie[:]
    resting = (calcium < 0.015)[:, :, None, None] & (cells > 0.4)
    assert found[resting.any(axis=1)].mean() == pytest.approx(
        true[resting.any(axis=1)].mean(), rel=0.3
    )


def test_a_model_helps_a_short_batch_and_admits_a_cell_that_it_lacks(phantom):
    known = [(14, 14), (30, 34)]
    model = Local().learn([phantom(cells=known, frames=600, photons=8).scan], None)
    tissue = phantom(cells=known, frames=100, photons=8)
    followed, alone = Local().follow(tissue.scan, None, model)(), Local().fit(tissue.scan)
    errors = [(fit.movie[:] - tissue.movie).var(axis=0).mean() for fit in (followed, alone)]
    assert errors[0] < errors[1]
    tissue = phantom(cells=[*known, (36, 12)], photons=8)
    movie = Local(remainder_strength=0).follow(tissue.scan, None, model)().movie
    found, true = tissue.read_traces(movie), tissue.read_traces(tissue.movie)
    assert trace_correlations(tissue, movie).min() > 0.97
    np.testing.assert_allclose(found.std(axis=0), true.std(axis=0), rtol=0.12)


def test_nothing_is_learned_from_noise(phantom):
    assert Local().learn([phantom(amplitude=0, frames=100).scan], None).arrays == {}


def test_the_stored_model_is_the_movie(fit, tmp_path):
    save_movie(fit.movie, tmp_path / "movie.nora")
    np.testing.assert_array_equal(nora.open_movie(tmp_path / "movie.nora")[:], fit.movie[:])
