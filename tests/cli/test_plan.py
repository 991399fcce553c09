import json
import shlex

import numpy as np
import pytest
import tifffile
from scipy import ndimage


@pytest.fixture
def plan(run_nora, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda flags: run_nora("plan", *shlex.split(flags))


def test_the_true_frame_rate_stands_beside_the_conventional_one(plan, tmp_path):
    flags = "--height 512 --speedup 8 --frames 1000 --line-rate 15840 --flyback-ms 1 --seed 3"
    result = json.loads(plan(f"{flags} -o rows.csv --json").out)
    assert result["lines_per_frame"] == 64
    assert (result["frame_rate"], result["conventional_frame_rate"]) == pytest.approx((198, 30))
    rows = np.loadtxt("rows.csv", delimiter=",", dtype=int)
    visits = np.bincount(rows.ravel())
    assert rows.shape == (1000, 64)
    assert (result["fewest_visits"], result["most_visits"]) == (visits.min(), visits.max())
    waits = [np.diff(np.nonzero(rows == row)[0]).max() for row in range(512)]
    assert result["longest_wait_frames"] == max(waits)
    assert json.loads((tmp_path / "rows.plan.json").read_text())["settings"]["seed"] == 3
    assert "198.00 Hz" in plan(flags).out


def test_fields_keep_the_conventional_rate_by_default(plan):
    result = json.loads(plan("--height 512 --fields 15 --fly-to-ms 0.5 --json").out)
    assert result["lines_per_frame"] == 26
    assert result["frame_rate"] == pytest.approx(15840 / (15 * 26 + 14 * 8 + 16))
    assert np.diff(result["field_start_ms"]) == pytest.approx((26 + 8) / 15.84)


@pytest.mark.parametrize(("frames", "written"), [(40, 20), (39, 39)])
def test_a_period_is_written_once_where_reconstruct_would_cycle_it(plan, frames, written):
    plan(f"--height 64 --speedup 8 --period 20 --frames {frames} -o rows.csv")
    rows = np.loadtxt("rows.csv", delimiter=",")
    assert len(rows) == written and np.array_equal(rows[20:], rows[: written - 20])


def test_both_waveform_formats_hold_the_same_volts(plan, tmp_path):
    flags = "--height 64 --speedup 8 --period 8 --volts-per-row -0.1 -o rows.csv --overwrite"
    result = json.loads(plan(f"{flags} --waveform w.npy --json").out)
    plan(f"{flags} --waveform w.csv")
    assert np.loadtxt("w.csv") == pytest.approx(np.load("w.npy"))
    assert np.load("w.npy").shape == (result["waveform"]["samples"],)
    assert (tmp_path / "w.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "flags",
    ["--period 12", "--period 12 --mirror ramp --fields 2", "--mirror ramp --unidirectional"],
)
def test_lines_recorded_under_the_waveform_reconstruct_with_the_printed_command(
    plan, run_nora, tmp_path, flags
):
    """The lines come from the volts alone, so a wrong row, tilt or field shows in the movie."""
    scanner = "--line-rate 10000 --dead-time-us 20 --sample-rate 300000 --volts-per-row 1"
    outputs = "-o 'my rows.csv' --waveform w.npy --json"
    ran = plan(f"--height 36 --speedup 6 --frames 60 --blur 0 {scanner} {flags} {outputs}")
    result = json.loads(ran.out)
    fields = result["fields"]
    # Each field takes 6 lines and 10 of flyback; a line is 30 samples, of which 24 are recorded.
    played = np.load("w.npy").reshape(-1, result["waveform"]["samples_per_frame"])
    held = fields * 16 * 30 - played.shape[1]
    volts = np.pad(played, [(0, 0), (0, held)], mode="edge").reshape(-1, 16, 30)[:, :6]
    rows = np.resize((volts[:, :, 3:27] + volts[:, :, 4:28]) / 2 + 17.5, (60 * fields, 6, 24))
    if result["bidirectional"]:
        rows[:, 1::2] = rows[:, 1::2, ::-1].copy()

    scenes = ndimage.gaussian_filter(
        np.random.default_rng(1).normal(300, 300, (fields, 36, 24)), (0, 1.5, 1.5)
    )
    places = np.broadcast_arrays(np.arange(len(rows))[:, None, None] % fields, rows, np.arange(24))
    lines = ndimage.map_coordinates(scenes, places, order=1, mode="nearest")
    lines += np.random.default_rng(0).normal(0, 2, lines.shape)
    tifffile.imwrite("LINES.tif", lines.astype(np.float32), photometric="minisblack")
    assert run_nora(*shlex.split(result["reconstruct"])[1:]).status == 0
    movies = sorted(tmp_path.glob("movie*.tif"))
    assert len(movies) == fields
    for field, path in enumerate(movies):
        error = tifffile.imread(path) - scenes[field]
        assert len(error) == 60 and np.sqrt(np.mean(error[:, 3:-3] ** 2)) < 5


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "--speedup"),
        ("--speedup 8 --line-rate 0", "line rate"),
        ("--speedup 8 --flyback-ms -1", "flyback"),
        ("--speedup 8 --dead-time-us 70", "dead time"),
        ("--speedup 8 --period 7", "at least 8"),
        ("--speedup 8 --mirror ramp --pattern random", "--pattern comb"),
        ("--speedup 8 --settle-us 400", "--mirror ramp"),
        ("--speedup 8 --waveform w.csv", "--volts-per-row"),
        ("--speedup 8 --waveform w.wav --volts-per-row 0.1", ".npy"),
        ("--speedup 8 --waveform rows.csv --volts-per-row 0.1", "name of its own"),
        ("--speedup 8 --waveform w.csv --volts-per-row 0.1 --max-volts 1", "zoom in"),
        ("--speedup 8 --volts-per-row 0.1 --offset-volts -1,1", "2 values"),
        ("--speedup 8 --blur missing.json", "neither a number nor a file"),
        ("--fields 0", "fields"),
    ],
)
def test_mistakes_name_their_cure_and_write_nothing(plan, tmp_path, flags, cause):
    ran = plan(f"--height 64 -o rows.csv {flags}")
    assert ran.status == 2 and cause in ran.err
    assert not list(tmp_path.iterdir())


def test_the_extension_picks_the_schedules_format(plan):
    for name in ("text.csv", "array.npy"):
        plan(f"--height 64 --speedup 8 -o {name}")
    assert np.array_equal(np.load("array.npy"), np.loadtxt("text.csv", delimiter=","))
    assert ".csv" in plan("--height 64 --speedup 8 -o rows.xlsx").err


def test_an_existing_schedule_is_kept(plan, tmp_path):
    (tmp_path / "rows.csv").write_text("mine")
    assert "--overwrite" in plan("--height 64 --speedup 8 -o rows.csv").err
    assert (tmp_path / "rows.csv").read_text() == "mine"
