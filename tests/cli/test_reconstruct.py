from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import nora
from nora.cli.reconstruct.settings import MethodOptions

LINES = "lines.tif --schedule rows.csv --height 16"
NUCLEAR = "--method nuclear --lam 0.5"


def low_rank_movie(seed):
    rng = np.random.default_rng(seed)
    return np.tensordot(rng.uniform(1, 2, (48, 2)), rng.uniform(20, 80, (2, 16, 12)), 1)


def save_lines(lines, rows):
    tifffile.imwrite("lines.tif", np.asarray(lines, np.float32), photometric="minisblack")
    np.savetxt("rows.csv", rows, "%g", ",")


@pytest.fixture
def scan(tmp_path, monkeypatch):
    """A scan whose schedule repeats every 12 frames, saved in both forms in the working folder."""
    monkeypatch.chdir(tmp_path)
    rows = np.tile(nora.subsample(np.ones((12, 16, 12)), 2, "random").rows, (4, 1))
    lines = np.take_along_axis(low_rank_movie(0), rows[:, :, None], axis=1).astype(np.float32)
    scan = nora.Scan(lines, rows, 16, frame_rate_hz=30)
    save_lines(lines, rows)
    nora.save_scan(scan, "scan.h5")
    return scan


@pytest.fixture
def reconstruct(run_nora):
    return lambda arguments: run_nora("reconstruct", *arguments.split())


