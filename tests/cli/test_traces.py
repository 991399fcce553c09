import json

import h5py
import numpy as np
import pytest

from nora.core.movie import ArrayMovie
from nora.io.movies import save_movie

MOVIE = np.random.default_rng(0).random((30, 12, 16), np.float32)


@pytest.fixture
def files(tmp_path):
    save_movie(ArrayMovie(MOVIE, frame_rate_hz=20), tmp_path / "movie.tif")
    labels = np.zeros((12, 16), int)
    labels[:2], labels[5:8] = 3, 9
    np.save(tmp_path / "labels.npy", labels)
    return tmp_path / "movie.tif", "--profiles", tmp_path / "labels.npy"


def test_csv_has_a_row_for_each_frame(run_nora, files, tmp_path):
    output = tmp_path / "traces.csv"
    assert (
        run_nora("traces", *files, "--method", "mean", "--frames", "10:", "-o", output).status == 0
    )
    record, header, *rows = output.read_text().splitlines()
    assert record.startswith("#") and "nora_version" in record
    assert header == "frame,time_s,cell_3,cell_9"
    frames, means = np.arange(10, 30), [MOVIE[10:, at].mean((1, 2)) for at in np.s_[:2, 5:8]]
    table = np.loadtxt(rows, delimiter=",")
    np.testing.assert_allclose(table.T, [frames, frames / 20, *means], rtol=1e-5)


def test_a_suite2p_folder_gives_hdf5_with_its_numbers_for_the_cells(run_nora, files, tmp_path):
    folder = tmp_path / "suite2p" / "plane0"
    folder.mkdir(parents=True)
    rois = [{"ypix": np.r_[y, y], "xpix": np.r_[2, 3], "lam": np.r_[1.0, 3.0]} for y in (1, 4, 7)]
    np.save(folder / "stat.npy", np.array(rois))
    np.save(folder / "ops.npy", {"Ly": 12, "Lx": 16})
    np.save(folder / "iscell.npy", np.array([[1, 0.9], [0, 0.1], [1, 0.8]]))
    output = tmp_path / "traces.h5"
    ran = run_nora(
        "traces", files[0], "--profiles", folder.parent, "--method", "mean", "-o", output
    )
    assert ran.status == 0
    with h5py.File(output) as file:
        assert file["ids"][:].tolist() == [0, 2]
        assert file.attrs["frame_rate_hz"] == pytest.approx(20)
        assert json.loads(file.attrs["provenance"])["method"] == "mean"
        expected = (MOVIE[:, [1, 7], 2] + 3 * MOVIE[:, [1, 7], 3]).T / 4
        np.testing.assert_allclose(file["traces"], expected, rtol=1e-5)


def test_nothing_is_overwritten(run_nora, files, tmp_path):
    (output := tmp_path / "traces.csv").write_text("mine")
    for arguments, message in [
        (["-o", output], "already exists"),
        (["-o", files[0], "--overwrite"], "also an input"),
        (["-o", tmp_path / "traces.xlsx"], ".csv or .h5"),
    ]:
        ran = run_nora("traces", *files, *arguments)
        assert ran.status == 2
        assert message in ran.err
    assert output.read_text() == "mine"
