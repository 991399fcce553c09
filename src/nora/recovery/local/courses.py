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
from nora.recovery.local.kalman import smooth
from nora.recovery.local.patch_samples import PatchSamples

# The kinds of kick: mean, standard deviation, and share before any fit.
_KINDS = np.array(
    [[0, 0.07, 0.45], [0, 0.5, 0.35], [1, 0.8, 0.1], [3, 2, 0.04], [8, 5, 0.01], [0, 3, 0.05]],
    np.float32,
)
_DAMPING = 0.6


class Courses:
    """The posterior over `(frames, rank, patches)` time courses, and their fitted prior."""

    def __init__(self, frames: int, rank: int, patches: int, persistence: float) -> None:
        self.persistence = np.full((rank, patches), persistence, np.float32)
        self.mean = np.zeros((frames, rank, patches), np.float32)
        self.covariance = np.zeros((frames, rank, rank, patches), np.float32)
        self._lagged = np.zeros_like(self.mean)
        self._kick_precision = np.ones_like(self.mean)
        self._kick_pull = np.zeros_like(self.mean)
        self._kicks_learned = False
        self._shares: Array = np.tile(_KINDS[:, 2, None, None], (1, rank, patches))

    def update(self, samples: PatchSamples, footprints: Array, grams: Array) -> None:
        """Find the posterior given the blurred footprints and each row's expected Gram matrix."""
        self.mean = samples.sum_by_frame(footprints, grams, self.covariance)
        coupling = np.zeros_like(self.mean)
        _add_prior(
            self.persistence,
            self._kick_precision,
            self._kick_pull,
            self.covariance,
            self.mean,
            coupling,
        )
        self._lagged = smooth(self.covariance, self.mean, coupling)

    def power(self) -> Array:
        """Return each course's `(rank, patches)` expected mean square."""
        return np.asarray(_mean_square(self.mean) + self._variance().mean(axis=0))

    def learn_persistence(self) -> None:
        """Refit `a` by a Fellner-Schall step, which moves much faster than EM's.

        The prior's precision is a weight on the course's level plus a weight on its steps. Each
        is scaled by the variance that the data removed, over the variance that they put back.
        """
        a = self.persistence.astype(np.float64)
        variance = self._variance().mean(axis=0, dtype=np.float64)
        step_variance = 2 * (variance - self._lagged[1:].mean(axis=0, dtype=np.float64))
        on_steps = (2 * (1 - a) - step_variance) / (_mean_square(np.diff(self.mean, axis=0)) + 1e-9)
        on_level = np.maximum(1 - variance, 1e-9) / (_mean_square(self.mean) + 1e-9)
        change = np.where(variance < 0.98, np.clip(on_steps / on_level, 0.25, 4), 1)
        ratio = np.clip(a / (1 - a) ** 2 * change, 0.01, 1e5)
        self.persistence = (1 + (1 - np.sqrt(1 + 4 * ratio)) / (2 * ratio)).astype(np.float32)

    def learn_kicks(self) -> None:
        """Refit the mixture of kicks, and the Gaussians that stand in for it."""
        self._kicks_learned = True
        shares = np.zeros_like(self._shares)
        _match_kicks(
            self.persistence,
            self.mean,
            self.covariance,
            self._lagged,
            _KINDS,
            self._shares,
            self._kick_precision,
            self._kick_pull,
            shares,
        )
        # Most kicks are barely observed, so a plain EM step is tiny; this one is stretched.
        shares = self._shares * (shares / (len(self.mean) - 1) / self._shares) ** 2 + 1e-4
        self._shares = shares / shares.sum(axis=0)

    def rescale(self, factor: Array) -> None:
        """Multiply the courses by `(rank, patches)` factors."""
        self.mean *= factor
        if not self._kicks_learned:
            return
        self._kick_precision /= factor**2
        self._kick_pull /= factor

    def _variance(self) -> Array:
        return np.asarray(np.einsum("tkkp->tkp", self.covariance))


def _mean_square(courses: Array) -> Array:
    return np.asarray(np.einsum("tkp,tkp->kp", courses, courses) / len(courses))


