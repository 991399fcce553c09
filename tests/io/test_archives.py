"""What NWB's and OME-Zarr's own tools ask of our outputs."""

import json

import numpy as np
import pytest

from nora import NoraError, open_movie
from nora.core.movie import ArrayMovie
from nora.core.records.session import Session
from nora.io.movies import save_movie


@pytest.mark.parametrize("details", [{}, {"species": "mouse", "sex": "female", "age": "p8w/p10w"}])
def test_nwb_with_a_subject_passes_the_inspector(tmp_path, pixels, details):
    inspector, pynwb = pytest.importorskip("nwbinspector"), pytest.importorskip("pynwb")
    session = Session(
        subject_id="m7", indicator="GCaMP8m", session_start="2025-03-14T09:30+01:00", **details
    )
    save_movie(ArrayMovie(pixels(9, 6, 8), frame_rate_hz=30), tmp_path / "a.nwb", session=session)
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb") as io:
        file = io.read()
        found = {message.importance.name for message in inspector.inspect_nwbfile_object(file)}
        assert found <= {"BEST_PRACTICE_SUGGESTION", "BEST_PRACTICE_VIOLATION"}
        assert (file.subject.subject_id, file.subject.sex) == ("m7", "F" if details else "U")
        assert file.imaging_planes["ImagingPlane"].indicator == "GCaMP8m"
        assert file.session_start_time.isoformat() == "2025-03-14T09:30:00+01:00"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"age": "90"}, "P90D"),
        ({"sex": "x"}, "M, F, O, U"),
        ({"species": "C57BL/6"}, "Latin"),
        ({"session_start": "14/03/2025"}, "no date"),
        ({"session_start": "2999-01-01"}, "future"),
        ({"excitation_nm": 0.92}, "nanometres"),
        ({"subject_id": "a/b"}, "slash"),
        ({"subject_id": None, "age": "P9D"}, "--subject-id"),
    ],
)
def test_what_an_archive_would_refuse_is_refused_at_once(given, message):
    with pytest.raises(NoraError, match=message):
        Session(**{"subject_id": "m7"} | given)


def test_zarr_is_ome_zarr_with_data_as_its_level(tmp_path):
    zarr, path = pytest.importorskip("zarr"), tmp_path / "a.zarr"
    values = 5000 + np.random.default_rng(0).random((5, 600, 800), "f4")
    save_movie(ArrayMovie(values, frame_rate_hz=40, pixel_size_um=0.8), path, dtype="int16")
    [image] = json.loads((path / ".zattrs").read_text())["multiscales"]
    assert image["version"] == "0.4"
    assert [tuple(axis.values()) for axis in image["axes"]] == [
        ("t", "time", "second"),
        *((name, "space", "micrometer") for name in "yx"),
    ]
    scale = {"type": "scale", "scale": [0.025, 0.8, 0.8]}
    assert image["datasets"] == [{"path": "data", "coordinateTransformations": [scale]}]
    assert (path / "data/2/0/0").is_file()
    assert list(zarr.open(path, mode="r")) == ["data"]
    np.testing.assert_allclose(open_movie(path), values, atol=1e-3)
