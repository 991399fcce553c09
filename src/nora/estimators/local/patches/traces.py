"""The traces of a group of patches: their posterior, and their fitted prior.

Each trace is AR(1) with unit variance: `v[t] = a v[t-1] + sqrt(1 - a²) e[t]`. The innovations `e`
are Gaussian in the first rounds. Later they follow a Gaussian mixture of small steps and rare large
rises, whose proportions are fitted for each trace, so that a transient starts in its own frame and
quiet stretches stay quiet. Expectation propagation (EP) approximates the mixture by one Gaussian
factor, or site, for each innovation, which keeps the posterior a Kalman smoother's.
"""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.core.compute.lanes import (
    LANES,
    Workspace,
    everywhere,
    lane_array,
    lanes,
    larger,
    root,
    rough_exp,
    smaller,
)
from nora.estimators.local.patches.kalman import TracePosterior, diagonal, smooth
from nora.estimators.local.patches.samples import PatchSamples

# The mean, standard deviation and initial proportion of each Gaussian in the innovations' prior:
# near silence, small steps, three sizes of rise, and a broad one that also permits falls. Only the
# proportions are fitted, so the fixed Gaussians must span all plausible sizes.
MIXTURE = np.array(
    [[0, 0.07, 0.45], [0, 0.5, 0.35], [1, 0.8, 0.1], [3, 2, 0.04], [8, 5, 0.01], [0, 3, 0.05]],
    np.float32,
)
# The fraction of each EP step that is taken. All sites move at once, and undamped parallel EP can
# oscillate.
_DAMPING = 0.6
# Bounds on a site's precision `τ`. EP can ask for a negative one, which the smoother cannot take.
# The upper bound is about the precision of the mixture's narrowest Gaussian.
_MIN_TAU, _MAX_TAU = 0.02, 200

# A reseeded component stands for a cell that fires seldom, so its prior starts sparser.
_RESEEDED_PROPORTIONS = np.array([0.9, 0.07, 0.01, 0.01, 0.005, 0.005], np.float32)
# The baseline is a median, which a subsample of this size gives closely without a full sort.
_BASELINE_FRAMES = 256
# The decay time at which `switch_to_mixture` applies half of its correction.
_BRIEF_FRAMES = 6.0
# The value of `1 - reliability` from which that correction is applied in full. The data fix the
# decay of a better-measured trace, whatever its prior.
_FULL_CORRECTION_UNCERTAINTY = 0.12


