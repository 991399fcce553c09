"""Quantiles by NumPy's vectorised sort, which is several times quicker than its selection."""

from collections.abc import Sequence

import numpy as np

from nora.core.arrays import Array


def row_quantiles(values: Array, shares: Sequence[float]) -> list[Array]:
    """Return `np.quantile(values, shares, axis=1)` of values that hold no NaN."""
    ordered, found = np.sort(values, axis=1), []
    for share in shares:
        below, fraction = divmod(share * (values.shape[1] - 1), 1)
        lower, upper = ordered[:, int(below)], ordered[:, int(below) + (fraction > 0)]
        found.append(lower + fraction * (upper - lower))
    return found
