import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import nora
from nora.core.movie import FactoredMovie
from nora.io.movies import save_movie

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def copy(tmp_path):
    return shutil.copy(DATA / "model_v1.nora", tmp_path / "my movie.nora")


@pytest.mark.parametrize("name", ["model_v1", "model_nuclear_v1"])
def test_version_1_renders_the_frames_that_it_rendered_when_written(name):
    movie, expected = nora.open_movie(DATA / f"{name}.nora"), np.load(DATA / f"{name}_frames.npy")
    np.testing.assert_allclose(movie[::9], expected, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(movie[:][::9], expected, rtol=1e-4, atol=1e-3)
    assert (movie.frame_rate_hz, movie.pixel_size_um) == (30, 1.5)
    assert movie.provenance["method"] == ("Nuclear" if "nuclear" in name else "Local")


def test_factors_are_stored_exactly(tmp_path):
    rng = np.random.default_rng(0)
    movie = FactoredMovie(rng.normal(size=(200, 3)), rng.normal(size=(3, 9, 7)))
    save_movie(movie, tmp_path / "movie.nora")
    opened = pickle.loads(pickle.dumps(nora.open_movie(tmp_path / "movie.nora")))
    np.testing.assert_allclose(opened[:], movie[:], atol=1e-5)


def test_only_a_float32_model_is_written(tmp_path):
    with pytest.raises(nora.NoraError, match="plain frames"):
        save_movie(np.ones((9, 8, 8)), tmp_path / "movie.nora")
    with pytest.raises(nora.NoraError, match="leave out --dtype"):
        save_movie(np.ones((9, 8, 8)), tmp_path / "movie.nora", dtype="int16")
    assert not list(tmp_path.iterdir())


def test_a_later_version_asks_for_an_upgrade(copy):
    with h5py.File(copy, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(nora.NoraError, match="upgrade"):
        nora.open_movie(copy)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("plan", 7),
        ("batches/0/layers/0/corners", 10**6),
        ("batches/0/layers/1/starts", 3),
        ("batches/1/layers/1/rows", 10**6),
    ],
)
def test_parts_that_do_not_fit_are_refused(copy, name, value):
    with h5py.File(copy, "r+") as file:
        file[name][...] = value
    with pytest.raises(nora.NoraError, match="my movie"):
        nora.open_movie(copy)[:]


@pytest.mark.parametrize("length", [9, 3800, 3900, 4200, 70_000])
def test_a_flipped_bit_in_the_provenance_is_noticed(tmp_path, length):
    movie, path = FactoredMovie(np.ones((9, 1)), np.ones((1, 8, 8))), tmp_path / "my movie.nora"
    save_movie(movie, path, provenance={"note": "x" * length})
    assert nora.open_movie(path).provenance["note"] == "x" * length
    path.write_bytes(path.read_bytes().replace(b'"xxx', b'"xyx'))
    with pytest.raises(nora.NoraError, match="my movie"):
        nora.open_movie(path)


def test_a_flipped_bit_or_a_lost_end_is_noticed(copy):
    with h5py.File(copy) as file:
        place = file["batches/1/layers/0/courses_counts"].id.get_chunk_info(0).byte_offset
    stored = bytearray(copy.read_bytes())
    stored[place + 5] ^= 16
    for damaged in (stored, (DATA / "model_v1.nora").read_bytes()[:-2000]):
        copy.write_bytes(damaged)
        with pytest.raises(nora.NoraError, match="my movie"):
            nora.open_movie(copy)[:]
