import math

import numpy as np
import pytest
from scipy import linalg, ndimage

import nora
from nora.acquisition.theory import count_unknowns


def test_coherence_matches_the_explicit_matrices():
    components = np.random.default_rng(0).random((3, 9, 5))
    kernel = np.array([0.2, 0.5, 0.3])
    blur = np.kron(ndimage.convolve1d(np.eye(9), kernel, axis=0, mode="reflect"), np.eye(5))
    basis = linalg.orth(components.reshape(3, -1).T)
    expected = 45 / 3 * max(np.sum((basis.T @ psf) ** 2) for psf in blur)
    assert nora.coherence(components, kernel) == pytest.approx(expected)
    dependent = np.concatenate([components, components[:1] + components[1:2]])
    assert nora.coherence(dependent, kernel) == pytest.approx(expected)


def test_coherence_runs_from_a_flat_image_to_one_pixel():
    point = np.zeros((1, 20, 10))
    point[0, 10, 5] = 7
    assert nora.coherence(np.ones((1, 20, 10)), 3) == pytest.approx(1)
    assert nora.coherence(point) == pytest.approx(200)
    assert nora.coherence(point, [0.25, 0.5, 0.25]) == pytest.approx(50)


def test_the_formulas_on_numbers_worked_by_hand():
    needed = nora.samples_needed(100, 10, 2, 5, constant=3, beta=2)
    assert needed == pytest.approx(1800 * math.log(1000) ** 2)
    assert nora.error_bound(100, 4, 100, 0.5) == pytest.approx(12)
    assert count_unknowns(100, 10, 10) == 1000


def test_the_papers_own_scans_miss_the_condition_at_rank_one():
    assert nora.samples_needed(400 * 400, 500, 1, 1) > 400 * 400 * 500 / 10


@pytest.mark.parametrize(
    "call",
    [
        lambda: nora.coherence(np.zeros((1, 4, 4))),
        lambda: nora.coherence(np.ones((4, 4))),
        lambda: nora.samples_needed(100, 10, 11, 1),
        lambda: nora.error_bound(100, 10, 1001, 1),
    ],
)
def test_impossible_arguments_are_refused(call):
    with pytest.raises(nora.NoraError):
        call()
