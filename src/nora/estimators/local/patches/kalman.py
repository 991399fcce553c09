"""Kalman smoothing of sixteen patches' time courses at once.

A symmetric `(rank, rank)` matrix is kept as its lower triangle, row by row.
"""

from functools import cache
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.core.compute.lanes import lane_array, lanes, unrolled


@cache
def diagonal(rank: int) -> Array:
    """Return where the diagonal lies in a triangle."""
    return np.cumsum(np.arange(1, rank + 1)) - 1


def squared(triangles: Array, rank: int) -> Array:
    """Return `(count, rank, rank, LANES)` matrices from their `(count, entries, LANES)`."""
    matrices = lane_array(len(triangles), rank, rank, fill=None)
    return np.take(triangles, _places(rank), axis=1, out=matrices, mode="clip")


@cache
def _places(rank: int) -> Array:
    return np.array([[_at(i, j) for j in range(rank)] for i in range(rank)])


def smooth(
    seen: tuple[Array, Array, Array, Array],
    pull: Array,
    persistence: Array,
    kicks: Array,
    posterior: tuple[Array, Array, Array],
) -> Array:
    """Find the posterior of courses `v[t] = a v[t-1] + sqrt(1 - a²) e[t]`, with `v[0]` standard.

    Args:
        seen: What sums to each frame's precision: the first visit of each frame, and each visit's
            row and weights; and then each row's triangle.
        pull: `(frames, rank, LANES)`, the data's precision times their mean.
        persistence: `(rank, LANES)`, the values of `a`.
        kicks: `(frames + 1, 2 rank, LANES)`, the precisions and then the pulls of the priors on e.
        posterior: To be filled: the means, each frame's covariance as a triangle, and the
            covariance of each value with the one before.

    Returns `(2, rank, LANES)`: the sums over the frames of the squared means and of the variances.
    """
    rank = len(persistence)
    chain = lane_array(2, rank, fill=np.array([persistence, (1 - persistence**2) ** -0.5]))
    sums, first = lane_array(2 * rank), lane_array(len(posterior[1][0]))
    # The ends have no neighbour, which is to say one that is not linked to them.
    kicks[0] = kicks[-1] = 0
    first[diagonal(rank)] = 1
    # A tuple's length is known when compiling.
    _smooth(*seen, pull, chain.reshape(len(sums), -1), kicks, *posterior, first, sums, (0,) * rank)
    return sums.reshape(2, rank, -1)


@bare_kernel
def _smooth(
    starts: Array,
    rows: Array,
    weights: Array,
    grams: Array,
    pull: Array,
    chain: Array,
    kicks: Array,
    mean: Array,
    covariance: Array,
    lagged: Array,
    precisions: Array,
    sums: Array,
    rank: tuple[int, ...],
) -> None:
    precision, weight, gram = lanes(precisions), lanes(weights), lanes(grams)
    entries, last = len(rank) * (len(rank) + 1) // 2, len(mean) - 1
    for t in range(len(mean)):
        for visit in range(starts[t], starts[t + 1]):
            row, counted = rows[visit], weight[visit]
            for entry in range(entries):
                precision[entry] += counted * gram[row, entry]
        before = (mean[t - 1], covariance[t - 1]) if t else (pull[0], precisions)
        links = chain, kicks[t], kicks[t + 1]
        _filter_step(rank, (precisions, pull[t], *links, *before, mean[t], covariance[t]))
    for t in range(last, -1, -1):
        after = min(t + 1, last)
        later = mean[after], covariance[after], lagged[after]
        _smooth_step(rank, (chain, kicks[t + 1], *later, mean[t], covariance[t], sums))


def _at(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


def _links(rank: int, chain: Any, kicks: Any) -> list[Any]:
    """Return minus the precision between each course's value and the one before it."""
    return [chain[i] * chain[rank + i] * chain[rank + i] * kicks[i] for i in range(rank)]


@unrolled
def _filter_step(rank: int, *arrays: Any) -> None:
    """Find a frame's moments given the next frame's values as zero, and clear `precision`."""
    precision, pull, chain, kicks, next_kicks, last_mean, last_covariance, mean, covariance = arrays
    link, next_link = _links(rank, chain, kicks), _links(rank, chain, next_kicks)
    pairs = [(i, j) for i in range(rank) for j in range(i + 1)]
    block = [
        precision[entry] - link[i] * link[j] * last_covariance[entry]
        for entry, (i, j) in enumerate(pairs)
    ]
    pushes = []
    for i in range(rank):
        a, scale = chain[i], chain[rank + i]
        block[_at(i, i)] += scale * scale * kicks[i] + a * next_link[i]
        push = scale * (kicks[rank + i] - a * next_kicks[rank + i])
        pushes.append(pull[i] + push + link[i] * last_mean[i])
    for entry in range(len(pairs)):
        precision[entry] = 0
    # Sweeping every pivot of a symmetric matrix leaves minus its inverse.
    for pivot in range(rank):
        inverse, column = 1 / block[_at(pivot, pivot)], [block[_at(i, pivot)] for i in range(rank)]
        scaled = [value * inverse for value in column]
        block = [block[_at(i, j)] - scaled[i] * column[j] for i, j in pairs]
        for i in range(rank):
            block[_at(i, pivot)] = -inverse if i == pivot else scaled[i]
    for entry, value in enumerate(block):
        covariance[entry] = -value
    for i in range(rank):
        mean[i] = -sum(block[_at(i, j)] * pushes[j] for j in range(rank))


@unrolled
def _smooth_step(rank: int, *arrays: Any) -> None:
    """Correct a frame's moments by the next one's, and add them to the `sums`."""
    chain, next_kicks, next_mean, next_covariance, lagged, mean, covariance, sums = arrays
    link, every = _links(rank, chain, next_kicks), range(rank)
    gain = [[covariance[_at(i, j)] * link[j] for j in every] for i in every]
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
