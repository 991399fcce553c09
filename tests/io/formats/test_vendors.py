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


def write_scanbox(path, movie, **changes):
    _, height, width = movie.shape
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


@pytest.mark.parametrize("changes", [{"channels": 1}, {"volscan": 1, "otwave": [1, 2]}])
def test_scanbox_planes_and_channels_are_refused_and_not_misread(tmp_path, pixels, changes):
    write_scanbox(tmp_path / "a.sbx", pixels(4, 6, 8), **changes)
    with pytest.raises(NoraError, match="roiextractors cannot tell apart"):
        open_movie(tmp_path / "a.sbx")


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
