"""Cells that touch, under a neuropil that varies, must not come out correlated."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, signal

import nora

# Three pairs of cells, whose masks overlap by a quarter.
CENTRES = [(12, 11), (12, 18), (20, 42), (27, 42), (42, 14), (45, 20)]
FRAMES, SPEEDUP = 800, 6
# About twice the worst of eight seeds. Live tracing has no later frames, and so errs more.
MOST_ERROR, MOST_LIVE_ERROR = 0.04, 0.1


def record(painted, seed):
    """Two recordings of one field, whose neuropil varies as a whole and from place to place."""
    painting = painted.paint(2 * FRAMES, seed=seed, centres=CENTRES)
    noise = ndimage.gaussian_filter(painting.rng.normal(size=painting.clean.shape), (0, 10, 10))
    local = signal.lfilter([1], [1, -0.92], noise, axis=0)
    painting.clean += 3 * local / local.std()
    movies = painted.record(painting).reshape(2, FRAMES, *painting.clean.shape[1:])
    return SimpleNamespace(
        masks=painting.masks,
        movies=movies,
        scans=[nora.subsample(movie, SPEEDUP) for movie in movies],
        truths=np.split(painting.own, 2, axis=1),
    )


def pair_errors(traces, truth):
    """The RMS error of the correlations: of all pairs, and of those that touch."""
    errors = np.corrcoef(traces) - np.corrcoef(truth)
    pairs = errors[np.triu_indices(len(errors), 1)], np.diag(errors, 1)[::2]
    return [np.sqrt(np.mean(each**2)) for each in pairs]


def live_traces(cells, scan):
    live = nora.Live(cells)
    frames = zip(scan.lines[:], scan.rows, strict=True)
    return np.array([live.update(*frame).traces for frame in frames]).T


def found_traces(case):
    cells = nora.find_cells(case.scans[0])
    profiles = cells.profiles.toarray()[cells.accepted]
    cosines = case.masks.reshape(len(CENTRES), -1) @ profiles.T / np.linalg.norm(profiles, axis=1)
    return cells.traces[cells.accepted][cosines.argmax(axis=1)]


def assert_no_false_correlations(traces, truth, most):
    overall, neighbours = pair_errors(traces, truth)
    assert overall < most
    assert neighbours < 1.5 * most


@pytest.fixture(scope="module", params=[0, 1])
def case(painted, request):
    case = record(painted, request.param)
    case.cells = nora.find_cells(case.scans[0], case.masks)
    return case


def test_mask_means_of_every_line_fail(case):
    for movie, truth in zip(case.movies, case.truths, strict=True):
        overall, neighbours = pair_errors(
            nora.extract_traces(movie, case.masks, method="mean"), truth
        )
        assert overall > 2 * MOST_LIVE_ERROR and neighbours > 4 * MOST_LIVE_ERROR


def test_given_cells(case):
    assert_no_false_correlations(case.cells.traces, case.truths[0], MOST_ERROR)


def test_found_cells(case):
    assert_no_false_correlations(found_traces(case), case.truths[0], MOST_ERROR)


def test_live_on_frames_that_the_model_has_not_seen(case):
    assert_no_false_correlations(
        live_traces(case.cells, case.scans[1]), case.truths[1], MOST_LIVE_ERROR
    )
