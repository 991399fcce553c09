import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import signal

import nora
from nora.cli.app import main


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    """Two channels, a scan of part of one, and a reconstruction of part of that."""
    folder, rng = tmp_path_factory.mktemp("recipe"), np.random.default_rng(0)
    y, x = np.indices((48, 48))
    masks = [np.hypot(y - row, x - column) <= 5 for row in (14, 34) for column in (14, 34)]
    traces = 30 * signal.lfilter([1], [1, -0.9], rng.random((4, 200)) < 0.03)
    full = rng.poisson(50, (200, 2, 48, 48)).astype(np.float32)
    full[:, 1] += np.tensordot(traces.T, masks, 1) + 40 * rng.random((48, 48))
    tifffile.imwrite(folder / "full.tif", full, imagej=True, metadata={"axes": "TCYX"})
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for command in (
            "subsample full.tif --channel 1 --frames 20: --speedup 3 -o scan.h5",
            "reconstruct scan.h5 --frames 10: --output-frames 5:165 -o movie.tif --shifts s.csv",
        ):
            assert main(command.split()) == 0
    return folder


def test_the_scan_channel_and_frames_are_found_after_the_files_move(run_nora, recipe, tmp_path):
    moved = Path(shutil.copytree(recipe, tmp_path / "moved"))
    ran = run_nora("evaluate", moved / "movie.tif", "--truth", moved / "full.tif", "--json")
    printed = json.loads(ran.out)
    assert (printed["frames"], printed["cells"], printed["truth"]) == (160, 4, "recording")
    assert printed["reconstruction"]["trace_r"] > 0.9
    assert printed["interpolation"]["trace_r"] > 0.9


def test_a_movie_without_a_record_has_a_baseline_only_with_the_scan(run_nora, recipe, tmp_path):
    full = tifffile.imread(recipe / "full.tif")[20:, 1]
    np.save(movie := tmp_path / "movie.npy", full + 1)
    np.save(other := tmp_path / "other.npy", full)
    alone = run_nora("evaluate", movie, "--truth", other)
    assert "give it with --scan" in alone.out
    given = run_nora(
        "evaluate", movie, "--truth", recipe / "full.tif", "--scan", recipe / "scan.h5"
    )
    assert "Does it beat plain interpolation? Yes" in given.out


def test_lines_with_a_schedule_are_found_too(run_nora, recipe, tmp_path):
    scan = nora.open_scan(recipe / "scan.h5")
    tifffile.imwrite(lines := tmp_path / "lines.tif", scan.lines[:])
    np.savetxt(rows := tmp_path / "rows.csv", scan.rows, "%d", ",")
    movie = tmp_path / "movie.tif"
    run_nora("reconstruct", lines, "--schedule", rows, "--height", 48, "-o", movie)
    truth = "--truth", recipe / "full.tif", "--channel", 1, "--frames", "20:"
    printed = json.loads(run_nora("evaluate", movie, *truth, "--json").out)
    assert printed["interpolation"]["trace_r"] > 0.9


def test_swapped_arguments_are_refused(run_nora, recipe):
    for first in ("full.tif", "scan.h5"):
        ran = run_nora("evaluate", recipe / first, "--truth", recipe / "movie.tif")
        assert (ran.status, ran.out) == (2, "")
        assert "give the reconstruction first" in ran.err


def test_another_reconstruction_gives_figures_but_no_verdict(run_nora, recipe, tmp_path):
    other, flags = tmp_path / "other.tif", ("--frames", "10:", "--output-frames", "5:165")
    assert run_nora("reconstruct", recipe / "scan.h5", *flags, "--rank", 2, "-o", other).status == 0
    printed = json.loads(run_nora("evaluate", recipe / "movie.tif", "--truth", other, "--json").out)
    assert printed["verdict"]["level"] == "unknown"
    assert "itself a reconstruction" in printed["verdict"]["headline"]
    assert printed["reconstruction"]["trace_r"] > 0.95


def test_python_takes_paths_as_the_command_does(run_nora, recipe):
    files = str(recipe / "movie.tif"), recipe / "full.tif"
    printed = json.loads(run_nora("evaluate", files[0], "--truth", files[1], "--json").out)
    assert nora.evaluate(*files).figures == printed["reconstruction"]


def test_both_commands_write_a_report(run_nora, recipe, tmp_path):
    page, truth = tmp_path / "page.html", ("--truth", recipe / "full.tif")
    shifts = "--shifts", recipe / "s.csv"
    assert run_nora("evaluate", recipe / "movie.tif", *truth, *shifts, "--report", page).status == 0
    assert "The tissue moved too little to undo" in page.read_text("utf-8")
    outputs = "-o", tmp_path / "movie.tif", "--report", page, "--overwrite"
    assert run_nora("reconstruct", recipe / "scan.h5", *outputs).status == 0
    assert "Does it predict held-out lines?" in page.read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--truth scan.h5", "scan without a truth"),
        ("--truth movie.tif", "are the same"),
        ("--truth absent.tif", "does not exist"),
        ("--truth full.tif --scan full.tif", "not a scan file"),
        ("--truth full.tif --report page.pdf", ".html"),
        ("--truth full.tif --report movie.tif --overwrite", "also an input"),
        ("--truth full.tif --shifts scan.h5", "Cannot read scan.h5"),
    ],
)
def test_mistakes_get_one_sentence(run_nora, recipe, monkeypatch, arguments, message):
    monkeypatch.chdir(recipe)
    ran = run_nora("evaluate", "movie.tif", *arguments.split())
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err
