"""A series on disk takes the indices that an array takes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst
from numpy.testing import assert_array_equal

from nora.core.records import series
from nora.core.records.series import LazyTable
from nora.io.cells import read_cells, save_cells


class Logged(LazyTable):
    def __init__(self, cells, frames):
        self.values = np.arange(cells * frames, dtype="f4").reshape(cells, frames)
        self.reads = []

    @property
    def shape(self):
        return self.values.shape

    def read(self, cells, frames):
        for part, length in zip((cells, frames), self.shape, strict=True):
            assert 0 <= part.start < part.stop <= length and part.step in (None, 1)
        self.reads.append((cells.start, cells.stop, frames.start, frames.stop))
        return self.values[cells, frames].copy()


def assert_as_numpy(table, values, key):
    found, expected = table[key], values[key]
    assert type(found) is type(expected), key
    assert_array_equal(found, expected, strict=True, err_msg=str(key))


def test_a_files_series_gives_what_numpy_gives(tmp_path, make_record):
    save_cells(record := make_record(), tmp_path / "cells.h5")
    table, at, mask = read_cells(tmp_path / "cells.h5").series["dff"], np.s_, record.accepted
    keys = [
        *(at[0, :3], at[-1, -1], at[1], at[()], at[...], at[..., 4], at[0, 1, ...], at[None, 1]),
        *(at[::-1, 30:2:-7], at[5:9], at[[]], at[[2, 0, 2]], at[[2, 0], [39, -40]], at[True, 1]),
        *(at[mask], at[mask.tolist(), ::2], at[:, record.flagged], at[record.dff > 60]),
        *(at[np.ix_([2, 1], [7, 3, 7])], at[[0, 1], None, [3, 4]], at[1, np.uint8([3, 1])]),
        *(at[np.array(1)], at[range(2), (4, 1)], at[False], at[0, ..., [1, 2]]),
    ]
    for key in keys:
        assert_as_numpy(table, record.dff, key)
    for whole in (np.asarray(table), np.array(list(table))):
        assert_array_equal(whole, record.dff, strict=True)
    assert (len(table), np.asarray(table, float).dtype) == (3, np.float64)
    for key in (3, at[0, 40], at[0, 0, 0], at[[True, False]], 0.5, at[[0, 1], [0, 1, 2]]):
        with pytest.raises(IndexError):
            table[key]


def axis_indices(length):
    position = st.integers(-length, length - 1)
    return st.slices(length) | position | st.lists(position) | npst.arrays(bool, length)


@given(
    npst.basic_indices((7, 30), allow_newaxis=True)
    | npst.integer_array_indices((7, 30))
    | st.tuples(axis_indices(7), st.slices(30))
    | st.tuples(st.slices(7), axis_indices(30))
)
def test_any_index_gives_what_numpy_gives(key):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(series, "_LONGEST_SKIPPED_FRAMES", 2)
        patch.setattr(series, "_BLOCK_VALUES", 20)
        assert_as_numpy(table := Logged(7, 30), table.values, key)


@pytest.mark.parametrize(
    ("key", "reads"),
    [
        (np.s_[0, :3], [(0, 1, 0, 3)]),
        (np.s_[::-1, 9:4:-1], [(0, 9, 5, 10)]),
        (np.s_[[8, 0, 1], -1], [(0, 2, 4999, 5000), (8, 9, 4999, 5000)]),
        (np.s_[2, [4000, 5, 9]], [(2, 3, 5, 10), (2, 3, 4000, 4001)]),
        (np.s_[4:4], []),
    ],
)
def test_only_what_is_named_is_read(key, reads):
    assert_as_numpy(table := Logged(9, 5000), table.values, key)
    assert table.reads == reads
