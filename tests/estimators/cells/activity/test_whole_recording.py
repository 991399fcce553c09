"""The series that are derived once the batches are joined, against painted truth."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

import nora
from nora.estimators.cells.activity import tables

FRAMES, LIGHT = 1500, 20.0
TIMES = np.arange(FRAMES)

pytestmark = pytest.mark.filterwarnings("ignore::nora.NoraWarning")


def scanned(painted, painting, gain=1.0):
    return nora.subsample(painted.record(painting, gain), 8).replace(frame_rate_hz=30)


@pytest.fixture(scope="module")
def plateau(painted):
    """Two cells climb for 4 s and stay up for 20 s. At rest, half of the light is a cell's own."""
    painting = painted.paint(FRAMES, rate=0.005)
    course = np.clip((TIMES - 450) / 120, 0, 1) - np.clip((TIMES - 1170) / 120, 0, 1)
    painting.clean += 1.5 * LIGHT * course[:, None, None] * painting.masks[:2].sum(0)
    painting.own[:2] += 1.5 * LIGHT * course
    scan = scanned(painted, painting)
    found = {
        frames: nora.find_cells(scan, painting.masks, motion=False, batch_frames=frames)
        for frames in (300, 600, None)
    }
    dff = (painting.own - LIGHT) / (2 * LIGHT)
    return SimpleNamespace(painting=painting, scan=scan, found=found, dff=dff)


@pytest.mark.parametrize("batch_frames", [300, 600, None])
def test_a_plateau_keeps_its_height_whatever_the_batches(plateau, batch_frames):
    cells, up = plateau.found[batch_frames], np.s_[:2, 650:1150]
    for series in (cells.dff, cells.raw_dff):
        np.testing.assert_allclose(
            np.nanmean(series[up], 1) / plateau.dff[up].mean(1), 1, atol=0.15
        )
    at_rest = plateau.dff < 0.01
    assert abs(np.nanmean(cells.raw_dff[at_rest])) < 0.03


def test_the_batches_hardly_change_the_derived_series(plateau, painted):
    short, whole = plateau.found[300], plateau.found[None]
    assert np.abs(short.baseline - whole.baseline).max() < 0.03 * 2 * LIGHT
    assert painted.correlations(short.dff, whole.dff).min() > 0.98
    ours, theirs = (ndimage.gaussian_filter1d(each.spikes, 1.5) for each in (short, whole))
    assert painted.correlations(ours, theirs).min() > 0.95


def test_spikes_follow_the_true_ones_and_hold_the_events(plateau, painted):
    cells, true = plateau.found[600], plateau.painting.spikes[2:].astype(float)
    ours, theirs = (ndimage.gaussian_filter1d(each, 1.5) for each in (cells.spikes[2:], true))
    assert cells.spikes.min() >= 0 and painted.correlations(ours, theirs).min() > 0.9
    near, marked = ndimage.convolve1d(cells.spikes, np.ones(5)), cells.events > 0
    assert marked.any() and (near[marked] > 0.5 * cells.events[marked]).all()


def test_the_two_kinds_of_dff_share_their_baseline_and_denominator(plateau):
    cells = plateau.found[600]
    known = np.isfinite(cells.raw) & (np.abs(cells.dff) > 0.1)
    np.testing.assert_array_equal(np.isnan(cells.raw_dff), np.isnan(cells.raw))
    resting = (cells.traces - cells.baseline)[known] / cells.dff[known]
    np.testing.assert_allclose(resting, 2 * LIGHT, rtol=0.12)
    change = (cells.raw - cells.baseline)[known]
    np.testing.assert_allclose(cells.raw_dff[known] * resting, change, atol=1e-3)


def test_parts_of_a_series_are_read_as_in_the_whole_and_survive_a_pickle(plateau, monkeypatch):
    monkeypatch.setattr(tables, "_STRETCH_FRAMES", 400)
    cells = nora.find_cells(plateau.scan, plateau.painting.masks, motion=False, batch_frames=600)
    again = pickle.loads(pickle.dumps(cells))
    for name in ("spikes", "dff", "raw_dff", "baseline"):
        for key in (np.s_[1:2, 370:390], np.s_[2:5, 1499:], np.s_[:, 10:800]):
            np.testing.assert_array_equal(again.series[name][key], getattr(cells, name)[key])
    seams = ndimage.gaussian_filter1d(cells.spikes - plateau.found[600].spikes, 3)
    assert np.abs(seams[:, [375, 750, 1125]]).max() < 0.02 * LIGHT