@kernel
def _add_prior(
    persistence: Array,
    kick_precision: Array,
    kick_pull: Array,
    precision: Array,
    pull: Array,
    coupling: Array,
) -> None:
    frames, rank, patches = pull.shape
    one = np.float32(1)
    for k in range(rank):
        for p in range(patches):
            precision[0, k, k, p] += one
    for t in range(1, frames):
        for k in range(rank):
            for p in range(patches):
                a = persistence[k, p]
                coupling[t, k, p] = a * kick_precision[t, k, p] / (one - a * a)
            for p in range(patches):
                precision[t, k, k, p] += coupling[t, k, p] / persistence[k, p]
            for p in range(patches):
                precision[t - 1, k, k, p] += coupling[t, k, p] * persistence[k, p]
            for p in range(patches):
                pull[t, k, p] += kick_pull[t, k, p] / np.sqrt(one - persistence[k, p] ** 2)
            for p in range(patches):
                a = persistence[k, p]
                pull[t - 1, k, p] -= a * kick_pull[t, k, p] / np.sqrt(one - a * a)


@kernel
def _match_kicks(
    persistence: Array,
    mean: Array,
    covariance: Array,
    lagged: Array,
    kinds: Array,
    shares: Array,
    kick_precision: Array,
    kick_pull: Array,
    counts: Array,
) -> None:
    """Move each kick's Gaussian toward the one that gives the mixture's posterior moments."""
    frames, rank, patches = mean.shape
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    damping = np.float32(_DAMPING)
    # What everything but its own prior says of a kick, as a precision and a pull.
    precision, pull = np.empty(patches, np.float32), np.empty(patches, np.float32)
    top, total = np.empty(patches, np.float32), np.empty(patches, np.float32)
    first, second = np.empty(patches, np.float32), np.empty(patches, np.float32)
    shape = (len(kinds), patches)
    weight, shrink = np.empty(shape, np.float32), np.empty(shape, np.float32)
    for t in range(1, frames):
        for k in range(rank):
            for p in range(patches):
                a = persistence[k, p]
                spread = covariance[t, k, k, p] + a * a * covariance[t - 1, k, k, p]
                own = (one - a * a) / max(spread - (a + a) * lagged[t, k, p], np.float32(1e-7))
                precision[p] = max(own - kick_precision[t, k, p], zero)
                kick = (mean[t, k, p] - a * mean[t - 1, k, p]) / np.sqrt(one - a * a)
                pull[p] = kick * (precision[p] + kick_precision[t, k, p]) - kick_pull[t, k, p]
            for p in range(patches):
                top[p], total[p], first[p], second[p] = -np.inf, zero, zero, zero
            for kind in range(len(kinds)):
                centre, variance = kinds[kind, 0], kinds[kind, 1] ** 2
                for p in range(patches):
                    shrink[kind, p] = one / (one + variance * precision[p])
                    gain = variance * pull[p] ** 2 + centre * (
                        pull[p] + pull[p] - centre * precision[p]
                    )
                    weight[kind, p] = half * gain * shrink[kind, p]
                    top[p] = max(top[p], weight[kind, p])
            for kind in range(len(kinds)):
                centre, variance = kinds[kind, 0], kinds[kind, 1] ** 2
                for p in range(patches):
                    chance = _exp(weight[kind, p] - top[p]) * np.sqrt(shrink[kind, p])
                    weight[kind, p] = chance * shares[kind, k, p]
                for p in range(patches):
                    kick = (centre + variance * pull[p]) * shrink[kind, p]
                    total[p] += weight[kind, p]
                    first[p] += weight[kind, p] * kick
                    second[p] += weight[kind, p] * (kick * kick + variance * shrink[kind, p])
            for kind in range(len(kinds)):
                for p in range(patches):
                    counts[kind, k, p] += weight[kind, p] / total[p]
            for p in range(patches):
                kick = first[p] / total[p]
                matched = one / max(second[p] / total[p] - kick * kick, np.float32(1e-6))
                site = min(max(matched - precision[p], np.float32(0.02)), np.float32(200))
                kick_precision[t, k, p] += damping * (site - kick_precision[t, k, p])
                site_pull = kick * (site + precision[p]) - pull[p]
                kick_pull[t, k, p] += damping * (site_pull - kick_pull[t, k, p])


@kernel
def _exp(exponent: Any) -> Any:
    """Return `exp` of a non-positive number, closely enough, in a form that vectorises."""
    small = max(exponent, np.float32(-40)) * np.float32(1 / 64)
    value = np.float32(1) + small * (np.float32(1) + small * np.float32(0.5))
    for _ in range(6):
        value *= value
    return value
