import json

import numpy as np
import pytest
from scipy import ndimage

from nora import NoraError, Nuclear, Scan
from nora.core.compute.kernels import use_threads

SMALL = {"shape": (24, 10, 6), "lines": 4, "noise": 0.02}


def error(movie, truth):
    return np.linalg.norm(np.asarray(movie) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("noise", [0.003, 0.03])
def test_held_out_lines_choose_a_lam_near_the_best(low_rank_scan, noise):
    scan, truth = low_rank_scan(shape=(80, 24, 24), noise=noise)
    fit = Nuclear().fit(scan)
    lams = fit.details["lam"] * 2.0 ** np.arange(-2, 3)

    def blurred_error(movie):  # lines can only judge what the blur lets through
        return error(scan.blur.apply(movie[:]), scan.blur.apply(truth))

    best = min(blurred_error(Nuclear(lam=lam).fit(scan).movie) for lam in lams)
    assert blurred_error(fit.movie) < 1.1 * best
    assert fit.check.lines == 64
    assert noise**2 < fit.check.error < fit.check.mean_image_error / 2
    assert json.loads(json.dumps(fit.details, allow_nan=False))["stop"] == "converged"


def test_pure_noise_on_a_still_image_is_not_taken_for_activity():
    rng = np.random.default_rng(1)
    rows = np.array([rng.choice(32, 8, replace=False) for _ in range(120)])
    fit = Nuclear().fit(Scan(rng.normal(100, 10, (120, 8, 48)), rows, 32, 2.0))
    assert fit.check.noise_floor == pytest.approx(100, rel=0.1)
    assert fit.check.error > 100
    assert np.asarray(fit.movie).std(axis=0).mean() < 3


def test_x0_steers_the_choice_of_lam_but_gets_no_check(low_rank_scan):
    scan, truth = low_rank_scan(**SMALL)
    fit = Nuclear(mu=1, x0=truth).fit(scan)
    assert error(fit.movie, truth) < error(Nuclear().fit(scan).movie, truth) / 2
    assert fit.check is None


def test_a_given_lam_holds_nothing_out(low_rank_scan):
    assert Nuclear(lam=0.2).fit(low_rank_scan(**SMALL)[0]).check is None


@pytest.mark.parametrize("blur", [2.0, np.full((3, 3), 1 / 9)], ids=["gaussian", "2-D"])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_lines_units_do_not_matter(low_rank_scan, blur, scale):
    scan, _ = low_rank_scan(blur, **SMALL)
    scaled = Nuclear().fit(scan.replace(lines=np.asarray(scan.lines) * scale))
    assert error(scaled.movie[:] / scale, Nuclear().fit(scan).movie[:]) < 1e-3


def test_the_thread_count_does_not_matter(low_rank_scan):
    scan, _ = low_rank_scan(shape=(60, 50, 300), noise=0.05)
    movies = []
    for threads in (1, 3):
        with use_threads(threads):
            movies.append(Nuclear().fit(scan).movie)
    np.testing.assert_array_equal(movies[0].spatial, movies[1].spatial)
    np.testing.assert_array_equal(movies[0].temporal, movies[1].temporal)


def test_a_constant_scan_gives_a_constant_movie(low_rank_scan):
    scan, _ = low_rank_scan()
    fit = Nuclear().fit(scan.replace(lines=np.full(scan.lines.shape, 700, np.uint16)))
    np.testing.assert_allclose(fit.movie, 700, rtol=1e-3)
    assert not fit.warnings


@pytest.mark.parametrize("settings", [{}, {"lam": 1}, {"epsilon": 1}, {"motion": True}], ids=str)
def test_a_dark_scan_gives_a_black_movie_and_a_warning(low_rank_scan, settings):
    scan, _ = low_rank_scan(**SMALL)
    fit = Nuclear(**settings).fit(scan.replace(lines=np.zeros(scan.lines.shape)))
    np.testing.assert_array_equal(fit.movie, np.zeros(scan.movie_shape))
    assert "zero or missing" in fit.warnings[-1]


@pytest.mark.parametrize("blur", [2.0, np.full((3, 3), 1 / 9)], ids=["gaussian", "2-D"])
@pytest.mark.parametrize(
    "settings", [{"lam": 1e4}, {"epsilon": 1e4}, {"lam": 1e4, "mu": 1}], ids=str
)
def test_too_strong_a_penalty_is_a_warning(low_rank_scan, blur, settings):
    fit = Nuclear(**settings).fit(low_rank_scan(blur, **SMALL)[0])
    assert not np.asarray(fit.movie).any()
    assert (fit.details["rank"], fit.details["converged"]) == (0, True)
    assert "black" in fit.warnings[0]


def test_a_slack_constraint_leaves_the_thresholded_x0(low_rank_scan):
    scan, truth = low_rank_scan(**SMALL)
    fit = Nuclear(epsilon=1e3, mu=2, x0=truth, tol=1e-6).fit(scan)
    left, values, right = np.linalg.svd(truth.reshape(24, -1), full_matrices=False)
    assert (
        error(fit.movie, (left * np.maximum(values - 0.5, 0) @ right).reshape(truth.shape)) < 1e-3
    )
    assert fit.details["converged"]


def test_an_epsilon_that_no_movie_meets_is_a_warning(low_rank_scan):
    scan, _ = low_rank_scan(0.0, **SMALL)
    lines, rows = np.array(scan.lines), scan.rows.copy()
    rows[:, 1], lines[:, 1] = rows[:, 0], lines[:, 0] + 0.2
    fit = Nuclear(epsilon=0.01).fit(scan.replace(lines=lines, rows=rows))
    assert fit.details["stop"] == "infeasible"
    assert fit.details["residual"] == pytest.approx(0.1 * np.sqrt(2 * 24 * 6), rel=1e-4)
    assert "raise epsilon" in fit.warnings[0]


def test_rows_that_are_never_scanned_are_a_warning(low_rank_scan):
    scan, truth = low_rank_scan(0.0, noise=0.001)
    lines = np.array(scan.lines)
    lines[scan.rows >= 30] = np.nan
    fit = Nuclear().fit(scan.replace(lines=lines))
    assert "2 of the 32 rows are never scanned" in fit.warnings[-1]
    assert error(fit.movie[:, :30], truth[:, :30]) < 0.03


def test_a_lost_frame_is_interpolated_with_a_warning(low_rank_scan):
    scan, _ = low_rank_scan(noise=0.01)
    lines = np.array(scan.lines)
    lines[50] = 0
    fit = Nuclear().fit(scan.replace(lines=lines))
    np.testing.assert_allclose(fit.movie[50], (fit.movie[49] + fit.movie[51]) / 2, atol=1e-6)
    assert "1 of the 120 frames" in fit.warnings[0]


def test_a_scan_with_no_line_to_spare_says_that_lam_is_a_guess():
    lines = np.random.default_rng(0).random((8, 1, 12))
    fit = Nuclear().fit(Scan(lines, np.arange(8)[:, None], 8))
    assert fit.check is None
    assert "lam is a guess" in fit.warnings[0]


def test_motion_is_undone_on_request():
    rng = np.random.default_rng(2)
    tissue = 500 + 2000 * ndimage.gaussian_filter(rng.standard_normal((64, 64)), 1.5)
    shifts = np.rint(2.4 * np.sin(np.arange(150)[:, None] / [7, 11])).astype(int)
    rows = np.sort([rng.choice(48, 12, replace=False) for _ in shifts])
    frames = np.array([np.roll(tissue, shift, (0, 1))[8:56, 8:56] for shift in shifts])
    lines = np.take_along_axis(frames, rows[:, :, None], axis=1) + rng.normal(0, 20, (150, 12, 48))
    moving, steadied = (Nuclear(motion=on).fit(Scan(lines, rows, 48)) for on in (False, True))
    assert moving.shifts is None
    assert (steadied.shifts - shifts).std(axis=0).max() < 0.3
    flicker = [fit.movie[:, 4:-4, 4:-4].std(axis=0).mean() for fit in (moving, steadied)]
    assert flicker[1] < flicker[0] / 4


def test_progress_runs_to_its_end(low_rank_scan):
    calls = []
    Nuclear().fit(low_rank_scan(**SMALL)[0], progress=lambda *call: calls.append(call))
    ends = {stage: done == total for stage, done, total in calls}
    assert list(ends.values()) == [True, True]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"lam": 1, "epsilon": 1}, "one or neither"),
        ({"lam": 0}, "lam must be above 0"),
        ({"lam": "big"}, "lam must be a finite number"),
        ({"epsilon": -1}, "epsilon must be at least 0"),
        ({"mu": np.nan}, "mu must be a finite number"),
        ({"tol": 0}, "tol must be at least"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"motion": "no"}, "true or false"),
        ({"continuation": 2}, "give a mu"),
        ({"x0": np.ones((24, 10, 6))}, "give a mu"),
        ({"x0": np.ones((10, 6)), "mu": 1}, "three axes"),
        ({"x0": np.ones((9, 10, 6)), "mu": 1}, r"x0 has shape \(9, 10, 6\)"),
        ({"x0": np.full((24, 10, 6), np.nan), "mu": 1}, "x0 holds NaN"),
    ],
)
def test_bad_settings_are_refused(low_rank_scan, settings, cause):
    with pytest.raises(NoraError, match=cause):
        Nuclear(**settings).fit(low_rank_scan(**SMALL)[0])


def test_scans_that_it_cannot_model_are_refused(low_rank_scan):
    scan, _ = low_rank_scan(**SMALL)
    refused = {
        "tilted lines": scan.replace(tilt=2.0),
        "fractional rows": scan.replace(rows=scan.rows + 0.25),
        "at least 8": scan.window(0, 3),
        "shorter batches": Scan(np.ones((5000, 1, 2)), np.zeros((5000, 1)), 1),
    }
    for cause, bad in refused.items():
        with pytest.raises(NoraError, match=cause):
            Nuclear().fit(bad)
