import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import sparse

import nora
from nora import NoraError
from nora.io.profiles import as_profiles, read_reference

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


@pytest.mark.parametrize("mask", [LABELS > 0, 255 * (LABELS > 0), 1.0 * (LABELS > 0)])
def test_a_binary_mask_is_split_into_its_parts(mask):
    profiles = as_profiles(mask, (12, 16))
    assert profiles.ids.tolist() == [1, 2]
    np.testing.assert_array_equal([profiles.image(1), profiles.image(0)], MASKS)


def test_pictures_of_tissue_are_refused(tissue, tmp_path):
    rng, mean = np.random.default_rng(0), tissue.clean.mean(axis=0)
    photons = rng.poisson(tissue.clean[:40] / 1000)
    movies = (
        tissue.noisy,
        tissue.noisy[:3],
        tissue.noisy - mean,
        photons,
        tissue.clean.clip(105) - 105,
    )
    for movie in movies:
        with pytest.raises(NoraError, match="looks like a movie"):
            as_profiles(movie, (72, 72))
    for image in (mean, mean / 8, 1000 * mean, mean.clip(100) - 100, tissue.noisy[0]):
        with pytest.raises(NoraError, match="looks like a picture"):
            as_profiles(np.rint(image), (72, 72))
    nora.save_scan(nora.subsample(tissue.noisy[:20], 4), tmp_path / "scan.h5")
    (tmp_path / "notes.txt").write_text("cells")
    for name in ("scan.h5", "notes.txt"):
        with pytest.raises(NoraError, match=r"; give a label image, masks, RoiSet\.zip"):
            as_profiles(tmp_path / name, (72, 72))


def test_unusual_profiles_are_still_taken(tissue):
    y, x = np.indices((72, 72))
    centres = np.random.default_rng(0).uniform(0, 72, (30, 2, 1, 1))
    distances = np.hypot(y - centres[:, 0], x - centres[:, 1])
    sources = {
        "tiles with no background": (1 + y // 3 * 24 + x // 3, 576),
        "every pixel": (1 + y * 72 + x, 72 * 72),
        "territories": (1 + 7 * distances.argmin(axis=0), 30),
        "two classes of many cells": (np.tensordot([1, 2] * 4 + [1], tissue.masks, 1), 2),
        "one cell in two parts": (7 * tissue.masks[:2].any(axis=0), 1),
        "weights that are nowhere zero": (np.exp(-(distances**2) / 200) + 0.01, 30),
        "nested masks": (distances[0] < np.arange(30, 40)[:, None, None], 10),
        "two cells that nearly coincide": (np.exp(-distances[[0, 0]] / [[[3]], [[4]]]), 2),
    }
    for name, (source, cells) in sources.items():
        assert len(as_profiles(source, (72, 72))) == cells, name


def test_a_reference_is_an_image_or_the_mean_of_a_movie(tissue, tmp_path):
    movie = tissue.noisy[:6].copy()
    movie[0, 5] = np.nan
    mean, grey = np.nanmean(movie, axis=0), np.rint(tissue.noisy[0]).astype("u1")
    tifffile.imwrite(tmp_path / "movie.tif", movie)
    np.save(tmp_path / "mean.npy", mean)
    Image.fromarray(grey).convert("RGBA").save(tmp_path / "frame.png")
    for source in (movie, mean, tmp_path / "movie.tif", tmp_path / "mean.npy"):
        np.testing.assert_allclose(read_reference(source, (72, 72)), mean, rtol=1e-5)
    np.testing.assert_array_equal(read_reference(tmp_path / "frame.png", (72, 72)), grey)
    for source, message in ((mean[:9], r"shape \(9, 72\), but .* 72 x 72"), (0 * mean, "blank")):
        with pytest.raises(NoraError, match=message):
            read_reference(source, (72, 72))


def test_a_microscopes_own_file_is_refused_however_dark(formats):
    with pytest.raises(NoraError, match="a movie as the microscope saved it"):
        as_profiles(formats / "scanimage/Blank-IPA_1s_16r_032.tif", (64, 64))
