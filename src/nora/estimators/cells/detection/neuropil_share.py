"""How much of the surrounding neuropil lies under each cell.

A soma displaces some neuropil, so the light under it follows the field's neuropil with a slope
below that of its surroundings. That ratio is its *share*. A cell that answers the same stimulus as
the neuropil would steepen the slope, so it is measured twice:

- over the *quiet* times, in which the neuropil does not rise, which is unbiased but noisy;
- over *all* times, which is precise, and right only for a cell that does not respond.

Both regress innovations, `y[t] - a y[t-1]`, in which the tail of a response is zero. A hierarchical
model pools the cells, and weighs for each whether its second slope is that of an unresponsive cell.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, stats

from nora.core.arrays import Array
from nora.estimators.cells.footprint import Footprint

# Bins are this share of a decay time, which averages the noise and keeps a response's onset sharp.
_BIN_DECAYS = 0.7
_FEWEST_BINS = 12  # fewer give no scale for the residuals
# A bin that lies this many standard errors above the fit holds a spike, and is weighted down.
_SPIKE_SIGMAS = 2.0
# Bins count as quiet below this quantile of the neuropil's innovations, since a stimulus and its
# after-effects may take up over half of the time.
_QUIET_QUANTILE = 0.4
_CORRELATED_BINS = 4  # about three decay times
# The prior of the field's mean share is centred on the customary coefficient.
_USUAL_SHARE, _USUAL_STD = 0.7, 0.15
# A cell that displaces nothing has a share of 1, or a little more where the neuropil is uneven.
_SHARES = np.linspace(0.1, 1.1, 51)
# Cells differ by about this much, as the focus cuts through their middle or their edge.
_CELL_STD = 0.2
_WIDEST_STD = 2 * _CELL_STD  # of true shares, in a field of both somata and thin processes
_FEWEST_CELLS = 6  # with fewer, no slope lies one standard deviation below the median
# The prior density of a responding cell's slope: 40% of the cells, over a range of 4.
_UNRESPONSIVE, _RESPONSIVE_DENSITY = 0.6, 0.4 / 4


def measure_slopes(light: Array, precision: Array, field: Array, decays: Array) -> Array:
    """Regress the light under each cell on the `(frames,)` trace of the field's neuropil.

    Args:
        light, precision: `(cells, frames)`, the light times its precision, and that precision.
        decays: `(cells,)`, in frames.

    Returns:
        `(cells, 2, 2)`: for the quiet times and for all, the slope times its precision, and that
        precision. Those of several batches add up.
    """
    found = np.zeros((len(light), 2, 2))
    length = max(1, round(_BIN_DECAYS * float(np.median(decays)))) if len(decays) else len(field)
    starts = np.arange(0, len(field), length)
    if len(starts) < _FEWEST_BINS:
        return found
    total, weight, shared = (
        np.add.reduceat(each, starts, axis=1, dtype=float)
        for each in (light, precision, precision * field)
    )
    weight += 1e-9 * weight.mean() + 1e-30
    own, shared, kept = total / weight, shared / weight, np.exp(-length / decays)[:, None]
    of_levels, before = _robust_slope(own, shared, 0 * shared, weight), shared[:, :-1]
    own, shared = (each[:, 1:] - kept * each[:, :-1] for each in (own, shared))
    weight = 1 / (1 / weight[:, 1:] + kept**2 / weight[:, :-1])
    # An inexact decay leaves some of each tail, which regressing on the level before removes.
    is_quiet = shared <= np.quantile(shared, _QUIET_QUANTILE, axis=1, keepdims=True)
    found[:, 0] = _robust_slope(own, shared, before, weight * is_quiet)
    found[:, 1] = _robust_slope(own, shared, before, weight)
    # A silent cell has no tails to remove, and its levels are then the more precise.
    found[:, 1] = np.where(of_levels[:, 1:] > found[:, 1, 1:], of_levels, found[:, 1])
    return found


def _robust_slope(y: Array, x: Array, nuisance: Array, weights: Array) -> Array:
    """Return `(rows, 2)`: each slope times its precision, and that precision. Spikes count less."""
    robust = weights
    for _ in range(5):
        dx, dy = _residual(x, nuisance, robust), _residual(y, nuisance, robust)
        information = (robust * dx * dx).sum(axis=1, keepdims=True) + 1e-30
        slope = (robust * dx * dy).sum(axis=1, keepdims=True) / information
        residual = dy - slope * dx
        scores = residual * np.sqrt(weights)
        # Spikes go only upward, so the residuals below the fit show the noise.
        below = np.sum(scores < 0, axis=1, keepdims=True) + 1e-9
        variance = np.maximum(np.sum(np.minimum(scores, 0) ** 2, axis=1, keepdims=True) / below, 1)
        robust = weights / (1 + (np.maximum(scores, 0) ** 2 / (_SPIKE_SIGMAS**2 * variance)) ** 2)
    # Bartlett's formula allows for residuals that are correlated in time.
    lags = range(1, _CORRELATED_BINS + 1)
    both = [_autocorrelation(np.sqrt(robust) * each, lags) for each in (residual, dx)]
    variance *= np.maximum(1 + 2 * np.sum(both[0] * both[1], axis=0), 0.5)[:, None]
    return np.asarray(np.hstack([slope, np.ones_like(slope)]) * information / variance)


def _residual(y: Array, x: Array, weights: Array) -> Array:
    """Return what a weighted straight line in `x` leaves of each row of `y`."""
    shares = weights / (weights.sum(axis=1, keepdims=True) + 1e-30)
    x, y = (each - (shares * each).sum(axis=1, keepdims=True) for each in (x, y))
    slope = (shares * x * y).sum(axis=1) / ((shares * x * x).sum(axis=1) + 1e-30)
    return np.asarray(y - slope[:, None] * x)


def _autocorrelation(rows: Array, lags: range) -> Array:
    products = [np.einsum("ij,ij->i", rows[:, lag:], rows[:, :-lag]) for lag in lags]
    return np.asarray(np.array(products) / (np.einsum("ij,ij->i", rows, rows) + 1e-30))


def pool_shares(slopes: Array) -> Array:
    """Return each cell's share, from `measure_slopes` in units of a share."""
    variances = 1 / (slopes[..., 1] + 1e-6)
    quiet, every = (slopes[..., 0] * variances).T[..., None]
    variances += _excess_variance(slopes[..., 0] * variances, variances)
    quiet_std, every_std = np.sqrt(variances.T[..., None] + np.diff(_SHARES[:2]) ** 2)
    # Heavy tails, since a busy cell has no quiet times.
    by_quiet = stats.t.pdf(quiet, 4, _SHARES, quiet_std) + 1e-300
    responsive = _RESPONSIVE_DENSITY / np.hypot(1, every_std)
    by_all = by_quiet * (_UNRESPONSIVE * stats.norm.pdf(every, _SHARES, every_std) + responsive)

    def priors(field: Array) -> Array:
        density = stats.norm.pdf(_SHARES, field[:, None], _CELL_STD)
        return np.asarray(density / density.sum(axis=1, keepdims=True))

    def field_share(likelihoods: Array) -> float:
        logs = np.log(likelihoods @ priors(_SHARES).T + 1e-300).sum(axis=0)
        logs += stats.norm.logpdf(_SHARES, _USUAL_SHARE, _USUAL_STD)
        return float(np.average(_SHARES, weights=np.exp(logs - logs.max())))

    # Cells that all respond alike pass for a larger share, so all times may only lower it.
    field = min(field_share(by_quiet), field_share(by_all))
    posterior = by_all * priors(np.array([field])) + 1e-300
    return np.asarray(posterior @ _SHARES / posterior.sum(axis=1))


