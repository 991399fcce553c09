import numpy as np
import pytest
from scipy import ndimage

from nora import Scan
from nora.core.blur import Blur
from nora.core.operator import ScanOperator

rng = np.random.default_rng(0)
BLURS = [0, 2.5, rng.random(5), rng.random(4), rng.random((3, 5)), rng.random((4, 2))]


def reference_blur(images, blur):
    if np.ndim(blur) == 0:
        return ndimage.gaussian_filter(images, (0, blur / 2.354820045, 0), mode="reflect")
    return ndimage.convolve(images, blur.reshape(1, len(blur), -1), mode="reflect")


def make_scan(blur, fractional):
    rng = np.random.default_rng(1)
    rows = rng.uniform(0, 8, (3, 4)) if fractional else rng.integers(9, size=(3, 4))
    return Scan(np.ones((3, 4, 6)), rows, 9, blur, tilt=2.5 * fractional)


@pytest.mark.parametrize("blur", BLURS)
def test_blur_matches_scipy(blur):
    images = np.random.default_rng(2).random((2, 9, 6))
    np.testing.assert_allclose(Blur(blur).apply(images), reference_blur(images, blur), atol=1e-9)


@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize("blur", BLURS)
def test_operator_and_adjoint_match_an_explicit_matrix(blur, fractional):
    scan = make_scan(blur, fractional)
    frame, line, column = np.indices(scan.lines.shape)
    row = scan.rows[frame, line] + (-1.0) ** line * scan.tilt * (column - 2.5) / 6
    matrix = np.transpose(
        [
            ndimage.map_coordinates(
                reference_blur(unit.reshape(3, 9, 6), blur),
                [frame, row, column],
                order=1,
                mode="nearest",
            ).ravel()
            for unit in np.eye(3 * 9 * 6)
        ]
    )
    rng = np.random.default_rng(3)
    movie, lines = rng.normal(size=(3, 9, 6)), rng.normal(size=(3, 4, 6))
    operator = ScanOperator(scan)
    np.testing.assert_allclose(operator.forward(movie).ravel(), matrix @ movie.ravel(), atol=1e-8)
    np.testing.assert_allclose(operator.adjoint(lines).ravel(), lines.ravel() @ matrix, atol=1e-8)
    assert np.vdot(operator.forward(movie), lines) == pytest.approx(
        np.vdot(movie, operator.adjoint(lines))
    )
