import numpy as np
import pytest
from scipy import ndimage

import nora
from nora.simulation.running import draw_running
from nora.simulation.settings import ActivitySettings, RunningSettings

FIELD = {"size": 40, "frames": 200, "frame_rate_hz": 10, "seed": 2}
# Without activity, only motion changes the image.
SILENT = {"burst_rate_hz": 0, "running_share": 0.4, "driven_share": 0}


def test_bouts_fill_their_share_and_bursts_follow_the_speed():
    settings, activity = RunningSettings(running_share=0.3), ActivitySettings(frames=90_000)
    running, bursts = draw_running(settings, activity, 300, np.random.default_rng(0))
    assert np.mean(running.speed > 0.4) == pytest.approx(0.3, abs=0.04)
    assert 0 <= running.speed.min() < running.speed.max() <= 1
    assert running.driven.mean() == pytest.approx(0.33, abs=0.08)
    counts = np.bincount(bursts.neuron, minlength=300)
    np.testing.assert_allclose(counts, running.drive_hz * running.speed.sum() / 30, rtol=0.2)
    each_second = np.bincount(bursts.onset_s.astype(int), minlength=3000)
    assert np.corrcoef(each_second, running.speed.reshape(-1, 30).mean(axis=1))[0, 1] > 0.99


def test_running_drives_some_cells_and_moves_the_brain():
    rest = nora.simulate(**FIELD).truth
    specimen = nora.Specimen(**FIELD, running_share=0.4)
    truth = specimen.simulate().truth
    running = truth.running
    assert rest.running is None
    assert 0 < running.driven.mean() < 1
    assert ((truth.spikes != rest.spikes).any(axis=1) == running.driven).all()
    sinking = truth.axial_motion_um - rest.axial_motion_um
    assert np.polyfit(running.speed, sinking, 1)[0] == pytest.approx(2.5, rel=0.1)
    assert np.corrcoef(running.speed, (truth.motion - rest.motion)[:, 0])[0, 1] > 0.9
    level = specimen.simulate(running_depth_um=0, breathing_um=0, axial_motion=0).truth
    assert not level.axial_motion_um.any()
    np.testing.assert_array_equal(level.traces, truth.traces)


def test_each_frame_looks_like_the_stack_at_its_true_depth(noiseless):
    specimen = nora.Specimen(**FIELD, **SILENT)
    in_depth = {"motion": 1, "rigid_motion": 0, "line_motion": 0, "shear_motion": 0}
    made = specimen.simulate(speedup=1, running_shift_um=0, **noiseless | in_depth)
    planes = specimen.stack(step_um=0.1, reach_um=4.5, averaged=1, **noiseless)
    assert planes.shape == (91, 40, 40)
    frames = np.empty((200, 40, 40))
    frames[np.arange(200)[:, None], made.scan.rows.astype(int)] = made.scan.lines[:]
    errors = np.array([np.square(frames - plane).mean(axis=(1, 2)) for plane in planes])
    depth_um = made.truth.axial_motion_um
    assert np.ptp(depth_um) > 3
    np.testing.assert_allclose(4.5 - 0.1 * errors.argmin(axis=0), depth_um, atol=0.08)
    assert np.sqrt(errors.min(axis=0)).max() < 0.01 * planes.mean()


def test_a_stack_may_be_shifted_zoomed_and_noisy(noiseless):
    specimen = nora.Specimen(**FIELD, burst_rate_hz=0)
    plain = specimen.stack(reach_um=1, averaged=1, **noiseless)[1]
    moved = specimen.stack(reach_um=1, averaged=1, zoom=1.25, shift_um=(2, -3), **noiseless)[1]
    y, x = (np.mgrid[:40, :40] - 19.5) / 1.25 + 19.5
    expected = ndimage.map_coordinates(plain, [y - 2, x + 3], order=3, mode="nearest")
    assert np.corrcoef(moved.ravel(), expected.ravel())[0, 1] > 0.99
    assert np.corrcoef(moved.ravel(), plain.ravel())[0, 1] < 0.8

    clean = specimen.stack(reach_um=1, averaged=400)
    few, many = (np.std(specimen.stack(reach_um=1, averaged=n) - clean) for n in (1, 16))
    assert few / many == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"step_um": 0}, "step"),
        ({"step_um": 3, "reach_um": 2}, "reach"),
        ({"shift_um": 2}, "slow axis, fast axis"),
    ],
)
def test_impossible_stacks_are_refused(specimen, arguments, message):
    with pytest.raises(nora.NoraError, match=message):
        specimen.stack(**arguments)
