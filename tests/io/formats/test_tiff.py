import struct
import warnings

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from nora import NoraError, NoraWarning, open_movie

pytestmark = pytest.mark.filterwarnings("error::nora.NoraWarning")


def write_pages(path, pages, description=None, **options):
    """Write each directory just before its pixels, as acquisition software does."""
    with tifffile.TiffWriter(path) as tiff:
        for page in pages:
            tiff.write(page, description=description, metadata=None, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">"},
        {"bigtiff": True, "byteorder": ">"},
        {"compression": "zlib", "predictor": True, "rowsperstrip": 2},
        {"compression": "lzw", "tile": (16, 16)},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"imagej": True, "metadata": {"axes": "ZYX"}},
        {"truncate": True},
        {"ome": True},
        {"ome": True, "metadata": {"axes": "TYX"}},
        {"ome": True, "metadata": {"axes": "ZYX"}},
        {"metadata": None},
    ],
    ids=str,
)
def test_every_flavour_has_the_same_values(tmp_path, pixels, options):
    movie = pixels(7, 9, 20) + 30_000
    tifffile.imwrite(tmp_path / "a.tif", movie, **options)
    opened = open_movie(tmp_path / "a.tif")
    assert opened.dtype == np.uint16
    assert_array_equal(opened, movie)
    assert_array_equal(opened[2:5], movie[2:5])


def test_three_frames_that_tifffile_took_for_colour_are_frames(tmp_path, pixels):
    movie = pixels(3, 9, 20)
    tifffile.imwrite(tmp_path / "a.tif", movie, photometric="rgb", planarconfig="separate")
    assert_array_equal(open_movie(tmp_path / "a.tif"), movie)


def test_colours_are_channels(tmp_path, pixels):
    movie = pixels(5, 9, 20, 3, dtype="uint8")
    tifffile.imwrite(tmp_path / "a.tif", movie, photometric="rgb")
    assert_array_equal(open_movie(tmp_path / "a.tif", channel=1), movie[..., 1])


def test_a_file_that_was_appended_to_is_read_whole(tmp_path, pixels):
    movie = pixels(12, 9, 20)
    for piece in (movie[:5], movie[5:]):
        tifffile.imwrite(tmp_path / "a.tif", piece, append=True)
    assert_array_equal(open_movie(tmp_path / "a.tif"), movie)


def test_a_hyperstack_gives_its_planes_channels_and_scales(tmp_path, pixels):
    stack, path = pixels(5, 3, 2, 9, 20), tmp_path / "a.tif"
    metadata = {"axes": "TZCYX", "finterval": 50, "tunit": "ms", "unit": "micron"}
    tifffile.imwrite(path, stack, imagej=True, resolution=(4, 4), metadata=metadata)
    with pytest.raises(NoraError, match=r"--channel from 0, 1, and --plane from 0, 1, 2\."):
        open_movie(path)
    with pytest.raises(NoraError, match="no channel 2, since channels count from 0"):
        open_movie(path, channel=2, plane=0)
    movie = open_movie(path, channel=1, plane=2)
    assert_array_equal(movie, stack[:, 2, 1])
    assert (movie.frame_rate_hz, movie.pixel_size_um) == pytest.approx((20, 0.25))


@pytest.mark.parametrize(
    "claim",
    [
        "images=100\nframes=100",
        "images=4\nframes=4",
        "channels=2\nframes=10",
        "slices=21\nframes=10",
    ],
)
@pytest.mark.parametrize("together", [True, False])
def test_the_pages_are_trusted_over_the_header(tmp_path, pixels, claim, together):
    movie, path, description = pixels(10, 4, 6), tmp_path / "a.tif", f"ImageJ=1.5\n{claim}\n"
    if together:
        tifffile.imwrite(path, movie, description=description, metadata=None)
    else:
        write_pages(path, movie, description)
    with pytest.warns(NoraWarning, match="10 pages; trusting the pages, as 10 frames"):
        assert_array_equal(open_movie(path), movie)


