import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

from nora import NoraError, NoraWarning, Scan, save_scan
from nora.io.files.schedule import write_schedule
from nora.pipeline.inputs.opening import open_scan
from nora.rig.planning import plan

DATA = Path(__file__).parents[1] / "io" / "data"
pytestmark = pytest.mark.filterwarnings("error::nora.NoraWarning")


@pytest.fixture
def planned(tmp_path, monkeypatch):
    """A ramp over two fields, whose lines read 1 in the first and 2 in the second."""
    monkeypatch.chdir(tmp_path)
    made = plan(24, 4, 48, mirror="ramp", fields=2, period=12, blur=2.5, line_rate_hz=8000)
    made.save("rows.csv")
    lines = np.ones((96, 6, 20), np.float32)
    lines[1::2] = 2
    tifffile.imwrite("lines.tif", lines, photometric="minisblack")
    return made


def test_the_plan_beside_the_schedule_describes_the_scan(planned):
    scan = open_scan("lines.tif", "rows.csv", field=1)
    assert (scan.movie_shape, scan.blur.fwhm_px) == ((48, 24, 20), 2.5)
    assert (scan.tilt, scan.frame_rate_hz) == (planned.figures["tilt"], 8000 / 28)
    assert scan.tilt > 2
    assert np.all(scan.lines[:] == 2)
    np.testing.assert_allclose(scan.rows[12:24], planned.rows[1::2], atol=1e-5)
    with pytest.raises(NoraError, match="2 fields take turns"):
        open_scan("lines.tif", "rows.csv")


def test_the_command_takes_the_plan_and_says_so(planned, run_nora):
    ran = run_nora("reconstruct", "lines.tif", "--schedule", "rows.csv", "-o", "movie.tif")
    assert "From rows.plan.json: height 24, fields 2, tilt " in ran.err
    assert "frame rate 285.71 Hz, blur 2.5." in ran.err
    for field in (0, 1):
        np.testing.assert_allclose(tifffile.imread(f"movie_field{field}.tif"), field + 1, rtol=1e-5)


@pytest.mark.parametrize(
    "given",
    [{"tilt": 0}, {"height": 30}, {"frame_rate_hz": 30}, {"bidirectional": False}, {"blur": 4}],
)
def test_a_given_value_overrides_the_plan_with_a_warning(planned, given):
    with pytest.warns(NoraWarning, match="as given, although rows.plan.json has"):
        scan = open_scan("lines.tif", "rows.csv", field=0, **given)
    [(name, value)] = given.items()
    assert (scan.blur.fwhm_px if name == "blur" else getattr(scan, name)) == value


def test_rounded_values_agree_with_the_plan(planned):
    given = {"tilt": round(planned.figures["tilt"], 1), "frame_rate_hz": 286, "blur": 2.5}
    assert open_scan("lines.tif", "rows.csv", fields=2, field=0, **given).frame_rate_hz == 286


def test_the_plan_of_another_schedule_is_ignored(planned):
    other = plan(24, 4, 48, mirror="ramp", fields=2, period=12, seed=1)
    write_schedule(other.rows, "rows.csv", overwrite=True)
    with pytest.warns(NoraWarning, match="made for another schedule"):
        scan = open_scan("lines.tif", "rows.csv", height=24)
    assert (scan.tilt, scan.frames) == (0, 96)


@pytest.mark.parametrize("change", [None, {"height": "tall"}, {"format_version": 2}, {"blur": {}}])
def test_a_damaged_or_newer_plan_is_ignored(planned, change):
    path = Path("rows.plan.json")
    path.write_text("[" if change is None else json.dumps(json.loads(path.read_text()) | change))
    with pytest.warns(NoraWarning, match="is ignored"), pytest.raises(NoraError, match="--height"):
        open_scan("lines.tif", "rows.csv")


@pytest.mark.parametrize("name", ["plan_unversioned", "plan_v1"])
def test_stored_plans_open(name, tmp_path):
    scan = open_scan(np.ones((48, 6, 20)), DATA / f"{name}.csv", field=0)
    assert (scan.movie_shape, scan.blur.fwhm_px, scan.frame_rate_hz) == ((24, 24, 20), 2.5, 360)
    assert scan.tilt > 2

    shutil.copy(DATA / f"{name}.plan.json", tmp_path / "rows.plan.json")
    plan(24, 4, 24, fields=2).save(tmp_path / "level.csv")
    with pytest.warns(NoraWarning, match="another schedule"):
        rows = shutil.copy(tmp_path / "level.csv", tmp_path / "rows.csv")
        open_scan(np.ones((48, 6, 20)), rows, height=24)


def test_an_absurd_height_is_refused_at_once(run_nora, tmp_path):
    write_schedule(plan(96, 8, 20).rows, rows := tmp_path / "rows.csv")
    np.save(lines := tmp_path / "lines.npy", np.ones((20, 12, 16)))
    flags = "--schedule", rows, "--height", 65000, "-o", tmp_path / "movie.tif"
    ran = run_nora("reconstruct", lines, *flags)
    assert ran.status == 2
    assert "no further than row 95" in ran.err


def test_a_scan_file_takes_changes_but_no_schedule(tmp_path):
    scan = Scan(np.ones((8, 2, 4)), [[0, 2], [1, 3]] * 4, 4)
    save_scan(scan, path := tmp_path / "scan.h5")
    assert open_scan(path, blur=1.5, height=4).blur.fwhm_px == 1.5
    with pytest.raises(NoraError, match="leave out --schedule"):
        open_scan(path, scan.rows)
