"""Variational EM on one group of patches.

In each patch, the whitened sample of frame `t` at pixel `p` is `Σₖ vₖ[t] (B fₖ)[p]` plus unit
Gaussian noise, for traces `v`, footprints `f` and the blur `B`. The posterior is approximated by
`q(v) q(f)`, whose factors are updated in turn: the traces by a Kalman smoother, and the footprints
by a linear solve. A patch sees only a line or two in each frame, so each update uses the other
factor's posterior variance as well as its mean.
"""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.core.compute.lanes import LANES, lane_array, lanes
from nora.estimators.local.patches.footprints import Footprints, PatchBasis
from nora.estimators.local.patches.samples import PatchSamples
from nora.estimators.local.patches.seeding import find_seeds
from nora.estimators.local.patches.traces import PatchTraces
from nora.preprocess.statistics.scales import Term

# Rounds with Gaussian innovations, in which the AR coefficients are fitted. A sparse prior on the
# innovations is of use only once the footprints are roughly right.
_GAUSSIAN_ROUNDS = 4
# The fractions of a trace's posterior variance that enter its footprint's normal equations, in the
# first rounds and for reseeded components. While the footprint is still a guess, the full variance
# would prune weak cells.
_EARLY_VARIANCE_WEIGHT = 0.6
_RESEEDED_VARIANCE_WEIGHT = 0.1
# The least z² of a seed, about 3.9 sigmas. A false seed costs little, since EM prunes it.
_MIN_SEED_Z_SQUARED = 15.0
# A seed above 5 sigmas is probably a new cell, whose footprint needs one more round.
_EXTRA_ROUND_Z_SQUARED = 25.0
# A seed's z² must also be this fraction of the signal energy of the component that it replaces.
_MIN_SEED_TO_ENERGY = 0.5
# The largest correction for shrinkage. It enlarges a component's errors along with its signal.
_MAX_GAIN = 1.35
# An allowance for the lost signal that the remainder fits, which must not be restored twice.
_RECOVERED_BY_REMAINDER = 0.04
# The weight of the training frames' statistics. It is under 1, so that a batch's own lines can
# change a footprint.
_PAST_WEIGHT = 0.5


