import json

import numpy as np
import pytest

from nora import NoraError
from nora.io.files.blur import read_blur
from nora.io.files.schedule import read_schedule
from nora.rig.calibration import calibrate
from nora.rig.planning import plan


def test_a_plan_in_python_is_the_commands(run_nora, tmp_path):
    flags = "--height 64 --speedup 8 --period 16 --mirror ramp --flyback-ms 2 --volts-per-row 0.1"
    outputs = "-o", tmp_path / "rows.csv", "--waveform", tmp_path / "w.npy"
    printed = json.loads(run_nora("plan", *flags.split(), *outputs, "--json").out)
    made = plan(64, 8, period=16, mirror="ramp", flyback_ms=2)
    assert made.figures == {name: printed[name] for name in made.figures}
    assert made.figures["frame_rate"] == 15840 / (8 + 32)
    np.testing.assert_allclose(made.rows, read_schedule(tmp_path / "rows.csv"), atol=1e-5)
    np.testing.assert_allclose(made.waveform(0.1).ravel(), np.load(tmp_path / "w.npy"))
    with pytest.raises(NoraError, match="over the limit of 1"):
        made.waveform(0.1, max_volts=1, offset_volts=0.5)


def test_saving_a_plan_replaces_neither_file(tmp_path):
    (tmp_path / "rows.plan.json").write_text("mine")
    with pytest.raises(NoraError, match="overwrite"):
        plan(64, 8).save(tmp_path / "rows.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["rows.plan.json"]


def test_an_array_of_beads_gives_a_blur_file(tmp_path):
    rows, columns = np.ogrid[-30:30, -30:30]
    light = 2000 * 0.5 ** (4 * ((rows / 13) ** 2 + (columns / 5) ** 2))
    beads = np.random.default_rng(0).poisson(light + 20)
    measured = calibrate(beads, pixel_size_um=0.25, scan_pixel_size_um=1)
    assert measured.blur == pytest.approx(3, rel=0.02)
    measured.save(tmp_path / "blur.json")
    assert read_blur(tmp_path / "blur.json").fwhm_px == measured.blur