def test_channels_stay_apart_when_only_the_frame_count_is_wrong(tmp_path, pixels):
    pages = pixels(10, 4, 6)
    write_pages(tmp_path / "a.tif", pages, "ImageJ=1.5\nchannels=2\nframes=8\n")
    with pytest.warns(NoraWarning, match="as 5 frames x 2 channels"):
        assert_array_equal(open_movie(tmp_path / "a.tif", channel=1), pages[1::2])


@pytest.mark.parametrize("whole", [1, 6])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None},
        {"compression": "zlib"},
        {"imagej": True, "metadata": {"axes": "TYX"}},
        {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}},
        None,
    ],
    ids=str,
)
def test_a_cut_off_file_gives_its_whole_frames_on_opening(tmp_path, pixels, cut, options, whole):
    movie, path = pixels(9, 16, 20), tmp_path / "a.tif"
    if options is None:
        write_pages(path, movie)
    else:
        tifffile.imwrite(path, movie, **options)
    with tifffile.TiffFile(path) as tiff:
        starts = [page.dataoffsets[0] for page in tiff.pages]
    cut(path, (starts[whole] if len(starts) > 1 else starts[0] + movie[:whole].nbytes) + 100)
    # One frame behind one directory looks the same as a stale header.
    with pytest.warns(NoraWarning, match=f"cut off: reading its {whole} whole|as 1 frames"):
        opened = open_movie(path)
    assert_array_equal(opened, movie[:whole])


def test_a_file_cut_at_any_byte_gives_true_frames_or_a_message(tmp_path, pixels):
    movie, path = pixels(3, 5, 6), tmp_path / "a.tif"
    write_pages(path, movie)
    data, lengths = path.read_bytes(), set()
    for size in range(0, len(data), 7):
        path.write_bytes(data[:size])
        try:
            with warnings.catch_warnings(action="ignore", category=NoraWarning):
                opened = open_movie(path)
        except NoraError:
            continue
        assert_array_equal(opened, movie[: len(opened)])
        lengths.add(len(opened))
    assert lengths == {1, 2}


def test_axes_lay_out_pages_that_have_no_header(tmp_path, pixels):
    stack, path = pixels(5, 3, 2, 9, 20), tmp_path / "a.tif"
    write_pages(path, stack.reshape(-1, 9, 20))
    assert_array_equal(open_movie(path, axes="tz3c2yx", plane=1, channel=1), stack[:, 1, 1])
    assert_array_equal(open_movie(path, axes="txy"), stack.reshape(-1, 9, 20).transpose(0, 2, 1))
    with pytest.raises(NoraError, match="with their lengths, as in tz3c2yx"):
        open_movie(path, axes="tcyx")


def test_four_axes_without_names_ask_for_them(tmp_path, pixels):
    stack, path = pixels(2, 5, 9, 20), tmp_path / "a.tif"
    tifffile.imwrite(path, stack)
    with pytest.raises(NoraError, match=r"\(2, 5, 9, 20\).*--axes"):
        open_movie(path)
    assert_array_equal(open_movie(path, axes="ctyx", channel=1), stack[1])


def test_time_that_is_labelled_last_is_not_read_as_columns(tmp_path, pixels):
    array, path = pixels(9, 20, 30), tmp_path / "a.tif"
    tifffile.imwrite(path, array, metadata={"axes": "YXT"})
    with pytest.raises(NoraError, match="--axes yxt"):
        open_movie(path)
    assert_array_equal(open_movie(path, axes="yxt"), array.transpose(2, 0, 1))


