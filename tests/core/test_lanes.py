import numba
import numpy as np
import pytest

from nora.core.compute.lanes import (
    LANES,
    if_positive,
    lane_array,
    lanes,
    rough_exp,
    transpose_in,
    transpose_out,
    widened,
)


@numba.njit
def there_and_back(table, starts, transposed, copy):
    transpose_in(table, starts, transposed)
    transpose_out(transposed, copy, starts)


@pytest.mark.parametrize("length", [1, 15, 16, 17, 50])
def test_transposing_into_lanes_and_back_touches_nothing_else(length):
    rng = np.random.default_rng(0)
    table = rng.standard_normal((20, 53), np.float32)
    rows = rng.permutation(20)[:LANES]
    transposed, copy, expected = lane_array(length), np.zeros_like(table), np.zeros_like(table)
    there_and_back(table, 53 * rows + 3, transposed, copy)
    np.testing.assert_array_equal(transposed, table[rows, 3 : 3 + length].T)
    expected[rows, 3 : 3 + length] = transposed.T
    np.testing.assert_array_equal(copy, expected)


def test_lanes_compute_as_numpy_does_in_the_wider_type():
    @numba.njit
    def compute(narrow, wide):
        x, out = lanes(narrow)[0], lanes(wide)
        out[0] = widened(x) + 1e-12 - x
        out[1] = if_positive(x + 3, x / 3, 7)
        out[2] = rough_exp(x)

    x, out = lane_array(1, fill=np.linspace(-6, 0, LANES)), lane_array(3, dtype=float)
    compute(x, out)
    np.testing.assert_allclose(out[0], 1e-12, rtol=1e-2)
    np.testing.assert_allclose(out[1], np.where(x[0] > -3, x[0] / 3, 7), rtol=1e-6)
    np.testing.assert_allclose(out[2], np.exp(x[0]), rtol=0.01)
