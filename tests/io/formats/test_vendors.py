import sys
import types

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from nora import NoraError, NoraWarning, open_movie

pytestmark = pytest.mark.filterwarnings("error::nora.NoraWarning")


def write_thorimage(folder, stack, *, mask, only_enabled=1, flyback=0, claimed=None):
    frames, planes, _, height, width = stack.shape
    (folder / "Experiment.xml").write_text(
        f"""<ThorImageExperiment><ZStage steps="{planes - flyback}" />
<Wavelengths><ChannelEnable Set="{mask}" /></Wavelengths>
<LSM pixelX="{width}" pixelY="{height}" frameRate="30" averageMode="0" averageNum="4" />
<Streaming enable="1" frames="{claimed or frames * planes}" zFastEnable="{int(planes > 1)}"
 flybackFrames="{flyback}" /><RawData onlyEnabledChannels="{only_enabled}" />
</ThorImageExperiment>""",
        encoding="utf-8",
    )
    stack.astype("<u2").tofile(folder / "Image_0001_0001.raw")


def test_thorimage_volumes_lose_their_flyback_frames(tmp_path, pixels):
    stack = pixels(5, 4, 2, 6, 8)
    write_thorimage(tmp_path, stack, mask=0b0101, flyback=1)
    with pytest.raises(NoraError, match=r"0 \(ChanA\), 1 \(ChanC\), and --plane from 0, 1, 2\."):
        open_movie(tmp_path)
    movie = open_movie(tmp_path, plane=2, channel=1)
    assert_array_equal(movie, stack[:, 2, 1])
    assert movie.frame_rate_hz == 7.5


def test_thorimage_may_store_all_four_channels(tmp_path, pixels):
    stack = pixels(5, 1, 4, 6, 8)
    write_thorimage(tmp_path, stack, mask=0b0011, only_enabled=0)
    assert_array_equal(open_movie(tmp_path, channel=1), stack[:, 0, 1])


def test_thorimage_data_are_trusted_over_the_settings(tmp_path, pixels, cut):
    stack = pixels(5, 1, 2, 6, 8)
    write_thorimage(tmp_path, stack, mask=3, claimed=1000)
    with pytest.warns(NoraWarning, match="claims 1000 frames"):
        assert_array_equal(open_movie(tmp_path, channel=1), stack[:, 0, 1])
    cut(tmp_path / "Image_0001_0001.raw", -10)
    with pytest.warns(NoraWarning, match="cut off: reading its 4 whole frames"):
        assert_array_equal(open_movie(tmp_path, channel=0), stack[:4, 0, 0])


@pytest.mark.parametrize(
    ("settings", "planes", "rate"),
    [
        ('<Streaming enable="1" />', 1, 6),
        ('<Streaming enable="1" zFastEnable="1" />', 3, 10),
        ('<Streaming enable="1" /><Timelapse intervalSec="10" />', 1, 6),
        ('<Streaming enable="0" /><Timelapse intervalSec="10" />', 3, 0.1),
        ('<Streaming enable="0" zFastEnable="1" /><Timelapse intervalSec="0.1" />', 3, 2),
        ('<Streaming enable="1" /><CaptureMode mode="0" /><Timelapse intervalSec="4" />', 3, 0.25),
        ('<CaptureSequence><Step><LSM frameRate="1" /></Step></CaptureSequence>', 1, 6),
    ],
)
def test_thorimage_rates_follow_the_capture_mode(tmp_path, pixels, settings, planes, rate):
    stack = write_averaged_thorimage(tmp_path, pixels(4, planes, 6, 8), settings)
    movie = open_movie(tmp_path, plane=planes - 1)
    assert_array_equal(movie, stack[:, -1])
    assert movie.frame_rate_hz == pytest.approx(rate)


def test_thorimage_streams_at_each_plane_of_a_time_lapse(tmp_path, pixels):
    settings = '<CaptureMode mode="0" /><Timelapse timepoints="4" intervalSec="10" />'
    streams = 'zStreamMode="1" zStreamFrames="2"'
    stack = write_averaged_thorimage(tmp_path, pixels(4, 3, 2, 6, 8), settings, streams)
    with pytest.warns(NoraWarning, match="uneven in time; their rate of 0.2 Hz"):
        assert_array_equal(open_movie(tmp_path, plane=1), stack[:, 1].reshape(8, 6, 8))


def write_averaged_thorimage(folder, stack, settings, stage=""):
    (folder / "Experiment.xml").write_text(
        f"""<ThorImageExperiment><ZStage steps="3" {stage} /><LSM channel="1" pixelX="8" pixelY="6"
frameRate="30" averageMode="1" averageNum="5" />{settings}</ThorImageExperiment>"""
    )
    stack.astype("<u2").tofile(folder / "Image_0001_0001.raw")
    return stack


def write_scanbox(path, movie, **changes):
    height, width = movie.shape[1:3] if movie.ndim == 3 else movie.shape[2:4]
    info = {
        "channels": 2,
        "scanmode": 1,
        "recordsPerBuffer": height,
        "sz": [height, width],
        "resfreq": 93,
        "config": {"lines": height},
        "scanbox_version": 2,
        "volscan": 0,
    }
    scipy.io.savemat(path.with_suffix(".mat"), {"info": info | changes})
    (65535 - movie).astype("<u2").tofile(path)


