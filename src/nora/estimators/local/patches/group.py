"""Variational EM on one group of patches.

A patch sees only a line or two in each frame, so both steps keep their posterior variances: the
time courses from a Kalman smoother, and the footprints from a small linear solve.
"""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.core.compute.lanes import LANES, lane_array, lanes
from nora.estimators.local.patches.births import find_births
from nora.estimators.local.patches.courses import Courses
from nora.estimators.local.patches.footprints import Footprints, PatchBasis
from nora.estimators.local.patches.samples import PatchSamples
from nora.preprocess.statistics.scales import Term

_GAUSSIAN_ROUNDS = 4
# Shares of a course's uncertainty that count against its footprint. While the footprint is still
# a guess, the whole of it would prune weak cells.
_EARLY_DOUBT = 0.6
_NEWBORN_DOUBT = 0.1
_BIRTH_EVIDENCE = 15.0
_WORTH_ANOTHER_ROUND = 25.0
_EVIDENCE_PER_WORTH = 0.5
_MOST_GAIN = 1.35
_MADE_UP_BY_REMAINDER = 0.04
# How much frames that were learned from count, against a batch's own.
_PAST_WEIGHT = 0.5


class Group:
    """The posterior over the components of up to `LANES` patches.

    `learned` is what `Group.learned` gave on other frames. The fit then starts from there, and the
    sums that the footprints were solved from there count along with this batch's own. A group
    that `is_learning` counts them in full, and keeps the components that are silent now.
    """

    def __init__(
        self,
        samples: PatchSamples,
        basis: PatchBasis,
        rank: int,
        start: Term,
        learned: dict[str, Array] | None,
        *,
        is_learning: bool,
    ) -> None:
        self._is_learning, past_weight = is_learning, 1.0 if is_learning else _PAST_WEIGHT
        self._samples, self._start = samples, start
        self.courses = Courses(samples.frames, rank, start.persistence, samples.room)
        self.footprints = Footprints(basis, rank, start.variance + 1e-3, samples.room, learned)
        self._newborn = np.zeros((rank, LANES), bool)
        self._is_fresh = learned is None
        self._past_moments = lane_array(basis.shape[0], rank, rank)
        self._past_pull = lane_array(rank, *basis.shape)
        self._past_frames = lane_array(rank)
        if learned is not None:
            self.courses.adopt(learned)
            self._past_moments += past_weight * learned["moments"]
            self._past_pull += past_weight * learned["pull"]
            self._past_frames += past_weight * learned["frames"]
        self._moments, self._pull = self._past_moments, self._past_pull
        # What the samples say of the courses, which holds until the footprints change.
        self._evidence: tuple[Array, Array] | None = None

    def fit(self) -> None:
        """Run all but the last rounds."""
        if self._is_fresh:
            for number in range(_GAUSSIAN_ROUNDS):
                self._update_courses(learn_kicks=False)
                self.courses.learn_persistence()
                self._update_footprints(_EARLY_DOUBT, confine=number > 0)
            self._update_courses(learn_kicks=False)
            self.courses.admit_rises()
            self._update_footprints(_EARLY_DOUBT)
            self._run_rounds(2)
        else:
            self._update_courses()
            self._update_courses()
        evidence = self._add_newborn()
        if self._is_fresh:
            self._run_rounds(3)
        elif self._is_learning or evidence > _WORTH_ANOTHER_ROUND:
            self._run_rounds(2)
        else:
            self._update_courses()
            self._run_rounds(1)

    def finish(self) -> None:
        """Run the last rounds, which take in any lines that were held out."""
        self._samples.use_only(None)
        self._evidence = None
        if self._is_fresh:
            self._add_newborn()
            self._run_rounds(1)
        self._update_courses(learn_kicks=False)
        self._update_footprints(confine=False)

    def learned(self) -> dict[str, Array]:
        """Return what a fit to other frames can start from."""
        frames = self._past_frames + self._samples.frames
        sums = {"moments": self._moments, "pull": self._pull, "frames": frames}
        return sums | self.courses.learned() | self.footprints.learned()

    def restored_courses(self) -> Array:
        """Return the courses with each component's shrinkage undone, from its resting level.

        A posterior mean keeps the share of the true signal that its own power has of the expected
        power. A component that fills its patch is left alone, since whatever it loses, the others
        and the remainder pick up.
        """
        flatness = self.footprints.level() ** 2 / (self.footprints.power() + 1e-20)
        kept = self.courses.certainty() * self.footprints.certainty() + _MADE_UP_BY_REMAINDER
        lost = (1 / np.clip(kept, 1 / _MOST_GAIN, 1) - 1) * (1 - flatness**3)
        return np.asarray(self.courses.mean + lost * (self.courses.mean - self.courses.rest()))

    def _run_rounds(self, count: int) -> None:
        for _ in range(count):
            self._update_courses()
            self._update_footprints()

    def _update_courses(self, *, learn_kicks: bool = True) -> None:
        if self._evidence is None:
            pull = self._samples.sum_by_frame(self.footprints.blurred)
            self._evidence = pull, self.footprints.grams()
        self.courses.update(self._samples, *self._evidence)
        if learn_kicks:
            self.courses.learn_kicks()

    def _update_footprints(self, doubt: float = 1.0, *, confine: bool = True) -> None:
        courses, frames = self.courses, self._samples.frames
        doubts = np.where(self._newborn, _NEWBORN_DOUBT, doubt)
        moments, pull = self._samples.sum_by_row(courses.mean, courses.covariance, doubts)
        power = (self._past_frames + frames * courses.power()) / (self._past_frames + frames)
        scale = 1 / np.sqrt(power)
        courses.rescale(scale)
        self.footprints.rescale(1 / scale)
        _add_and_scale(moments, self._past_moments, pull, self._past_pull, scale)
        self._moments, self._pull, self._evidence = moments, pull, None
        self.footprints.update(moments, pull, confine=confine)

    def _add_newborn(self) -> float:
        """Give each patch's least useful component to a clear transient that none explains.

        Return the strongest evidence for any of those.
        """
        samples, blurred = self._samples, self.footprints.blurred
        births = find_births(samples, blurred, self.courses.mean, self._start.decay_frames)
        if births.evidence.max() <= _BIRTH_EVIDENCE:
            return 0.0
        visits = np.einsum("vp->p", samples.weights) / samples.shape[0]
        seen = visits * self.courses.spread()
        if self._is_learning:
            seen += np.einsum("ykkp->kp", self._past_moments) / samples.shape[0]
        worth = seen * np.einsum("kyxp,kyxp->kp", blurred, blurred)
        needed = np.maximum(_EVIDENCE_PER_WORTH * worth.min(axis=0), _BIRTH_EVIDENCE)
        [patch] = np.nonzero(births.evidence > needed)
        if len(patch) == 0:
            return 0.0
        component = worth.argmin(axis=0)[patch]
        size = np.sqrt(births.evidence[patch] / visits[patch])
        self.footprints.reseed(component, patch, births.blobs[patch] * size[:, None, None])
        self.courses.reseed(component, patch, births.persistence[patch])
        self._newborn[component, patch], self._evidence = True, None
        self._past_frames[component, patch] = 0
        self._past_pull[component, :, :, patch] = 0
        self._past_moments[:, component, :, patch] = self._past_moments[:, :, component, patch] = 0
        if self._is_fresh:
            self._update_courses()
        return float(births.evidence[patch].max())


@bare_kernel
def _add_and_scale(
    moments: Array, past_moments: Array, pulls: Array, past_pulls: Array, scales: Array
) -> None:
    """Bring the past sums to the courses' new scale, and add them to the present ones on it."""
    moment, past_moment, scale = lanes(moments), lanes(past_moments), lanes(scales)
    pull, past_pull = lanes(pulls), lanes(past_pulls)
    for k in range(len(pulls)):
        for y in range(len(moments)):
            for j in range(len(pulls)):
                past_moment[y, k, j] *= scale[k] * scale[j]
                moment[y, k, j] = moment[y, k, j] * scale[k] * scale[j] + past_moment[y, k, j]
            for x in range(pulls.shape[2]):
                past_pull[k, y, x] *= scale[k]
                pull[k, y, x] = pull[k, y, x] * scale[k] + past_pull[k, y, x]