class PatchTraces:
    """The posterior over `(frames, rank, LANES)` traces, and their fitted prior.

    Attributes:
        ar_coefficient: `(rank, LANES)`, each trace's `a`.
        mean, covariance: As in `TracePosterior`.
    """

    def __init__(self, frames: int, rank: int, ar_coefficient: float, workspace: Workspace) -> None:
        self.ar_coefficient = np.full((rank, LANES), ar_coefficient, np.float32)
        self.mean = workspace.take("mean", frames, rank, fill=None)
        self.covariance = workspace.take("covariance", frames, rank * (rank + 1) // 2, fill=None)
        self._lagged = workspace.take("lagged", frames, rank, fill=None)
        self._posterior = TracePosterior(self.mean, self.covariance, self._lagged)
        self._sites = workspace.take("sites", frames + 1, 2 * rank)
        self._site_precision, self._site_information = self._sites[:, :rank], self._sites[:, rank:]
        self._site_precision[:] = 1
        self._mean_square, self._variance = lane_array(2, rank)
        self._sites_fitted = False
        self._proportions: Array = np.tile(MIXTURE[:, 2, None, None], (1, rank, LANES))

    def update(self, samples: PatchSamples, information: Array, grams: Array) -> None:
        """Run the Kalman smoother. `information` and `grams` are as `smooth` takes them."""
        sums = smooth(
            samples.by_frame, grams, information, self.ar_coefficient, self._sites, self._posterior
        )
        self._mean_square, self._variance = sums / len(self.mean)

    def power(self) -> Array:
        """Return each trace's `(rank, LANES)` expected mean square."""
        return np.asarray(self._mean_square + self._variance)

    def signal_variance(self) -> Array:
        """Return the `(rank, LANES)` variance over time of each trace's posterior mean."""
        level = np.tensordot(np.ones(len(self.mean), np.float32), self.mean, 1) / len(self.mean)
        return np.asarray(np.maximum(self._mean_square - level**2, 0))

    def reliability(self) -> Array:
        """Return `signal_variance / (signal_variance + posterior variance)`, from 0 to 1."""
        found = self.signal_variance()
        return np.asarray(found / (found + self._variance))

    def baseline(self) -> Array:
        """Estimate each trace's resting level: its median, moved a little away from its mean.

        Transients raise the mean far more than the median, so the gap shows how far they raised
        both.
        """
        some = np.sort(self.mean[:: -(-len(self.mean) // _BASELINE_FRAMES)], axis=0)
        median = some[len(some) // 2]
        return np.asarray(median + (median - some.mean(axis=0)) / 4)

    def learned(self) -> dict[str, Array]:
        """Return the fitted prior, for `adopt`. The keys are stored in checkpoints."""
        return {"persistence": self.ar_coefficient, "shares": self._proportions}

    def adopt(self, learned: dict[str, Array]) -> None:
        """Take the prior that was fitted to other frames."""
        self.ar_coefficient[:], self._proportions[:] = learned["persistence"], learned["shares"]

    def fit_ar_coefficient(self) -> None:
        """Refit `a` by a Fellner-Schall step, which converges much faster than EM's.

        The AR(1) precision is a penalty on `v[t]²` plus one on `(v[t] - v[t-1])²`, whose ratio is
        `a / (1 - a)²`. Each penalty is multiplied by the prior variance of its term less the
        posterior variance, over the mean square of the term's posterior mean. The ratio changes by
        at most a factor of 4, and not at all for a trace that the data barely inform.
        """
        a = self.ar_coefficient.astype(np.float64)
        variance = self.covariance[:, diagonal(len(a))].mean(axis=0, dtype=np.float64)
        step_variance = 2 * (variance - self._lagged[1:].mean(axis=0, dtype=np.float64))
        on_steps = (2 * (1 - a) - step_variance) / (_mean_square(np.diff(self.mean, axis=0)) + 1e-9)
        on_level = np.maximum(1 - variance, 1e-9) / (self._mean_square + 1e-9)
        change = np.where(variance < 0.98, np.clip(on_steps / on_level, 0.25, 4), 1)
        ratio = np.clip(a / (1 - a) ** 2 * change, 0.01, 1e5)
        self.ar_coefficient = (1 + (1 - np.sqrt(1 + 4 * ratio)) / (2 * ratio)).astype(np.float32)

    def switch_to_mixture(self) -> None:
        """Replace the Gaussian prior on the innovations by the mixture, and correct `a`.

        Gaussian innovations smooth the rises of an uncertain trace, which about doubles its fitted
        decay time. So that time is shortened by up to half. Brief events have no rise to smooth,
        and keep theirs.
        """
        decay = -1 / np.log(self.ar_coefficient)
        uncertainty = np.minimum((1 - self.reliability()) / _FULL_CORRECTION_UNCERTAINTY, 1)
        self.ar_coefficient **= 1 + uncertainty * decay**2 / (decay**2 + _BRIEF_FRAMES**2)
        self.fit_innovations()

    def fit_innovations(self) -> None:
        """Take one EP step on the sites, and refit the mixture's proportions."""
        self._sites_fitted = True
        counts = update_sites(self._posterior, self.ar_coefficient, self._proportions, self._sites)
        # Most innovations are barely observed, so EM's step is tiny. Squaring its ratio doubles the
        # step, and the added constant lets an unused Gaussian come back.
        proportions = (
            self._proportions * (counts / (len(self.mean) - 1) / self._proportions) ** 2 + 1e-4
        )
        self._proportions = proportions / proportions.sum(axis=0)

    def reseed(self, component: Array, patch: Array, ar_coefficient: Array) -> None:
        """Reset the prior and the sites of the traces at `[component, patch]`."""
        self.ar_coefficient[component, patch] = ar_coefficient
        self._site_precision[:, component, patch] = 1
        self._site_information[:, component, patch] = 0
        self._proportions[:, component, patch] = _RESEEDED_PROPORTIONS[:, None]

    def rescale(self, factor: Array) -> None:
        """Multiply the means by `(rank, LANES)` factors, and rescale the sites to match."""
        self._mean_square = self._mean_square * factor**2
        _scale(self.mean, factor)
        if self._sites_fitted:
            _scale(self._sites, np.concatenate([factor**-2, 1 / factor]))


def update_sites(
    posterior: TracePosterior, ar_coefficient: Array, proportions: Array, sites: Array
) -> Array:
    """Take one damped EP step on every innovation's site, in place.

    1. The cavity is the innovation's Gaussian posterior, divided by its site.
    2. The tilted distribution is the cavity times the mixture prior.
    3. The new site is the one whose product with the cavity has the tilted mean and variance.

    Args:
        posterior, ar_coefficient, sites: As `smooth` filled and took them.
        proportions: `(len(MIXTURE), rank, LANES)`, each trace's mixing proportions.

    Returns:
        `(len(MIXTURE), rank, LANES)`, each Gaussian's responsibilities, summed over the frames.
    """
    rank = len(ar_coefficient)
    counts, scratch = lane_array(len(MIXTURE), rank), lane_array(2 * len(MIXTURE) + rank)
    _update_sites(posterior, ar_coefficient, proportions, sites, counts, scratch)
    return counts


def _mean_square(traces: Array) -> Array:
    return np.asarray(np.einsum("tkp,tkp->kp", traces, traces) / len(traces))


@bare_kernel
def _scale(frames: Array, factors: Array) -> None:
    values, factor = lanes(frames), lanes(factors)
    for t in range(len(frames)):
        for k in range(len(factors)):
            values[t, k] *= factor[k]


@bare_kernel
def _update_sites(
    posterior: TracePosterior,
    ar_coefficient: Array,
    proportions: Array,
    sites: Array,
    counts: Array,
    scratch: Array,
) -> None:
    means, covariances, lagged = posterior
    (frames, rank, _), gaussians = means.shape, len(MIXTURE)
    mean, covariance, lag = lanes(means), lanes(covariances), lanes(lagged)
    ar, proportion = lanes(ar_coefficient), lanes(proportions)
    count, site = lanes(counts), lanes(sites)
    weight, shrinkages = lanes(scratch), lanes(scratch[gaussians:])
    inverse_std = lanes(scratch[2 * gaussians :])
    for k in range(rank):
        inverse_std[k] = 1 / root(1 - ar[k] * ar[k])
    for t in range(1, frames):
        for k in range(rank):
            a, kk, tau, nu = ar[k], k * (k + 3) // 2, site[t, k], site[t, rank + k]
            step_variance = covariance[t, kk] + a * a * covariance[t - 1, kk] - 2 * a * lag[t, k]
            innovation = (mean[t, k] - a * mean[t - 1, k]) * inverse_std[k]
            # The cavity, in information form.
            precision = larger((1 - a * a) / larger(step_variance, 1e-7) - tau, 0)
            information = innovation * (precision + tau) - nu
            # Each Gaussian's product with the cavity has the mass `sqrt(shrinkage) exp(exponent)`.
            largest = everywhere(-np.inf)
            for m in range(gaussians):
                centre, variance = MIXTURE[m, 0], MIXTURE[m, 1] * MIXTURE[m, 1]
                exponent = 0.5 * variance * (information * information)
                if centre:
                    exponent += centre * information - 0.5 * centre * centre * precision
                shrinkages[m] = shrinkage = 1 / (1 + variance * precision)
                weight[m] = exponent = exponent * shrinkage
                largest = larger(largest, exponent)
            # The zeroth, first and second moments of the tilted distribution.
            total = first = second = everywhere(0)
            for m in range(gaussians):
                centre, variance = MIXTURE[m, 0], MIXTURE[m, 1] * MIXTURE[m, 1]
                shrinkage = shrinkages[m]
                mass = rough_exp(weight[m] - largest) * root(shrinkage) * proportion[m, k]
                weight[m] = mass
                product_mean = (centre + variance * information) * shrinkage
                total += mass
                first += mass * product_mean
                second += mass * (product_mean * product_mean + variance * shrinkage)
            per_total = 1 / total
            for m in range(gaussians):
                count[m, k] += weight[m] * per_total
            tilted_mean = first * per_total
            tilted_precision = 1 / larger(second * per_total - tilted_mean * tilted_mean, 1e-6)
            new_tau = smaller(larger(tilted_precision - precision, _MIN_TAU), _MAX_TAU)
            new_nu = tilted_mean * (new_tau + precision) - information
            site[t, k] = tau + _DAMPING * (new_tau - tau)
            site[t, rank + k] = nu + _DAMPING * (new_nu - nu)
