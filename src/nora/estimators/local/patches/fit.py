"""Cutting the field into half-overlapping patches, and fitting them group by group."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.compute.kernels import spans, thread_map
from nora.core.compute.lanes import LANES, Workspace, lane_array
from nora.core.model.layers import Patches
from nora.core.progress import Progress
from nora.estimators.local.patches.footprints import PatchBasis
from nora.estimators.local.patches.group import Group
from nora.estimators.local.patches.samples import PatchSamples, top_down
from nora.estimators.local.tiling import tile
from nora.preprocess.noise import NoiseModel
from nora.preprocess.placement import PlacedLines
from nora.preprocess.statistics.scales import Term

# Components under this variance, relative to the noise's, count as pruned and are not stored.
_MIN_POWER = 1e-6


@dataclass(frozen=True)
class PatchFit:
    """The fitted patches, in whitened units.

    Attributes:
        layer: The components, with their shrinkage undone.
        trial: `(lines, width)`, the prediction at every line from the fit without held-out lines.
        final: The same from the final fit to all lines.
    """

    layer: Patches
    trial: Array
    final: Array

    @property
    def mean_rank(self) -> float:
        """The mean number of components in the patches that have any."""
        return len(self.layer.corners) / max(len(np.unique(self.layer.corners, axis=0)), 1)


class PatchGrid:
    """The patches over whitened lines, fitted afresh or from an earlier result of `learn`."""

    def __init__(
        self,
        residual: PlacedLines,
        start: Term,
        blur: Blur,
        noise: NoiseModel,
        *,
        side: int,
        rank: int,
        learned: dict[str, Array] | None = None,
    ) -> None:
        self._residual, self._start, self._rank, self._learned = residual, start, rank, learned
        self._tops, self._down = tile(residual.height, side)
        self._lefts, self._across = tile(residual.width, side)
        self._basis = PatchBasis((self._down.shape[1], self._across.shape[1]), side, blur, noise)
        self._places = np.indices((len(self._tops), len(self._lefts))).reshape(2, -1)
        self._workspace, self._order = Workspace(), top_down(residual)
        self._groups = spans(self._places.shape[1], LANES)

    def learn(self) -> dict[str, Array]:
        """Fit all lines, and return every `Group.learned`, stacked along a first axis."""

        def learn_group(index: int) -> dict[str, Array]:
            _, group = self._open(index, is_learning=True)
            group.fit()
            return group.learned()

        parts = thread_map(learn_group, range(len(self._groups)))
        return {name: np.stack([part[name] for part in parts]) for name in parts[0]}

    def fit(self, used: Array, progress: Progress) -> PatchFit:
        """Run most rounds on the `used` lines, and the last on all."""
        trial, final = (np.zeros(self._residual.values.shape, np.float32) for _ in range(2))
        layers: dict[int, Patches] = {}
        fit_group = partial(self._fit_group, used=used, trial=trial, final=final)
        # The groups of one pass share no sample, so their threads can add to the same arrays.
        count, passes = len(self._groups), self._disjoint_stride()
        for first in range(passes):
            indices = range(first, count, passes)
            layers.update(zip(indices, thread_map(fit_group, indices), strict=True))
            progress("Fitting patches", len(layers), count)
        return PatchFit(Patches.joined([layers[index] for index in range(count)]), trial, final)

    def _disjoint_stride(self) -> int:
        """Return a stride at which groups are certain to share no sample."""
        height, width = self._basis.shape
        reach = height + np.ceil(np.abs(self._residual.slope).max() * width)
        tops = [self._tops[self._places[0, group]] for group in self._groups]
        clear = np.searchsorted([top[0] for top in tops], [top[-1] + reach for top in tops])
        return int(np.max(clear - np.arange(len(tops))))

    def _open(self, index: int, *, is_learning: bool = False) -> tuple[PatchSamples, Group]:
        row, column = self._places[:, self._groups[index]]
        corners = self._tops[row], self._lefts[column]
        samples = PatchSamples(
            self._residual, self._order, corners, self._basis.shape, self._workspace
        )
        learned = self._learned and {name: part[index] for name, part in self._learned.items()}
        settings = self._basis, self._rank, self._start
        return samples, Group(samples, *settings, learned, is_learning=is_learning)

    def _fit_group(self, index: int, used: Array, trial: Array, final: Array) -> Patches:
        row, column = self._places[:, self._groups[index]]
        blend = lane_array(*self._basis.shape)
        blend[..., : len(row)] = self._down[row].T[:, None] * self._across[column].T
        samples, group = self._open(index)
        traces, footprints = group.traces, group.footprints
        samples.use_only(used)
        group.fit()
        samples.add_prediction(footprints.blurred * blend, traces.mean, trial)
        group.finish()
        samples.add_prediction(footprints.blurred * blend, traces.mean, final)

        power = footprints.power() * traces.signal_variance()
        patch, live = np.nonzero(power.T[: len(row)] > _MIN_POWER)
        corners = np.stack([self._tops[row], self._lefts[column]], axis=1)
        blended, debiased = footprints.sharp * blend, group.debiased_traces()
        return Patches.of(corners[patch], blended[live, :, :, patch], debiased[:, live, patch].T)
