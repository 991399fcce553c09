import numpy as np
import pytest
from scipy import ndimage, sparse

from nora.preprocess.warping import Detail, Warp, fit_warp, search_pose
from nora.preprocess.warping.pose import CERTAIN

SHAPE = 96, 120


def texture(seed):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 2)


def noisy(image, seed):
    return image + np.random.default_rng(seed).normal(0, 0.5 * image.std(), image.shape)


def find(image, source):
    target, source = Detail.of(image), Detail.of(source)
    pose = search_pose(target, [source], most_turn_deg=10, zooms=(0.9, 1.1))
    return pose, fit_warp(target, source, pose.warp(SHAPE, SHAPE))[0]


def test_a_turn_and_a_shift_are_found_as_scipy_made_them():
    image = ndimage.shift(ndimage.rotate(texture(0), 7, reshape=False), (5, -3))
    pose, warp = find(noisy(3 * image + 10, 1), texture(0))
    assert pose.significance > CERTAIN
    turn, zoom = warp.turn_and_zoom()
    assert (turn, zoom) == (pytest.approx(7, abs=0.3), pytest.approx(1, abs=0.01))


def test_a_bend_is_followed_and_none_is_invented():
    rows, columns = np.indices(SHAPE)
    places = np.array([rows + 2 * np.sin(columns / 20), 1.03 * columns + 2 * np.cos(rows / 18)])
    bent = ndimage.map_coordinates(texture(0), places, mode="nearest")
    errors = np.hypot(*(find(noisy(bent, 1), texture(0))[1].places - places))
    assert errors[8:-8, 8:-8].mean() < 0.4
    assert find(noisy(texture(0), 1), noisy(texture(0), 2))[1].deformation_px < 0.3


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_unrelated_images_have_no_certain_pose(seed):
    assert find(texture(seed), texture(0))[0].significance < CERTAIN


def test_sparse_rows_are_warped_as_images_are():
    image = np.pad(texture(0)[8:-8, 8:-8], 8)
    warp = Warp(np.indices(SHAPE) * 1.02 - 0.7, SHAPE)
    rows = warp.apply_to_rows(sparse.csr_array(image.reshape(1, -1)))
    np.testing.assert_allclose(rows.toarray().reshape(SHAPE), warp.apply(image, 1), atol=1e-6)
