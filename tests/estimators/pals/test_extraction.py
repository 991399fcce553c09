import numpy as np
import pytest
from scipy import ndimage

import nora
from nora.core.movie import ArrayMovie
from nora.evaluation.metrics import correlate_rows


def test_pals_separates_overlapping_cells_and_removes_shared_light():
    rng = np.random.default_rng(0)
    masks = np.zeros((2, 30, 30))
    masks[0, 5:15, 5:15] = masks[1, 8:18, 8:18] = 1
    activity = rng.exponential(10, (2, 200))
    activity -= activity.mean(axis=1, keepdims=True)
    background = 100 + 50 * rng.random((30, 30))
    movie = np.tensordot(activity.T, masks, 1) + background * rng.normal(1, 0.1, (200, 1, 1))

    traces = nora.extract_traces(movie, masks)

    brightness = [movie[:, mask > 0].mean() for mask in masks]
    np.testing.assert_allclose(traces, activity + np.c_[brightness], atol=0.1)
    assert correlate_rows(nora.extract_traces(movie, masks, method="mean"), activity).max() < 0.8


def test_the_scale_of_a_profile_does_not_matter(tissue):
    np.testing.assert_allclose(
        nora.extract_traces(tissue.noisy[:20], 0.003 * tissue.masks),
        nora.extract_traces(tissue.noisy[:20], tissue.masks),
        rtol=1e-5,
    )


def test_median_traces_are_those_of_the_filtered_movie():
    movie = np.random.default_rng(0).random((70, 8, 8), np.float32)
    labels = np.zeros((8, 8), int)
    labels[1:3], labels[5:] = 7, 2
    filtered = ndimage.median_filter(movie, 9)
    expected = [filtered[:, labels == label].mean(axis=1) for label in (2, 7)]
    traces = nora.extract_traces(movie, labels, method="mean", median=True)
    np.testing.assert_allclose(traces, expected, rtol=1e-5)


def test_a_long_movie_is_read_in_pieces():
    class Watched(ArrayMovie):
        longest = 0

        def read(self, start, stop):
            self.longest = max(self.longest, stop - start)
            return super().read(start, stop)

    movie = Watched(np.broadcast_to(np.float32(3), (100, 512, 512)))
    traces = nora.extract_traces(movie, np.eye(512, dtype=int))
    np.testing.assert_allclose(traces, np.full((1, 100), 3), rtol=1e-5)
    assert movie.longest <= 32


def test_bad_input_is_named(tissue):
    movie = tissue.noisy[:10].copy()
    with pytest.raises(nora.NoraError, match="pals or mean"):
        nora.extract_traces(movie, tissue.masks, method="max")
    movie[6, 3, 3] = np.nan
    with pytest.raises(nora.NoraError, match=r"Frame 6 .* NaN"):
        nora.extract_traces(movie, tissue.masks)
