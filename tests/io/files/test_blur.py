import json

import numpy as np
import pytest

from nora import NoraError, NoraWarning
from nora.io.files.blur import read_blur, write_blur


def test_a_number_is_a_width():
    assert read_blur("3.24").fwhm_px == read_blur(3.24).fwhm_px == 3.24


def test_a_calibration_survives_notepad(tmp_path):
    path = tmp_path / "blur.json"
    write_blur(3.15, path, record={"beads": 4})
    path.write_text(path.read_text(encoding="utf-8"), encoding="utf-16")
    assert read_blur(path).fwhm_px == 3.15


@pytest.mark.parametrize("text", ["0.2,0.5,0.3", "0.2\n0.5\n0.3"])
def test_a_row_or_a_column_lies_along_the_slow_axis(tmp_path, text):
    (tmp_path / "kernel.csv").write_text(text)
    assert read_blur(tmp_path / "kernel.csv").kernel.tolist() == [[0.2], [0.5], [0.3]]


def test_a_kernel_is_used_as_given_with_a_word_on_its_sum(tmp_path):
    kernel = np.arange(15.0).reshape(5, 3)
    np.save(tmp_path / "kernel.npy", kernel)
    with pytest.warns(NoraWarning, match="sums to 105"):
        assert np.array_equal(read_blur(tmp_path / "kernel.npy").kernel, kernel)


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        ("{", "Cannot read"),
        ("[3]", "no blur file"),
        (json.dumps({"format": "nora-blur", "format_version": 2}), "newer"),
        (json.dumps({"format": "nora-blur", "format_version": 1, "fwhm_px": "3"}), "fwhm_px"),
    ],
)
def test_a_damaged_calibration_is_refused(tmp_path, stored, cause):
    (tmp_path / "blur.json").write_text(stored)
    with pytest.raises(NoraError, match=cause):
        read_blur(tmp_path / "blur.json")


@pytest.mark.parametrize("text", ["3,2", "", "-1", "nan", "x" * 5000])
def test_other_text_is_refused(text):
    with pytest.raises(NoraError, match="blur"):
        read_blur(text)


def test_a_file_typed_by_hand_needs_only_the_width(tmp_path):
    (tmp_path / "blur.json").write_text('{"fwhm_px": 3.2}')
    assert read_blur(tmp_path / "blur.json").fwhm_px == 3.2


@pytest.mark.parametrize(
    "fault", ["#N/A", "#n/a", "#DIV/0!", "#¡VALOR!", "#Н/Д", "NA", "O.25", '""']
)
@pytest.mark.parametrize("line", [1, 2, 3])
def test_a_failed_cell_is_neither_a_comment_nor_a_header(tmp_path, fault, line):
    cells = ["0.25", "0.5", "0.25"]
    cells[line - 1] = fault
    (tmp_path / "kernel.csv").write_text("\n".join(cells), encoding="utf-8")
    with pytest.raises(NoraError, match=f"line {line} "):
        read_blur(tmp_path / "kernel.csv")


def test_the_index_that_pandas_gives_a_column_is_left_out(tmp_path):
    (tmp_path / "kernel.csv").write_text("# NA 0.8\n,weight\n0,０．２\n1,0.5\n2,0.3\n", "utf-8")
    assert read_blur(tmp_path / "kernel.csv").kernel.tolist() == [[0.2], [0.5], [0.3]]
