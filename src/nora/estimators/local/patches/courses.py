"""The time courses of a group of patches.

Each course follows `v[t] = a v[t-1] + sqrt(1 - a²) e[t]` and has unit variance. The kicks `e` start
out Gaussian. Later they follow a mixture, fitted for each course, of small steps and rare large
rises, so that a transient starts in its own frame and quiet stretches stay quiet. Expectation
propagation stands in for that mixture with one Gaussian a kick, which a Kalman smoother can take.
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
from nora.estimators.local.patches.kalman import diagonal, smooth
from nora.estimators.local.patches.samples import PatchSamples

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
        self.covariance = room.take("covariance", frames, rank * (rank + 1) // 2, fill=None)
        self._lagged = room.take("lagged", frames, rank, fill=None)
        self._kicks = room.take("kicks", frames + 1, 2 * rank)
        self._kick_precision, self._kick_pull = self._kicks[:, :rank], self._kicks[:, rank:]
        self._kick_precision[:] = 1
        self._mean_square, self._variance = lane_array(2, rank)
        self._kicks_learned = False
        self._shares: Array = np.tile(_KINDS[:, 2, None, None], (1, rank, LANES))

    def update(self, samples: PatchSamples, pull: Array, grams: Array) -> None:
        """Find the posterior given each frame's `pull` and each row's expected Gram matrix."""
        seen, posterior = (*samples.by_frame, grams), (self.mean, self.covariance, self._lagged)
        sums = smooth(seen, pull, self.persistence, self._kicks, posterior)
        self._mean_square, self._variance = sums / len(self.mean)

    def power(self) -> Array:
        """Return each course's `(rank, LANES)` expected mean square."""
        return np.asarray(self._mean_square + self._variance)

    def spread(self) -> Array:
        """Return the variance of each course's mean over the frames."""
        level = np.tensordot(np.ones(len(self.mean), np.float32), self.mean, 1) / len(self.mean)
        return np.asarray(np.maximum(self._mean_square - level**2, 0))

    def certainty(self) -> Array:
        """Return the share of each course's expected variance that its mean holds."""
        found = self.spread()
        return np.asarray(found / (found + self._variance))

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
        variance = self.covariance[:, diagonal(len(a))].mean(axis=0, dtype=np.float64)
        step_variance = 2 * (variance - self._lagged[1:].mean(axis=0, dtype=np.float64))
        on_steps = (2 * (1 - a) - step_variance) / (_mean_square(np.diff(self.mean, axis=0)) + 1e-9)
        on_level = np.maximum(1 - variance, 1e-9) / (self._mean_square + 1e-9)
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
        rank = len(self.persistence)
        shares, scratch = lane_array(len(_KINDS), rank), lane_array(2 * len(_KINDS) + rank)
        posterior = self.mean, self.covariance, self._lagged
        _match_kicks(*posterior, self.persistence, self._shares, self._kicks, shares, scratch)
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
        self._mean_square = self._mean_square * factor**2
        _scale(self.mean, factor)
        if self._kicks_learned:
            _scale(self._kicks, np.concatenate([factor**-2, 1 / factor]))


def _mean_square(courses: Array) -> Array:
    return np.asarray(np.einsum("tkp,tkp->kp", courses, courses) / len(courses))


@bare_kernel
def _scale(frames: Array, factors: Array) -> None:
    values, factor = lanes(frames), lanes(factors)
    for t in range(len(frames)):
        for k in range(len(factors)):
            values[t, k] *= factor[k]


@bare_kernel
def _match_kicks(
    means: Array,
    covariances: Array,
    lagged: Array,
    persistence: Array,
    shares: Array,
    kicks: Array,
    counts: Array,
    scratch: Array,
) -> None:
    """Move each kick's Gaussian toward the one that gives the mixture's posterior moments."""
    (frames, rank, _), kinds = means.shape, len(_KINDS)
    mean, covariance, lag = lanes(means), lanes(covariances), lanes(lagged)
    kept, share, count, site = lanes(persistence), lanes(shares), lanes(counts), lanes(kicks)
    weight, shrink, per_kick = lanes(scratch), lanes(scratch[kinds:]), lanes(scratch[2 * kinds :])
    for k in range(rank):
        per_kick[k] = 1 / root(1 - kept[k] * kept[k])
    for t in range(1, frames):
        for k in range(rank):
            a, own, old, old_pull = kept[k], k * (k + 3) // 2, site[t, k], site[t, rank + k]
            spread = covariance[t, own] + a * a * covariance[t - 1, own] - 2 * a * lag[t, k]
            # What everything but its own prior says of a kick, as a precision and a pull.
            precision = larger((1 - a * a) / larger(spread, 1e-7) - old, 0)
            pull = (mean[t, k] - a * mean[t - 1, k]) * per_kick[k] * (precision + old) - old_pull
            top = everywhere(-np.inf)
            for kind in range(kinds):
                centre, variance = _KINDS[kind, 0], _KINDS[kind, 1] * _KINDS[kind, 1]
                gain = 0.5 * variance * (pull * pull)
                if centre:
                    gain += centre * pull - 0.5 * centre * centre * precision
                shrink[kind] = shrunk = 1 / (1 + variance * precision)
                weight[kind] = gain = gain * shrunk
                top = larger(top, gain)
            total = first = second = everywhere(0)
            for kind in range(kinds):
                centre, variance = _KINDS[kind, 0], _KINDS[kind, 1] * _KINDS[kind, 1]
                shrunk = shrink[kind]
                weight[kind] = chance = (
                    rough_exp(weight[kind] - top) * root(shrunk) * share[kind, k]
                )
                kick = (centre + variance * pull) * shrunk
                total += chance
                first += chance * kick
                second += chance * (kick * kick + variance * shrunk)
            per_total = 1 / total
            for kind in range(kinds):
                count[kind, k] += weight[kind] * per_total
            kick = first * per_total
            matched = 1 / larger(second * per_total - kick * kick, 1e-6)
            new = smaller(larger(matched - precision, 0.02), 200)
            site[t, k] = old + _DAMPING * (new - old)
            site[t, rank + k] = old_pull + _DAMPING * (kick * (new + precision) - pull - old_pull)
