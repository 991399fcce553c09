from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from nora import NoraError, Scan, open_movie, open_scan, save_scan
from nora.io.files.scan import is_scan_file, read_scan_provenance

VERSION_1 = Path(__file__).parents[1] / "data" / "scan_v1.h5"


def version_1_scan():
    """What the fixture holds. Neither may change: every later release must open that file."""
    lines = np.arange(8 * 3 * 5, dtype=np.int16).reshape(8, 3, 5) - 50
    rows = np.arange(8)[:, None] % 4 + np.array([0, 4.25, 8])
    kernel = [[0.25], [0.5], [0.25]]
    return Scan(
        lines, rows, 12, kernel, tilt=1.5, bidirectional=False, frame_rate_hz=300, pixel_size_um=0.8
    )


def assert_same(scan, expected):
    assert_array_equal(scan.lines, expected.lines, strict=True)
    assert_array_equal(scan.rows, expected.rows, strict=True)
    assert_array_equal(scan.blur.kernel, expected.blur.kernel)
    assert scan.blur.fwhm_px == expected.blur.fwhm_px
    for name in vars(expected).keys() - {"lines", "rows", "blur"}:
        assert getattr(scan, name) == getattr(expected, name), name


@pytest.fixture
def edited(tmp_path):
    def edit(change):
        path = tmp_path / "scan.h5"
        path.write_bytes(VERSION_1.read_bytes())
        with h5py.File(path, "a") as file:
            change(file)
        return path

    return edit


def test_a_file_of_version_1_opens():
    assert_same(open_scan(VERSION_1), version_1_scan())
    assert read_scan_provenance(VERSION_1) == {"seed": 7, "nora_version": "0.1.0"}


@given(
    shape=st.tuples(*[st.integers(1, 6)] * 3),
    dtype=st.sampled_from(["uint8", "int16", "uint16", "float32", "float64"]),
    blur=st.sampled_from([0, 2.5, [1, 2, 1], [[0.5], [0.5]]]),
    fraction=st.sampled_from([0, 0.3]),
    rate=st.none() | st.floats(0.1, 1e4),
    bidirectional=st.booleans(),
)
def test_scans_round_trip(tmp_path_factory, shape, dtype, blur, fraction, rate, bidirectional):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("été 1") / "scan.h5"
    lines, rows = (rng.random(shape) * 200).astype(dtype), rng.integers(0, 9, shape[:2]) + fraction
    scan = Scan(
        lines, rows, 9, blur, tilt=fraction, bidirectional=bidirectional, frame_rate_hz=rate
    )
    save_scan(scan, path)
    assert_same(open_scan(path), scan)


def test_lines_are_read_only_when_sliced(edited):
    path = edited(lambda file: None)
    scan = open_scan(path)
    with h5py.File(path, "a") as file:
        file["lines"][3] = 7
    with pytest.raises(NoraError, match="has changed since it was opened"):
        scan.lines[3]
    assert (open_scan(path).lines[3] == 7).all()


def test_a_file_with_only_the_required_parts_as_matlab_writes_them(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.attrs.update(format="nora-scan", format_version=[1.0], height=[4.0])
        file.update(lines=np.ones((2, 1, 3)), rows=[[0.0], [3.0]])
    assert_same(open_scan(tmp_path / "scan.h5"), Scan(np.ones((2, 1, 3)), [[0], [3]], 4))


def claim_huge_rows(size):
    def change(file):
        del file["rows"]
        file.create_dataset("rows", (size, size), "i4", chunks=(4, 4))

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.attrs.modify("format_version", 2), "version 2.*pip install --upgrade"),
        (lambda file: file.attrs.pop("format_version"), "no valid format version"),
        (lambda file: file.attrs.pop("format"), "not a scan file"),
        (lambda file: file.attrs.pop("height"), "lacks its height"),
        (lambda file: file.pop("rows"), "lacks its rows"),
        (lambda file: file.attrs.modify("height", 10), r"scan\.h5: The schedule's rows"),
        (lambda file: file.attrs.modify("height", 10**12), "height must be at most"),
        (lambda file: file.attrs.create("tilt", "steep"), "tilt must be a finite number"),
        (claim_huge_rows(10**6), "beyond the limit"),
        (claim_huge_rows(20_000), "lacks part of the data"),
    ],
)
def test_a_wrong_file_gets_its_cause(edited, change, message):
    with pytest.raises(NoraError, match=message):
        open_scan(edited(change))


@settings(max_examples=200)
@given(place=st.floats(0, 1, exclude_max=True), damage=st.binary(max_size=8))
def test_a_damaged_file_is_refused_or_unchanged(tmp_path_factory, place, damage):
    data, path = VERSION_1.read_bytes(), tmp_path_factory.getbasetemp() / "damaged.h5"
    at = int(place * len(data))
    path.write_bytes(data[:at] + damage + (data[at + len(damage) :] if damage else b""))
    try:
        scan = open_scan(path)
        scan.load()
    except NoraError:
        return
    assert_same(scan, version_1_scan())


def test_a_scan_is_no_movie_and_a_movie_is_no_scan(tmp_path):
    with pytest.raises(NoraError, match="is a scan and not a movie"):
        open_movie(VERSION_1)
    assert_array_equal(open_movie(VERSION_1, dataset="lines"), version_1_scan().lines)
    np.save(tmp_path / "a.npy", np.ones((2, 3, 4)))
    assert not any(map(is_scan_file, (tmp_path / "a.npy", tmp_path, tmp_path / "absent.h5")))
    with pytest.raises(NoraError, match="--schedule"):
        open_scan(tmp_path / "a.npy")
    with pytest.raises(NoraError, match=r"extension \.h5"):
        save_scan(version_1_scan(), tmp_path / "scan.tif")
