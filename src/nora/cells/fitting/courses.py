"""The courses of all sources together, each fitted in turn to what the others leave."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from nora.cells.fitting import chain
from nora.cells.fitting.chain import (
    CURVATURE,
    MEAN,
    RISES,
    SCORE,
    SLOW,
    VARIANCE,
    match_kicks,
    persistence_step,
    smooth,
    smooth_plainly,
)
from nora.cells.fitting.projection import Evidence, Layout
from nora.core.arrays import Array
from nora.core.kernels import bare_kernel, kernel, thread_count, thread_map

DYNAMICS = np.dtype(
    [
        ("sparse", bool),  # whether its kicks are rare rises, as a cell's are, or Gaussian
        ("pooled", bool),  # whether it is one of the many bumps of neuropil, which are much alike
        ("decay", float),  # in frames
        ("usual_decay", float),  # what the decay is taken to be until the lines show otherwise
        ("kick_variance", float),
        ("unit", float),  # the standard error of a lone kick, which scales `RISES`
        ("shares", float, len(RISES)),  # of each kind of kick
        ("excess", float),  # its noise's variance over what the noise model says
        ("shot", float),  # by what share that variance grows for each unit of the course
        ("age", np.int64),  # the sweeps that its course has had
    ]
)
_DAMPING = 0.5
_QUIET = 0.15  # a quiet course's spread, in standard errors of a lone kick
# A baseline is slow, unless it plainly wanders, as it does with motion in depth.
_BASELINE_DECAYS = 4.0, 100.0
_WANDER_EVIDENCE = 1.5
_DECAY_SPREAD = 0.35  # of a decay's logarithm, about the usual one
_GAUSSIAN_SWEEPS = 2
_PRIOR_KICKS = 1.0  # of each kind, added to those that are seen
_RESTRAINT = 0.5
_BUMP_FREEDOM = 0.5
_VALUES_PER_TASK = 50_000


@dataclass(frozen=True)
class Courses:
    """The posterior of `(sources, frames)` courses, with each source's `dynamics`.

    Attributes:
        slow: The part of `mean` that is baseline.
        kick_mean, kick_variance: The Gaussians that stand in for the prior of each kick.
        baseline_decays: `(sources,)`, how many decays a change must last to count as baseline.
    """

    dynamics: Array
    mean: Array
    variance: Array
    slow: Array
    kick_mean: Array
    kick_variance: Array
    baseline_decays: Array

    @classmethod
    def start(cls, dynamics: Array, frames: int) -> "Courses":
        dynamics = dynamics.copy()
        dynamics["age"] = 0
        series: Any = np.zeros((5, len(dynamics), frames), np.float32)
        parts = [*series, np.full(len(dynamics), _BASELINE_DECAYS[1])]
        return cls(dynamics, *parts)

    def select(self, chosen: Array) -> "Courses":
        return Courses(*(getattr(self, part.name)[chosen] for part in fields(self)))

    def joined(self, other: "Courses") -> "Courses":
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        return Courses(*map(np.concatenate, parts))


def new_dynamics(count: int, decay_frames: float, *, sparse: bool) -> Array:
    dynamics = np.zeros(count, DYNAMICS)
    dynamics["sparse"], dynamics["excess"] = sparse, 1
    dynamics["decay"] = dynamics["usual_decay"] = decay_frames
    return dynamics


class Solver:
    """Sweeps over the sources of a layout. Those that do not overlap are fitted side by side."""

    def __init__(self, layout: Layout) -> None:
        links = layout.neighbours
        self._links = links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data
        colours = _colour(*self._links[:2])
        self._groups = [np.flatnonzero(colours == colour) for colour in np.unique(colours)]

    def sweep(
        self, evidence: Evidence, courses: Courses, count: int, *, learn: bool = True
    ) -> None:
        """Improve `courses` in place, and if they `learn`, their priors too."""
        state: tuple[Any, ...] = *evidence.padded, *self._links
        fit = partial(_fit_sources, learn, *state, *vars(courses).values())
        for _ in range(count):
            for group in self._groups:
                tasks = min(
                    thread_count(), 1 + courses.mean[:1].size * len(group) // _VALUES_PER_TASK
                )
                thread_map(fit, np.array_split(group, tasks))
            if learn:
                _pool(courses)

    def leftover(self, evidence: Evidence, means: Array, source: int) -> Array:
        """Return the pull on one source once all the others have had their share."""
        pull = np.empty(means.shape[1], np.float32)
        pulls, coupling = evidence.padded
        _leftover(source, pulls, coupling, *self._links, means, pull)
        return pull


def _pool(courses: Courses) -> None:
    """Draw the bumps' priors together, and hold them below what the evidence asks.

    A bump left to itself learns to be as lively as the cell on top of it, and takes its light.
    """
    dynamics = courses.dynamics
    chosen = np.flatnonzero(dynamics["pooled"] & (dynamics["kick_variance"] > 0))
    if len(chosen):
        logs = np.log(dynamics["kick_variance"][chosen])
        middle = np.median(logs)
        dynamics["kick_variance"][chosen] = _RESTRAINT * np.exp(
            middle + _BUMP_FREEDOM * (logs - middle)
        )


@kernel
def _colour(starts: Array, others: Array) -> Array:
    colours = np.full(len(starts) - 1, -1)
    for source in range(len(colours)):
        taken = np.zeros(starts[source + 1] - starts[source] + 1, np.bool_)
        for entry in range(starts[source], starts[source + 1]):
            if 0 <= colours[others[entry]] < len(taken):
                taken[colours[others[entry]]] = True
        colours[source] = 0
        while taken[colours[source]]:
            colours[source] += 1
    return colours


@bare_kernel
def _leftover(
    source: int,
    pulls: Array,
    coupling: Array,
    starts: Array,
    others: Array,
    pairs: Array,
    means: Array,
    pull: Array,
) -> None:
    for t in range(len(pull)):
        pull[t] = pulls[source, t]
    for entry in range(starts[source], starts[source + 1]):
        link, other = coupling[pairs[entry]], means[others[entry]]
        for t in range(len(pull)):
            pull[t] -= link[t] * other[t]


@kernel
def _refitted(variance: float, scores: float, curvatures: float, noise: float) -> float:
    """Take a Fellner-Schall step toward the kicks' variance that has the most evidence."""
    return max(variance * min(max(scores / max(curvatures, 1e-30), 0.3), 10.0), 0.01 * noise)


