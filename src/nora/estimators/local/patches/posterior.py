"""The kernels that find the footprints' posterior and refit their prior.

A footprint is `f = envelope * Cᵀ (prior_std * z)`, where `C` is the 2-D cosine transform and
`z ~ N(0, I)`. The posterior mean is found by conjugate gradients. The posterior variance is
approximated by that of a uniformly sampled field, which is diagonal in the cosine basis.
"""

from typing import NamedTuple

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, inner_kernel
from nora.core.compute.lanes import LANES, everywhere, if_positive, lanes, larger, root, smaller
from nora.estimators.local.patches.images import separable

SUMMARIES = 4
# For each footprint: the data's mean precision under its envelope, the fraction of the patch that
# the envelope occupies, and the mean variance of a blurred pixel under the prior and the posterior.
_MEAN_PRECISION, _OCCUPIED, _PRIOR_VARIANCE, _POSTERIOR_VARIANCE = range(SUMMARIES)

# The weights' update is multiplicative, so a weight of zero could never recover.
_MIN_WEIGHT = 1e-9
# Few steps are needed, since each EM round starts from the previous round's solution.
_SOLVER_STEPS = 3


class FootprintPrior(NamedTuple):
    """The footprints' prior, and the gain with which the lines see each cosine.

    Attributes:
        spectra: `(sizes, height, width)`, the power spectrum of each blob size.
        gain: `(height, width)`, the power gain of the blur and the whitening.
        envelopes: `(rank, height, width, LANES)`.
        weights: `(rank, sizes, LANES)`, the variance that each blob size contributes.
    """

    spectra: Array
    gain: Array
    envelopes: Array
    weights: Array


class CosinePosterior(NamedTuple):
    """The posterior in the cosine basis. The first three are `(rank, height, width, LANES)`.

    Attributes:
        cosines: The posterior mean of `z`.
        prior_stds: Each cosine's prior standard deviation.
        variance_ratios: Each cosine's posterior variance over its prior variance.
        summaries: `(SUMMARIES, rank, LANES)`.
    """

    cosines: Array
    prior_stds: Array
    variance_ratios: Array
    summaries: Array


@bare_kernel
def approximate_variances(prior: FootprintPrior, visits: Array, posterior: CosinePosterior) -> None:
    """Fill all of `posterior` but its mean, given each row's `(rank, height, LANES)` precision."""
    spectra, gain, envelopes, weights = prior
    _, prior_stds, variance_ratios, summaries = posterior
    envelope, weight, visited = lanes(envelopes), lanes(weights), lanes(visits)
    prior_std, variance_ratio, summary = lanes(prior_stds), lanes(variance_ratios), lanes(summaries)
    rank, height, width, _ = envelopes.shape
    for k in range(rank):
        area = squares = observed = prior_variance = posterior_variance = everywhere(0)
        for y in range(height):
            row = everywhere(0)
            for x in range(width):
                envelope_power = envelope[k, y, x] * envelope[k, y, x]
                area, row = area + envelope_power, row + envelope_power * envelope_power
            squares, observed = squares + row, observed + visited[k, y] * row
        mean_precision = observed / area
        for y in range(height):
            for x in range(width):
                power = everywhere(0)
                for size in range(len(spectra)):
                    power += spectra[size, y, x] * weight[k, size]
                blurred_power = power * gain[y, x]
                prior_std[k, y, x] = root(power)
                variance_ratio[k, y, x] = 1 / (1 + mean_precision * blurred_power)
                prior_variance = prior_variance + blurred_power
                posterior_variance = posterior_variance + blurred_power * variance_ratio[k, y, x]
        summary[_MEAN_PRECISION, k] = mean_precision
        summary[_OCCUPIED, k] = area * area / (gain.size * squares)
        summary[_PRIOR_VARIANCE, k] = prior_variance / gain.size
        summary[_POSTERIOR_VARIANCE, k] = posterior_variance / gain.size


