import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from nora import NoraError, NoraWarning, open_movie
from nora.io.movies import save_movie

pytestmark = pytest.mark.filterwarnings("error::nora.NoraWarning")


def test_numbers_are_in_natural_order_in_a_folder_or_glob(tmp_path, pixels):
    folder, movie = tmp_path / "souris été [1]", pixels(15, 6, 8)
    folder.mkdir()
    for name, piece in zip(("1", "2", "10"), np.split(movie, [2, 7]), strict=True):
        tifffile.imwrite(folder / f"{name}.tif", piece)
    (folder / "._1.tif").write_bytes(b"left by macOS")
    (folder / "notes.txt").write_text("mouse 3", encoding="utf-8")
    for path in (folder, folder / "*.tif"):
        with pytest.warns(NoraWarning, match=r"skips from 2\.tif to 10\.tif"):
            assert_array_equal(open_movie(path), movie)


def test_thousands_of_one_frame_files(tmp_path):
    tifffile.imwrite(tmp_path / "0.tif", np.zeros((2, 5), "<u2"))
    head = (tmp_path / "0.tif").read_bytes()[:-2]
    for number in range(4500):
        (tmp_path / f"{number}.tif").write_bytes(head + number.to_bytes(2, "little"))
    movie = open_movie(tmp_path)
    assert len(movie) == 4500
    assert_array_equal(movie[::90, -1, -1], np.arange(0, 4500, 90))


@pytest.mark.parametrize("size", [0, 6, 100, 500])
def test_a_last_file_with_no_whole_frame_is_left_out(tmp_path, pixels, cut, size):
    movie = pixels(3, 16, 20)
    for number, frame in enumerate(movie):
        tifffile.imwrite(tmp_path / f"f{number}.tif", frame)
    cut(tmp_path / "f2.tif", size)
    with pytest.warns(NoraWarning, match=r"f2\.tif is cut off"):
        assert_array_equal(open_movie(tmp_path), movie[:2])


def test_only_the_last_file_may_be_cut_off(tmp_path, pixels, cut):
    movie = pixels(10, 16, 20)
    tifffile.imwrite(tmp_path / "f1.tif", movie[:5])
    tifffile.imwrite(tmp_path / "f2.tif", movie[5:])
    cut(tmp_path / "f2.tif", 2000)
    with pytest.warns(NoraWarning, match="cut off"):
        assert_array_equal(open_movie(tmp_path), movie[:7])
    tifffile.imwrite(tmp_path / "f3.tif", movie[5:])
    with pytest.raises(NoraError, match="not the last file"):
        open_movie(tmp_path)


@pytest.mark.parametrize(
    "pattern",
    [
        "m_t{t:03}_z{z:03}_c{c:03}.tif",
        "Ch{c}_plane{z}_{t}.tif",
        "Chan{letter}_0001_0001_{z:04}_{t:04}.tif",
    ],
)
def test_names_keep_planes_and_channels_apart(tmp_path, pixels, pattern):
    stack = pixels(4, 3, 2, 6, 8)
    for t, z, c in np.ndindex(stack.shape[:3]):
        name = pattern.format(t=t + 1, z=z + 1, c=c + 1, letter="AB"[c])
        tifffile.imwrite(tmp_path / name, stack[t, z, c])
    with pytest.raises(NoraError, match="2 channels and 3 planes"):
        open_movie(tmp_path)
    assert_array_equal(open_movie(tmp_path, plane=2, channel=1), stack[:, 2, 1])


def test_a_stray_image_is_not_taken_for_a_frame(tmp_path, pixels):
    for name in ("f1", "f2", "mean"):
        tifffile.imwrite(tmp_path / f"{name}.tif", pixels(6, 8))
    with pytest.raises(NoraError, match=r'"f\*\.tif" \(2\), "mean\.tif" \(1\)'):
        open_movie(tmp_path)
    assert len(open_movie(tmp_path / "f*.tif")) == 2
    with pytest.warns(NoraWarning, match="unlike names"):
        assert len(open_movie(tmp_path / "*.tif")) == 3
    with pytest.raises(NoraError, match="No file matches"):
        open_movie(tmp_path / "g*.tif")


def test_files_of_another_size_or_layout_are_refused(tmp_path, pixels):
    tifffile.imwrite(tmp_path / "f1.tif", pixels(6, 6, 8))
    tifffile.imwrite(tmp_path / "f2.tif", pixels(6, 8, 6))
    with pytest.raises(NoraError, match=r"f2\.tif has uint16 frames of \(8, 6\)"):
        open_movie(tmp_path)
    tifffile.imwrite(
        tmp_path / "f2.tif", pixels(5, 2, 6, 8), imagej=True, metadata={"axes": "TCYX"}
    )
    with pytest.raises(NoraError, match="do not follow on"):
        open_movie(tmp_path)


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_hyperstacks_follow_one_another(tmp_path, pixels, flavour):
    stack = pixels(7, 2, 6, 8)
    for number, piece in enumerate((stack[:5], stack[5:])):
        path = tmp_path / f"{number}.tif"
        tifffile.imwrite(path, piece, metadata={"axes": "TCYX"}, **{flavour: True})
    assert_array_equal(open_movie(tmp_path, channel=1), stack[:, 1])


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_files_that_may_each_be_a_volume_are_pointed_out(tmp_path, pixels, flavour):
    stack = pixels(4, 5, 6, 8)
    for number, volume in enumerate(stack):
        path = tmp_path / f"{number}.tif"
        tifffile.imwrite(path, volume, metadata={"axes": "ZYX"}, **{flavour: True})
    with pytest.warns(NoraWarning, match="give --axes tz5yx"):
        assert_array_equal(open_movie(tmp_path), stack.reshape(-1, 6, 8))
    assert_array_equal(open_movie(tmp_path, axes="tz5yx", plane=3), stack[:, 3])


def test_numbered_hdf5_files_are_joined(tmp_path, pixels):
    movie = pixels(7, 6, 8)
    for name, piece in (("9", movie[:5]), ("10", movie[5:])):
        with h5py.File(tmp_path / f"part{name}.h5", "w") as file:
            file["mov"] = piece
    assert_array_equal(open_movie(tmp_path)[3:], movie[3:])


@pytest.mark.parametrize("suffix", ["tif", "h5"])
def test_our_own_outputs_are_joined_each_by_its_own_scale(tmp_path, pixels, suffix):
    pieces = [pixels(5, 6, 8) / 4000, pixels(5, 6, 8) / 40]
    for number, piece in enumerate(pieces):
        save_movie(piece, tmp_path / f"{number}.{suffix}", dtype="int16")
    assert_allclose(open_movie(tmp_path), np.concatenate(pieces), atol=0.002)
