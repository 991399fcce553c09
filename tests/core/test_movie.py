import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import basic_indices

from nora.core.movie import ArrayMovie, FactoredMovie

ARRAY = np.arange(7 * 4 * 5).reshape(7, 4, 5)


@given(basic_indices(ARRAY.shape, allow_newaxis=True))
def test_slices_like_an_array(key):
    np.testing.assert_array_equal(ArrayMovie(ARRAY)[key], ARRAY[key], strict=True)


@pytest.mark.parametrize(
    "key",
    [
        [5, 0, 1],
        np.arange(7) % 2 == 0,
        ([1, 2], [0, 3]),
        (slice(1, 6), ARRAY[0] > 9),
        (..., 2),
        ARRAY > 50,
        (-1, 2, 3),
    ],
)
def test_takes_lists_and_masks(key):
    np.testing.assert_array_equal(ArrayMovie(ARRAY)[key], ARRAY[key])


def test_frame_past_the_end_is_an_index_error():
    with pytest.raises(IndexError):
        ArrayMovie(ARRAY)[7]


def test_factored_movie_is_the_product():
    rng = np.random.default_rng(0)
    temporal, spatial = rng.random((6, 2)), rng.random((2, 3, 4))
    expected = np.einsum("tk,kyx->tyx", temporal, spatial)
    np.testing.assert_allclose(FactoredMovie(temporal, spatial).window(2, 5), expected[2:5], 1e-5)