@bare_kernel
def refit_prior(
    prior: FootprintPrior,
    posterior: CosinePosterior,
    nearby_visits: Array,
    footprints: Array,
    row_variances: Array,
    expected_powers: Array,
) -> None:
    """Refit `prior.weights` by automatic relevance determination, and zero pruned `footprints`.

    Args:
        nearby_visits: `(rank, height, LANES)`, each row's precision, smoothed across rows.
        row_variances: Receives the `(rank, height, LANES)` posterior variance of the blurred
            footprints, summed along each row.
        expected_powers: Receives the `(rank, height, width, LANES)` square that the prior expects
            of the blurred posterior mean.
    """
    spectra, gain, envelopes, weights = prior
    cosines, prior_stds, variance_ratios, summaries = posterior
    envelope, cosine, prior_std = lanes(envelopes), lanes(cosines), lanes(prior_stds)
    variance_ratio, summary, nearby = lanes(variance_ratios), lanes(summaries), lanes(nearby_visits)
    weight, footprint = lanes(weights), lanes(footprints)
    row_variance, expected = lanes(row_variances), lanes(expected_powers)
    rank, height, width, _ = envelopes.shape
    for k in range(rank):
        mean_precision = summary[_MEAN_PRECISION, k]
        prior_variance = summary[_PRIOR_VARIANCE, k]
        energy = everywhere(0)
        for y in range(height):
            for x in range(width):
                power = cosine[k, y, x] * cosine[k, y, x]
                energy = energy + power
                expected[k, y, x] = power / (prior_std[k, y, x] * prior_std[k, y, x])
        # MacKay's update scales each weight by the posterior mean's power at that blob size over
        # the power that the current prior predicts. One step changes it at most tenfold.
        for size in range(len(spectra)):
            measured = predicted = everywhere(0)
            for y in range(height):
                for x in range(width):
                    measured += spectra[size, y, x] * expected[k, y, x]
                    predicted += spectra[size, y, x] * gain[y, x] * variance_ratio[k, y, x]
            change = measured / (summary[_OCCUPIED, k] * mean_precision * predicted + 1e-20)
            weight[k, size] = larger(
                weight[k, size] * smaller(larger(change, 0.1), 10), _MIN_WEIGHT
            )
        mean_snr = larger(prior_variance / summary[_POSTERIOR_VARIANCE, k] - 1, 0)
        per_visit = mean_snr / (mean_precision + 1e-20)
        is_alive = if_positive(energy - 1e-6, 1, 0)  # avoids slow denormals
        for y in range(height):
            total = everywhere(0)
            for x in range(width):
                envelope_power = envelope[k, y, x] * envelope[k, y, x]
                snr = per_visit * nearby[k, y] * envelope_power
                variance = prior_variance * envelope_power / (1 + snr)
                total, expected[k, y, x] = total + variance, variance * snr
                footprint[k, y, x] *= is_alive
            row_variance[k, y] = total


@bare_kernel
def solve(
    moments: Array,
    rhs: Array,
    prior: FootprintPrior,
    posterior: CosinePosterior,
    waves: Array,
    blur: Array,
    sharp: Array,
    work: Array,
) -> None:
    """Improve the footprints `sharp` in place, by preconditioned conjugate gradients on `z`.

    With `g = B f` for the blur and whitening `B`, it minimises
    `‖z‖² / 2 + Σ (gᵀ M g / 2 - rhsᵀ g)`. The sum is over pixels, and `M` is the `(rank, rank)`
    matrix of `moments` for the pixel's row. `waves` and `blur` are `C` and `B` as `matrix_pair`
    gives them, and `work` is scratch for five sets of images.
    """
    envelope = prior.envelopes
    cosines, prior_std, inverse_diagonal, _ = posterior
    image, mixed, scratch, count = work[0], work[1], work[2, 0, 0], rhs.size // LANES
    # Indices are not checked, so a view of an array's first row serves as a flat view of all of it.
    solution, scale, weight = lanes(cosines[0, 0]), lanes(prior_std[0, 0]), lanes(envelope[0, 0])
    value, other, residual = lanes(image[0, 0]), lanes(mixed[0, 0]), lanes(work[3, 0, 0])
    direction, preconditioner = lanes(work[4, 0, 0]), lanes(inverse_diagonal[0, 0])
    footprint, target = lanes(sharp[0, 0]), lanes(rhs[0, 0])
    for i in range(count):
        value[i] = footprint[i] / weight[i]
        direction[i] = 0
    separable(waves[0], image, cosines, scratch)
    for i in range(count):
        solution[i] /= scale[i]
        value[i] = footprint[i]
    size = everywhere(0)
    for step in range(_SOLVER_STEPS + 1):
        # `image` holds the starting footprint in step 0, and then each search direction.
        separable(blur[0], image, mixed, scratch)
        _multiply_by_moments(moments, mixed, image)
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
            alpha = size / larger(curvature, 1e-30)
            for i in range(count):
                solution[i] += alpha * direction[i]
                residual[i] -= alpha * value[i]
        previous, size = size, everywhere(0)
        for i in range(count):
            size += residual[i] * residual[i] * preconditioner[i]
        beta = size / larger(previous, 1e-30) if step else everywhere(0)
        for i in range(count):
            direction[i] = residual[i] * preconditioner[i] + beta * direction[i]
            other[i] = scale[i] * (direction[i] if step < _SOLVER_STEPS else solution[i])
        separable(waves[1], mixed, image, scratch)
        for i in range(count):
            value[i] *= weight[i]
    for i in range(count):
        footprint[i] = value[i]


@inner_kernel
def _multiply_by_moments(moments: Array, images: Array, mixed: Array) -> None:
    rank, height, width, _ = images.shape
    moment, image, out = lanes(moments), lanes(images), lanes(mixed)
    for y in range(height):
        for k in range(rank):
            for x in range(width):
                total = everywhere(0)
                for j in range(rank):
                    total += moment[y, k, j] * image[j, y, x]
                out[k, y, x] = total
