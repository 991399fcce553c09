import numpy as np
import pytest

from nora.simulation.motion import draw_motion
from nora.simulation.settings import MotionSettings


def motion(lines=20, rate_hz=30, **settings):
    rng = np.random.default_rng(0)
    return draw_motion(MotionSettings(**settings), 4000, lines, rate_hz, 400, rng)


def test_each_kind_has_naomis_size():
    moved = motion(shear_motion=0)
    assert moved.rigid_um.std() == pytest.approx(10 / np.sqrt(12), rel=0.08)  # uniform in ±5 µm
    assert np.diff(moved.rigid_um, axis=0).std() == pytest.approx(0.92, rel=0.08)
    assert moved.line_um.std() == pytest.approx(0.19, rel=0.05)
    assert np.unique(moved.axial_um).tolist() == [-1.5, -1, -0.5, 0, 0.5, 1, 1.5]
    assert np.ptp(motion(line_motion=0).line_um, axis=1).max() == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("strength", [0, 0.3])
def test_strength_scales_every_kind(strength):
    for name, full in vars(motion()).items():
        np.testing.assert_allclose(getattr(motion(motion=strength), name), strength * full)


def test_a_faster_scan_sees_the_same_diffusion_in_smaller_steps():
    slow, fast = (np.diff(motion(rate_hz=rate).rigid_um, axis=0).std() for rate in (30, 600))
    assert fast == pytest.approx(slow / np.sqrt(20), rel=0.08)


def test_scans_with_different_lines_share_their_motion():
    few, many = motion(lines=20), motion(lines=400)
    np.testing.assert_array_equal(few.rigid_um, many.rigid_um)
    np.testing.assert_array_equal(few.axial_um, many.axial_um)