@pytest.mark.parametrize("batch_frames", [400, None])
def test_joined_sessions_leave_no_step(painted, batch_frames):
    """The second is 30% dimmer, and each cell differs by up to 30% more."""
    painting, second = painted.paint(FRAMES, rate=0.005, seed=1), TIMES >= 750
    scales = np.where(second, np.array([[0.7], [1.3], [1], [0.8], [1.25]]), 1)
    painting.clean += np.tensordot(((scales - 1) * painting.own).T, painting.masks, 1)
    scan = scanned(painted, painting, np.where(second, 0.7, 1)[:, None, None])
    with pytest.warns(nora.NoraWarning, match="1 lasting step, first at frame 750"):
        cells = nora.find_cells(scan, painting.masks, motion=False, batch_frames=batch_frames)
    error = cells.dff - scales * (painting.own - LIGHT) / (LIGHT + scales * LIGHT)
    assert np.abs(error[:, 780:].mean(1) - error[:, :720].mean(1)).max() <= 0.04


def test_a_short_window_takes_the_plateau_for_rest(plateau):
    cells = nora.find_cells(plateau.scan, plateau.painting.masks, motion=False, baseline_s=5)
    assert np.median(cells.dff[:2, 750:1050]) < 0.1 < np.median(plateau.dff[:2, 750:1050])
    assert cells.provenance["settings"]["baseline_s"] == 5


def test_the_threshold_sets_how_many_events_there_are_offline_and_live(painted):
    painting = painted.paint(600, size=0.35, rate=0.02)
    scan, offline, live = scanned(painted, painting), [], []
    for threshold in (2, None, 30):
        cells = nora.find_cells(scan, painting.masks, motion=False, event_threshold=threshold)
        offline.append(np.count_nonzero(cells.events))
        tracer = nora.Live(cells)
        readings = [tracer.update(*frame) for frame in zip(scan.lines, scan.rows, strict=True)]
        live.append(np.count_nonzero([each.events for each in readings]))
    assert offline[0] > offline[1] > offline[2] == 0 and live[0] > live[1] > live[2] == 0
    tracer = nora.Live(cells, event_threshold=2)
    readings = [tracer.update(*frame) for frame in zip(scan.lines, scan.rows, strict=True)]
    assert np.count_nonzero([each.events for each in readings]) == live[0]


def test_live_spikes_follow_the_true_ones_at_their_size(plateau, painted):
    scan, tracer = plateau.scan, nora.Live(plateau.found[None])
    found = np.transpose(
        [tracer.update(*f).spikes for f in zip(scan.lines, scan.rows, strict=True)]
    )
    true = plateau.painting.spikes[2:].astype(float)
    ours, theirs = (ndimage.gaussian_filter1d(each, 1.5) for each in (found[2:], true))
    assert found.min() >= 0 and painted.correlations(ours, theirs).min() > 0.85
    assert np.polyfit(theirs.ravel(), ours.ravel(), 1)[0] == pytest.approx(1.5 * LIGHT, rel=0.25)


@pytest.mark.parametrize(
    ("rate", "settings", "message"),
    [
        (None, {"baseline_s": 60}, "frame rate is unknown"),
        (30, {"baseline_s": 0.1}, "spans under 8 frames"),
        (30, {"baseline_s": -1}, "must be above 0"),
        (30, {"event_threshold": 0}, "must be above 0"),
        (30, {"event_threshold": "5"}, "finite number"),
    ],
)
def test_bad_settings_are_refused(rate, settings, message):
    scan = nora.subsample(np.ones((40, 16, 16)), 2).replace(frame_rate_hz=rate)
    with pytest.raises(nora.NoraError, match=message):
        nora.find_cells(scan, **settings)