@kernel
def _fit_sources(
    learn: bool,
    pulls: Array,
    coupling: Array,
    starts: Array,
    others: Array,
    pairs: Array,
    dynamics: Array,
    means: Array,
    variances: Array,
    slows: Array,
    kick_means: Array,
    kick_variances: Array,
    baseline_decays: Array,
    sources: Array,
) -> None:
    frames = means.shape[1]
    work = np.empty((chain.WORK_ROWS, frames))
    scratch = np.empty((6 + len(RISES), frames), np.float32)
    pull, precision = np.empty(frames, np.float32), np.empty(frames, np.float32)
    counts = np.empty(len(RISES))
    for source in sources:
        own, mean = dynamics[source], means[source]
        kick_mean, kick_variance = kick_means[source], kick_variances[source]
        _leftover(source, pulls, coupling, starts, others, pairs, means, pull)
        typical, shot, excess = np.float32(0), np.float32(own.shot), np.float32(own.excess)
        for t in range(frames):
            trust = np.float32(1) / (excess * max(np.float32(1) + shot * mean[t], np.float32(0.7)))
            precision[t], pull[t] = coupling[source, t] * trust, pull[t] * trust
            typical += precision[t]
        if typical == 0:
            continue
        information = typical / frames
        a = np.exp(-1 / own.decay)
        fading = 1 - a * a
        error = np.sqrt(max(fading, 1 / frames) / information)
        if own.kick_variance == 0:
            own.kick_variance = 10 * fading * error**2
        if own.pooled:
            fitted = smooth_plainly(precision, pull, a, own.kick_variance, mean, variances[source])
            if not learn:
                continue
            own.kick_variance = _refitted(
                own.kick_variance, fitted[0], fitted[1], fading * error**2
            )
            continue
        if not own.sparse or own.age < _GAUSSIAN_SWEEPS:
            kick_variance[:] = own.kick_variance
        drift = 1 / (information * (baseline_decays[source] * max(own.usual_decay, 3.0)) ** 2)
        doubt = own.kick_variance / fading + error**2
        wander = smooth(
            precision, pull, kick_mean, kick_variance, a, drift, doubt, 1e4 * doubt, work
        )
        misfit = seen = scores = curvatures = top = 0.0
        for t in range(frames):
            mean[t], slows[source, t] = work[MEAN, t], work[SLOW, t]
            variances[source, t] = work[VARIANCE, t]
        if not learn:
            continue
        for t in range(frames):
            miss = pull[t] - precision[t] * work[MEAN, t]
            misfit += miss * miss
            seen += precision[t] * (1 - precision[t] * work[VARIANCE, t])
            scores += work[SCORE, t] ** 2
            curvatures += work[CURVATURE, t]
        own.age += 1
        if own.sparse and own.age > _GAUSSIAN_SWEEPS:
            change = min(max(wander[0] / max(_WANDER_EVIDENCE * wander[1], 1e-30), 0.25), 16.0)
            lasting = baseline_decays[source] / np.sqrt(change)
            baseline_decays[source] = min(max(lasting, _BASELINE_DECAYS[0]), _BASELINE_DECAYS[1])
        if own.sparse and own.age > 1:
            own.excess = max(own.excess * (misfit / max(seen, 1e-30)) ** 0.7, 1.0)

        if own.age % 2 == 0:
            slope, known = persistence_step(a, work)
            by_decay, spread = a / own.decay, _DECAY_SPREAD
            slope = slope * by_decay - np.log(own.decay / own.usual_decay) / spread**2
            step = slope / (known * by_decay**2 + 1 / spread**2)
            own.decay = max(own.decay * np.exp(min(max(1.5 * step, -0.4), 0.4)), 0.2)

        if not own.sparse or own.age <= _GAUSSIAN_SWEEPS:
            own.kick_variance = _refitted(own.kick_variance, scores, curvatures, fading * error**2)
        if not own.sparse or own.age < _GAUSSIAN_SWEEPS:
            continue
        for t in range(frames):
            top = max(top, work[MEAN, t] - work[SLOW, t])
        own.unit = max(error, top / (2 * RISES[-1]))
        if own.shares[0] == 0:
            own.shares[:] = min(fading, 0.1) / len(RISES)
            own.shares[0] = 1
        quiet = _QUIET**2 * fading
        match_kicks(
            work,
            own.unit,
            quiet,
            own.shares,
            _DAMPING,
            kick_mean,
            kick_variance,
            scratch,
            counts,
        )
        total = 0.0
        for kind in range(len(RISES)):
            own.shares[kind] = counts[kind] + _PRIOR_KICKS
            total += own.shares[kind]
        for kind in range(len(RISES)):
            own.shares[kind] /= total
