"""Every public file reads with the layout that its source gives, and with a peer's values."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_array_equal

from nora import NoraWarning, open_movie

BIG_STACK = "imagej/TS_UnitTestImage_ImageJ_BigStack_8frames.tif"
OME = "ome/multi-channel-time-series.ome.tif"
LAYOUTS = {
    "scanimage/Blank-IPA_1s_16r_032.tif": (30, 64, 64, 1, 1, "uint16", 8.138),
    "scanimage/TS_UnitTestImage_BigTIFF.tif": (3, 512, 512, 1, 1, "int16", 30.012),
    "bruker/pv33_tseries": (159, 260, 348, 1, 1, "uint16", 1 / 0.34736),
    BIG_STACK: (2, 65, 128, 2, 2, "float32", None),
    "imagej/example.tif": (20, 128, 256, 1, 1, "uint16", None),
    "imagej/example-tiffs": (3, 173, 173, 1, 1, "uint16", None),
    OME: (7, 167, 439, 3, 1, "int8", None),
    "thorlabs/raw": (5, 256, 256, 2, 1, "uint16", 1.426),
    "thorlabs/raw/Image_0001_0001.raw": (5, 256, 256, 2, 1, "uint16", 1.426),
    "hdf5/example-volume.h5": (10, 64, 64, 2, 3, "uint8", None),
    "mat/PSF.mat": (50, 256, 256, 1, 1, "float32", None),
    "nwb/dandi_compliant_movie.nwb": (200, 29, 35, 1, 1, "uint16", 5.56),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_info_gives_the_true_layout(formats, run_nora, name):
    info = json.loads(run_nora("info", formats / name, "--json").out)
    *layout, rate = LAYOUTS[name]
    keys = ("frames", "height", "width", "channels", "planes", "dtype")
    assert [info[key] for key in keys] == layout
    assert info["frame_rate"] == (rate and pytest.approx(rate, rel=1e-4))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("mat/testfile1.mat", "holds no movie"),
        ("scanimage/headers_only", "holds no movie"),
        ("scanimage/headers_only/metadata.json", "no format that NORA reads"),
        ("thorlabs/raw/ROIMask.raw", "holds no movie"),
    ],
)
def test_what_is_no_movie_gets_a_message(formats, run_nora, name, message):
    result = run_nora("info", formats / name)
    assert result.status == 2
    assert message in result.err


def test_tiffs_have_the_values_that_tifffile_reads(formats):
    for name in ("scanimage/Blank-IPA_1s_16r_032.tif", "scanimage/TS_UnitTestImage_BigTIFF.tif"):
        assert_array_equal(open_movie(formats / name), tifffile.imread(formats / name))
    hyperstack = tifffile.imread(formats / BIG_STACK)
    assert_array_equal(open_movie(formats / BIG_STACK, plane=1, channel=0), hyperstack[:, 1, 0])
    assert_array_equal(open_movie(formats / OME, channel=2), tifffile.imread(formats / OME)[:, 2])


def test_compressed_lines_with_few_rows_read_right(shared):
    path = shared / "bench/naomi/moving_comb_20.tif"
    assert_array_equal(open_movie(path), tifffile.imread(path))


def test_prairie_cycles_are_joined_in_order_and_their_pauses_reported(formats):
    files = sorted((formats / "bruker/pv33_tseries").glob("*.tif"))
    with pytest.warns(NoraWarning, match="before frames 53, 106"):
        movie = open_movie(files[0])
    assert movie.pixel_size_um == pytest.approx(0.44, abs=0.001)
    for frame in (0, 52, 53, 158):
        assert_array_equal(movie[frame], tifffile.imread(files[frame], key=0))


def test_thorimage_channels_match_their_previews(formats):
    folder = formats / "thorlabs/raw"
    previews = [tifffile.imread(folder / f"Chan{name}_Preview.tif").ravel() for name in "AB"]
    for channel in (0, 1):
        mean = np.mean(open_movie(folder, channel=channel), axis=0).ravel()
        assert np.corrcoef(mean, previews)[0, 1:].argmax() == channel


def test_arrays_keep_lines_as_rows(formats):
    with h5py.File(formats / "hdf5/example.h5") as file:
        expected = file["imaging"][()].transpose(2, 0, 1)
    assert_array_equal(open_movie(formats / "hdf5/example.h5", axes="yxt"), expected)
    with h5py.File(formats / "hdf5/example-volume.h5") as file:
        expected = file["imaging"][:, 2, :, :, 1]
    assert_array_equal(open_movie(formats / "hdf5/example-volume.h5", plane=2, channel=1), expected)
    with h5py.File(formats / "nwb/dandi_compliant_movie.nwb") as file:
        expected = file["acquisition/OnePhotonSeries/data"][()].transpose(0, 2, 1)
    assert_array_equal(open_movie(formats / "nwb/dandi_compliant_movie.nwb"), expected)
    expected = scipy.io.loadmat(formats / "mat/PSF.mat")["PSF"].transpose(2, 0, 1)
    assert_array_equal(open_movie(formats / "mat/PSF.mat"), expected)


@pytest.mark.parametrize(
    ("name", "axes"), [("hdf5/example.h5", "yxt"), ("hdf5/example-volume.h5", "tzyxc")]
)
def test_an_ambiguous_file_is_described_in_its_true_layout(formats, run_nora, name, axes):
    info = json.loads(run_nora("info", formats / name, "--json").out)
    assert info["axes"] == axes


@pytest.mark.filterwarnings("ignore:.*uneven")
@pytest.mark.parametrize(
    ("name", "options", "shape", "rate", "first"),
    [
        ("scanimage_averaged.tif", {"plane": 0}, (8, 6, 8), 5, [0] * 8),
        ("scanimage_fields.tif", {"plane": 1}, (8, 4, 8), 15, [2] * 8),
        ("scanimage_repeats.tif", {"plane": 2}, (16, 6, 8), 10, [2] * 16),
        ("scanimage_volume.tif", {"plane": 1, "axes": "tz3yx"}, (8, 6, 8), 10, [1] * 8),
        ("thor_fast_z", {"plane": 0}, (4, 6, 8), 7.5, None),
        ("thor_time_lapse", {}, (4, 6, 8), 0.1, None),
        ("bruker_both_ways", {"plane": 0}, (4, 6, 8), 1 / 0.099, [0] * 4),
        ("scanbox_v3.sbx", {}, (4, 8, 10), 991.25, range(0, 320, 80)),
        ("scanbox_fold.sbx", {}, (8, 4, 10), 1982.5, range(0, 320, 40)),
        ("femtonics.mesc", {}, (4, 6, 8), 25, [100] * 4),
    ],
)
def test_made_up_files(formats, name, options, shape, rate, first):
    movie = open_movie(formats / "made" / name, **options)
    assert (movie.shape, movie.frame_rate_hz) == (shape, pytest.approx(rate))
    assert first is None or movie[:][:, 0, 0].tolist() == list(first)
