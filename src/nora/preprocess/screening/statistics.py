"""Small robust statistics of lines, which the screens share."""

import numpy as np

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines


def whole_rows(lines: PlacedLines) -> Array:
    """Return each line's nearest image row."""
    return np.clip(np.rint(lines.row), 0, lines.height - 1).astype(np.intp)


def row_quantile(values: Array, rows: Array, height: int, quantile: float) -> Array:
    """Return a quantile of the `values` of each row, or NaN where it has none."""
    counts = np.bincount(rows, minlength=height)
    order = np.argsort(values)
    order = order[np.argsort(rows[order].astype(np.min_scalar_type(height)), kind="stable")]
    ordered = np.append(values[order], np.nan)
    index = np.cumsum(counts) - counts + (quantile * (counts - 1)).astype(np.intp)
    return np.asarray(ordered[np.where(counts > 0, index, -1)])


def noise_std(series: Array) -> float:
    """Return a robust standard deviation of a series about its slow trend.

    For Gaussian noise, the median absolute first difference is 0.954 standard deviations.
    """
    return float(np.median(np.abs(np.diff(series))) / 0.954) if len(series) > 1 else 0.0


def runs(marked: Array) -> Array:
    """Return `(runs, 2)`, the start and stop of each run of true values."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
