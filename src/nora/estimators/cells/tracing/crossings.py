"""In which frames lines crossed each cell, and what the frames between crossings can be off by."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.estimators.cells.footprint import Footprint
from nora.estimators.cells.model import CellModel
from nora.estimators.cells.tracing.samples import Samples

# Of the precision of a line through a cell's middle. Below it, a line's error is seven times that
# one's, and it sees only the footprint's rim, where the footprint is least certain.
_GRAZING = 0.02
# A comb's next frames correct what a line makes of a rim, but fixed rows stay on that rim.
_GRAZING_IF_FIXED = 0.07
# Of the frames. Simulated cells that fixed rows crossed less often correlated with their truth at
# about 0.2, and most kept under half of their transients' height.
_LEAST_SHARE_IF_FIXED = 0.5


def crossed_frames(model: CellModel, gram: Array, *, fixed: bool = False) -> Array:
    """Return `(cells, frames)` bool, from the diagonal `gram` of the normal equations."""
    best = np.empty(len(model.cell_rows), np.float32)
    grazing = _GRAZING_IF_FIXED if fixed else _GRAZING
    for cell, row in enumerate(model.cell_rows):
        footprint = model.footprints[row]
        best[cell] = np.sum((footprint.values / model.noise_std[footprint.box]) ** 2, axis=1).max()
    return np.asarray(gram[model.cell_rows] > grazing * best[:, None])


def is_crossed_enough(share: Array, *, fixed: bool) -> Array:
    """Return which cells have a trace, given the `share` of frames in which lines crossed each."""
    return np.asarray(share >= _LEAST_SHARE_IF_FIXED if fixed else share > 0)


def bound_grazed(
    gram: Array, footprints: Sequence[Footprint], samples: Samples, coverage: Array
) -> None:
    """Raise the footprints' `(sources, frames)` precisions to that of a grazing line, in place.

    The priors of a trace scale with its standard error. A source that fixed rows hardly touch would
    so explain any misfit at its rim by an immense trace. The added precision is a weak observation
    that it stays at its mean. `coverage` is the sum of the squared weights at each pixel.
    """
    if not samples.spacing:
        return
    has_lines = np.bincount(samples.frame, minlength=samples.frames) > 0
    nearby = ndimage.uniform_filter1d(coverage, round(2 * samples.spacing), axis=0)
    weights = nearby * np.float32(samples.spacing / has_lines.sum())
    for precision, footprint in zip(gram, footprints, strict=True):
        best = np.sum(footprint.values**2 * weights[footprint.box], axis=1).max()
        np.maximum(precision, _GRAZING * best, out=precision, where=has_lines)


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
