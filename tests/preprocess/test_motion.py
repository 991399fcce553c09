import numpy as np
import pytest

from nora.estimators.nuclear.whole_rows import whole_rows
from nora.preprocess.motion import track_motion
from nora.preprocess.noise import fit_noise
from nora.preprocess.placement import PlacedLines
from nora.preprocess.preparation import build_reference

TIME = np.arange(300)
SWAY = np.column_stack([2 * np.sin(TIME / 9), 3 * np.cos(TIME / 14)])
PATHS = {
    "sway": SWAY,
    "under a pixel": SWAY / 4,
    "a fifth of the field": 14 * np.sin(TIME[:, None] / [19, 14]),
    "shaking": np.random.default_rng(0).normal(0, 2, (300, 2)),
    "one jerk": np.outer(abs(TIME - 100) < 3, [5.0, -4.0]),
    "a step half way": np.outer(TIME >= 150, [2.0, -3.0]),
}


def track(scan, **settings):
    values, present = scan.load()
    lines = PlacedLines.from_scan(scan, values, present)
    return track_motion(lines, fit_noise(values, present, scan.rows), **settings)


@pytest.mark.parametrize("name", PATHS)
def test_motion_is_found_to_a_fraction_of_a_pixel(phantom, name):
    tracking = track(phantom(shifts=PATHS[name], shape=(72, 72)).scan)
    assert (tracking.displacement.frames - PATHS[name]).std(axis=0).max() < 0.15
    assert tracking.lost is None and not tracking.unmatched and not tracking.dropped


def test_tilted_lines_with_an_offset_are_tracked(phantom):
    found = track(phantom(shifts=SWAY, tilt=6, line_offset=2).scan).displacement
    assert (found.frames - SWAY).std(axis=0).max() < 0.15
    assert found.line_offset == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("pattern", ["comb", "random"])
@pytest.mark.parametrize("offset", [-1, 0, 0.5, 2])
def test_line_offset_of_still_tissue(phantom, pattern, offset):
    found = track(phantom(line_offset=offset, pattern=pattern).scan).displacement
    assert found.line_offset == pytest.approx(offset, abs=0.1)
    assert not found.frames.any()


def test_still_stripes_on_tilted_lines_do_not_move(phantom):
    scan = phantom(frames=60, shape=(36, 24), tilt=4, blur=0).scan
    rows = scan.rows[:, :, None] + scan.tilt_offsets()
    stripes = 200 + 100 * np.sin(rows / 3) + 30 * np.cos(np.arange(24) / 2)
    noisy = np.random.default_rng(0).normal(stripes, 2)
    assert not track(scan.replace(lines=noisy)).displacement.frames.any()


def test_lost_tracking_is_reported(phantom):
    shifts = np.random.default_rng(0).uniform(-22, 22, (300, 2))
    assert track(phantom(shifts=shifts).scan).lost.mean() > 0.05


def test_shifts_count_from_the_reference(phantom):
    reference = build_reference(phantom().scan)
    shifts = track(phantom(shifts=SWAY + np.array([3.3, -2.6])).scan, reference=reference)
    error = shifts.displacement.frames - SWAY
    np.testing.assert_allclose(error.mean(axis=0), [3.3, -2.6], atol=0.15)


def test_other_tissue_than_the_reference_is_reported(phantom):
    reference = build_reference(phantom(cells=[], seed=1).scan)
    assert track(phantom(cells=[]).scan, reference=reference).unmatched


def test_registered_lines_are_those_of_still_tissue(phantom):
    shifts = np.outer(TIME >= 200, [2.0, -3.0])
    moving = phantom(shifts=shifts, blur=0, photons=1e4, amplitude=0)
    registered = whole_rows(moving.scan, motion=True)
    assert len(registered.row) == np.sum(moving.scan.rows - shifts[:, :1] >= 0)
    expected = moving.movie[0][registered.row]
    assert np.std(registered.values - expected) < 0.1 * expected.std()
