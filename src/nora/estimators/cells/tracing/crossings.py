"""In which frames lines crossed each cell, and what the frames between crossings can be off by."""

import numpy as np

from nora.core.arrays import Array
from nora.estimators.cells.model import CellModel

# Of the precision of a line through a cell's middle. Below it, a line's error is seven times that
# one's, and it sees only the footprint's rim, where the footprint is least certain.
_GRAZING = 0.02


def crossed_frames(model: CellModel, gram: Array) -> Array:
    """Return `(cells, frames)` bool, from the diagonal `gram` of the normal equations."""
    best = np.empty(len(model.cell_rows), np.float32)
    for cell, row in enumerate(model.cell_rows):
        footprint = model.footprints[row]
        best[cell] = np.sum((footprint.values / model.noise_std[footprint.box]) ** 2, axis=1).max()
    return np.asarray(gram[model.cell_rows] > _GRAZING * best[:, None])


def unseen_share(crossed: Array, decays: Array, usual_gap: float) -> Array:
    """Return `(cells, frames)`: the share of a trace's variance on which no crossing bears.

    It is 0 within `usual_gap` frames of a crossing, where the smoother's own variance holds. Beyond
    that, the smoother would take the cell for quiet, though it may have fired unseen.
    """
    share, frames = np.zeros(crossed.shape, np.float32), np.arange(crossed.shape[1])
    for cell in np.flatnonzero(_has_gap(crossed, int(usual_gap))):
        seen = np.r_[-np.inf, frames[crossed[cell]], np.inf]
        after = np.searchsorted(seen, frames)
        distance = np.minimum(frames - seen[after - 1], seen[after] - frames)
        share[cell] = -np.expm1(-2 * np.maximum(distance - usual_gap, 0) / decays[cell])
    return share


def _has_gap(crossed: Array, length: int) -> Array:
    """A quick test that passes over most cells: any gap of `length` holds a whole half of that."""
    starts = np.arange(0, crossed.shape[1], max(length // 2, 1))
    return np.asarray(~np.logical_or.reduceat(crossed, starts, axis=1).all(axis=1))
