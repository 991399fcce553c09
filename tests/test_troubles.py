"""Recordings with the troubles that labs meet, each cut at 8x and compared with a sound one."""

import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, signal

import nora
from nora.core.compute.kernels import use_threads
from nora.preprocess.preparation import build_reference, prepare_lines
from nora.preprocess.screening import screen_scan

FRAMES, SIDE, CEILING = 200, 56, 4095
TIME = np.arange(FRAMES)
Y, X = np.indices((SIDE, SIDE))
RADIUS = np.hypot(Y - 27.5, X - 27.5)
PATH = np.rint(3 * np.sin(TIME[:, None] / [5, 7]))
CELLS = np.array([np.hypot(Y - y, X - x) < 5 for y in (17, 39) for x in (17, 39)])
STIMULI = TIME % 30 == 15


def random(seed=0):
    return np.random.default_rng(seed)


def calcium(cells, seed=0, decay=0.9):
    return signal.lfilter([1], [1, -decay], random(seed).random((FRAMES, cells)) < 0.03, axis=0)


@cache
def still():
    texture = ndimage.gaussian_filter(random().normal(size=(SIDE, SIDE)), 1.2)
    mean = 400 * np.exp(0.3 * texture / texture.std())
    return 20.0 * random(1).poisson((mean + 300 * np.tensordot(calcium(4), CELLS, 1)) / 20)


def moved(movie):
    pairs = zip(movie, PATH, strict=True)
    return np.array([ndimage.shift(frame, by, order=0, mode="reflect") for frame, by in pairs])


@cache
def moving():
    return moved(still())


def put(movie, where, values):
    changed = movie.copy()
    changed[where] = values
    return changed


def bands(value):
    """Where a quarter of the rows, at another place each time, is hit in each stimulus frame."""
    tops = random().integers(42, size=(FRAMES, 1, 1))
    hit = STIMULI[:, None, None] & (tops <= Y) & (tops + 14 > Y)
    return np.where(hit, value, still()), hit


def border(value):
    """What registration leaves."""
    inside = [ndimage.shift(np.ones((SIDE, SIDE)), by, order=0) for by in PATH]
    return np.where(inside, still() + 1, value)


def ripple(period, size):
    return size * np.sin(2 * np.pi * X / period + random().uniform(0, 7, (FRAMES, SIDE, 1)))


def cut(movie, pattern="comb"):
    return nora.subsample(movie.astype(np.float32), 8, pattern)


def of_movie(scan, **options):
    result = nora.reconstruct(scan, **options)
    frames = result.movie[:]
    traces = np.tensordot(CELLS, frames, ((1, 2), (1, 2)))
    flagged = None if result.flagged is None else result.flagged.any(axis=1)
    return result, traces, frames.mean(axis=0), flagged


def of_cells(scan, **options):
    cells = nora.find_cells(scan, CELLS, **options)
    return cells, cells.traces, cells.mean_image, cells.flagged


@pytest.fixture(params=[of_movie, of_cells], ids=["movie", "cells"])
def estimator(request):
    return request.param


def estimate(estimator, scan, **options):
    """What both estimators give, with the warnings that the user saw."""
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always", nora.NoraWarning)
        result, traces, image, flagged = estimator(scan, **options)
    said = [str(each.message) for each in issued if each.category is nora.NoraWarning]
    assert said == list(result.warnings)
    return SimpleNamespace(
        result=result,
        traces=traces,
        image=image,
        flagged=flagged,
        shifts=result.shifts,
        warnings=said,
        details=result.provenance["details"],
    )


def trace_r(fit, frames=slice(None)):
    true = np.tensordot(CELLS, still(), ((1, 2), (1, 2)))
    pairs = zip(fit.traces[:, frames], true[:, frames], strict=True)
    return np.mean([np.corrcoef(pair)[0, 1] for pair in pairs])


@cache
def control(estimator, movie):
    return estimate(estimator, cut(movie()))


def assert_flags(flagged, hit):
    """A bright line beside a flooded one may go with it, since light starts in mid-line."""
    hit = cut(hit).lines[:][..., 0] > 0
    assert flagged[hit].all() and flagged[~hit].sum() <= 1


