import numpy as np
import pytest
from scipy import ndimage

from nora.core.blur import Blur
from nora.estimators.cells.detection.shapes import sharpened
from nora.estimators.cells.detection.stacks import boxes_around, in_stacks, smoothed
from nora.estimators.cells.footprint import Footprint

SHAPE = 40, 50


@pytest.fixture
def footprints():
    rng = np.random.default_rng(0)
    boxes = zip(rng.integers(0, 20, (60, 2)).tolist(), rng.integers(1, 20, (60, 2)), strict=True)
    return [Footprint(*corner, 0.1 + rng.random(size, "f4")) for corner, size in boxes]


def test_footprints_come_out_of_their_stacks_whole_and_in_order(footprints):
    boxes = boxes_around(footprints, 3, SHAPE)
    found = in_stacks(lambda stack: stack.trimmed(stack.take(footprints)), boxes)
    for before, after in zip(footprints, found, strict=True):
        assert after.bounds == before.bounds
        np.testing.assert_array_equal(after.values, before.values)


def test_each_image_is_smoothed_by_its_own_gaussian():
    images, sigmas = np.random.default_rng(0).random((3, 8, 16), "f4"), np.array([0.5, 3.0, 1.2])
    for image, sigma, found in zip(images, sigmas, smoothed(images, sigmas), strict=True):
        expected = ndimage.gaussian_filter(image, sigma, mode="constant", truncate=5)
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("blur", [Blur(3.0), Blur(np.ones((3, 5)) / 15)])
def test_the_padding_of_a_stack_does_not_change_a_sharpened_profile(footprints, blur):
    for footprint, found in zip(footprints, sharpened(footprints, blur, SHAPE), strict=True):
        wide = footprint.widened(2, SHAPE)
        image = wide.values.copy()
        for _ in range(8):
            ratio = wide.values / (ndimage.convolve(image, blur.kernel) + 1e-6)
            image *= ndimage.correlate(ratio, blur.kernel)
        expected = image * (image > 0.03 * image.max())
        np.testing.assert_allclose(found.within(*wide.bounds).values, expected, atol=1e-5)