def _excess_variance(slopes: Array, variances: Array) -> Array:
    """Return the scatter of `(cells, 2)` slopes beyond their errors, as motion in depth causes.

    Without it a few slopes that are low by chance would decide the field's share. Responses raise
    slopes, so only the lower half is measured.
    """
    if len(slopes) < _FEWEST_CELLS:
        return np.zeros(2)
    below = np.median(slopes, axis=0) - np.quantile(slopes, stats.norm.cdf(-1), axis=0)
    return np.asarray(np.maximum(below**2 - np.median(variances, axis=0) - _WIDEST_STD**2, 0))


def displace(image: Array, around: Array, cells: Sequence[Footprint], shares: Array) -> Array:
    """Return the neuropil's image with, under each cell, its share of the level `around` it."""
    image = image.copy()
    # The nucleus displaces neuropil too, though the footprint is faint there.
    bodies = [_filled(cell.values) for cell in cells]
    for _ in range(2):  # cells overlap
        for cell, body, share in zip(cells, bodies, shares, strict=True):
            part, weights = image[cell.box], cell.values
            excess = np.vdot(weights, part - share * around[cell.box])
            part *= np.maximum(1 - body * excess / (np.vdot(weights, body * part) + 1e-30), 0.02)
    return image


def _filled(values: Array) -> Array:
    body = np.minimum(2 * values / (values.max() + 1e-30), 1)
    return np.asarray(np.maximum(body, ndimage.binary_fill_holes(body > 0.5)))
