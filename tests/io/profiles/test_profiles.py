import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import sparse

from nora import NoraError
from nora.io.profiles import as_profiles

LABELS = np.zeros((12, 16), np.uint16)
LABELS[1:4, 2:6], LABELS[6:9, 9:15] = 300, 4
MASKS = np.array([LABELS == 4, LABELS == 300])
SLICES = {"imagej": True, "metadata": {"axes": "ZYX"}}


@pytest.mark.parametrize(
    ("name", "write", "ids"),
    [
        ("labels.tif", lambda path: tifffile.imwrite(path, LABELS), [4, 300]),
        ("labels.png", lambda path: Image.fromarray(LABELS).save(path), [4, 300]),
        ("labels.npy", lambda path: np.save(path, LABELS.astype(float)), [4, 300]),
        ("masks.npy", lambda path: np.save(path, MASKS), [0, 1]),
        ("masks.tif", lambda path: tifffile.imwrite(path, MASKS.astype("u1"), **SLICES), [0, 1]),
    ],
)
def test_labels_and_stacks_give_the_same_cells(tmp_path, name, write, ids):
    write(tmp_path / name)
    profiles = as_profiles(tmp_path / name, (12, 16))
    assert profiles.ids.tolist() == ids
    np.testing.assert_array_equal([profiles.image(cell) for cell in (0, 1)], MASKS)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (LABELS.T, "16 x 12 pixels, but the movie has 12 x 16"),
        (sparse.eye_array(3), "another number of pixels"),
        (0 * LABELS, "no cell"),
        (LABELS / 7, "whole numbers"),
        (MASKS * [[[1]], [[0]]], "cells 1 have no positive weight"),
        (np.where(MASKS, 1, np.nan), "NaN"),
        (np.ones(5), "label image"),
        ("nowhere.tif", "does not exist"),
    ],
)
def test_bad_profiles_are_named(source, message):
    with pytest.raises(NoraError, match=message):
        as_profiles(source, (12, 16))
