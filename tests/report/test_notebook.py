"""What NORA offers to someone in Jupyter."""

import base64
import io
import re
from dataclasses import replace
from pathlib import Path

import nbformat
import numpy as np
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient
from PIL import Image

import nora
from nora.core.movie import ArrayMovie
from nora.io.profiles import read_reference

NOTEBOOK = Path(__file__).resolve().parents[2] / "examples" / "recording_to_dff.ipynb"


@pytest.fixture(scope="module")
def scan(tissue):
    return nora.subsample(tissue.noisy, 4).replace(frame_rate_hz=20)


@pytest.fixture(scope="module")
def result(scan):
    return nora.reconstruct(scan, nora.Local(motion=False))


@pytest.fixture(scope="module")
def found(scan, tissue):
    cells = nora.find_cells(scan, tissue.masks, motion=False)
    return replace(cells, ids=np.arange(11, 20), accepted=np.arange(9) != 2, first_frame=40)


def test_the_notebook_has_no_outputs_and_runs(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(NOTEBOOK, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.data for cell in code for output in cell.outputs if "data" in output]
    assert ["image/png" in each for each in shown] == [False, False, True, False]
    assert "nora.Cells" in shown[1]["text/html"] and "time_s" in shown[3]["text/html"]
    assert nora.open_cells(tmp_path / "simulated_cells.h5").dff.max() > 0.2


def test_tables_hold_the_accepted_cells_by_id_and_time(found):
    table, frame = found.to_pandas(), found.to_pynapple("raw", rejected=True)
    assert table.columns.tolist() == [11, 12, *range(14, 20)]
    assert table.loc[3.0, 14] == found.dff[3, 20]
    np.testing.assert_array_equal(frame.loc[13].values, found.raw[2])
    assert frame.t[0] == 2 and frame.metadata["accepted"].tolist() == found.accepted.tolist()
    untimed = replace(found, frame_rate_hz=None)
    assert untimed.to_pandas("events").index[[0, -1]].tolist() == [40, 339]
    with pytest.raises(nora.NoraError, match="no frame rate"):
        untimed.to_pynapple()
    with pytest.raises(nora.NoraError, match="choose one of traces"):
        found.to_pandas("F")


def test_displays_show_the_tissue_and_keep_text_as_text(scan, result, found, tissue):
    for each in (scan, result, replace(found, accepted=np.zeros(9, bool))):
        page = each._repr_html_()
        picture = Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', page)[1])))
        pixels = np.asarray(picture.convert("L")).ravel()
        assert np.corrcoef(pixels, tissue.clean.mean(axis=0).ravel())[0, 1] > 0.95
        assert "300 frames, 15.0 s at 20 Hz" in page
    doubted = replace(result, warnings=("<script> is odd.",))._repr_html_()
    assert "&lt;script&gt; is odd." in doubted and "<script>" not in doubted


def test_plots_draw_the_cells_activity(result, found, tissue):
    pyplot.switch_backend("agg")
    for each in (result, found):
        figure = each.plot()
        [axes] = [axes for axes in figure.axes if axes.get_label() == "t"]
        lines = [line.get_ydata() for line in axes.lines if len(line.get_ydata()) == 300]
        assert (np.corrcoef(tissue.traces, lines)[:9, 9:].max(axis=1) > 0.9).sum() >= 7
        assert figure.number in pyplot.get_fignums()
        pyplot.close(figure)


def test_a_path_or_a_result_serves_as_a_movie_or_a_scan(scan, result, tissue, tmp_path):
    result.save(movie := tmp_path / "movie.h5")
    expected = nora.extract_traces(result.movie, tissue.masks)
    for source in (result, movie, str(movie)):
        np.testing.assert_allclose(nora.extract_traces(source, tissue.masks), expected, rtol=1e-4)
        assert nora.subsample(source, 4).frame_rate_hz == 20
    nora.save_scan(result, tmp_path / "scan.h5")
    again = nora.reconstruct(tmp_path / "scan.h5", nora.Local(motion=False))
    np.testing.assert_allclose(again.movie[7], result.movie[7], rtol=1e-4)
    np.save(tmp_path / "lines.npy", scan.lines[:])
    assert nora.Scan(tmp_path / "lines.npy", scan.rows, 72).movie_shape == scan.movie_shape
    np.testing.assert_allclose(read_reference(result, (72, 72)), result.movie.mean(), rtol=1e-4)
    with pytest.raises(nora.NoraError, match="does not exist"):
        nora.subsample(tmp_path / "none.tif", 4)


def test_the_mean_is_an_image_and_numpy_keeps_its_own_meaning(monkeypatch):
    monkeypatch.setattr("nora.core.movie._CHUNK_PIXELS", 24)
    array = np.random.default_rng(0).integers(0, 2**16, (5, 3, 4), np.uint16)
    movie = ArrayMovie(array)
    np.testing.assert_allclose(movie.mean(), array.mean(axis=0))
    for axis in (None, 0, (1, 2)):
        np.testing.assert_allclose(np.mean(movie, axis), array.mean(axis))
