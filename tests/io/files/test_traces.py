import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from nora.io.files.traces import save_traces
from nora.io.provenance import comment_line

DATA = Path(__file__).parents[1] / "data"


def contents(path):
    if path.suffix == ".csv":
        record, *lines = path.read_text().splitlines()
        return json.loads(record.removeprefix("#"))["input"], lines
    with h5py.File(path) as file:
        record = json.loads(file.attrs["provenance"])
        arrays = {name: (data.dtype, data[()].tolist()) for name, data in file.items()}
        return arrays, {**file.attrs, "provenance": record["input"]}


@pytest.mark.parametrize("name", ["traces_v1.csv", "traces_v1.h5"])
def test_traces_are_laid_out_as_the_first_release_wrote_them(tmp_path, name):
    """Other programs read these files. Never write the fixtures again."""
    save_traces(
        [np.arange(8, dtype="f4").reshape(2, 4) / 8],
        tmp_path / name,
        ids=np.array([3, 9]),
        frames=range(10, 14),
        frame_rate_hz=20,
        provenance={"input": "movie.tif"},
    )
    assert contents(tmp_path / name) == contents(DATA / name)


@given(st.text(',;|=+-@"\\ \t\na1é'))
@example("a,=1+1,b.tif")
def test_no_name_becomes_a_formula_and_every_name_survives(name):
    line = comment_line({"input": name, "files": [name, name], name + "key": 1})
    assert json.loads(line.removeprefix("#"))["input"] == name
    for delimiter in ",;\t| ":
        [cells] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        assert not [cell for cell in cells if cell.strip('" ').startswith(tuple("=+-@"))]