class Group:
    """The posterior over the components of up to `LANES` patches.

    `learned` is what `Group.learned` returned on training frames. The fit then starts from it, and
    adds its sufficient statistics for the footprints to this batch's own. A group that
    `is_learning` gives those statistics full weight, and keeps components that are silent in this
    batch.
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
        self.traces = PatchTraces(samples.frames, rank, start.ar_coefficient, samples.workspace)
        self.footprints = Footprints(basis, rank, start.variance + 1e-3, samples.workspace, learned)
        self._reseeded = np.zeros((rank, LANES), bool)
        self._is_fresh = learned is None
        self._past_moments = lane_array(basis.shape[0], rank, rank)
        self._past_rhs = lane_array(rank, *basis.shape)
        self._past_frames = lane_array(rank)
        if learned is not None:
            self.traces.adopt(learned)
            self._past_moments += past_weight * learned["moments"]
            self._past_rhs += past_weight * learned["pull"]
            self._past_frames += past_weight * learned["frames"]
        self._moments, self._rhs = self._past_moments, self._past_rhs
        # The traces' information and Gram matrices, cached until the footprints change.
        self._likelihood: tuple[Array, Array] | None = None

    def fit(self) -> None:
        """Run the EM rounds that come before the held-out lines are added."""
        if self._is_fresh:
            for number in range(_GAUSSIAN_ROUNDS):
                self._update_traces(fit_innovations=False)
                self.traces.fit_ar_coefficient()
                self._update_footprints(_EARLY_VARIANCE_WEIGHT, fit_envelope=number > 0)
            self._update_traces(fit_innovations=False)
            self.traces.switch_to_mixture()
            self._update_footprints(_EARLY_VARIANCE_WEIGHT)
            self._run_rounds(2)
        else:
            self._update_traces()
            self._update_traces()
        z_squared = self._reseed()
        if self._is_fresh:
            self._run_rounds(3)
        elif self._is_learning or z_squared > _EXTRA_ROUND_Z_SQUARED:
            self._run_rounds(2)
        else:
            self._update_traces()
            self._run_rounds(1)

    def finish(self) -> None:
        """Run the last rounds, which take in any lines that were held out."""
        self._samples.use_only(None)
        self._likelihood = None
        if self._is_fresh:
            self._reseed()
            self._run_rounds(1)
        self._update_traces(fit_innovations=False)
        self._update_footprints(fit_envelope=False)

    def learned(self) -> dict[str, Array]:
        """Return the state to start from on other frames. The keys are stored in checkpoints."""
        frames = self._past_frames + self._samples.frames
        sums = {"moments": self._moments, "pull": self._rhs, "frames": frames}
        return sums | self.traces.learned() | self.footprints.learned()

    def debiased_traces(self) -> Array:
        """Return `(frames, rank, LANES)` traces, scaled about their baselines to undo shrinkage.

        A posterior mean is smaller than the true signal by the ratio of its power to the expected
        power, which is its reliability. A flat component that fills its patch is not corrected,
        since the other components and the remainder fit whatever it loses.
        """
        flatness = self.footprints.level() ** 2 / (self.footprints.power() + 1e-20)
        traces = self.traces
        shrinkage = traces.reliability() * self.footprints.reliability() + _RECOVERED_BY_REMAINDER
        correction = (1 / np.clip(shrinkage, 1 / _MAX_GAIN, 1) - 1) * (1 - flatness**3)
        return np.asarray(traces.mean + correction * (traces.mean - traces.baseline()))

    def _run_rounds(self, count: int) -> None:
        for _ in range(count):
            self._update_traces()
            self._update_footprints()

    def _update_traces(self, *, fit_innovations: bool = True) -> None:
        if self._likelihood is None:
            information = self._samples.sum_by_frame(self.footprints.blurred)
            self._likelihood = information, self.footprints.grams()
        self.traces.update(self._samples, *self._likelihood)
        if fit_innovations:
            self.traces.fit_innovations()

    def _update_footprints(
        self, variance_weight: float = 1.0, *, fit_envelope: bool = True
    ) -> None:
        """Normalise the traces to unit power, and update the footprints and their prior."""
        traces, frames = self.traces, self._samples.frames
        variance_weights = np.where(self._reseeded, _RESEEDED_VARIANCE_WEIGHT, variance_weight)
        moments, rhs = self._samples.sum_by_row(traces.mean, traces.covariance, variance_weights)
        power = (self._past_frames + frames * traces.power()) / (self._past_frames + frames)
        scale = 1 / np.sqrt(power)
        traces.rescale(scale)
        self.footprints.rescale(1 / scale)
        _add_and_scale(moments, self._past_moments, rhs, self._past_rhs, scale)
        self._moments, self._rhs, self._likelihood = moments, rhs, None
        self.footprints.update(moments, rhs, fit_envelope=fit_envelope)

    def _reseed(self) -> float:
        """Replace each patch's weakest component by a significant unexplained transient, if any.

        Return the largest z² among the seeds that were used, or 0.
        """
        samples, blurred = self._samples, self.footprints.blurred
        seeds = find_seeds(samples, blurred, self.traces.mean, self._start.decay_frames)
        if seeds.z_squared.max() <= _MIN_SEED_Z_SQUARED:
            return 0.0
        visits = np.einsum("vp->p", samples.weights) / samples.shape[0]
        trace_energy = visits * self.traces.signal_variance()
        if self._is_learning:
            trace_energy += np.einsum("ykkp->kp", self._past_moments) / samples.shape[0]
        energy = trace_energy * np.einsum("kyxp,kyxp->kp", blurred, blurred)
        needed = np.maximum(_MIN_SEED_TO_ENERGY * energy.min(axis=0), _MIN_SEED_Z_SQUARED)
        [patch] = np.nonzero(seeds.z_squared > needed)
        if len(patch) == 0:
            return 0.0
        component = energy.argmin(axis=0)[patch]
        size = np.sqrt(seeds.z_squared[patch] / visits[patch])
        self.footprints.reseed(component, patch, seeds.blobs[patch] * size[:, None, None])
        self.traces.reseed(component, patch, seeds.ar_coefficient[patch])
        self._reseeded[component, patch], self._likelihood = True, None
        self._past_frames[component, patch] = 0
        self._past_rhs[component, :, :, patch] = 0
        self._past_moments[:, component, :, patch] = self._past_moments[:, :, component, patch] = 0
        if self._is_fresh:
            self._update_traces()
        return float(seeds.z_squared[patch].max())


@bare_kernel
def _add_and_scale(
    moments: Array, past_moments: Array, rhs_array: Array, past_rhs_array: Array, scales: Array
) -> None:
    """Rescale the past and present sums by the traces' `scales`, and add past to present."""
    moment, past_moment, scale = lanes(moments), lanes(past_moments), lanes(scales)
    rhs, past_rhs = lanes(rhs_array), lanes(past_rhs_array)
    for k in range(len(rhs_array)):
        for y in range(len(moments)):
            for j in range(len(rhs_array)):
                past_moment[y, k, j] *= scale[k] * scale[j]
                moment[y, k, j] = moment[y, k, j] * scale[k] * scale[j] + past_moment[y, k, j]
            for x in range(rhs_array.shape[2]):
                past_rhs[k, y, x] *= scale[k]
                rhs[k, y, x] = rhs[k, y, x] * scale[k] + past_rhs[k, y, x]
