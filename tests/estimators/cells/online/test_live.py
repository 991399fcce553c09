import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, signal

import nora
from nora import Live
from nora.core.scan import tilt_offsets
from nora.estimators.cells.online.picture import RunningPicture

SIDE, LINES, FRAMES = 64, 16, 300


class Rig:
    """Nine cells on a texture, scanned with photon noise."""

    def __init__(self):
        y, x = np.indices((SIDE, SIDE))
        centres = [(row, column) for row in (16, 32, 48) for column in (16, 32, 48)]
        self.masks = np.array([np.hypot(y - row, x - column) <= 4.5 for row, column in centres])
        self.shapes = ndimage.gaussian_filter(self.masks.astype(float), (0, 0.6, 0.6))
        self.mean = self.texture(0) + 30 * self.shapes.sum(axis=0)

    @staticmethod
    def texture(seed):
        noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(SIDE, SIDE)), 1.3)
        return 60 * np.exp(0.3 * noise / noise.std())

    def record(self, seed, frames=FRAMES, shifts=0.0, gain=1.0, tilt=0.0, height=50.0, mean=None):
        rng = np.random.default_rng(seed)
        spikes = np.zeros((len(self.masks), frames))
        for train in spikes:
            train[np.arange(rng.integers(20, 70), frames - 10, rng.integers(60, 90))] = 1
        traces = height * signal.lfilter([1], [1, -0.9], spikes)
        rows = (
            np.arange(0, SIDE, SIDE // LINES) + np.array([0, 2, 1, 3])[np.arange(frames) % 4, None]
        )
        lines, across = [], np.tile(np.arange(SIDE), (LINES, 1))
        for frame, (down, right) in enumerate(np.broadcast_to(shifts, (frames, 2))):
            image = (self.mean if mean is None else mean) + np.tensordot(
                traces[:, frame], self.shapes, 1
            )
            path = (
                rows[frame, :, None] + tilt_offsets(LINES, SIDE, tilt, True) - down,
                across - right,
            )
            lines.append(ndimage.map_coordinates(image, path, order=1, mode="nearest"))
        lines = rng.poisson(np.reshape(gain, (-1, 1, 1)) * lines).astype(np.float32)
        return SimpleNamespace(lines=lines, rows=rows, traces=traces, spikes=spikes)

    def cells(self, **settings):
        made = self.record(1, **settings)
        return nora.find_cells(nora.Scan(made.lines, made.rows, SIDE, frame_rate_hz=30), self.masks)


@pytest.fixture(scope="module")
def rig():
    return Rig()


@pytest.fixture(scope="module")
def cells(rig):
    return rig.cells()


def follow(cells, made, **settings):
    live = Live(cells, **settings)
    readings = [vars(live.update(*frame)) for frame in zip(made.lines, made.rows, strict=True)]
    series = {name: np.array([each[name] for each in readings]).T for name in readings[0]}
    assert set(series.pop("depth_um")) == {None}  # there is no stack
    assert all(np.isfinite(values).all() for values in series.values())
    return SimpleNamespace(**series)


def worst_r(found, made, frames=slice(None)):
    pairs = zip(found.traces[:, frames], made.traces[:, frames], strict=True)
    return min(np.corrcoef(*pair)[0, 1] for pair in pairs)


def invented(found, made):
    recent = signal.lfilter(np.ones(3), [1], made.spikes) > 0
    return np.count_nonzero(found.events[~recent])


def test_a_new_recording_gives_its_traces_and_events(rig, cells):
    made = rig.record(2)
    found = follow(cells, made)
    assert worst_r(found, made) > 0.97
    assert np.polyfit(made.traces.ravel(), found.traces.ravel(), 1)[0] == pytest.approx(
        0.9, abs=0.1
    )
    assert np.array_equal(found.events > 0, made.spikes > 0)
    assert np.median(found.events[made.spikes > 0]) == pytest.approx(45, rel=0.15)
    assert not found.lost.any() and not found.dark.any()


def test_values_mean_what_they_do_in_the_cells_file(rig, cells):
    found = follow(cells, rig.record(1))
    for name in ("traces", "dff"):
        live, offline = getattr(found, name), getattr(cells, name)
        assert np.sqrt(np.mean((live - offline) ** 2)) < 0.25 * offline.std()
    assert found.events.sum() == pytest.approx(cells.events.sum(), rel=0.15)


def test_a_dimming_indicator_dips(rig):
    made = rig.record(2, height=-40)
    found = follow(rig.cells(height=-40), made)
    assert worst_r(found, made) > 0.95
    assert np.median(found.dff[made.spikes > 0]) < -0.2
    assert np.mean(found.events[made.spikes > 0] > 0) > 0.9


@pytest.mark.parametrize("tilt", [0, 4])
def test_motion_and_a_jerk_are_tracked(rig, cells, tilt):
    time = np.arange(FRAMES)[:, None]
    shifts = 3 * np.sin(time / [9, 14]) + (time > 150) * [5, -6]
    made = rig.record(3, shifts=shifts, tilt=tilt)
    found = follow(cells, made, tilt=tilt)
    assert np.abs(found.shift.T - shifts).max() < 0.5
    assert worst_r(found, made) > 0.95
    assert invented(found, made) == 0


@pytest.mark.parametrize(
    "gain",
    [np.exp(-np.arange(FRAMES) / 600), 0.5, 1.8, np.where(np.arange(FRAMES) // 100 == 1, 0.6, 1)],
    ids=["bleaching", "dimmer", "brighter", "dip"],
)
def test_a_change_of_brightness_is_no_activity(rig, cells, gain):
    made = rig.record(4, gain=gain)
    found = follow(cells, made)
    assert invented(found, made) == 0
    assert np.sqrt(np.mean((found.dff - made.traces / 100) ** 2)) < 0.05
    assert not found.lost.any()


@pytest.mark.parametrize("fault", ["shutter", "zeros", "nan", "flood"])
def test_frames_without_tissue_are_flagged_and_passed_over(rig, cells, fault):
    made, gap = rig.record(5), np.arange(FRAMES) // 20 == 5
    spoilt = {"shutter": 1, "zeros": 0, "nan": np.nan, "flood": made.lines[gap] + 400}
    made.lines[gap] = spoilt[fault]
    found = follow(cells, made)
    assert np.array_equal(found.dark, gap) and not found.lost.any()
    assert worst_r(found, made, ~gap) > 0.95
    assert invented(found, made) == 0


def test_spoilt_samples_and_lines_invent_nothing(rig, cells):
    made = rig.record(6)
    made.lines[:, :, :5], made.lines[::7, 4, 30], made.lines[::11, 8, 32] = np.nan, np.inf, 30_000
    made.lines[::5, 3], made.lines[::9, 12] = 0, made.lines[::9, 12] + 500
    found = follow(cells, made)
    assert worst_r(found, made) > 0.95
    assert invented(found, made) == 0
    assert not found.dark.any()


def test_blind_pixels_are_left_out(rig, cells):
    blind = np.zeros((SIDE, SIDE), bool)
    blind[:, 30:34] = True
    made = rig.record(6, shifts=3 * np.sin(np.arange(FRAMES)[:, None] / [9, 14]))
    made.lines[:, :, 30:34] = 0
    found = follow(replace(cells, model={**cells.model, "blind": blind}), made)
    assert worst_r(found, made) > 0.95


def test_other_tissue_is_lost_and_the_own_found_again_far_away(rig, cells):
    made = rig.record(7, shifts=(np.arange(FRAMES)[:, None] >= 150) * [-13, 12])
    made.lines[100:150] = rig.record(7, 50, height=0, mean=1.2 * rig.texture(9)).lines
    found = follow(cells, made)
    assert found.lost[101:150].all() and not found.lost[:100].any() and not found.lost[165:].any()
    assert not found.events[:, 100:150].any()
    assert found.shift[:, -1] == pytest.approx([-13, 12], abs=0.3)


@pytest.mark.parametrize("background", [0, 100], ids=["black", "featureless"])
def test_still_cells_with_nothing_to_track_are_neither_moved_nor_lost(rig, background):
    made = rig.record(2, 400, height=15, mean=background + 0.5 * rig.shapes.sum(axis=0))
    scan = nora.Scan(made.lines[:200], made.rows[:200], SIDE)
    found = follow(nora.find_cells(scan, rig.masks), made)
    assert not found.shift.any() and not found.lost.any() and not found.dark.any()
    assert worst_r(found, made) > 0.75


def test_skipped_frames_fade_the_traces_as_dark_ones_do(rig, cells):
    made, skipping, waiting = rig.record(2, 80), Live(cells), Live(cells)
    for live in (skipping, waiting):
        before = [live.update(*frame) for frame in zip(made.lines, made.rows, strict=True)][-1]
    skipping.skip(9)
    dark = 0 * made.lines[0], made.rows[0]
    after = [waiting.update(*dark) for _ in range(10)][-1]
    assert skipping.update(*dark).dff == pytest.approx(after.dff, abs=1e-4)
    assert after.dff.max() == pytest.approx(0.9**10 * before.dff.max(), rel=0.25)


def test_the_decay_follows_the_frame_rate(rig, cells):
    made = rig.record(2, 80)
    made.lines[70:] = 0
    slow, fast = (follow(cells, made, frame_rate_hz=rate).dff for rate in (30, 60))
    assert fast[:, 79] / fast[:, 71] == pytest.approx(slow[:, 75] / slow[:, 71], rel=1e-3)


def test_memory_does_not_grow(rig, cells):
    made, live, held = rig.record(2, 150), Live(cells), []
    tracemalloc.start()
    for _ in range(3):
        for frame in zip(made.lines, made.rows, strict=True):
            live.update(*frame)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[2] - held[1] < 1000


def test_bad_input_is_named(cells):
    live = Live(cells)
    with pytest.raises(nora.NoraError, match="64 wide"):
        live.update(np.ones((4, 60)), np.arange(4))
    with pytest.raises(nora.NoraError, match="one row for each"):
        live.update(np.ones((4, 64)), np.arange(5))
    for row in (64, -1, np.nan):
        with pytest.raises(nora.NoraError, match="rows 0 to 63"):
            live.update(np.ones((1, 64)), [row])
    with pytest.raises(nora.NoraError, match="no whole model"):
        Live(replace(cells, model={}))
    assert live.update(np.ones((0, 64)), []).dark


@pytest.mark.parametrize("tilt", [0, 4])
def test_the_running_picture_shows_the_field_and_follows_the_focus(rig, tilt):
    picture, blurred = (
        RunningPicture((SIDE, SIDE), tilt, True),
        ndimage.gaussian_filter(rig.mean, 4),
    )
    for shown, other in ((rig.mean, blurred), (blurred, rig.mean)):
        made = rig.record(8, 40, shifts=(2, -3), tilt=tilt, height=0, mean=shown)
        for frame in range(40):
            picture.add(made.lines[frame], made.rows[frame], np.array([2, -3]))
            image = picture.take() if frame % 4 == 3 else None
        # Lines that tilt apart leave wedges that none of them sees, which are only bridged.
        paths = np.rint(made.rows[:4, :, None] + tilt_offsets(LINES, SIDE, tilt, True) - 2)
        seen = np.roll((paths.reshape(-1, 1, SIDE) == np.arange(SIDE)[:, None]).any(axis=0), 3, 1)
        errors = [(image - each)[4:-4, 4:-4] for each in (shown, other)]
        assert errors[0][seen[4:-4, 4:-4]].std() < 0.3 * errors[1].std()
        assert errors[0].std() < 0.5 * errors[1].std()
