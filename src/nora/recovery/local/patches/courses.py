"""The time courses of a group of patches.

Each course follows `v[t] = a v[t-1] + sqrt(1 - a²) e[t]` and has unit variance. The kicks `e` start
out Gaussian. Later they follow a mixture, fitted for each course, of small steps and rare large
rises, so that a transient starts in its own frame and quiet stretches stay quiet. Expectation
propagation stands in for that mixture with one Gaussian a kick, which a Kalman smoother can take.
"""

from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.kernels import kernel
from nora.recovery.local.lanes import LANES, Workspace, everywhere, lanes, larger, root, smaller
from nora.recovery.local.patches.kalman import smooth
from nora.recovery.local.patches.samples import PatchSamples

# The kinds of kick: mean, standard deviation, and share before any fit.
_KINDS = np.array(
    [[0, 0.07, 0.45], [0, 0.5, 0.35], [1, 0.8, 0.1], [3, 2, 0.04], [8, 5, 0.01], [0, 3, 0.05]],
    np.float32,
)
_DAMPING = 0.6

_NEWBORN_SHARES = np.array([0.9, 0.07, 0.01, 0.01, 0.005, 0.005], np.float32)
_FRAMES_FOR_REST = 256
_BRIEF_FRAMES = 6.0
_CLEARLY_DOUBTFUL = 0.12


