import json

import numpy as np
import pytest
import tifffile

from nora import Scan, save_scan


@pytest.fixture
def hyperstack(tmp_path):
    metadata = {"axes": "TZCYX", "finterval": 0.04}
    tifffile.imwrite(
        tmp_path / "a.tif", np.ones((5, 3, 2, 6, 8), "u2"), imagej=True, metadata=metadata
    )
    return tmp_path / "a.tif"


def test_a_recording_is_described_without_choosing_a_channel(run_nora, hyperstack):
    info = json.loads(run_nora("info", hyperstack, "--json").out)
    assert info == {
        "kind": "movie",
        "format": "ImageJ TIFF",
        "frames": 5,
        "height": 6,
        "width": 8,
        "channels": 2,
        "planes": 3,
        "dtype": "uint16",
        "frame_rate": 25,
        "pixel_size_um": None,
    }
    lines = [
        line.split() for line in run_nora("info", hyperstack, "--frames", "1:3").out.splitlines()
    ]
    assert ["frames", "2"] in lines
    assert ["pixel", "size", "(um)", "unknown"] in lines


def test_a_scan_is_described(run_nora, tmp_path):
    scan = Scan(np.ones((3, 2, 5), "f4"), [[0, 4], [1, 5], [0, 5]], 8, 1.5, frame_rate_hz=300)
    save_scan(scan, tmp_path / "scan.h5", provenance={"seed": 4})
    info = json.loads(run_nora("info", tmp_path / "scan.h5", "--json").out)
    expected = {"frames": 3, "height": 8, "width": 5, "frame_rate": 300, "speedup": 4}
    assert info.items() >= {**expected, "rows_never_scanned": 4, "blur_fwhm_px": 1.5}.items()
    assert info["provenance"]["seed"] == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--channel", "2"], "choose --channel from 0, 1"),
        (["--plane=-1"], "at least 0"),
        (["--dataset", "data"], "leave out --dataset"),
        (["--frames", "3:9"], "within 0:5"),
    ],
)
def test_a_mistake_gets_one_line_on_stderr(run_nora, hyperstack, options, message):
    result = run_nora("info", hyperstack, "--json", *options)
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
