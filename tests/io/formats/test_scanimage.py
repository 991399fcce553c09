import gzip
import json

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from nora import NoraError, NoraWarning, open_movie
from nora.io.movies import open_stack

pytestmark = pytest.mark.filterwarnings("error::nora.NoraWarning")

ARTIST_TAG = 315
VOLUMES = {
    "2016": """SI.hChannels.channelSave = [1;3]
SI.hFastZ.enable = true
SI.hFastZ.discardFlybackFrames = true
SI.hFastZ.numDiscardFlybackFrames = 1
SI.hFastZ.numFramesPerVolume = 4
SI.hRoiManager.scanFrameRate = 30
SI.hStackManager.framesPerSlice = Inf
SI.hStackManager.numSlices = 3""",
    "2022": """SI.hChannels.channelSave = [1 3]
SI.hFastZ.enable = true
SI.hRoiManager.scanFrameRate = 30
SI.hRoiManager.scanVolumeRate = 7.5
SI.hStackManager.actualNumSlices = 3
SI.hStackManager.enable = true
SI.hStackManager.numFramesPerVolume = 3
SI.hStackManager.numFramesPerVolumeWithFlyback = 4
SI.hStackManager.numSlices = 21
SI.hStackManager.stackMode = 'fast'""",
    "4": """scanimage.SI4.channelsSave = [1;3]
scanimage.SI4.fastZEnable = 1
scanimage.SI4.fastZDiscardFlybackFrames = true
scanimage.SI4.fastZNumDiscardFrames = 1
scanimage.SI4.scanFrameRate = 30
scanimage.SI4.stackNumSlices = 3""",
}


