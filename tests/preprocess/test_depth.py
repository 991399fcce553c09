"""The parts of depth tracking, each against something independent."""

from itertools import product

import numpy as np
import pytest
from scipy import ndimage

from nora.preprocess.depth import path
from nora.preprocess.depth.planes import (
    as_volume,
    correlate_planes,
    interpolation_weights,
    subtract_planes,
)


@pytest.mark.parametrize("slope", [0.0, 0.13, -0.13])
def test_the_kernels_read_planes_as_scipy_does(slope):
    rng = np.random.default_rng(0)
    planes, (values, weights) = rng.random((3, 20, 33)), rng.random((2, 4, 33), np.float32)
    frame, row, slopes = np.array([0, 0, 1, 1]), rng.uniform(3, 16, 4), np.full(4, slope)
    places = np.broadcast_arrays(row[:, None] + slope * (np.arange(33) - 16), np.arange(33))
    read = np.array([ndimage.map_coordinates(plane, places, order=1) for plane in planes])
    sums = np.zeros((2, 2, 3))
    correlate_planes(values, weights, frame, row, slopes, as_volume(planes), sums)
    expected = (weights * np.array([values * read, read**2])).reshape(2, 3, 2, -1).sum(axis=3)
    np.testing.assert_allclose(sums, expected.transpose(2, 0, 1), rtol=1e-4)
    mixtures, left = rng.random((2, 3), np.float32), values.copy()
    subtract_planes(left, frame, row, slopes, as_volume(planes), mixtures)
    np.testing.assert_allclose(
        left, values - np.einsum("lp,plx->lx", mixtures[frame], read), atol=1e-5
    )


def test_interpolation_is_exact_for_a_line_and_inside_for_a_parabola():
    planes, places = np.arange(7.0), np.linspace(0, 6, 25)
    weights = interpolation_weights(places, 7)
    np.testing.assert_allclose(weights @ (2 * planes + 1), 2 * places + 1, atol=1e-5)
    np.testing.assert_allclose((weights @ planes**2)[4:-4], places[4:-4] ** 2, atol=1e-4)


def test_the_posterior_is_the_sum_over_all_paths():
    scores, chances = np.random.default_rng(0).normal(size=(4, 5)), path.transitions(5, 0.7)
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    expected = np.zeros((4, 5))
    for way in product(range(5), repeat=4):
        chance = np.prod(chances[way[:-1], way[1:]]) * np.exp(scores[range(4), way].sum())
        expected[range(4), way] += chance
    np.testing.assert_allclose(path.posterior(scores, 0.7), expected / expected[0].sum())
