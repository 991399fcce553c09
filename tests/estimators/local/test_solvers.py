"""Each of the method's solvers against explicit matrices or known values."""

import numpy as np
import pytest
from scipy import linalg, ndimage, signal

from nora import Scan
from nora.core.blur import Blur
from nora.core.compute.lanes import LANES, Workspace
from nora.estimators.local.patches.fit import PatchGrid
from nora.estimators.local.patches.images import matrix_pair, transform
from nora.estimators.local.patches.kalman import (
    FrameVisits,
    TracePosterior,
    smooth,
    unpack_symmetric,
)
from nora.estimators.local.patches.samples import PatchSamples, top_down
from nora.estimators.local.remainder import Remainder
from nora.estimators.local.tiling import tile
from nora.preprocess.noise import NoiseModel
from nora.preprocess.placement import PlacedLines
from nora.preprocess.statistics.scales import Term, measure_scales

WHITE = NoiseModel(0, 1)


def place(values, rows, height, **geometry):
    scan = Scan(values, rows, height, **geometry)
    return PlacedLines.from_scan(scan, *scan.load())


@pytest.mark.parametrize("rank", [1, 6])
def test_kalman_smoother_matches_the_dense_inverse(rank):
    rng = np.random.default_rng(0)
    starts, frames = np.array([0, 1, 1, 4, 5, 7, 7]), 6
    rows, weights = rng.integers(3, size=7, dtype="i4"), rng.random((7, LANES), "f4")
    factors = rng.normal(size=(3, rank, 2, LANES))
    grams = np.einsum("yikp,yjkp->yijp", factors, factors)
    information = rng.standard_normal((frames, rank, LANES), "f4")
    ar_coefficient = 0.9 * rng.random((rank, LANES), "f4")
    sites = 0.5 + rng.random((frames + 1, 2 * rank, LANES), "f4")
    triangles = np.ascontiguousarray(grams[:, *np.tril_indices(rank)], "f4")
    mean, lagged = np.empty((2, *information.shape), "f4")
    covariance = np.empty((frames, *triangles.shape[1:]), "f4")

    visits, posterior = FrameVisits(starts, rows, weights), TracePosterior(mean, covariance, lagged)
    sums = smooth(visits, triangles, information, ar_coefficient, sites.copy(), posterior)

    for patch in range(LANES):
        by_visit = weights[:, patch, None, None] * grams[rows, ..., patch]
        data = linalg.block_diag(*(part.sum(axis=0) for part in np.split(by_visit, starts[1:-1])))
        a = np.tile(ar_coefficient[:, patch], frames - 1)[:, None]
        values = np.eye(frames * rank)
        to_innovations = (values[rank:] - a * values[:-rank]) / np.sqrt(1 - a**2)
        site_precision, site_information = (
            part.ravel() for part in np.split(sites[1:-1, :, patch], 2, axis=1)
        )
        prior = values[:rank].T @ values[:rank] + to_innovations.T * site_precision @ to_innovations
        dense = np.linalg.inv(data + prior)
        diagonal = np.einsum("titj->tij", dense.reshape(frames, rank, frames, rank))
        np.testing.assert_allclose(
            unpack_symmetric(covariance, rank)[..., patch], diagonal, atol=1e-5
        )
        np.testing.assert_allclose(lagged[1:, :, patch].ravel(), np.diag(dense, rank), atol=1e-5)
        expected = dense @ (information[..., patch].ravel() + site_information @ to_innovations)
        np.testing.assert_allclose(mean[..., patch].ravel(), expected, atol=1e-5)
        totals = np.reshape([expected**2, np.diag(dense)], (2, frames, rank)).sum(axis=1)
        np.testing.assert_allclose(sums[..., patch], totals, rtol=1e-4)


@pytest.mark.parametrize("shape", [(7, 5), (6, 18), (1, 2)])
def test_images_are_transformed_by_both_matrices(shape):
    rng = np.random.default_rng(0)
    down, across = (rng.normal(size=(size, size)) for size in shape)
    images = rng.standard_normal((2, *shape, LANES), "f4")
    expected = np.einsum("iy,kyxp,jx->kijp", down, images, across)
    np.testing.assert_allclose(transform(images, matrix_pair(down, across)), expected, atol=1e-4)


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
    traces = rng.normal(size=(7, 2, LANES)).astype("f4")
    expected = np.zeros_like(lines.values)
    for patch, (top, left) in enumerate(zip(tops, lefts, strict=True)):
        for line, row in enumerate(np.rint(lines.row_at(left + 3.5)).astype(int) - top):
            if 0 <= row < 6:
                trace = traces[lines.frame[line], :, patch]
                expected[line, left : left + 8] += trace @ footprints[:, row, :, patch]
    samples = PatchSamples(lines, top_down(lines), (tops, lefts), (6, 8), Workspace())
    predicted = np.zeros_like(expected)
    samples.add_prediction(footprints, traces, predicted)
    np.testing.assert_allclose(predicted, expected, atol=1e-5)
    product = pytest.approx(np.vdot(expected, lines.values), rel=1e-4)
    _, by_row = samples.sum_by_row(traces, np.zeros((7, 3, LANES), "f4"), np.ones((2, LANES)))
    assert np.vdot(by_row, footprints) == product
    assert np.vdot(samples.sum_by_frame(footprints), traces) == product


@pytest.mark.parametrize(("size", "decay", "stride"), [(2, 20.0, 1), (4, 2.0, 1), (2, 20.0, 3)])
def test_scales_of_a_known_field(size, decay, stride, monkeypatch):
    monkeypatch.setattr("nora.preprocess.statistics.scales._ENOUGH_SAMPLES", 600 * 8 * 64 // stride)
    monkeypatch.setattr("nora.preprocess.statistics.scales._DECISIVE", 10)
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


def test_faint_activity_is_measured_on_every_pair(monkeypatch):
    rng = np.random.default_rng(0)
    lines = place(rng.standard_normal((200, 8, 64)), rng.integers(64, size=(200, 8)), 64)
    whole = measure_scales(lines, Blur(0), WHITE)
    monkeypatch.setattr("nora.preprocess.statistics.scales._ENOUGH_SAMPLES", 1000)
    assert measure_scales(lines, Blur(0), WHITE) == whole


@pytest.mark.parametrize(("shape", "tilt"), [((90, 40), 0), ((90, 150), 30), ((20, 300), 0)])
def test_groups_that_add_side_by_side_share_no_sample(shape, tilt):
    rng = np.random.default_rng(0)
    rows = rng.uniform(0, shape[0] - 1, (40, 9))
    lines = place(np.ones((40, 9, shape[1])), rows, shape[0], tilt=tilt)
    grid = PatchGrid(lines, Term(3.0, 1.0), Blur(0), WHITE, side=8, rank=1)
    touched = np.zeros((len(grid._groups), *lines.values.shape), "f4")
    for index, total in enumerate(touched):
        ones = np.ones((1, 8, 8, LANES), "f4"), np.ones((40, 1, LANES), "f4")
        grid._open(index)[0].add_prediction(*ones, total)
    stride = grid._disjoint_stride()
    assert stride < len(touched)
    assert max((touched[first::stride] > 0).sum(axis=0).max() for first in range(stride)) == 1


@pytest.mark.parametrize(("length", "size"), [(50, 16), (16, 16), (5, 16), (17, 16)])
def test_tiles_blend_to_one(length, size):
    total = np.zeros(length)
    for start, weights in zip(*tile(length, size), strict=True):
        total[start : start + len(weights)] += weights
    np.testing.assert_allclose(total, 1, rtol=1e-6)
