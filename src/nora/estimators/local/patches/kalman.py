"""Kalman smoothing of sixteen patches' traces at once, in information form.

The traces' posterior precision is block tridiagonal in time. A forward pass eliminates each frame
into the next, and a backward pass recovers the marginal means and covariances. A symmetric
`(rank, rank)` matrix is packed as its lower triangle, row by row, in `entries` values.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.core.compute.lanes import lane_array, lanes, unrolled


class FrameVisits(NamedTuple):
    """The visits (see `PatchSamples`) in order of time.

    Attributes:
        starts: `(frames + 1,)`, the first visit of each frame.
        rows: `(visits,)`, the row within the patch.
        weights: `(visits, LANES)`, the visit's weight in each patch.
    """

    starts: Array
    rows: Array
    weights: Array


class TracePosterior(NamedTuple):
    """The posterior moments of the traces.

    Attributes:
        mean: `(frames, rank, LANES)`.
        covariance: `(frames, entries, LANES)`, between the traces within each frame, packed.
        lagged: `(frames, rank, LANES)`, `Cov(v[t], v[t-1])` of each trace. Frame 0 is undefined.
    """

    mean: Array
    covariance: Array
    lagged: Array


class _TracePrior(NamedTuple):
    """`(2 rank, LANES)` values of `a` and then of `1 / sqrt(1 - a²)`, and `smooth`'s `sites`."""

    ar_terms: Array
    sites: Array


@cache
def diagonal(rank: int) -> Array:
    """Return the indices of the diagonal in a packed triangle."""
    return np.cumsum(np.arange(1, rank + 1)) - 1


def unpack_symmetric(triangles: Array, rank: int) -> Array:
    """Return `(count, rank, rank, LANES)` matrices from `(count, entries, LANES)` triangles."""
    matrices = lane_array(len(triangles), rank, rank, fill=None)
    return np.take(triangles, _triangle_indices(rank), axis=1, out=matrices, mode="clip")


@cache
def _triangle_indices(rank: int) -> Array:
    return np.array([[_at(i, j) for j in range(rank)] for i in range(rank)])


def smooth(
    visits: FrameVisits,
    grams: Array,
    information: Array,
    ar_coefficient: Array,
    sites: Array,
    posterior: TracePosterior,
) -> Array:
    """Fill `posterior` for traces `v[t] = a v[t-1] + sqrt(1 - a²) e[t]`, with `v[0] ~ N(0, I)`.

    Frame `t` has the log-likelihood `hᵀv - vᵀJv / 2`, where `h` is `information[t]` and `J` is the
    weighted sum of `grams` over the frame's visits. Each innovation `e` has its own Gaussian prior,
    or site, with the log density `ν e - τ e² / 2`.

    Args:
        grams: `(height, entries, LANES)`, the packed Gram matrix of the footprints in each row.
        information: `(frames, rank, LANES)`.
        ar_coefficient: `(rank, LANES)`, the values of `a`.
        sites: `(frames + 1, 2 rank, LANES)`, the values of `τ` and then of `ν`. The first and last
            frames are padding, and are set to zero.

    Returns:
        `(2, rank, LANES)`, the sums over frames of the squared means and of the variances.
    """
    rank = len(ar_coefficient)
    ar_terms = lane_array(2, rank, fill=np.array([ar_coefficient, (1 - ar_coefficient**2) ** -0.5]))
    sums, first = lane_array(2 * rank), lane_array(len(posterior.covariance[0]))
    # A site of zero precision links no frames, so the two ends need no special case.
    sites[0] = sites[-1] = 0
    first[diagonal(rank)] = 1
    prior = _TracePrior(ar_terms.reshape(len(sums), -1), sites)
    # The rank is passed as a tuple's length, which makes it a compile-time constant.
    _smooth(visits, grams, information, prior, posterior, first, sums, (0,) * rank)
    return sums.reshape(2, rank, -1)


