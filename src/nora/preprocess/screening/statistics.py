"""Small robust statistics of lines, which the screens share."""

import numpy as np

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines


def whole_rows(lines: PlacedLines) -> Array:
    return np.clip(np.rint(lines.row), 0, lines.height - 1).astype(np.intp)


def row_quantile(values: Array, rows: Array, height: int, share: float) -> Array:
    """Return a quantile of the `values` of each row, or NaN where it has none."""
    counts = np.bincount(rows, minlength=height)
    order = np.argsort(values)
    order = order[np.argsort(rows[order].astype(np.min_scalar_type(height)), kind="stable")]
    ordered = np.append(values[order], np.nan)
    place = np.cumsum(counts) - counts + (share * (counts - 1)).astype(np.intp)
    return np.asarray(ordered[np.where(counts > 0, place, -1)])


def step_spread(series: Array) -> float:
    """Return the scatter of a series about its slow course, whatever a few jumps do."""
    return float(np.median(np.abs(np.diff(series))) / 0.954) if len(series) > 1 else 0.0


def runs(marked: Array) -> Array:
    """Return `(runs, 2)`, the start and stop of each run of true values."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
