"""Each of the method's solvers against explicit matrices or known values."""

import numpy as np
import pytest
from scipy import linalg, ndimage, signal

from nora import Scan
from nora.core.blur import Blur
from nora.recovery.local.lanes import LANES, Workspace
from nora.recovery.local.patches.kalman import smooth
from nora.recovery.local.patches.samples import PatchSamples
from nora.recovery.local.remainder import Remainder
from nora.recovery.local.scales import Term, measure_scales
from nora.recovery.local.tiling import tile
from nora.recovery.noise import NoiseModel
from nora.recovery.placement import PlacedLines

WHITE = NoiseModel(0, 1)


def place(values, rows, height, **geometry):
    scan = Scan(values, rows, height, **geometry)
    return PlacedLines.from_scan(scan, *scan.load())


def test_kalman_smoother_matches_the_dense_inverse():
    rng = np.random.default_rng(0)
    frames, rank, patches = 9, 6, LANES
    factors = rng.normal(size=(frames, rank, 2, patches))
    blocks = np.einsum("tikp,tjkp->tijp", factors, factors) + 2.5 * np.eye(rank)[:, :, None]
    pull, coupling = rng.normal(size=(frames, rank, patches)), rng.random((frames, rank, patches))
    covariance, mean = blocks.astype("f4", order="C"), pull.astype("f4")
    lagged = np.zeros_like(mean)
    smooth(covariance, mean, coupling.astype("f4"), lagged)
    for patch in range(patches):
        links = np.diag(coupling[1:, :, patch].ravel(), rank)
        dense = np.linalg.inv(linalg.block_diag(*blocks[..., patch]) - links - links.T)
        diagonal = np.einsum("titj->tij", dense.reshape(frames, rank, frames, rank))
        np.testing.assert_allclose(covariance[..., patch], diagonal, atol=1e-5)
        np.testing.assert_allclose(lagged[1:, :, patch].ravel(), np.diag(dense, rank), atol=1e-5)
        expected = dense @ pull[..., patch].ravel()
        np.testing.assert_allclose(mean[..., patch].ravel(), expected, atol=1e-5)


def test_remainder_is_the_gaussian_posterior_mean():
    rng = np.random.default_rng(0)
    frames, height, width, size = 8, 14, 16, 1.2
    rows = rng.integers(3, height - 3, size=(frames, 2))
    lines = place(rng.normal(size=(frames, 2, width)), rows, height)
    taps = np.array([0.1, 0.5, 0.4])
    terms = (Term(3.0, 0.5), Term(0.5, 0.2))
    remainder = Remainder(lines, np.ones(len(lines), bool), terms, size, Blur(taps), WHITE)
    field = np.zeros((frames, height, width), "f4")
    [layer] = remainder.layers()
    layer.add_to(field, 0)

    def blobs(first, second):
        return np.exp(-((np.subtract.outer(first, second) / (2 * size)) ** 2))

    lag = np.abs(np.subtract.outer(np.arange(frames), np.arange(frames)))
    in_time = sum(term.variance * np.exp(-lag / term.decay_frames) for term in terms)
    x = np.arange(width)
    along = blobs(x, x) + blobs(x, -1 - x) + blobs(x, 2 * width - 1 - x)  # reflecting ends
    prior = np.kron(np.kron(in_time, blobs(np.arange(height), np.arange(height))), along)
    blurring = ndimage.convolve1d(np.eye(height), taps, axis=0)
    scanning = np.kron(linalg.block_diag(*blurring[rows]), np.eye(width))
    seen = scanning @ prior @ scanning.T
    weights = np.linalg.solve(seen + np.eye(len(seen)), lines.values.ravel())
    expected = prior @ scanning.T @ weights
    assert np.linalg.norm(field.ravel() - expected) < 0.02 * np.linalg.norm(expected)
    predicted = remainder.predict(np.ones(len(lines), bool)).ravel()
    assert np.linalg.norm(predicted - seen @ weights) < 0.02 * np.linalg.norm(seen @ weights)


@pytest.mark.parametrize("tilt", [0, 5])
def test_patch_sums_match_plain_loops(tilt):
    rng = np.random.default_rng(0)
    lines = place(rng.normal(size=(7, 3, 20)), rng.uniform(0, 11, (7, 3)), 12, tilt=tilt)
    tops, lefts = np.repeat([0, 3, 6], 3), np.tile([0, 6, 12], 3)
    footprints = rng.normal(size=(2, 6, 8, LANES)).astype("f4")
    courses = rng.normal(size=(7, 2, LANES)).astype("f4")
    expected = np.zeros_like(lines.values)
    for patch, (top, left) in enumerate(zip(tops, lefts, strict=True)):
        for line, row in enumerate(np.rint(lines.row_at(left + 3.5)).astype(int) - top):
            if 0 <= row < 6:
                course = courses[lines.frame[line], :, patch]
                expected[line, left : left + 8] += course @ footprints[:, row, :, patch]
    samples = PatchSamples(lines, tops, lefts, (6, 8), Workspace())
    predicted = np.zeros_like(expected)
    samples.predict(footprints, courses).add_to(predicted)
    np.testing.assert_allclose(predicted, expected, atol=1e-5)
    product = pytest.approx(np.vdot(expected, lines.values), rel=1e-4)
    by_frame, pull = np.zeros((7, 2, 2, LANES), "f4"), np.zeros_like(courses)
    _, by_row = samples.sum_by_row(courses, by_frame, np.ones((2, LANES)))
    assert np.vdot(by_row, footprints) == product
    samples.sum_by_frame(footprints, np.zeros((6, 2, 2, LANES), "f4"), by_frame, pull)
    assert np.vdot(pull, courses) == product


@pytest.mark.parametrize(("size", "decay"), [(2.0, 20.0), (4.0, 2.0)])
def test_scales_of_a_known_field(size, decay):
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.standard_normal((600, 64, 64), "f4"), (0, size, size))
    field = signal.lfilter([1], [1, -np.exp(-1 / decay)], field, axis=0)
    field *= np.sqrt(0.2) / field.std()
    rows = rng.integers(64, size=(600, 8))
    values = field[np.arange(600)[:, None], rows] + rng.standard_normal((600, 8, 64))
    scales = measure_scales(place(values, rows, 64), Blur(0), WHITE)
    assert scales.size_px == pytest.approx(size, rel=0.15)
    assert scales.terms[0].decay_frames == pytest.approx(decay, rel=0.2)
    assert scales.terms[0].variance == pytest.approx(0.2, rel=0.2)
    assert scales.noise_level == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("length", "size"), [(50, 16), (16, 16), (5, 16), (17, 16)])
def test_tiles_blend_to_one(length, size):
    total = np.zeros(length)
    for start, weights in zip(*tile(length, size), strict=True):
        total[start : start + len(weights)] += weights
    np.testing.assert_allclose(total, 1, rtol=1e-6)
