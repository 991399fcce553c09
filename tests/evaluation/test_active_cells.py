import numpy as np
import pytest

from nora.core.movie import ArrayMovie
from nora.evaluation.truth.active_cells import find_active_cells


def overlaps(found, masks):
    """Intersection over union, as (found, true)."""
    ours, theirs = found.weights.toarray(), masks.reshape(len(masks), -1).astype(float)
    both = ours @ theirs.T
    return both / (ours.sum(axis=1)[:, None] + theirs.sum(axis=1) - both)


@pytest.mark.parametrize("zoom", [1, 3])
def test_every_active_cell_is_found_once_at_any_pixel_size(tissue, zoom):
    movie, masks = (each.repeat(zoom, 1).repeat(zoom, 2) for each in (tissue.noisy, tissue.masks))
    found = find_active_cells(ArrayMovie(movie, pixel_size_um=1.2 / zoom))
    assert len(found) == 9
    assert overlaps(found, masks).max(axis=0).min() > 0.7


def test_photon_noise_bleaching_and_bright_silent_cells_are_no_cells(tissue):
    light = (0.5 + 4 * tissue.masks.any(axis=0)) * np.linspace(1, 0.8, 400)[:, None, None]
    assert len(find_active_cells(ArrayMovie(np.random.default_rng(0).poisson(light)))) == 0


def test_most_cells_found_in_real_cortex_are_ones_that_its_providers_labelled(shared):
    from nora import open_movie
    from nora.core.views import Filled

    found = find_active_cells(Filled(open_movie(shared / "bench/cortex/full.tif")))
    labelled = (
        overlaps(found, np.load(shared / "bench/cortex/truth.npz")["masks"]).max(axis=1) > 0.3
    )
    assert labelled.sum() >= 8
    assert labelled.mean() > 0.7
