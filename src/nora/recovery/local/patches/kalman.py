"""Kalman smoothing of sixteen patches' time courses at once."""

from nora.core.arrays import Array
from nora.core.kernels import kernel
from nora.recovery.local.lanes import everywhere, lane_array, lanes


def smooth(precision: Array, pull: Array, coupling: Array, lagged: Array) -> None:
    """Turn a Gaussian chain from its information form into its moments, in place.

    Args:
        precision: `(frames, rank, rank, LANES)`, each frame's block of the precision matrix, of
            which only the lower triangle is read. It becomes each frame's covariance.
        pull: `(frames, rank, LANES)`, the precision matrix times the mean. It becomes the mean.
        coupling: `(frames, rank, LANES)`, minus the precision between a course's value in this
            frame and in the one before.
        lagged: Shaped like `pull`. It becomes the covariance of each value with the one before.
    """
    rank = pull.shape[1]
    scratch = lane_array(rank + 1, rank)
    # A tuple's length is known when compiling, so the loops over the rank are unrolled.
    _filter_forward(precision, pull, coupling, scratch, (0,) * rank)
    _smooth_backward(precision, pull, coupling, scratch, lagged, (0,) * rank)


@kernel
def _filter_forward(
    precision: Array, pull: Array, coupling: Array, scratch: Array, courses: tuple[int, ...]
) -> None:
    block, mean, link, work = lanes(precision), lanes(pull), lanes(coupling), lanes(scratch)
    rank = len(courses)
    for t in range(len(pull)):
        for i in range(rank):
            work[0, i] = mean[t, i]
            if t > 0:
                work[0, i] += link[t, i] * mean[t - 1, i]
                for j in range(i + 1):
                    block[t, i, j] -= link[t, i] * link[t, j] * block[t - 1, i, j]
        # Sweeping every pivot of a symmetric matrix leaves minus its inverse.
        for pivot in range(rank):
            inverse = 1 / block[t, pivot, pivot]
            for i in range(rank):
                work[1, i] = block[t, max(i, pivot), min(i, pivot)]
            for i in range(rank):
                scaled = work[1, i] * inverse
                for j in range(i + 1):
                    block[t, i, j] -= scaled * work[1, j]
            for i in range(rank):
                block[t, max(i, pivot), min(i, pivot)] = work[1, i] * inverse
            block[t, pivot, pivot] = 0 - inverse
        for i in range(rank):
            for j in range(i + 1):
                block[t, i, j] = block[t, j, i] = 0 - block[t, i, j]
        for i in range(rank):
            total = everywhere(0)
            for j in range(rank):
                total += block[t, i, j] * work[0, j]
            mean[t, i] = total


@kernel
def _smooth_backward(
    covariance: Array,
    means: Array,
    coupling: Array,
    scratch: Array,
    lagged: Array,
    courses: tuple[int, ...],
) -> None:
    block, mean, link, lag = lanes(covariance), lanes(means), lanes(coupling), lanes(lagged)
    rank = len(courses)
    gain, cross = lanes(scratch[1:]), lanes(scratch[0])
    for t in range(len(means) - 2, -1, -1):
        for i in range(rank):
            total = mean[t, i]
            for j in range(rank):
                gain[i, j] = block[t, i, j] * link[t + 1, j]
                total += gain[i, j] * mean[t + 1, j]
            mean[t, i] = total
        for i in range(rank):
            for j in range(rank):
                total = everywhere(0)
                for k in range(rank):
                    total += gain[i, k] * block[t + 1, j, k]
                cross[j] = total
            lag[t + 1, i] = cross[i]
            for j in range(i + 1):
                total = block[t, i, j]
                for k in range(rank):
                    total += cross[k] * gain[j, k]
                block[t, i, j] = block[t, j, i] = total
