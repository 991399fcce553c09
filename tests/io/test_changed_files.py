"""A file that changes after it was opened gives the old data or an error, and never a mixture."""

import os
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import nora
from nora.core.movie import FactoredMovie
from nora.io.access import hdf5
from nora.io.movies import save_movie

CELLS = Path(__file__).parent / "data/cells_v1.h5"
CHANGED = "has changed since it was opened"


@pytest.fixture(autouse=True, params=["young", "old"])
def age(request, monkeypatch):
    """The status of an old file is trusted, and that of a young one is not."""
    monkeypatch.setattr(hdf5, "_CLOCK_STEP_S", 0 if request.param == "old" else 1e6)


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(100, 10, shape).astype("f4")


def write_cells(path, seed):
    cells = nora.open_cells(CELLS)
    series = {**cells.series, "traces": noise(seed, 1, 64)}
    replace(cells, series=series).save(path, overwrite=True)


def write_model(path, seed):
    save_movie(FactoredMovie(noise(seed, 40, 2), noise(0, 2, 9, 7)), path, overwrite=True)


def write_movie(path, seed):
    save_movie(noise(seed, 80, 32, 32), path, overwrite=True)


def write_scan(path, seed):
    nora.save_scan(nora.Scan(noise(seed, 9, 2, 8), [[0, 4]] * 9, 8), path, overwrite=True)


KINDS = {
    "cells.h5": (write_cells, lambda path: nora.open_cells(path).series["traces"]),
    "movie.nora": (write_model, nora.open_movie),
    "movie.h5": (write_movie, nora.open_movie),
    "scan.h5": (write_scan, lambda path: nora.open_scan(path).lines),
}


@pytest.mark.parametrize("how", ["replaced", "rewritten"])
@pytest.mark.parametrize("name", KINDS)
def test_other_data_is_refused_and_the_same_data_is_not(tmp_path, name, how):
    (write, open_lazily), path, other = KINDS[name], tmp_path / name, tmp_path / f"other {name}"
    write(path, 1)
    lazy = open_lazily(path)
    first = lazy[:]
    readers = lazy, pickle.loads(pickle.dumps(lazy))

    os.utime(path, (1e9, 1e9))
    assert_array_equal(lazy[:], first)
    # Another inode and other times, as a worker on another machine may see.
    Path(shutil.copyfile(path, other)).replace(path)
    os.utime(path, (2e9, 2e9))
    for reader in readers:
        assert_array_equal(reader[:], first)

    write(other, 2)
    other.replace(path) if how == "replaced" else shutil.copyfile(other, path)
    for reader in readers:
        with pytest.raises(nora.NoraError, match=CHANGED):
            reader[:]
    assert not np.array_equal(open_lazily(path)[:], first)


def test_one_edited_value_of_a_series_is_noticed(tmp_path):
    write_cells(path := tmp_path / "cells.h5", 1)
    cells = nora.open_cells(path)
    with h5py.File(path, "r+") as file:
        file["dff"][0, 17] += 1
    with pytest.raises(nora.NoraError, match=CHANGED):
        cells.to_pandas()


def test_opened_cells_can_be_pickled_and_saved_over_their_own_file(tmp_path):
    path, expected = shutil.copyfile(CELLS, tmp_path / "cells.h5"), nora.open_cells(CELLS)
    cells = pickle.loads(pickle.dumps(nora.open_cells(path)))
    replace(cells, accepted=~cells.accepted).save(path, overwrite=True, provenance={"note": "x"})
    again = nora.open_cells(path)
    assert not again.accepted.any()
    for name in expected.series:
        assert_array_equal(getattr(again, name), getattr(expected, name))
        assert_array_equal(getattr(cells, name), getattr(expected, name))


@pytest.mark.parametrize("frames", [9, 99])
def test_a_recording_may_grow_but_not_shrink(tmp_path, frames):
    path, values = tmp_path / "movie.h5", noise(0, frames, 32, 32)
    with h5py.File(path, "w") as file:
        layout = {"maxshape": (None, 32, 32), "chunks": (4, 32, 32), "compression": "gzip"}
        array = hdf5.Hdf5Array(file.create_dataset("data", data=values, **layout))
    movie = nora.open_movie(path)
    with h5py.File(path, "r+") as file:
        file["data"].resize(frames + 6, 0)
        file["data"][frames:] = 7
        file["notes"] = np.arange(3)
    assert_array_equal(movie[:], values)
    assert_array_equal(array[:], values)
    assert_array_equal(array[-1], values[-1])
    with h5py.File(path, "r+") as file:
        file["data"].resize(frames - 1, 0)
    with pytest.raises(nora.NoraError, match=CHANGED):
        movie[0]


def test_a_file_that_stays_as_it_is_is_checked_once(tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5, "_CLOCK_STEP_S", 0)
    write_movie(tmp_path / "movie.h5", 1)
    calls = []
    with hdf5.open_hdf5(tmp_path / "movie.h5") as file:
        watched = hdf5.WatchedFile(file, calls.append)
    for _ in range(5):
        with watched.open():
            pass
    assert len(calls) == 2  # on opening, and at the first read
