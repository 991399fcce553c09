import numpy as np
import pytest

from nora.core.compute.quantiles import row_quantiles


@pytest.mark.parametrize("length", [1, 2, 7, 100])
def test_row_quantiles_are_numpy_s(length):
    values, shares = np.random.default_rng(0).normal(size=(3, length)), [0, 0.2, 0.5, 0.995, 1]
    np.testing.assert_allclose(row_quantiles(values, shares), np.quantile(values, shares, axis=1))