def motion_error(shifts):
    return (shifts - PATH).std(axis=0).max()


@pytest.mark.parametrize("live", [RADIUS < 31, (X > 4) & (X < 51)], ids=["round", "columns"])
def test_dead_edges_do_not_pin_the_tracker_and_stay_dark(estimator, live):
    fit = estimate(estimator, cut(moving() * live))
    assert motion_error(fit.shifts) < 0.25 and not fit.warnings
    assert trace_r(fit) > trace_r(control(estimator, moving)) - 0.03
    assert abs(fit.image[0, 0]) < 100


FIXED = {
    "dead rows": lambda movie: movie * (Y > 5),
    "a stuck column": lambda movie: np.where(X == 30, 900, movie),
    "a soft field stop": lambda movie: random().normal(movie / (1 + np.exp(RADIUS - 29)) + 99, 5),
    "a vignette": lambda movie: movie * np.exp(-(RADIUS**2) / 800),
    "stripes": lambda movie: movie + random().normal(0, 150, SIDE),
    "slanting stripes": lambda movie: movie + 150 * np.sin(0.7 * X + Y),
    "grain": lambda movie: movie + random(5).normal(0, 100, (SIDE, SIDE)),
}


@pytest.mark.parametrize("name", FIXED)
def test_what_stays_put_in_the_scanner_does_not_steer_the_tracker(estimator, name):
    fit = estimate(estimator, cut(FIXED[name](moving())))
    assert motion_error(fit.shifts) < 0.3
    codes = [each["code"] for each in fit.result.provenance["diagnostics"]]
    assert codes == ["unscanned_rows"] * (name == "dead rows")
    assert ("fixed_pattern_rms" in fit.details) == ("stripes" in name or name == "grain")


@pytest.mark.parametrize(
    "movie", [lambda: border(np.nan), lambda: put(still(), np.s_[..., 0], np.nan)]
)
def test_a_nan_costs_only_its_own_sample(estimator, movie):
    fit = estimate(estimator, cut(movie()))
    assert trace_r(fit) > trace_r(control(estimator, still)) - 0.03 and not fit.warnings


def test_missing_and_saturated_samples_are_not_seen(estimator):
    scan = cut(np.minimum(border(0), 900))
    lines = put(scan.lines[:], np.s_[50:60, 3, 20:40], 0)
    lines[70, 2, 9] = np.inf
    screened = screen_scan(scan.replace(lines=lines))
    seen = np.zeros(lines.shape, bool)
    seen[screened.lines.frame, screened.lines.order] = screened.lines.seen()
    np.testing.assert_array_equal(seen, (lines > 0) & (lines < 900))
    assert "saturated" in estimate(estimator, scan.replace(lines=lines)).warnings[0]


def test_sparse_cells_on_black_keep_still_and_keep_their_baseline(estimator):
    cells = np.exp(
        -np.array([(Y - y) ** 2 + (X - x) ** 2 for y, x in [(9, 40), (24, 12), (45, 30)]]) / 18
    )
    activity = 0.1 + 3 * calcium(3, 2)
    fit = estimate(estimator, cut(random().poisson(np.tensordot(activity, cells, 1))))
    assert not fit.shifts.any() and not fit.warnings
    baseline = np.median(activity, axis=0) @ cells.mean(axis=(1, 2))
    if estimator is of_cells:  # their only image is the mean
        assert fit.image.mean() == pytest.approx(
            np.mean(activity @ cells.mean(axis=(1, 2))), rel=0.2
        )
        return
    assert np.median(fit.result.movie[:], axis=0).mean() == pytest.approx(baseline, rel=0.2)


def test_a_featureless_field_does_not_move(estimator):
    movie = random().normal(30000, 100, (FRAMES, SIDE, SIDE))
    movie[80:120, 24:36, 24:36] += 10000
    # Such a level with so little noise looks like a digitiser's offset, unless darkness is given.
    fit = estimate(estimator, cut(movie), **({"dark_level": 0} if estimator is of_cells else {}))
    assert not fit.shifts.any() and not fit.warnings


