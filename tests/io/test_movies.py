import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import psutil
import pynwb
import pytest
import tifffile
import zarr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import nora
from nora import NoraError, NoraWarning, open_movie
from nora.core.movie import ArrayMovie
from nora.io.formats.tiff import generic as tiff
from nora.io.movies import check_movie_output, save_movie

pytestmark = pytest.mark.filterwarnings("error::nora.NoraWarning")

SUFFIXES = ["tif", "h5", "npy", "zarr", "nwb"]
sides = st.sampled_from([1, 2, 3, 4, 11, 40])


def timed(array):
    return ArrayMovie(array, frame_rate_hz=29.97, pixel_size_um=0.83)


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=8)
@given(
    shape=st.tuples(sides, sides, sides),
    dtype=st.sampled_from(["float32", "int16", "uint16"]),
    size=st.sampled_from([1e-6, 1, 1000, 1e9]),
    baseline=st.sampled_from([0, -3, 1000]),
)
@example(shape=(3, 4, 3), dtype="float32", size=1, baseline=0)
@example(shape=(1, 1, 1), dtype="uint16", size=1, baseline=-3)
@example(shape=(40, 40, 11), dtype="int16", size=1, baseline=0)
def test_every_writer_round_trips(tmp_path_factory, suffix, shape, dtype, size, baseline):
    path = tmp_path_factory.mktemp("écrit ici") / f"a b.{suffix}"
    array = ((np.random.default_rng(0).normal(size=shape) + baseline) * size).astype(np.float32)
    save_movie(timed(array), path, dtype=dtype)
    movie = open_movie(path)
    assert movie.shape == shape
    tolerance = 0 if dtype == "float32" else max(np.ptp(array), abs(array).max() / 100) / 200
    assert_allclose(movie, array, rtol=0, atol=tolerance)
    assert (movie.frame_rate_hz, movie.pixel_size_um) == pytest.approx((29.97, 0.83), rel=1e-6)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_outputs_are_streamed_and_record_their_origin(tmp_path, run_nora, monkeypatch, suffix):
    monkeypatch.setattr("nora.core.movie._CHUNK_PIXELS", 2 * 6 * 8)
    movie, reads = timed(np.random.default_rng(0).random((7, 6, 8), np.float32)), []
    monkeypatch.setattr(
        movie, "read", lambda *ends: reads.append(ends) or movie.array[slice(*ends)]
    )
    origin = {"seed": np.int64(3), "input": tmp_path / "été=1\n.tif"}
    save_movie(movie, tmp_path / f"a.{suffix}", provenance=origin)
    assert reads == [(0, 2), (2, 4), (4, 6), (6, 7)]
    assert_array_equal(open_movie(tmp_path / f"a.{suffix}"), movie.array)
    recorded = json.loads(run_nora("info", tmp_path / f"a.{suffix}", "--json").out)["provenance"]
    assert recorded == {"seed": 3, "input": str(origin["input"]), "nora_version": nora.__version__}


def test_other_tools_read_the_outputs(tmp_path, pixels):
    array = pixels(4, 6, 3, dtype="float32")
    for suffix in SUFFIXES:
        save_movie(timed(array), tmp_path / f"a.{suffix}")
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert_array_equal([page.asarray() for page in file.pages], array)
        assert_array_equal(file.asarray(), array)
        assert file.imagej_metadata["finterval"] == pytest.approx(1 / 29.97)
        assert file.pages[0].resolution == pytest.approx((1 / 0.83, 1 / 0.83))
    with h5py.File(tmp_path / "a.h5") as file:
        assert list(file) == ["data"]
        assert_array_equal(file["data"], array)
    assert_array_equal(np.load(tmp_path / "a.npy"), array)
    assert_array_equal(np.load(tmp_path / "a.npy", mmap_mode="r"), array)
    assert_array_equal(zarr.open_group(tmp_path / "a.zarr")["data"], array)
    assert pynwb.validate(path=tmp_path / "a.nwb") == []
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb") as file:
        series = file.read().acquisition["TwoPhotonSeries"]
        assert isinstance(series, pynwb.ophys.TwoPhotonSeries)
        assert_array_equal(series.data, array.transpose(0, 2, 1))
        assert series.rate == 29.97


def test_nwb_invents_no_frame_rate(tmp_path, pixels):
    with pytest.warns(NoraWarning, match="frame rate is unknown"):
        save_movie(pixels(4, 6, 8), tmp_path / "a.nwb")
    assert pynwb.validate(path=tmp_path / "a.nwb") == []
    assert open_movie(tmp_path / "a.nwb").frame_rate_hz is None


def test_bigtiff_only_when_needed(tmp_path, pixels, monkeypatch):
    monkeypatch.setattr(tiff, "_CLASSIC_LIMIT_BYTES", 3000)
    for frames, is_big in ((2, False), (20, True)):
        save_movie(pixels(frames, 6, 8), tmp_path / "a.tif", overwrite=True)
        with tifffile.TiffFile(tmp_path / "a.tif") as file:
            assert file.is_bigtiff == is_big
        assert_array_equal(open_movie(tmp_path / "a.tif"), pixels(frames, 6, 8))


