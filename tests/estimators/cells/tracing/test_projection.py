import numpy as np
import pytest
from scipy import ndimage

from nora.estimators.cells.footprint import Footprint, from_matrix, to_matrix
from nora.estimators.cells.tracing.projection import PackedFootprints
from nora.estimators.cells.tracing.regression import splat, subtract_image
from nora.estimators.cells.tracing.samples import Samples

SHAPE, FRAMES, LINES = (20, 27), 5, 6


def make(slope, frames=FRAMES):
    rng = np.random.default_rng(0)
    count = frames * LINES
    weights = np.zeros((count, 32), np.float32)
    weights[:, : SHAPE[1]] = rng.random((count, SHAPE[1])) * (rng.random((count, SHAPE[1])) > 0.1)
    values = rng.standard_normal(weights.shape, np.float32) * (weights > 0)
    rows = np.r_[-0.4, 19.3, rng.uniform(0, 19, count - 2)]
    slopes = slope * (-1.0) ** np.arange(count)
    samples = Samples(values, weights, np.arange(count) // LINES, rows, slopes, frames, SHAPE)
    boxes = [(0, 0, 20, 27), (0, 3, 5, 9), (2, 7, 9, 11), (14, 20, 6, 7), (9, 1, 1, 1)]
    footprints = [Footprint(y, x, rng.random((h, w), np.float32)) for y, x, h, w in boxes]
    return samples, footprints


def read(samples, image):
    """What the lines see of an image, by SciPy's interpolation."""
    columns = np.broadcast_to(np.arange(SHAPE[1]), (len(samples), SHAPE[1]))
    rows = samples.row[:, None] + samples.slope[:, None] * (columns - (SHAPE[1] - 1) / 2)
    seen = ndimage.map_coordinates(image, [rows, columns], order=1, mode="nearest")
    return np.pad(seen, [(0, 0), (0, 32 - SHAPE[1])]) * samples.weights


@pytest.mark.parametrize("slope", [0.0, 0.01, 0.3])
@pytest.mark.parametrize("frames", [FRAMES, 230])
def test_normal_equations_and_residual_are_those_of_the_explicit_matrix(slope, frames):
    samples, footprints = make(slope, frames)
    images = to_matrix(footprints, SHAPE).toarray().reshape(-1, *SHAPE)
    design = np.array([read(samples, image).reshape(frames, -1) for image in images])
    packed = PackedFootprints(footprints, SHAPE, slope)

    first = np.arange(len(samples)) % 7 > 0
    equations = packed.project(samples.select(~first), onto=packed.project(samples.select(first)))

    values = samples.values.reshape(frames, -1)
    np.testing.assert_allclose(equations.rhs, np.einsum("kti,ti->kt", design, values), atol=1e-4)
    gram = np.zeros((len(images), len(images), frames))
    own = np.arange(len(images))
    first, second = np.r_[own, packed.pairs[:, 0]], np.r_[own, packed.pairs[:, 1]]
    gram[first, second] = gram[second, first] = equations.gram
    np.testing.assert_allclose(gram, np.einsum("kti,jti->kjt", design, design), atol=1e-4)
    traces = np.random.default_rng(1).standard_normal((len(images), frames), np.float32)
    expected = values - np.einsum("kti,kt->ti", design, traces)
    np.testing.assert_allclose(
        packed.residual(samples, traces).reshape(frames, -1), expected, atol=1e-4
    )


@pytest.mark.parametrize("slope", [0.0, 0.01, 0.3])
def test_sums_over_lines_are_the_adjoint_of_reading(slope):
    samples, footprints = make(slope)
    traces = np.random.default_rng(1).standard_normal((len(footprints), FRAMES), np.float32)
    packed = PackedFootprints(footprints, SHAPE, slope, paired=False)
    sums = packed.correlate(samples, samples.values * samples.weights, traces)
    whole = splat(samples, samples.values, samples.weights)
    images = to_matrix(footprints, SHAPE).toarray().reshape(-1, *SHAPE)
    for footprint, image, trace, found in zip(footprints, images, traces, sums, strict=True):
        products = read(samples, image) * samples.values
        ours = np.vdot(found.within(*footprint.bounds).values, footprint.values)
        assert ours == pytest.approx(products.sum(axis=1) @ trace[samples.frame], abs=1e-4)
        assert np.vdot(whole, image) == pytest.approx(products.sum(), abs=1e-4)
        target = np.zeros_like(samples.values)
        subtract_image(samples, image, target)
        np.testing.assert_allclose(-target, read(samples, image), atol=1e-5)


def test_footprints_survive_a_sparse_matrix():
    footprints = make(0)[1]
    for before, after in zip(
        footprints, from_matrix(to_matrix(footprints, SHAPE), SHAPE), strict=True
    ):
        assert after.bounds == before.bounds
        np.testing.assert_array_equal(after.values, before.values)


def test_pooled_lines_keep_the_weighted_sums():
    samples, _ = make(0)
    samples.row[:] = np.arange(len(samples)) % 4
    pooled = samples.binned(FRAMES)
    assert (len(pooled), pooled.frames) == (4, 1)
    for name in ("values", "weights"):
        before, after = (splat(s, getattr(s, name), s.weights) for s in (samples, pooled))
        np.testing.assert_allclose(after, before, atol=1e-5)