@bare_kernel
def _smooth(
    visits: FrameVisits,
    grams: Array,
    information: Array,
    prior: _TracePrior,
    posterior: TracePosterior,
    precisions: Array,
    sums: Array,
    rank: tuple[int, ...],
) -> None:
    """Run both passes. `precisions` holds the prior precision of `v[0]`, and is then scratch."""
    starts, rows, weights = visits
    ar_terms, sites = prior
    mean, covariance, lagged = posterior
    precision, weight, gram = lanes(precisions), lanes(weights), lanes(grams)
    entries, last = len(rank) * (len(rank) + 1) // 2, len(mean) - 1
    for t in range(len(mean)):
        for visit in range(starts[t], starts[t + 1]):
            row, visit_weight = rows[visit], weight[visit]
            for entry in range(entries):
                precision[entry] += visit_weight * gram[row, entry]
        before = (mean[t - 1], covariance[t - 1]) if t else (information[0], precisions)
        links = ar_terms, sites[t], sites[t + 1]
        _filter_step(rank, (precisions, information[t], *links, *before, mean[t], covariance[t]))
    for t in range(last, -1, -1):
        after = min(t + 1, last)
        later = mean[after], covariance[after], lagged[after]
        _smooth_step(rank, (ar_terms, sites[t + 1], *later, mean[t], covariance[t], sums))


def _at(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


def _off_diagonal(rank: int, ar_terms: Any, sites: Any) -> list[Any]:
    """Return minus the prior precision between `v[t]` and `v[t-1]`, for each trace."""
    return [ar_terms[i] * ar_terms[rank + i] * ar_terms[rank + i] * sites[i] for i in range(rank)]


@unrolled
def _filter_step(rank: int, *arrays: Any) -> None:
    """Eliminate the previous frame, and clear `precision` for the next one.

    The result is the mean and covariance of `v[t]` given the data so far and `v[t+1] = 0`.
    """
    precision, information, ar_terms, sites, next_sites = arrays[:5]
    last_mean, last_covariance, mean, covariance = arrays[5:]
    off, next_off = _off_diagonal(rank, ar_terms, sites), _off_diagonal(rank, ar_terms, next_sites)
    pairs = [(i, j) for i in range(rank) for j in range(i + 1)]
    block = [
        precision[entry] - off[i] * off[j] * last_covariance[entry]
        for entry, (i, j) in enumerate(pairs)
    ]
    rhs = []
    for i in range(rank):
        a, scale = ar_terms[i], ar_terms[rank + i]
        block[_at(i, i)] += scale * scale * sites[i] + a * next_off[i]
        from_prior = scale * (sites[rank + i] - a * next_sites[rank + i])
        rhs.append(information[i] + from_prior + off[i] * last_mean[i])
    for entry in range(len(pairs)):
        precision[entry] = 0
    # The sweep operator, applied to every pivot, gives minus the matrix's inverse.
    for pivot in range(rank):
        inverse, column = 1 / block[_at(pivot, pivot)], [block[_at(i, pivot)] for i in range(rank)]
        scaled = [value * inverse for value in column]
        block = [block[_at(i, j)] - scaled[i] * column[j] for i, j in pairs]
        for i in range(rank):
            block[_at(i, pivot)] = -inverse if i == pivot else scaled[i]
    for entry, value in enumerate(block):
        covariance[entry] = -value
    for i in range(rank):
        mean[i] = -sum(block[_at(i, j)] * rhs[j] for j in range(rank))


@unrolled
def _smooth_step(rank: int, *arrays: Any) -> None:
    """Turn a frame's conditional moments into marginal ones, and add them to `sums`."""
    ar_terms, next_sites, next_mean, next_covariance, lagged, mean, covariance, sums = arrays
    off, every = _off_diagonal(rank, ar_terms, next_sites), range(rank)
    gain = [[covariance[_at(i, j)] * off[j] for j in every] for i in every]
    for i in every:
        mean[i] = level = sum((gain[i][j] * next_mean[j] for j in every), mean[i])
        cross = [sum(gain[i][k] * next_covariance[_at(j, k)] for k in every) for j in every]
        lagged[i] = cross[i]
        for j in range(i + 1):
            covariance[_at(i, j)] = sum(
                (cross[k] * gain[j][k] for k in every), covariance[_at(i, j)]
            )
        sums[i] += level * level
        sums[rank + i] += covariance[_at(i, i)]
