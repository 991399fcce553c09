"""The EP step on the traces' innovations, against dense matrices and numerical integration."""

import numpy as np
import pytest
from scipy import stats

from nora.core.compute.lanes import LANES, lane_array
from nora.estimators.local.patches.kalman import FrameVisits, TracePosterior, smooth
from nora.estimators.local.patches.traces import MIXTURE, update_sites

DAMPING, SITE_PRECISIONS = 0.6, (0.02, 200)
GRID = np.linspace(-40, 50, 6001)
DENSITIES = stats.norm.pdf(GRID, MIXTURE[:, :1], MIXTURE[:, 1:2])


def innovation_matrix(ar, frames):
    """Map a patch's flattened `(frames, rank)` traces to the innovations of frames 1 onward."""
    rank, a = len(ar), np.tile(ar, frames - 1)[:, None].astype(float)
    identity = np.eye(frames * rank)
    return (identity[rank:] - a * identity[:-rank]) / np.sqrt(1 - a**2)


def cavities(grams, information, ar, sites):
    """Return each innovation's mean and variance in the model that lacks its own site."""
    frames, rank = information.shape
    to_innovations = innovation_matrix(ar, frames)
    data = np.einsum("ts,tij->tisj", np.eye(frames), grams).reshape(frames * rank, -1)
    data[:rank, :rank] += np.eye(rank)
    tau, nu = sites[1:-1, :rank].ravel(), sites[1:-1, rank:].ravel()
    for index, row in enumerate(to_innovations):
        others = np.arange(len(tau)) != index
        precision = data + to_innovations.T * (tau * others) @ to_innovations
        rhs = information.ravel() + (nu * others) @ to_innovations
        yield row @ np.linalg.solve(precision, rhs), row @ np.linalg.solve(precision, row)


def tilted(cavity_mean, cavity_variance, proportions):
    """Return the mean, variance and responsibilities of the cavity times the mixture."""
    likelihood = stats.norm.pdf(GRID, cavity_mean, np.sqrt(cavity_variance))
    joint = proportions[:, None] * DENSITIES * likelihood
    joint /= joint.sum()
    density = joint.sum(axis=0)
    mean = density @ GRID
    return mean, density @ (GRID - mean) ** 2, joint.sum(axis=1)


def run_smoother(grams, information, ar, sites):
    """Smooth with one visit in each frame, whose Gram matrix is `grams[frame]`."""
    frames, rank, _ = information.shape
    visits = FrameVisits(
        np.arange(frames + 1), np.arange(frames, dtype="i4"), lane_array(frames, fill=1)
    )
    packed = np.ascontiguousarray(grams[:, *np.tril_indices(rank)], "f4")
    posterior = TracePosterior(
        *(np.empty_like(like) for like in (information, packed, information))
    )
    smooth(visits, packed, information, ar, sites, posterior)
    return posterior


def random_problem(frames, rank, seed):
    """Simulate traces with rare rises and falls, seen more clearly in each successive patch."""
    rng = np.random.default_rng(seed)
    ar = rng.uniform(0.2, 0.95, (rank, LANES)).astype("f4")
    traces = rng.choice([0, 0, 0, 0.4, -2, 2, 7], (frames, rank, LANES)) * np.sqrt(1 - ar**2)
    for t in range(1, frames):
        traces[t] += ar * traces[t - 1]
    footprints = rng.normal(size=(frames, 8, rank, LANES)) * np.geomspace(0.2, 5, LANES)
    samples = np.einsum("tskp,tkp->tsp", footprints, traces) + rng.normal(size=(frames, 8, LANES))
    grams = np.einsum("tsip,tsjp->tijp", footprints, footprints)
    information = np.einsum("tskp,tsp->tkp", footprints, samples).astype("f4", order="C")
    sites = lane_array(frames + 1, 2 * rank, fill=rng.normal(size=(frames + 1, 2 * rank, LANES)))
    sites[:, :rank] = rng.uniform(0.3, 4, (frames + 1, rank, LANES))
    proportions = rng.dirichlet(np.ones(len(MIXTURE)), (rank, LANES)).transpose(2, 0, 1)
    return grams, information, ar, sites, proportions.astype("f4", order="C")


@pytest.mark.parametrize("rank", [1, 3])
def test_one_step_matches_the_tilted_moments(rank):
    frames = 8
    grams, information, ar, sites, proportions = random_problem(frames, rank, seed=rank)
    posterior = run_smoother(grams, information, ar, sites)
    before = sites.copy()
    counts = update_sites(posterior, ar, proportions, sites)
    undamped = before + (sites - before) / DAMPING

    clipped = []
    for patch in range(LANES):
        expected_counts = np.zeros((len(MIXTURE), rank))
        problem = (array[..., patch] for array in (grams, information, ar, before))
        for index, (cavity_mean, cavity_variance) in enumerate(cavities(*problem)):
            t, k = divmod(index + rank, rank)
            mean, variance, responsibilities = tilted(
                cavity_mean, cavity_variance, proportions[:, k, patch]
            )
            expected_counts[:, k] += responsibilities
            matched = 1 / variance - 1 / cavity_variance
            tau = np.clip(matched, *SITE_PRECISIONS)
            clipped.append(tau != matched)
            # The cavity times the new site has the tilted mean, even if its precision was clipped.
            new_tau, new_nu = undamped[t, [k, rank + k], patch]
            precision = new_tau + 1 / cavity_variance
            assert precision == pytest.approx(tau + 1 / cavity_variance, rel=0.01)
            new_mean = (new_nu + cavity_mean / cavity_variance) / precision
            assert new_mean == pytest.approx(mean, abs=0.01 * np.sqrt(variance))
        np.testing.assert_allclose(counts[..., patch], expected_counts, atol=0.005)
    assert 0.05 < np.mean(clipped) < 0.7, "both branches must be tested"
    assert not sites[[0, -1]].any()


def test_without_data_the_sites_take_the_mixtures_own_moments():
    grams, information, ar, sites, proportions = random_problem(5, 1, seed=0)
    for _ in range(15):
        posterior = run_smoother(0 * grams, 0 * information, ar, sites)
        counts = update_sites(posterior, ar, proportions, sites)
    mean = MIXTURE[:, 0] @ proportions[:, 0]
    variance = (MIXTURE[:, 0] ** 2 + MIXTURE[:, 1] ** 2) @ proportions[:, 0] - mean**2
    np.testing.assert_allclose(sites[1:-1, 0] * variance, 1, rtol=1e-3)
    np.testing.assert_allclose(sites[1:-1, 1] * variance / mean, 1, rtol=1e-3)
    np.testing.assert_allclose(counts / 4, proportions, atol=1e-4)


def test_with_one_innovation_ep_converges_to_the_exact_posterior_mean():
    grams, information, ar, sites, proportions = random_problem(2, 1, seed=0)
    for _ in range(20):
        posterior = run_smoother(grams, information, ar, sites)
        update_sites(posterior, ar, proportions, sites)

    first = np.linspace(-10, 10, 401)[:, None]
    for patch, a in enumerate(ar[0]):
        second = a * first + np.sqrt(1 - a**2) * GRID
        (j0, j1), (h0, h1) = grams[:, 0, 0, patch], information[:, 0, patch]
        log_density = h0 * first - (1 + j0) * first**2 / 2 + h1 * second - j1 * second**2 / 2
        density = np.exp(log_density - log_density.max()) * (proportions[:, 0, patch] @ DENSITIES)
        exact = [np.sum(density * value) / density.sum() for value in (first, second)]
        np.testing.assert_allclose(posterior.mean[:, 0, patch], exact, atol=0.005)
