"""The kernels that find the footprints' posterior and refit their prior.

The posterior's variance is approximated by that of an evenly observed field.
"""

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, inner_kernel
from nora.core.compute.lanes import LANES, everywhere, if_positive, lanes, larger, root, smaller
from nora.estimators.local.patches.images import separable

SCALES = 4
# For each footprint: how firmly it is observed, and the share of its patch that it occupies; and
# the variance of a blurred pixel before and after the samples.
_EVENLY, _OCCUPIED, _PRIOR, _LEFT = range(SCALES)

_LEAST_WEIGHT = 1e-9
_SOLVER_STEPS = 3


@bare_kernel
def expect_spectrum(
    spectra: Array,
    gain: Array,
    envelopes: Array,
    weights: Array,
    visits: Array,
    spreads: Array,
    unexplained: Array,
    scales: Array,
) -> None:
    """Set each cosine's prior spread, the share of it that samples leave open, and the `scales`."""
    envelope, weight, visited = lanes(envelopes), lanes(weights), lanes(visits)
    spread, open_share, scale = lanes(spreads), lanes(unexplained), lanes(scales)
    rank, height, width, _ = envelopes.shape
    for k in range(rank):
        area = squares = observed = prior = left = everywhere(0)
        for y in range(height):
            row = everywhere(0)
            for x in range(width):
                confined = envelope[k, y, x] * envelope[k, y, x]
                area, row = area + confined, row + confined * confined
            squares, observed = squares + row, observed + visited[k, y] * row
        evenly = observed / area
        for y in range(height):
            for x in range(width):
                power = everywhere(0)
                for size in range(len(spectra)):
                    power += spectra[size, y, x] * weight[k, size]
                seen = power * gain[y, x]
                spread[k, y, x], open_share[k, y, x] = root(power), 1 / (1 + evenly * seen)
                prior, left = prior + seen, left + seen * open_share[k, y, x]
        scale[_EVENLY, k], scale[_OCCUPIED, k] = evenly, area * area / (gain.size * squares)
        scale[_PRIOR, k], scale[_LEFT, k] = prior / gain.size, left / gain.size


@bare_kernel
def refit_prior(
    spectra: Array,
    gain: Array,
    envelopes: Array,
    cosines: Array,
    spreads: Array,
    unexplained: Array,
    scales: Array,
    nearby_visits: Array,
    weights: Array,
    footprints: Array,
    row_variances: Array,
    expected_powers: Array,
) -> None:
    """Refit the `weights` of the blob sizes, and find the variance and power that are expected."""
    envelope, cosine, spread = lanes(envelopes), lanes(cosines), lanes(spreads)
    open_share, scale, nearby = lanes(unexplained), lanes(scales), lanes(nearby_visits)
    weight, footprint = lanes(weights), lanes(footprints)
    row_variance, expected = lanes(row_variances), lanes(expected_powers)
    rank, height, width, _ = envelopes.shape
    for k in range(rank):
        evenly, prior, energy = scale[_EVENLY, k], scale[_PRIOR, k], everywhere(0)
        for y in range(height):
            for x in range(width):
                power = cosine[k, y, x] * cosine[k, y, x]
                energy, expected[k, y, x] = (
                    energy + power,
                    power / (spread[k, y, x] * spread[k, y, x]),
                )
        # MacKay's update: the power found in each blob size, over what noise alone would put there.
        for size in range(len(spectra)):
            found = chance = everywhere(0)
            for y in range(height):
                for x in range(width):
                    found += spectra[size, y, x] * expected[k, y, x]
                    chance += spectra[size, y, x] * gain[y, x] * open_share[k, y, x]
            change = found / (scale[_OCCUPIED, k] * evenly * chance + 1e-20)
            weight[k, size] = larger(
                weight[k, size] * smaller(larger(change, 0.1), 10), _LEAST_WEIGHT
            )
        per_visit = larger(prior / scale[_LEFT, k] - 1, 0) / (evenly + 1e-20)
        lives = if_positive(energy - 1e-6, 1, 0)  # spares the processor denormals
        for y in range(height):
            total = everywhere(0)
            for x in range(width):
                confined = envelope[k, y, x] * envelope[k, y, x]
                removed = per_visit * nearby[k, y] * confined
                variance = prior * confined / (1 + removed)
                total, expected[k, y, x] = total + variance, variance * removed
                footprint[k, y, x] *= lives
            row_variance[k, y] = total


@bare_kernel
def solve(
    moments: Array,
    pull: Array,
    spread: Array,
    envelope: Array,
    inverse_diagonal: Array,
    waves: Array,
    blur: Array,
    sharp: Array,
    cosines: Array,
    work: Array,
) -> None:
    """Improve `sharp` by conjugate gradients on its `cosines`, which have unit prior variance."""
    image, mixed, scratch, count = work[0], work[1], work[2, 0, 0], pull.size // LANES
    # Each first row stands for its whole array, as indices are not checked.
    solution, scale, weight = lanes(cosines[0, 0]), lanes(spread[0, 0]), lanes(envelope[0, 0])
    value, other, residual = lanes(image[0, 0]), lanes(mixed[0, 0]), lanes(work[3, 0, 0])
    direction, easing = lanes(work[4, 0, 0]), lanes(inverse_diagonal[0, 0])
    footprint, target = lanes(sharp[0, 0]), lanes(pull[0, 0])
    for i in range(count):
        value[i] = footprint[i] / weight[i]
        direction[i] = 0
    separable(waves[0], image, cosines, scratch)
    for i in range(count):
        solution[i] /= scale[i]
        value[i] = footprint[i]
    size = everywhere(0)
    for step in range(_SOLVER_STEPS + 1):
        # `image` holds the footprint of the start, and later that of each direction.
        separable(blur[0], image, mixed, scratch)
        _mix(moments, mixed, image)
        if step == 0:
            for i in range(count):
                value[i] -= target[i]
        separable(blur[1], image, mixed, scratch)
        for i in range(count):
            other[i] *= weight[i]
        separable(waves[0], mixed, image, scratch)
        if step == 0:
            for i in range(count):
                residual[i] = 0 - solution[i] - scale[i] * value[i]
        else:
            curvature = everywhere(0)
            for i in range(count):
                value[i] = direction[i] + scale[i] * value[i]
                curvature += direction[i] * value[i]
            length = size / larger(curvature, 1e-30)
            for i in range(count):
                solution[i] += length * direction[i]
                residual[i] -= length * value[i]
        previous, size = size, everywhere(0)
        for i in range(count):
            size += residual[i] * residual[i] * easing[i]
        turn = size / larger(previous, 1e-30) if step else everywhere(0)
        for i in range(count):
            direction[i] = residual[i] * easing[i] + turn * direction[i]
            other[i] = scale[i] * (direction[i] if step < _SOLVER_STEPS else solution[i])
        separable(waves[1], mixed, image, scratch)
        for i in range(count):
            value[i] *= weight[i]
    for i in range(count):
        footprint[i] = value[i]


@inner_kernel
def _mix(moments: Array, images: Array, mixed: Array) -> None:
    rank, height, width, _ = images.shape
    moment, image, out = lanes(moments), lanes(images), lanes(mixed)
    for y in range(height):
        for k in range(rank):
            for x in range(width):
                total = everywhere(0)
                for j in range(rank):
                    total += moment[y, k, j] * image[j, y, x]
                out[k, y, x] = total
