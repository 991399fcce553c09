import numpy as np
import pytest
from scipy import stats

import nora

FRAMES = 1500
ONSETS = np.arange(60, FRAMES - 80, 120)


def driven(tissue):
    """The calcium of steady firing during each stimulus, which tends to 1."""
    on = np.zeros(FRAMES)
    on[ONSETS[:, None] + np.arange(45)] = 1
    return tissue.calcium(on) / tissue.DECAY


def responses(series):
    """`(cells, trials)`."""
    during, before = (ONSETS[:, None] + np.arange(*lags) for lags in ((10, 50), (-30, 0)))
    return np.nanmean(series[:, during], axis=2) - np.nanmean(series[:, before], axis=2)


def trace(tissue, seed, sizes, displaced, **settings):
    """Return the cells, and their true traces, when each responds by its share of `sizes`."""
    rng = np.random.default_rng(seed)
    shapes = tissue.somata(rng)
    activity = tissue.firing(rng, 16, FRAMES, 0.002) + np.outer(sizes, driven(tissue))
    movie = tissue.record(rng, shapes, activity, 0.3 * driven(tissue), displaced)
    masks = shapes > 0.3
    own = tissue.PHOTONS * (shapes * masks).sum(axis=(1, 2)) / masks.sum(axis=(1, 2))
    return nora.find_cells(nora.subsample(movie, 8), masks, **settings), own[:, None] * activity


@pytest.mark.parametrize("displaced", [0.0, 0.3, 0.6])
def test_cells_do_not_respond_because_the_neuropil_does(tissue, displaced):
    cells, _ = trace(tissue, 1, np.zeros(16), displaced)
    for series in (cells.raw, cells.traces):
        assert np.mean(stats.ttest_1samp(responses(series), 0, axis=1).pvalue < 0.01) <= 0.1
    assert np.median(cells.neuropil_share) == pytest.approx(1 - displaced, abs=0.15)


def test_weak_responses_keep_their_size_in_a_responding_neuropil(tissue):
    cells, truth = trace(tissue, 2, np.repeat([0.4, 1.5], 8), 0.3)
    found, true = (responses(each).reshape(2, -1).mean(axis=1) for each in (cells.raw, truth))
    assert found[0] / true[0] == pytest.approx(1, abs=0.25)
    assert found[1] / true[1] == pytest.approx(1, abs=0.15)


def test_a_share_that_is_set_is_subtracted_and_reported(tissue):
    # With none of the neuropil subtracted, a cell takes its response: 0.3 of 4.5 photons.
    low, high = (trace(tissue, 3, np.zeros(16), 0.0, neuropil_share=s)[0] for s in (0.2, 1.0))
    np.testing.assert_allclose(low.neuropil_share, 0.2)
    whole = 0.3 * 1.5 * tissue.PHOTONS * responses(driven(tissue)[None]).mean()
    difference = responses(low.raw).mean() - responses(high.raw).mean()
    assert difference == pytest.approx(0.8 * whole, rel=0.25)