@pytest.mark.parametrize(
    ("resolution", "unit", "size"),
    [(20_000, "centimeter", 0.5), (28, "centimeter", None), (72, "inch", None)],
)
def test_a_resolution_meant_for_printing_is_no_pixel_size(tmp_path, pixels, resolution, unit, size):
    write_pages(
        tmp_path / "a.tif", pixels(2, 6, 8), resolution=(resolution,) * 2, resolutionunit=unit
    )
    assert open_movie(tmp_path / "a.tif").pixel_size_um == size


def test_pages_of_another_size_are_refused(tmp_path, pixels):
    write_pages(tmp_path / "a.tif", [pixels(8, 6), pixels(8, 6), pixels(4, 6)])
    with pytest.raises(NoraError, match=r"Page 2 .* \(4, 6\)"):
        open_movie(tmp_path / "a.tif")


@pytest.mark.parametrize(("side", "message"), [(2**31, "beyond the limits"), (9000, "cut off")])
def test_an_absurd_frame_size_is_refused(tmp_path, pixels, side, message):
    path = tmp_path / "a.tif"
    write_pages(path, pixels(1, 4, 6))
    with tifffile.TiffFile(path) as tiff:
        places = [tiff.pages[0].tags[name].valueoffset for name in ("ImageWidth", "ImageLength")]
    data = bytearray(path.read_bytes())
    for place in places:
        struct.pack_into("<I", data, place, side)
    path.write_bytes(data)
    with pytest.raises(NoraError, match=message):
        open_movie(path)


@pytest.mark.parametrize("axes", ["TZCYX", "CZTYX", "ZTCYX"])
def test_ome_dimension_order_and_scales(tmp_path, pixels, axes):
    stack = pixels(5, 3, 2, 9, 20)
    stored = stack.transpose(["TZCYX".index(axis) for axis in axes])
    metadata = {"axes": axes, "TimeIncrement": 0.1, "PhysicalSizeX": 800, "PhysicalSizeXUnit": "nm"}
    tifffile.imwrite(tmp_path / "a.ome.tif", stored, metadata=metadata, photometric="minisblack")
    movie = open_movie(tmp_path / "a.ome.tif", plane=2, channel=1)
    assert_array_equal(movie, stack[:, 2, 1])
    assert (movie.frame_rate_hz, movie.pixel_size_um) == pytest.approx((10, 0.8))


def test_several_ome_images_are_listed(tmp_path, pixels):
    left, right = pixels(2, 5, 9, 20)
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(left, metadata={"axes": "TYX", "Name": "left"})
        tiff.write(right, metadata={"axes": "TYX", "Name": "right"})
    with pytest.raises(NoraError, match=r"--dataset from 0 \(left\), 1 \(right\)"):
        open_movie(tmp_path / "a.ome.tif")
    assert_array_equal(open_movie(tmp_path / "a.ome.tif", dataset="right"), right)


@pytest.mark.parametrize("form", [{}, {"byteorder": ">"}, {"bigtiff": True, "byteorder": ">"}])
def test_plain_pages_may_alternate_with_others(tmp_path, form):
    pages = np.random.default_rng(0).integers(-999, 999, (9, 4, 6), np.int16)
    kinds = [{}, {}, {"compression": "zlib"}, {}, {"description": "x"}, {"rowsperstrip": 1}]
    with tifffile.TiffWriter(tmp_path / "mixed.tif", **form) as tiff:
        for page, kind in zip(pages, kinds + [{}] * 3, strict=True):
            tiff.write(page, metadata=None, **kind)
    assert_array_equal(open_movie(tmp_path / "mixed.tif")[:], pages)


@pytest.mark.parametrize("odd", [np.ones((6, 4), np.int16), np.ones((4, 6), np.uint16)])
def test_a_page_of_the_same_bytes_but_another_kind_is_refused(tmp_path, odd):
    usual = [np.ones((4, 6), np.int16)] * 3
    write_pages(tmp_path / "odd.tif", [*usual, odd, *usual])
    with pytest.raises(NoraError, match="Page 3"):
        open_movie(tmp_path / "odd.tif")[:]
