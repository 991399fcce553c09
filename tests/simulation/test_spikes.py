import numpy as np
import pytest
from scipy.spatial import KDTree

from nora.simulation.spikes import Spikes, draw_spikes

POSITIONS = np.random.default_rng(0).uniform(0, 300, (2000, 3))


def counts_each_second(branching_ratio):
    spikes = draw_spikes(POSITIONS, (0, 60), 0.5, branching_ratio, np.random.default_rng(1))
    return spikes.counts(np.arange(len(POSITIONS)), 60, 1.0).astype(float)


def test_the_rate_is_steady_from_the_start_whatever_the_branching_ratio():
    coupled = counts_each_second(0.6)
    assert coupled[:, 0].mean() == pytest.approx(coupled.mean(), rel=0.2)
    assert coupled.mean() == pytest.approx(counts_each_second(0).mean(), rel=0.1)


def test_spikes_come_in_bursts():
    counts = counts_each_second(0)
    assert counts.var(axis=1).mean() / counts.mean() > 2  # 1 for Poisson spikes


@pytest.mark.parametrize(("branching_ratio", "low", "high"), [(0.0, -0.01, 0.01), (0.6, 0.03, 0.3)])
def test_triggered_bursts_correlate_neighbours_and_not_distant_neurons(branching_ratio, low, high):
    counts = counts_each_second(branching_ratio)
    scores = (counts - counts.mean(axis=1, keepdims=True)) / (counts.std(axis=1)[:, None] + 1e-9)
    nearest = KDTree(POSITIONS).query(POSITIONS, [2])[1][:, 0]
    assert low < (scores * scores[nearest]).mean() < high
    assert abs((scores * scores[::-1]).mean()) < 0.01


def test_spikes_are_counted_in_the_frame_that_holds_them():
    spikes = Spikes(np.array([0, 0, 4]), np.array([-0.05, 0.0, 0.21, 0.29]))
    assert spikes.counts(np.array([1, 0]), 4, 10).tolist() == [[1, 0, 2, 0], [0, 0, 0, 0]]