@pytest.mark.parametrize("dtype", ["float32", "int16", "uint16"])
@pytest.mark.parametrize(
    "values",
    [
        np.linspace(30_000, 40_000, 480).astype(np.uint16),
        np.linspace(0, 65_535, 480).astype(np.uint16),
        np.arange(480, dtype=np.uint8) % 4,
        np.arange(-50, 430, dtype=np.int16),
        np.arange(-50, 430).astype(np.uint16) + np.uint16(32_768),
        np.zeros(480, np.float32),
    ],
    ids=["30000-40000", "all of uint16", "0-3", "baseline -50", "plus 32768", "zeros"],
)
def test_whole_numbers_survive_exactly_on_the_way_in_and_out(tmp_path, values, dtype):
    tifffile.imwrite(tmp_path / "in.tif", values.reshape(10, 6, 8))
    save_movie(open_movie(tmp_path / "in.tif"), tmp_path / "out.tif", dtype=dtype)
    assert_array_equal(np.ravel(open_movie(tmp_path / "out.tif")), values)
    stored = tifffile.imread(tmp_path / "out.tif")
    assert stored.dtype == dtype
    assert_array_equal(np.diff(stored.ravel().astype(int)), np.diff(values.astype(int)))


@pytest.mark.parametrize(
    ("baseline", "swing", "keeps"),
    [(0, 1, "zero"), (0, 3, "zero"), (1e6, 1e6, "zero"), (500, 2000, "units"), (40_000, 9, "")],
)
def test_int16_neither_wraps_nor_flattens(tmp_path, baseline, swing, keeps):
    array = baseline + swing * np.random.default_rng(0).random((50, 6, 8), np.float32)
    save_movie(array, tmp_path / "a.h5", dtype="int16")
    with h5py.File(tmp_path / "a.h5") as file:
        stored, scale, offset = file["data"][()], *map(file["data"].attrs.get, ("scale", "offset"))
    assert np.corrcoef(stored.ravel(), array.ravel())[0, 1] > 0.9999
    assert_allclose(stored * scale + offset, array, rtol=0, atol=swing / 200)
    assert (offset == 0, scale == 1) == (keeps != "", keeps == "units")


def test_int16_warns_of_an_outlier_and_refuses_nan(tmp_path):
    array = np.random.default_rng(0).random((50, 6, 8))
    array[0, 0, 0] = 1e6
    with pytest.warns(NoraWarning, match="save as float32"):
        save_movie(array, tmp_path / "a.tif", dtype="int16")
    array[-1, 0, 0] = np.nan
    with pytest.raises(NoraError, match="NaN"):
        save_movie(array, tmp_path / "b.tif", dtype="int16")
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_movie_holds_no_file_and_is_shared_by_threads_and_pickle(
    tmp_path, pixels, monkeypatch, suffix
):
    array = pixels(24, 40, 50)
    save_movie(timed(array), tmp_path / f"a.{suffix}")
    monkeypatch.chdir(tmp_path)
    movie = open_movie(f"a.{suffix}")
    monkeypatch.chdir(tmp_path.parent)
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(movie.__getitem__, range(24))), array)
    assert not [file for file in psutil.Process().open_files() if str(tmp_path) in file.path]
    packed = pickle.dumps(movie)
    assert len(packed) < array.nbytes / 10
    assert_array_equal(pickle.loads(packed), array)
    (tmp_path / f"a.{suffix}").rename(tmp_path / f"moved.{suffix}")
    assert_array_equal(open_movie(tmp_path / f"moved.{suffix}"), array)
    with pytest.raises(NoraError, match="does not exist"):
        movie[0]


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
def test_an_output_is_replaced_only_on_request_even_by_itself(tmp_path, pixels, suffix):
    path = tmp_path / f"a.{suffix}"
    save_movie(pixels(9, 6, 8), path)
    with pytest.raises(NoraError, match="--overwrite"):
        save_movie(pixels(2, 6, 8), path)
    save_movie(open_movie(path, frames="3:"), path, overwrite=True)
    assert_array_equal(open_movie(path), pixels(9, 6, 8)[3:])


def test_bad_outputs_are_refused_before_the_work(tmp_path, monkeypatch):
    with pytest.raises(NoraError, match=r"use \.tif"):
        check_movie_output(tmp_path / "a.avi")
    with pytest.raises(NoraError, match="choose from float32, int16, uint16"):
        check_movie_output(tmp_path / "a.tif", dtype="int7")
    monkeypatch.setitem(sys.modules, "pynwb", None)
    with pytest.raises(NoraError, match=r"nora-microscopy\[nwb\]"):
        check_movie_output(tmp_path / "a.nwb")


def test_frame_ranges(tmp_path, pixels):
    array, path = pixels(9, 6, 8), tmp_path / "a.npy"
    np.save(path, array)
    for frames in ("2:5", " 2 : 5", (2, 5), slice(2, 5), range(2, 5)):
        assert_array_equal(open_movie(path, frames=frames), array[2:5])
    assert_array_equal(open_movie(path, frames=":4"), array[:4])
    for frames in ("5", "2-5", "5:2", "0:10", slice(0, 8, 2), (-1, 4), 5):
        with pytest.raises(NoraError, match="rame"):
            open_movie(path, frames=frames)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "does not exist"),
        (b"", "is empty"),
        (b"1,2,3", "no format that NORA reads"),
        (b"II*\0\xff\xff\xff\xff", "cut off"),
        (b"\x89HDF\r\n\x1a\n" + bytes(40), "as an HDF5 file"),
        (b"\x93NUMPY\x01\0\x04\0{{{\n", "as an npy file"),
        (b"MATLAB 5.0 MAT-file", "as a MAT file"),
    ],
)
def test_unreadable_files_get_a_sentence(tmp_path, content, message):
    if content is not None:
        (tmp_path / "a.tif").write_bytes(content)
    with pytest.raises(NoraError, match=message):
        open_movie(tmp_path / "a.tif")