class Courses:
    """The posterior over `(frames, rank, LANES)` time courses, and their fitted prior."""

    def __init__(self, frames: int, rank: int, persistence: float, room: Workspace) -> None:
        self.persistence = np.full((rank, LANES), persistence, np.float32)
        self.mean = room.take("mean", frames, rank, fill=None)
        self.covariance = room.take("covariance", frames, rank, rank, fill=None)
        self._lagged = room.take("lagged", frames, rank, fill=None)
        self._coupling = room.take("coupling", frames, rank, fill=None)
        self._kick_precision = room.take("kick_precision", frames, rank, fill=1)
        self._kick_pull = room.take("kick_pull", frames, rank)
        self._kicks_learned = False
        self._shares: Array = np.tile(_KINDS[:, 2, None, None], (1, rank, LANES))

    def update(self, samples: PatchSamples, footprints: Array, grams: Array) -> None:
        """Find the posterior given the blurred footprints and each row's expected Gram matrix."""
        samples.sum_by_frame(footprints, grams, self.covariance, self.mean)
        kicks = self._kick_precision, self._kick_pull
        _add_prior(self.persistence, *kicks, self.covariance, self.mean, self._coupling)
        smooth(self.covariance, self.mean, self._coupling, self._lagged)

    def power(self) -> Array:
        """Return each course's `(rank, LANES)` expected mean square."""
        return np.asarray(_mean_square(self.mean) + self._mean_variance())

    def certainty(self) -> Array:
        """Return the share of each course's expected variance that its mean holds."""
        found = self.mean.var(axis=0)
        return np.asarray(found / (found + self._mean_variance()))

    def rest(self) -> Array:
        """Return about the level at which each course rests: a little beyond its median."""
        some = np.sort(self.mean[:: -(-len(self.mean) // _FRAMES_FOR_REST)], axis=0)
        median = some[len(some) // 2]
        return np.asarray(median + (median - some.mean(axis=0)) / 4)

    def learned(self) -> dict[str, Array]:
        """Return the fitted prior, for `adopt`."""
        return {"persistence": self.persistence, "shares": self._shares}

    def adopt(self, learned: dict[str, Array]) -> None:
        """Take the prior that was fitted to other frames."""
        self.persistence[:], self._shares[:] = learned["persistence"], learned["shares"]

    def learn_persistence(self) -> None:
        """Refit `a` by a Fellner-Schall step, which moves much faster than EM's.

        The prior's precision is a weight on the course's level plus a weight on its steps. Each
        is scaled by the variance that the data removed, over the variance that they put back.
        """
        a = self.persistence.astype(np.float64)
        variance = np.einsum("tkkp->tkp", self.covariance).mean(axis=0, dtype=np.float64)
        step_variance = 2 * (variance - self._lagged[1:].mean(axis=0, dtype=np.float64))
        on_steps = (2 * (1 - a) - step_variance) / (_mean_square(np.diff(self.mean, axis=0)) + 1e-9)
        on_level = np.maximum(1 - variance, 1e-9) / (_mean_square(self.mean) + 1e-9)
        change = np.where(variance < 0.98, np.clip(on_steps / on_level, 0.25, 4), 1)
        ratio = np.clip(a / (1 - a) ** 2 * change, 0.01, 1e5)
        self.persistence = (1 + (1 - np.sqrt(1 + 4 * ratio)) / (2 * ratio)).astype(np.float32)

    def admit_rises(self) -> None:
        """Go over from Gaussian kicks to the mixture.

        Gaussian kicks round off the rises of a doubtful course, which then seems to last about
        twice as long as it does. Brief events have no rise to round off.
        """
        decay = -1 / np.log(self.persistence)
        doubtful = np.minimum((1 - self.certainty()) / _CLEARLY_DOUBTFUL, 1)
        self.persistence **= 1 + doubtful * decay**2 / (decay**2 + _BRIEF_FRAMES**2)
        self.learn_kicks()

    def learn_kicks(self) -> None:
        """Refit the mixture of kicks, and the Gaussians that stand in for it."""
        self._kicks_learned = True
        shares = np.zeros_like(self._shares)
        posterior = self.mean, self.covariance, self._lagged
        prior = self.persistence, _KINDS, self._shares
        _match_kicks(*posterior, *prior, self._kick_precision, self._kick_pull, shares)
        # Most kicks are barely observed, so a plain EM step is tiny; this one is stretched.
        shares = self._shares * (shares / (len(self.mean) - 1) / self._shares) ** 2 + 1e-4
        self._shares = shares / shares.sum(axis=0)

    def reseed(self, component: Array, patch: Array, persistence: Array) -> None:
        """Start some courses afresh."""
        self.persistence[component, patch] = persistence
        self._kick_precision[:, component, patch] = 1
        self._kick_pull[:, component, patch] = 0
        self._shares[:, component, patch] = _NEWBORN_SHARES[:, None]

    def rescale(self, factor: Array) -> None:
        """Multiply the courses by `(rank, LANES)` factors."""
        self.mean *= factor
        if not self._kicks_learned:
            return
        self._kick_precision /= factor**2
        self._kick_pull /= factor

    def _mean_variance(self) -> Array:
        return np.asarray(np.einsum("tkkp->kp", self.covariance) / len(self.mean))


def _mean_square(courses: Array) -> Array:
    return np.asarray(np.einsum("tkp,tkp->kp", courses, courses) / len(courses))


@kernel
def _add_prior(
    persistence: Array,
    kick_precisions: Array,
    kick_pulls: Array,
    precisions: Array,
    pulls: Array,
    couplings: Array,
) -> None:
    frames, rank, _ = pulls.shape
    kept, per_kick = lanes(persistence), lanes(np.empty_like(persistence))
    kick_precision, kick_pull = lanes(kick_precisions), lanes(kick_pulls)
    precision, pull, coupling = lanes(precisions), lanes(pulls), lanes(couplings)
    for k in range(rank):
        precision[0, k, k] += 1
        per_kick[k] = 1 / root(1 - kept[k] * kept[k])
    for t in range(1, frames):
        for k in range(rank):
            a, scale = kept[k], per_kick[k]
            stiffness, push = kick_precision[t, k] * scale * scale, kick_pull[t, k] * scale
            coupling[t, k] = a * stiffness
            precision[t, k, k] += stiffness
            precision[t - 1, k, k] += a * a * stiffness
            pull[t, k] += push
            pull[t - 1, k] -= a * push


@kernel
def _match_kicks(
    means: Array,
    covariances: Array,
    lagged: Array,
    persistence: Array,
    kinds: Array,
    shares: Array,
    kick_precisions: Array,
    kick_pulls: Array,
    counts: Array,
) -> None:
    """Move each kick's Gaussian toward the one that gives the mixture's posterior moments."""
    frames, rank, _ = means.shape
    mean, covariance, lag = lanes(means), lanes(covariances), lanes(lagged)
    kept, share, count = lanes(persistence), lanes(shares), lanes(counts)
    kick_precision, kick_pull = lanes(kick_precisions), lanes(kick_pulls)
    weight, shrink = lanes(np.empty_like(shares[:, 0])), lanes(np.empty_like(shares[:, 0]))
    for t in range(1, frames):
        for k in range(rank):
            a = kept[k]
            spread = covariance[t, k, k] + a * a * covariance[t - 1, k, k] - 2 * a * lag[t, k]
            # What everything but its own prior says of a kick, as a precision and a pull.
            precision = larger((1 - a * a) / larger(spread, 1e-7) - kick_precision[t, k], 0)
            kick = (mean[t, k] - a * mean[t - 1, k]) / root(1 - a * a)
            pull = kick * (precision + kick_precision[t, k]) - kick_pull[t, k]
            top = everywhere(-np.inf)
            for kind in range(len(kinds)):
                centre, variance = kinds[kind, 0], kinds[kind, 1] * kinds[kind, 1]
                shrink[kind] = 1 / (1 + variance * precision)
                gain = variance * pull * pull + centre * (2 * pull - centre * precision)
                weight[kind] = 0.5 * gain * shrink[kind]
                top = larger(top, weight[kind])
            total = first = second = everywhere(0)
            for kind in range(len(kinds)):
                centre, variance = kinds[kind, 0], kinds[kind, 1] * kinds[kind, 1]
                chance = _exp(weight[kind] - top) * root(shrink[kind]) * share[kind, k]
                kick = (centre + variance * pull) * shrink[kind]
                weight[kind] = chance
                total += chance
                first += chance * kick
                second += chance * (kick * kick + variance * shrink[kind])
            per_total = 1 / total
            for kind in range(len(kinds)):
                count[kind, k] += weight[kind] * per_total
            kick = first * per_total
            matched = 1 / larger(second * per_total - kick * kick, 1e-6)
            site = smaller(larger(matched - precision, 0.02), 200)
            site_pull = kick * (site + precision) - pull
            kick_precision[t, k] += _DAMPING * (site - kick_precision[t, k])
            kick_pull[t, k] += _DAMPING * (site_pull - kick_pull[t, k])


@kernel
def _exp(exponent: Any) -> Any:
    """Return `exp` of non-positive lanes, closely enough."""
    small = larger(exponent, -40) * (1 / 64)
    value = 1 + small * (1 + small * 0.5)
    for _ in range(6):
        value *= value
    return value