def test_scanbox(tmp_path, pixels):
    movie, path = pixels(4, 6, 8), tmp_path / "a.sbx"
    write_scanbox(path, movie)
    assert_array_equal(open_movie(path)[1:], movie[1:])
    assert open_movie(path).frame_rate_hz == 15.5


@pytest.mark.parametrize(
    "changes",
    [
        {"channels": 1, "otwave": [1, 2, 3]},
        {"channels": 1, "otwave": [], "otparam": [0, 90, 3]},
        {"channels": -1, "chan": {"nchan": 2, "sample": [1, 1]}, "etl_table": np.ones((3, 2))},
    ],
)
def test_scanbox_planes_and_channels(tmp_path, pixels, cut, changes):
    stack = pixels(4, 3, 6, 8, 2)
    write_scanbox(tmp_path / "a.sbx", stack, volscan=1, scanmode=0, **changes)
    for plane, channel in np.ndindex(3, 2):
        movie = open_movie(tmp_path, plane=plane, channel=channel)
        assert_array_equal(movie, stack[:, plane, ..., channel])
    assert movie.frame_rate_hz == pytest.approx(2 * 93 / 6 / 3)
    cut(tmp_path / "a.sbx", -10)
    with pytest.warns(NoraWarning, match="its 3 whole frames"):
        assert len(open_movie(tmp_path, plane=0, channel=0)) == 3


def test_scanbox_folds_a_stale_lens_table_and_the_calibration(tmp_path, pixels):
    movie, path = pixels(4, 6, 8), tmp_path / "a.sbx"
    calibration = np.array([(2.0,), (1.5,)], [("x", "O")])
    config = {"lines": 6, "magnification": 2}
    write_scanbox(path, movie, fold_lines=2, otwave=[1, 2], config=config, calibration=calibration)
    opened = open_movie(path)
    assert_array_equal(opened, movie.reshape(12, 2, 8))
    assert (opened.frame_rate_hz, opened.pixel_size_um) == (46.5, 1.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channels": 7}, "which channels"),
        ({"fold_lines": 4}, "leaves some over"),
        ({"sz": [6, 8, 1]}, "as Scanbox settings"),
        ({"sz": [600, 800]}, "first whole frame"),
    ],
)
def test_bad_scanbox_settings_get_a_sentence(tmp_path, pixels, changes, message):
    write_scanbox(tmp_path / "a.sbx", pixels(4, 6, 8), **changes)
    with pytest.raises(NoraError, match=message):
        open_movie(tmp_path / "a.sbx")


@pytest.mark.parametrize("fault", [UserWarning, AssertionError, ImportError, KeyError])
def test_whatever_another_reader_raises_becomes_a_sentence(tmp_path, monkeypatch, run_nora, fault):
    def fail(path):
        raise fault("no\ngood")

    reader = types.SimpleNamespace(InscopixImagingExtractor=fail)
    monkeypatch.setitem(sys.modules, "roiextractors", reader)
    (tmp_path / "a.isxd").write_bytes(b"movie")
    ran = run_nora("info", tmp_path / "a.isxd")
    assert (ran.status, ran.err.count("\n")) == (2, 1)


def test_femtonics(tmp_path, pixels):
    stack, path = pixels(2, 2, 4, 6, 8), tmp_path / "a.mesc"
    with h5py.File(path, "w") as file:
        for number, channels in enumerate(stack):
            unit = file.create_group(f"MSession_0/MUnit_{number}")
            unit.attrs.update(XDim=8, YDim=6, ZDim=4, VecChannelsSize=2)
            unit.attrs["ZAxisConversionConversionLinearScale"] = 40.0
            unit.attrs["ZAxisConversionUnitName"] = np.array([*b"ms", 0], np.int16)
            for channel, name in enumerate(("UG", "UR")):
                unit[f"Channel_{channel}"] = channels[channel]
                unit.attrs[f"Channel_{channel}_Name"] = np.array([*map(ord, name), 0], np.int16)
    with pytest.raises(NoraError, match="--dataset from MSession_0/MUnit_0, MSession_0/MUnit_1"):
        open_movie(path)
    movie = open_movie(path, dataset="MUnit_1", channel=1)
    assert_array_equal(movie, stack[1, 1])
    assert movie.frame_rate_hz == 25
    assert movie.dtype == np.uint16

    with h5py.File(path, "r+") as file:
        attrs = file["MSession_0/MUnit_1"].attrs
        attrs["Channel_0_Conversion_ConversionLinearOffset"] = -786.0
        attrs["Channel_1_Conversion_ConversionLinearOffset"] = 65535.0
        attrs["Channel_1_Conversion_ConversionLinearScale"] = -1.0
        attrs["XAxisConversionConversionLinearScale"] = 0.5
        for axis in "XZ":
            attrs[f"{axis}AxisConversionUnitName"] = np.array([*map(ord, "µm"), 0], np.int16)
    green, red = (open_movie(path, dataset="MUnit_1", channel=channel) for channel in (0, 1))
    assert_array_equal([green, red], [stack[1, 0] - 786.0, 65535.0 - stack[1, 1]])
    assert (red.frame_rate_hz, red.pixel_size_um) == (None, 0.5)