def test_dark_frames_come_out_dark_and_flagged():
    scan = cut(put(still(), np.s_[:20], random().normal(20, 5, (20, SIDE, SIDE))))
    for method in (nora.Local(), nora.Nuclear(lam=1e4, tol=0.1)):
        with pytest.warns(
            nora.NoraWarning, match="20 of the 200 frames, first in frame 0, .* dark"
        ):
            result = nora.reconstruct(scan, method)
        assert result.shifts is None or not result.shifts.any()
        np.testing.assert_allclose(result.movie[:20], 20, atol=1.5)
        assert (result.flagged == (TIME < 20)[:, None]).all()
        assert result.provenance["flagged"] == {"lines": 140, "frames": [[0, 20]]}


@pytest.mark.parametrize(
    ("frames", "level"), [(np.s_[:140], 20), (np.s_[90:120], 0), (np.s_[10::25], 20)]
)
def test_the_tracker_bridges_darkness(estimator, frames, level):
    dark = put(np.zeros(FRAMES, bool), frames, True)
    movie = np.where(dark[:, None, None], random().poisson(level, still().shape), moving())
    levels = prepare_lines(cut(movie)).dark_levels
    np.testing.assert_allclose(levels, np.where(dark, level, np.nan), atol=1)
    fit = estimate(estimator, cut(movie))
    np.testing.assert_array_equal(fit.flagged, dark)
    assert (fit.shifts - PATH)[~dark].std(axis=0).max() < 0.3
    assert np.abs(fit.shifts).max() < 4.5 and len(fit.warnings) == 1


@pytest.mark.parametrize("whole", [True, False], ids=["frames", "bands"])
def test_stimulus_light_is_flagged_and_spoils_no_other_frame(estimator, whole):
    movie = put(still(), STIMULI, CEILING) if whole else bands(CEILING)[0]
    fit = estimate(estimator, cut(movie))
    if estimator is of_movie:
        assert_flags(fit.result.flagged, movie == CEILING)
    assert fit.flagged[STIMULI].all() and fit.flagged[~STIMULI].sum() <= 1
    assert trace_r(fit, ~STIMULI) > trace_r(control(estimator, still), ~STIMULI) - 0.03
    [warning] = fit.warnings
    assert "first in frame 15" in warning and "stimulus" in warning


@pytest.mark.parametrize(("reason", "gain", "offset"), [("flooded", 1, 500), ("dark", 0, 30)])
def test_light_that_does_not_saturate_and_blanking_are_flagged(reason, gain, offset):
    movie, hit = bands(gain * still() + offset)
    assert_flags(screen_scan(cut(movie)).flags[reason], hit)


STEP = np.where(abs(TIME - 90) < 20, 1.6, 1)[:, None, None]
CHANGES = {
    "flashes of fluorescence": lambda: still() * (1 + STIMULI)[:, None, None],
    "a dimmer laser": lambda: still() * np.where(abs(TIME - 90) < 15, 0.3, 1)[:, None, None],
    "shared activity": lambda: still() + 800 * calcium(1, decay=0.7)[:, None],
    "an active band": lambda: still() + 900 * calcium(1)[:, None] * (abs(Y - 28) < 6),
    "a stronger laser": lambda: random().poisson((moving() + 800) / 150 * STEP),
    "bleaching": lambda: still() * np.exp(-TIME / 80)[:, None, None],
    "single photons": lambda: random().poisson(still() / 10000),
}


@pytest.mark.parametrize("name", CHANGES)
def test_changes_of_the_tissue_are_never_flagged(name):
    screened = screen_scan(cut(CHANGES[name]()))
    assert len(screened.lines) == screened.flagged.size and screened.lines.faults is None
    assert not screened.ripple_periods_px and not screened.flagged.any()


def test_ripple_is_removed_and_named(estimator):
    fit = estimate(estimator, cut(still() + ripple(9, 150)))
    assert trace_r(fit) > trace_r(control(estimator, still)) - 0.03
    [warning] = fit.warnings
    assert "ripple with a period of 9.0 pixels" in warning


