import numpy as np
import pytest
import tifffile

import nora


@pytest.fixture
def movie(tmp_path):
    frames = np.random.default_rng(0).poisson(30, (24, 20, 16)).astype(np.uint16)
    tifffile.imwrite(tmp_path / "full.tif", frames, photometric="minisblack")
    return frames


def test_the_scan_file_holds_what_python_gives(run_nora, movie, tmp_path):
    flags = ("--speedup", 4, "--pattern", "random", "--blur", 2.5, "--seed", 7, "--frames", "4:20")
    output = tmp_path / "scan.h5"
    run = run_nora("subsample", tmp_path / "full.tif", *flags, "--frame-rate", 7, "-o", output)
    assert (run.status, run.out) == (0, "")
    assert "16 frames, each with 5 of 20 rows" in run.err
    saved, expected = nora.open_scan(output), nora.subsample(movie[4:20], 4, "random", 2.5, 7)
    np.testing.assert_array_equal(saved.rows, expected.rows)
    np.testing.assert_array_equal(saved.lines, expected.lines)
    assert (saved.blur.fwhm_px, saved.frame_rate_hz) == (2.5, 7)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.tif --speedup 4 -o scan.h5", "absent.tif"),
        ("full.tif --speedup 21 -o scan.h5", "speedup"),
        ("full.tif --speedup 4 --blur 25 -o scan.h5", "wider"),
        ("full.tif --speedup 4 --blur wide -o scan.h5", "neither a number nor a file"),
        ("full.tif --speedup 4 -o nowhere/scan.h5", "does not exist"),
        ("full.tif --speedup 4 -o scan.tif", ".h5"),
        ("full.tif --speedup 4 -o full.tif --overwrite", "also an input"),
    ],
)
def test_a_mistake_gives_one_sentence_and_no_output(
    run_nora, movie, tmp_path, monkeypatch, arguments, cause
):
    monkeypatch.chdir(tmp_path)
    run = run_nora("subsample", *arguments.split())
    assert run.status == 2 and cause in run.err and run.err.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["full.tif"]
    np.testing.assert_array_equal(tifffile.imread("full.tif"), movie)
