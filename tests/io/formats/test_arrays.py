"""HDF5, MAT, npy, NWB and Zarr."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from numpy.testing import assert_array_equal

from nora import NoraError, NoraWarning, open_movie
from nora.cli.options import MovieOptions

pytestmark = pytest.mark.filterwarnings("error::nora.NoraWarning")


def write_mat73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = value.T
            file[name].attrs["MATLAB_class"] = np.bytes_(value.dtype.name)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def test_a_nested_movie_is_found_and_several_are_listed(tmp_path, pixels):
    movie, path = pixels(12, 20, 30), tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        file["session/imaging/green"] = movie.astype(">u2")
        file["session/imaging"].attrs["fr"] = 15.5
        file["session/mean"] = movie.mean(axis=0)
        file["session/transforms"] = np.zeros((12, 3, 3))
        file["session/times"] = np.arange(12)
        file["notes"] = "mouse 3"
    assert_array_equal(open_movie(path), movie)
    assert open_movie(path).dtype == np.uint16
    assert open_movie(path).frame_rate_hz == 15.5
    with h5py.File(path, "a") as file:
        file["session/imaging/red"] = movie + 1
    with pytest.raises(NoraError, match=r"green \(12, 20, 30\), session/imaging/red"):
        open_movie(path)
    for name in ("red", "/session/imaging/red"):
        assert_array_equal(open_movie(path, dataset=name), movie + 1)
    with pytest.raises(NoraError, match="named blue; choose --dataset from"):
        open_movie(path, dataset="blue")


@pytest.mark.parametrize("shape", [(128, 256, 20), (32, 32, 40), (24, 32, 100), (26, 34, 500)])
def test_time_that_may_be_last_asks_for_axes(tmp_path, pixels, shape):
    array = pixels(*shape)
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(NoraError, match=f"--axes yxt for {shape[2]} frames"):
        open_movie(tmp_path / "a.npy")
    assert_array_equal(open_movie(tmp_path / "a.npy", axes="yxt"), array.transpose(2, 0, 1))


@pytest.mark.parametrize("shape", [(20, 32, 48), (500, 32, 32), (32, 32, 32), (100, 8, 150)])
def test_time_is_first_where_the_shape_agrees(tmp_path, pixels, shape):
    np.save(tmp_path / "a.npy", np.asfortranarray(pixels(*shape)))
    assert_array_equal(open_movie(tmp_path / "a.npy"), pixels(*shape))


def test_wide_frames_raise_no_question_when_they_are_lines(tmp_path, pixels):
    np.save(tmp_path / "a.npy", pixels(50, 40, 400))
    assert MovieOptions().open(tmp_path / "a.npy", lines=True).shape == (50, 40, 400)


def test_more_axes_need_names_unless_they_have_length_one(tmp_path, pixels):
    array, path = pixels(6, 2, 7, 1, 8), tmp_path / "a.npy"
    np.save(path, array)
    with pytest.raises(NoraError, match="give --axes"):
        open_movie(path)
    for axes in ("tcyx", "TCYZX"):
        assert_array_equal(open_movie(path, axes=axes, channel=1), array[:, 1, :, 0])
    for axes in ("tyx", "ttyx", "tcyq"):
        with pytest.raises(NoraError, match="does not fit"):
            open_movie(path, axes=axes)
    np.save(path, array[:, :1])
    assert_array_equal(open_movie(path), array[:, 0, :, 0])


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlab_rows_stay_rows(tmp_path, pixels, version):
    in_matlab, path = pixels(20, 30, 100), tmp_path / "a.mat"
    if version == 5:
        variables = {"rec": {"movie": in_matlab, "name": "x"}, "fs": 30}
        scipy.io.savemat(path, variables, do_compression=True)
    else:
        write_mat73(path, **{"rec/movie": in_matlab, "fs": np.ones((1, 1))})
    assert_array_equal(open_movie(path), in_matlab.transpose(2, 0, 1))
    turned = open_movie(path, dataset="rec.movie", axes="xyt")
    assert_array_equal(turned[5:9], in_matlab.transpose(2, 1, 0)[5:9])


def test_a_mat_file_with_time_first_asks_for_axes(tmp_path, pixels):
    scipy.io.savemat(tmp_path / "a.mat", {"movie": pixels(100, 20, 30)})
    with pytest.raises(NoraError, match="--axes tyx for 100 frames"):
        open_movie(tmp_path / "a.mat")


def test_nwb_timestamps_and_a_size_that_contradicts_the_data(tmp_path, pixels):
    stored, path = pixels(9, 8, 6), tmp_path / "a.nwb"
    with h5py.File(path, "w") as file:
        file.attrs["nwb_version"] = "2.6.0"
        series = file.create_group("acquisition/Green")
        series.attrs["neurodata_type"] = "TwoPhotonSeries"
        series.update(data=stored, timestamps=np.arange(9) / 20, dimension=[8, 6])
        file["processing/masks"] = pixels(9, 8, 6)
    assert_array_equal(open_movie(path), stored.transpose(0, 2, 1))
    assert open_movie(path).frame_rate_hz == pytest.approx(20)
    with h5py.File(path, "a") as file:
        file["acquisition/Green/dimension"][:] = [6, 8]
    with pytest.raises(NoraError, match="--axes tyx if rows come first"):
        open_movie(path)
    assert_array_equal(open_movie(path, dataset="Green", axes="tyx"), stored)


def test_ome_zarr_gives_its_full_size_level_with_scales(tmp_path, pixels):
    stack, root = pixels(5, 2, 6, 8), zarr.open_group(tmp_path / "a.zarr", mode="w")
    root.create_array("0", data=stack)
    root.create_array("1", data=stack[..., ::2, ::2])
    units = {"t": "millisecond", "c": None, "y": "micrometer", "x": "micrometer"}
    scale = [{"type": "scale", "scale": [50, 1, 0.5, 0.5]}]
    pyramid = {
        "axes": [{"name": name, "unit": unit} for name, unit in units.items()],
        "datasets": [{"path": "0", "coordinateTransformations": scale}, {"path": "1"}],
    }
    root.attrs["ome"] = {"multiscales": [pyramid]}
    movie = open_movie(tmp_path / "a.zarr", channel=1)
    assert_array_equal(movie, stack[:, 1])
    assert (movie.frame_rate_hz, movie.pixel_size_um) == pytest.approx((20, 0.5))


def test_a_bare_zarr_array_with_named_axes(tmp_path, pixels):
    array = pixels(8, 6, 5)
    zarr.create_array(tmp_path / "a.zarr", data=array, dimension_names=["x", "y", "time"])
    assert_array_equal(open_movie(tmp_path / "a.zarr"), array.T)


def test_pickles_are_not_loaded(tmp_path, pixels):
    np.save(tmp_path / "a.npy", np.array([{"movie": 1}]), allow_pickle=True)
    zarr.create_array(tmp_path / "a.zarr", data=pixels(5, 6, 8), zarr_format=2)
    header = tmp_path / "a.zarr/.zarray"
    changed = json.loads(header.read_bytes()) | {"compressor": {"id": "pickle"}}
    header.write_text(json.dumps(changed), encoding="utf-8")
    for name in ("a.npy", "a.zarr"):
        with pytest.raises(NoraError, match=r"unsafe to load|'pickle'"):
            open_movie(tmp_path / name)


def test_a_cut_off_npy_gives_its_whole_frames(tmp_path, pixels, cut):
    np.save(tmp_path / "a.npy", pixels(9, 6, 8))
    cut(tmp_path / "a.npy", -100)
    with pytest.warns(NoraWarning, match="7 whole frames of the 9"):
        assert_array_equal(open_movie(tmp_path / "a.npy"), pixels(9, 6, 8)[:7])


@pytest.mark.parametrize("shape", [(10**12, 512, 512), (50, 10**6, 10**6), (10**6, 512, 512)])
def test_absurd_sizes_are_refused_on_opening(tmp_path, shape):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", shape, "f4", chunks=(1, 64, 64))
    zarr.create_array(tmp_path / "a.zarr", shape=shape, dtype="f4", chunks=(1, 64, 64))
    for name in ("a.npy", "a.h5", "a.zarr"):
        with pytest.raises(NoraError, match=r"beyond the limits|none of its pixels|no whole frame"):
            open_movie(tmp_path / name)