def test_subsample_corrects_the_recordings_line_offset(estimator):
    movie = put(still(), np.s_[:, 1::2], np.roll(still()[:, 1::2], 2, axis=2))
    np.testing.assert_array_equal(cut(movie).lines[:][..., :-2], cut(still()).lines[:][..., :-2])
    fit = estimate(estimator, cut(movie))
    assert trace_r(fit) > trace_r(control(estimator, still)) - 0.03 and not fit.warnings
    kept = nora.subsample(movie, 8, line_offset_px=0)
    np.testing.assert_array_equal(kept.lines[0], movie[0, kept.rows[0]])


@pytest.mark.parametrize("change", ["another plane", "an assembly", "none"])
def test_motion_in_depth_is_told_from_shared_activity(estimator, change):
    other = still()[:, ::-1].transpose(0, 2, 1)
    spots = ndimage.gaussian_filter(30000.0 * (random(3).random((SIDE, SIDE)) < 0.012), 2.5)
    later = {"another plane": 0.3 * still() + 0.7 * other, "an assembly": still() + spots}
    movie = np.where(TIME[:, None, None] < 133, still(), later.get(change, still()))
    said = estimate(estimator, cut(movie)).warnings
    assert any("in depth" in text for text in said) == (change == "another plane")


def without_frames(scan, *dropped):
    lines = np.delete(scan.lines[:], dropped, axis=0)
    return scan.replace(lines=lines, rows=scan.rows[: len(lines)])


@pytest.mark.parametrize(("pattern", "dropped"), [("comb", [120]), ("random", [50, 151])])
def test_a_dropped_frame_is_named_and_corrected(estimator, pattern, dropped):
    fit = estimate(estimator, without_frames(cut(moving(), pattern), *dropped))
    assert fit.details["dropped_frames"] == [[at - n, 1] for n, at in enumerate(dropped)]
    assert (fit.shifts - np.delete(PATH, dropped, 0)).std(axis=0).max() < 0.3
    [warning] = fit.warnings
    assert f"1 frame was dropped just before frame {dropped[0]}" in warning


def test_batches_after_a_dropped_frame_stay_in_step(estimator):
    scan = without_frames(cut(still()), 100)
    batches = {"batch_frames": 80} | ({"overlap_frames": 20} if estimator is of_movie else {})
    fit = estimate(estimator, scan, **batches)
    assert any("dropped just before frame 100" in text for text in fit.warnings)
    assert np.abs(fit.shifts).max() < 0.5
    image = fit.result.movie[140:].mean(axis=0) if estimator is of_movie else fit.image
    true = np.delete(still(), 100, 0)[140:].mean(axis=0)
    assert np.corrcoef(image.ravel(), true.ravel())[0, 1] > 0.9


def test_a_guide_drives_the_tracking_of_a_channel_without_features(estimator):
    structural = cut(put(moving(), np.s_[60:70, 20:30], np.nan))
    sparse = cut(random().poisson(0.02 + moved(np.tensordot(calcium(4), CELLS, 1)) / 10))
    alone, guided = prepare_lines(structural), prepare_lines(sparse.replace(guide=structural))
    np.testing.assert_array_equal(guided.displacement.frames, alone.displacement.frames)
    inside = guided.mean_image()[CELLS.any(axis=0)].mean()
    assert inside > 1.1 * prepare_lines(sparse, motion=False).mean_image()[CELLS.any(axis=0)].mean()
    followed = estimate(estimator, sparse.replace(guide=structural))
    np.testing.assert_array_equal(followed.shifts, alone.displacement.frames)
    blank = estimate(estimator, structural.replace(guide=np.zeros(structural.lines.shape)))
    assert "is blank" in blank.warnings[0] and motion_error(blank.shifts) < 0.25


def test_a_reference_starts_the_tracking_whatever_the_threads():
    reference = 3 * np.roll(build_reference(cut(still())), (6, -4), (0, 1)) + 50
    found = []
    for count in (1, 3):
        with use_threads(count):
            found.append(prepare_lines(cut(moving()), reference=reference))
    np.testing.assert_array_equal(found[0].lines.values, found[1].lines.values)
    error = found[0].displacement.frames - PATH
    assert error.std(axis=0).max() < 0.25
    np.testing.assert_allclose(error.mean(axis=0), [-6, 4], atol=0.2)
