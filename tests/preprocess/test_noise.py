import numpy as np
import pytest
from scipy import signal

from nora.preprocess.noise import fit_noise


@pytest.mark.parametrize(
    ("taps", "correlation"),
    [(([1], [1]), 0), (([1], [1, -0.56]), 0.56), (([1, -0.25], [1]), -0.25 / 1.0625)],
)
def test_gain_floor_and_correlation_come_back(taps, correlation):
    rng = np.random.default_rng(0)
    image = 100 + 400 * np.sin(np.arange(200) / 40 + np.arange(30)[:, None]) ** 2
    rows = rng.integers(30, size=(1000, 5))
    unit = signal.lfilter(*taps, rng.standard_normal((1000, 5, 200)))
    lines = image[rows] + np.sqrt(3 * image[rows] + 200) * unit / unit.std()
    noise = fit_noise(lines, np.ones(rows.shape, bool), rows)
    assert noise.correlation == pytest.approx(correlation, abs=0.03)
    levels = np.array([120.0, 480.0])
    np.testing.assert_allclose(noise.variance(levels), 3 * levels + 200, rtol=0.08)


def test_structure_and_activity_are_not_noise(phantom):
    scan = phantom(photons=200).scan
    noise = fit_noise(*scan.load(), scan.rows)
    assert noise.variance(np.array(200.0)) == pytest.approx(200, rel=0.1)