def write(path, pages, header, *, channels=1, first_page=0, rois=None, epoch=1, averaged=1):
    """Up to version 5 the header is in each page's description, and then in the Software tag."""
    is_old = header.startswith(("scanimage", "state"))
    tags = [(ARTIST_TAG, "s", 0, json.dumps(rois))] if rois else []
    with tifffile.TiffWriter(path) as tiff:
        for number, page in enumerate(pages, first_page):
            frame = (number // channels + 1) * averaged
            own = f"frameNumbers = {frame}\nframeTimestamps_sec = {frame / 10}\n"
            own += f"epoch = [2020 1 {epoch}]\n"
            tiff.write(
                page,
                description=own + header if is_old else own,
                software=False if is_old else header,
                metadata=None,
                extratags=tags,
            )


@pytest.mark.parametrize("version", VOLUMES)
def test_planes_channels_and_flyback_across_a_file_boundary(tmp_path, pixels, version):
    stack = pixels(5, 4, 2, 6, 8, dtype="int16")
    pages = stack.reshape(-1, 6, 8)
    write(tmp_path / "a_00001.tif", pages[:10], VOLUMES[version], channels=2)
    write(tmp_path / "a_00002.tif", pages[10:], VOLUMES[version], channels=2, first_page=10)
    listing = r"--channel from 0 \(Channel 1\), 1 \(Channel 3\), and --plane from 0, 1, 2\."
    with pytest.raises(NoraError, match=listing):
        open_movie(tmp_path)
    for plane, channel in np.ndindex(3, 2):
        movie = open_movie(tmp_path, plane=plane, channel=channel)
        assert_array_equal(movie, stack[:, plane, channel])
    assert movie.frame_rate_hz == 7.5
    with pytest.warns(NoraWarning, match="begins inside a volume"):
        second = open_movie(tmp_path / "a_00002.tif", plane=1, channel=0)
    assert_array_equal(second, stack[2:, 1, 0])


def test_each_acquisition_starts_a_new_volume(tmp_path, pixels):
    stack = pixels(4, 4, 2, 6, 8)
    pages = stack.reshape(-1, 6, 8)
    write(tmp_path / "a_1.tif", pages[:12], VOLUMES["2022"], channels=2)
    write(tmp_path / "a_2.tif", pages[16:-2], VOLUMES["2022"], channels=2, epoch=2)
    with pytest.warns(NoraWarning, match="leaving those pages out"):
        movie = open_movie(tmp_path, plane=2, channel=1)
    assert_array_equal(movie, stack[[0, 2, 3], 2, 1])


def test_a_missing_file_does_not_make_the_planes_slip(tmp_path, pixels):
    stack = pixels(5, 4, 2, 6, 8)
    pages = stack.reshape(-1, 6, 8)
    write(tmp_path / "a_1.tif", pages[:10], VOLUMES["2022"], channels=2)
    write(tmp_path / "a_3.tif", pages[20:], VOLUMES["2022"], channels=2, first_page=20)
    with pytest.warns(NoraWarning, match="leaving"):
        movie = open_movie(tmp_path, plane=1, channel=1)
    assert_array_equal(movie, stack[[0, 3, 4], 1, 1])


def test_files_with_other_channels_are_refused(tmp_path, pixels):
    write(tmp_path / "a_1.tif", pixels(4, 6, 8), "SI.hChannels.channelSave = 1")
    write(tmp_path / "a_2.tif", pixels(4, 6, 8), "SI.hChannels.channelSave = [1;2]", channels=2)
    with pytest.raises(NoraError, match="other channels or planes"):
        open_movie(tmp_path)


def test_a_slow_stack_has_all_frames_of_one_plane_first(tmp_path, pixels):
    stack = pixels(5, 3, 2, 6, 8)
    header = (
        "state.acq.savingChannel1=1\rstate.acq.savingChannel2=1\rstate.acq.numberOfZSlices=5\r"
        "state.acq.numberOfFrames=6\rstate.acq.numAvgFramesSave=2\rstate.acq.frameRate=8\r"
    )
    write(tmp_path / "a.tif", stack.reshape(-1, 6, 8), header, channels=2)
    movie = open_movie(tmp_path / "a.tif", plane=3, channel=1)
    assert_array_equal(movie, stack[3, :, 1])
    assert movie.frame_rate_hz == 4
    assert np.allclose(open_stack(tmp_path / "a.tif", channel=0), stack[:, :, 0].mean(axis=1))


@pytest.mark.parametrize(("claimed", "stored"), [("[1;2]", 1), ("1", 2)])
def test_frame_numbers_show_the_true_number_of_channels(tmp_path, pixels, claimed, stored):
    pages = pixels(8, 6, 8)
    write(tmp_path / "a.tif", pages, f"SI.hChannels.channelSave = {claimed}", channels=stored)
    with pytest.warns(NoraWarning, match=f"pages bear out {stored}"):
        assert_array_equal(open_movie(tmp_path / "a.tif", channel=0), pages[::stored])


def test_more_planes_than_pages_are_not_believed(tmp_path, pixels):
    pages = pixels(8, 6, 8)
    write(tmp_path / "a.tif", pages, "SI.hFastZ.enable = 1\nSI.hStackManager.numSlices = 21")
    with pytest.warns(NoraWarning, match="claims 21 planes"):
        assert_array_equal(open_movie(tmp_path / "a.tif"), pages)


def roi(height, zs=0, **more):
    field = {"pixelResolutionXY": [8, height], "sizeXY": [2, 2], "enable": 1}
    return {"zs": zs, "scanfields": field, "discretePlaneMode": 0, **more}


def test_fields_lose_their_fly_to_rows_and_may_differ_by_plane(tmp_path, pixels):
    header = (
        "SI.hRoiManager.mroiEnable = true\nSI.objectiveResolution = 10\nSI.hFastZ.enable = true\n"
        "SI.hStackManager.numSlices = 2\nSI.hStackManager.zs = [0 50]"
    )
    rois = [roi(5, zs=50, discretePlaneMode=1), roi(9, enable=0), roi(4), roi(3)]
    stack, path = pixels(3, 2, 5 + 2 + 4 + 2 + 3, 8), tmp_path / "a.tif"
    groups = {"RoiGroups": {"imagingRoiGroup": {"rois": rois}}}
    write(path, stack.reshape(6, -1, 8), header, rois=groups)
    with pytest.warns(NoraWarning, match="--dataset from 0, 2, 3"):
        stacked = open_movie(path, plane=1)
    assert_array_equal(stacked, stack[:, 1][:, np.r_[0:5, 7:11, 13:16]])
    assert stacked.pixel_size_um == 2.5
    assert_array_equal(open_movie(path, plane=1, dataset="3"), stack[:, 1, 13:16])
    assert_array_equal(open_movie(path, plane=0, dataset="3"), stack[:, 0, 6:9])
    with pytest.raises(NoraError, match="not scanned in plane 0"):
        open_movie(path, plane=0, dataset="0")
    write(path, stack.reshape(6, -1, 8)[:, :9], header, rois=groups)
    with pytest.raises(NoraError, match="do not fit its pages"):
        open_movie(path, plane=0)


def test_a_real_2022_header_with_a_stale_number_of_slices(tmp_path, formats, pixels):
    packed = (formats / "scanimage/headers_only/example_metadata.txt.gz").read_bytes()
    header, pages = gzip.decompress(packed).decode().split("\n{")[0], pixels(42, 4, 512)
    write(tmp_path / "a.tif", pages, header)
    with pytest.warns(NoraWarning, match="claims 3001 frames, but there are 42"):
        movie = open_movie(tmp_path / "a.tif")
    assert_array_equal(movie, pages)
    assert (movie.frame_rate_hz, movie.pixel_size_um) == pytest.approx((30.0119, 270 / 512))


def test_a_real_mesoscope_header(tmp_path, formats, pixels):
    header = json.loads((formats / "scanimage/headers_only/metadata.json").read_text("utf-8"))
    fields = len(header["imagingRoiGroup"]["rois"])
    # Fields of 464 rows, and a fly-to of 5.075 ms at 41.6 µs a line.
    pages = pixels(2, fields * 464 + (fields - 1) * 122, 64)
    write(tmp_path / "a.tif", pages, json.dumps(header))
    movie = open_movie(tmp_path / "a.tif", dataset="2")
    assert_array_equal(movie, pages[:, 2 * 586 : 2 * 586 + 464])
    assert movie.frame_rate_hz == pytest.approx(4.5584, rel=1e-4)


def stack_header(planes, repeats, flyback=0, averaged=1, mode="fast"):
    return f"""SI.hChannels.channelSave = [1 2]
SI.hRoiManager.scanFrameRate = 30
SI.hScan2D.logAverageFactor = {averaged}
SI.hStackManager.actualNumSlices = {planes}
SI.hStackManager.enable = true
SI.hStackManager.framesPerSlice = {repeats}
SI.hStackManager.numFramesPerVolume = {planes * repeats}
SI.hStackManager.numFramesPerVolumeWithFlyback = {planes * repeats + flyback}
SI.hStackManager.stackMode = '{mode}'
SI.hStackManager.zs = {np.repeat(50 * np.arange(planes), repeats)}"""


def test_averaged_volumes_across_files(tmp_path, pixels):
    stack, header = pixels(5, 4, 2, 6, 8), stack_header(3, 2, flyback=2, averaged=2)
    pages = stack.reshape(-1, 6, 8)
    write(tmp_path / "a_1.tif", pages[:10], header, channels=2, averaged=2)
    write(tmp_path / "a_2.tif", pages[10:], header, channels=2, averaged=2, first_page=10)
    movie = open_movie(tmp_path, plane=2, channel=1)
    assert_array_equal(movie, stack[:, 2, 1])
    assert movie.frame_rate_hz == 30 / 8
    with pytest.warns(NoraWarning, match="begins inside a volume"):
        assert_array_equal(open_movie(tmp_path / "a_2.tif", plane=0, channel=0), stack[2:, 0, 0])


@pytest.mark.parametrize(("repeats", "flyback"), [(1, 1), (2, 1), (3, 1)])
def test_averages_that_straddle_planes_are_refused(tmp_path, pixels, repeats, flyback):
    header = stack_header(3, repeats, flyback, averaged=2)
    write(tmp_path / "a.tif", pixels(28, 6, 8), header, channels=2, averaged=2)
    with pytest.raises(NoraError, match="mix planes"):
        open_movie(tmp_path / "a.tif", plane=0, channel=0)


@pytest.mark.parametrize(
    ("planes", "flyback", "mode", "rate"),
    [(3, 0, "fast", 10), (1, 1, "fast", 20), (3, 0, "slow", 10 / 3)],
)
def test_repeats_have_a_mean_rate_and_a_warning(tmp_path, pixels, planes, flyback, mode, rate):
    stack = pixels(4, 2 * planes + flyback, 2, 6, 8)
    header = stack_header(planes, 2, flyback, mode=mode)
    write(tmp_path / "a.tif", stack.reshape(-1, 6, 8), header, channels=2)
    with pytest.warns(NoraWarning, match="uneven"):
        movie = open_movie(tmp_path / "a.tif", plane=0, channel=1)
    assert_array_equal(movie, stack[:, :2, 1].reshape(8, 6, 8))
    assert movie.frame_rate_hz == pytest.approx(rate)


def test_fields_follow_their_depths_when_planes_are_averaged(tmp_path, pixels):
    header = stack_header(2, 2, averaged=2) + "\nSI.hRoiManager.mroiEnable = true"
    rois = [roi(6, discretePlaneMode=1), roi(4, zs=50, discretePlaneMode=1)]
    stack, groups = pixels(3, 2, 2, 6, 8), {"RoiGroups": {"imagingRoiGroup": {"rois": rois}}}
    write(tmp_path / "a.tif", stack.reshape(-1, 6, 8), header, channels=2, averaged=2, rois=groups)
    assert_array_equal(open_movie(tmp_path / "a.tif", plane=1, channel=0), stack[:, 1, 0, :4])


@pytest.mark.parametrize(("axes", "rate"), [("tz3c2yx", 10), ("tc2yx", 30), ("zt4c2yx", 30)])
def test_planes_given_by_hand_share_the_frame_rate(tmp_path, pixels, axes, rate):
    write(tmp_path / "a.tif", pixels(24, 6, 8), stack_header(1, 1), channels=2)
    assert open_movie(tmp_path / "a.tif", axes=axes, plane=0, channel=0).frame_rate_hz == rate


@pytest.mark.parametrize(("stored", "shape", "rate"), [("TYX", [12], 10), ("TZYX", [4, 3], 30)])
def test_and_so_they_do_in_other_tiffs_unless_the_header_knows_them(
    tmp_path, pixels, stored, shape, rate
):
    metadata = {"axes": stored, "finterval": 1 / 30}
    tifffile.imwrite(tmp_path / "a.tif", pixels(*shape, 6, 8), imagej=True, metadata=metadata)
    movie = open_movie(tmp_path / "a.tif", axes="tz3yx", plane=0)
    assert movie.frame_rate_hz == pytest.approx(rate)