def distance(path, truth):
    return np.linalg.norm(nora.open_movie(path)[:] - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("source", ["scan.h5", f"{LINES} --frame-rate 30"])
def test_a_low_rank_movie_is_recovered_and_the_solver_reports(scan, reconstruct, source):
    run = reconstruct(f"{source} {NUCLEAR} --pixel-size 0.8 -o movie.tif")
    assert (run.status, run.out) == (0, "")
    assert "Solver: converged; rank 2," in run.err and "gap" in run.err
    assert distance("movie.tif", low_rank_movie(0)) < 0.01
    movie = nora.open_movie("movie.tif")
    assert (movie.frame_rate_hz, movie.pixel_size_um) == pytest.approx((30, 0.8))
    assert sorted(path.name for path in Path().iterdir()) == sorted(
        ["lines.tif", "rows.csv", "scan.h5", "movie.tif"]
    )


def test_the_held_out_check_is_printed(scan, reconstruct):
    assert "Held-out check on" in reconstruct("scan.h5 --method nuclear -o movie.npy").err


def test_not_converging_is_a_warning(scan, reconstruct):
    run = reconstruct(f"scan.h5 {NUCLEAR} --max-iterations 1 --tol 1e-8 -o movie.npy")
    assert run.status == 0 and "Warning: The nuclear method did not converge" in run.err


def test_a_short_one_based_schedule_keeps_its_phase_in_a_frame_range(scan, reconstruct):
    save_lines(scan.lines, scan.rows[:12] + 1)
    refused = reconstruct(f"{LINES} {NUCLEAR} -o movie.tif")
    assert refused.status == 2 and "--one-based" in refused.err
    assert reconstruct(f"{LINES} {NUCLEAR} --one-based --frames 5:45 -o movie.tif").status == 0
    assert distance("movie.tif", low_rank_movie(0)[5:45]) < 0.01


def test_the_blur_may_be_a_kernel_in_a_file(scan, reconstruct):
    np.savetxt("kernel.csv", [0.1, 0.7, 0.2])
    assert reconstruct(f"{LINES} {NUCLEAR} --blur kernel.csv -o movie.npy").status == 0
    expected = nora.reconstruct(scan.replace(blur=[0.1, 0.7, 0.2]), nora.Nuclear(lam=0.5))
    np.testing.assert_allclose(np.load("movie.npy"), expected.movie, rtol=1e-5)


def test_interleaved_fields_give_a_movie_each(scan, reconstruct):
    rows = np.stack([scan.rows, 15 - scan.rows[:, ::-1]], axis=1)
    movies = np.stack([low_rank_movie(0), low_rank_movie(1)], axis=1)
    lines = np.take_along_axis(movies, rows[..., None], axis=2)
    save_lines(lines.reshape(96, 8, 12), rows.reshape(96, 8))
    assert reconstruct(f"{LINES} {NUCLEAR} --fields 2 -o movie.tif").status == 0
    for field in range(2):
        assert distance(f"movie_field{field}.tif", movies[:, field]) < 0.01
    assert len(list(Path().glob("movie*"))) == 2


def test_the_output_is_cut_binned_and_typed(scan, reconstruct):
    flags = "--output-frames 8:40 --bin-frames 4 --dtype int16"
    assert reconstruct(f"scan.h5 {NUCLEAR} {flags} -o movie.tif").status == 0
    stored = tifffile.imread("movie.tif")
    binned = low_rank_movie(0)[8:40].reshape(8, 4, 16, 12).mean(axis=1)
    assert stored.dtype == np.int16
    assert np.corrcoef(stored.ravel(), binned.ravel())[0, 1] > 0.999
    assert nora.open_movie("movie.tif").frame_rate_hz == pytest.approx(7.5)


def test_an_output_is_replaced_only_on_request(scan, reconstruct):
    Path("movie.npy").write_bytes(b"precious")
    assert "--overwrite" in reconstruct(f"scan.h5 {NUCLEAR} -o movie.npy").err
    assert Path("movie.npy").read_bytes() == b"precious"
    assert reconstruct(f"scan.h5 {NUCLEAR} -o movie.npy --overwrite").status == 0
    assert np.load("movie.npy").shape == (48, 16, 12)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.h5 -o movie.tif", "absent.h5"),
        ("lines.tif -o movie.tif", "--schedule and --height"),
        ("lines.tif --schedule absent.csv --height 16 -o movie.tif", "absent.csv"),
        ("lines.tif --schedule rows.csv --height 12 -o movie.tif", "height"),
        (f"{LINES} --fields 5 -o movie.tif", "fields"),
        (f"{LINES} --blur 40 -o movie.tif", "wider"),
        (f"{LINES} --frames 0:5 -o movie.tif", "at least 8"),
        (f"{LINES} --tilt 2 --batch-frames 20 -o movie.tif", "tilted"),
        (f"{LINES} -o lines.tif --overwrite", "also an input"),
        ("scan.h5 --schedule rows.csv -o movie.tif", "leave out --schedule"),
        ("scan.h5 --channel 1 -o movie.tif", "leave out --channel"),
        ("scan.h5 --epsilon 3 -o movie.tif", "one or neither"),
        ("scan.h5 --patch-px 12 -o movie.tif", "--patch-px is no setting of the nuclear"),
        ("scan.h5 --shifts shifts.csv -o movie.tif", "--motion"),
        ("scan.h5 --report movie.tif -o movie.tif", "another output"),
        ("scan.h5 --report report.pdf -o movie.tif", ".html"),
        ("scan.h5 --output-frames 50:60 -o movie.tif", "50:60"),
        ("scan.h5 -o movie.avi", "avi"),
        ("scan.h5 -o nowhere/movie.tif", "does not exist"),
    ],
)
def test_a_mistake_gives_one_sentence_and_no_output(scan, reconstruct, arguments, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = reconstruct(f"{arguments} {NUCLEAR}")
    assert run.status == 2 and cause in run.err and run.err.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_every_setting_of_both_methods_has_a_flag():
    settings = {field.name for kind in (nora.Local, nora.Nuclear) for field in fields(kind)}
    assert {field.name for field in fields(MethodOptions)} == settings | {"method"}


def test_the_default_method_writes_its_shifts_and_a_report_from_batches(
    tmp_path, monkeypatch, reconstruct
):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    tissue = 200 * np.exp(3 * ndimage.gaussian_filter(rng.standard_normal((40, 40)), 1.5))
    moved = np.arange(120) >= 90
    movie = rng.poisson([np.roll(tissue, (2 * late, -3 * late), (0, 1)) for late in moved])
    nora.save_scan(nora.subsample(movie, 4), "scan.h5")
    run = reconstruct("scan.h5 --batch-frames 80 --shifts shifts.csv --report page.html -o m.tif")
    assert run.status == 0 and "Held-out check" in run.err and "Wrote page.html" in run.err
    table = np.loadtxt("shifts.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table[:, 0], np.arange(120))
    np.testing.assert_allclose(table[:, 1:], np.outer(moved, [2, -3]), atol=0.5)
    assert "m.tif" in Path("page.html").read_text(encoding="utf-8")
    assert not Path("m.tif.partial").exists()
