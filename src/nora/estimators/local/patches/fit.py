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

_LEAST_POWER = 1e-6


@dataclass(frozen=True)
class PatchFit:
    """The fitted patches.

    Attributes:
        layer: The components, with their shrinkage undone.
        trial: The posterior mean along every line, when fitted without the held-out ones.
        final: The same from the final fit, to all lines.
    """

    layer: Patches
    trial: Array
    final: Array

    @property
    def mean_rank(self) -> float:
        """Components for each patch that has any."""
        return len(self.layer.corners) / max(len(np.unique(self.layer.corners, axis=0)), 1)


class PatchGrid:
    """The patches over whitened lines, to be fitted afresh or from what `learn` gave earlier."""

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
        self._room, self._order = Workspace(), top_down(residual)
        self._groups = spans(self._places.shape[1], LANES)

    def learn(self) -> dict[str, Array]:
        """Return what a fit to other frames can start from, as arrays over the groups."""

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
        # The groups of a wave share no sample, so they can add to the totals side by side.
        count, waves = len(self._groups), self._groups_within_reach()
        for first in range(waves):
            wave = range(first, count, waves)
            layers.update(zip(wave, thread_map(fit_group, wave), strict=True))
            progress("Fitting patches", len(layers), count)
        return PatchFit(Patches.joined([layers[index] for index in range(count)]), trial, final)

    def _groups_within_reach(self) -> int:
        """Return how many groups further on one is sure to share no sample with the first."""
        height, width = self._basis.shape
        reach = height + np.ceil(np.abs(self._residual.slope).max() * width)
        tops = [self._tops[self._places[0, group]] for group in self._groups]
        clear = np.searchsorted([top[0] for top in tops], [top[-1] + reach for top in tops])
        return int(np.max(clear - np.arange(len(tops))))

    def _open(self, index: int, *, is_learning: bool = False) -> tuple[PatchSamples, Group]:
        row, column = self._places[:, self._groups[index]]
        corners = self._tops[row], self._lefts[column]
        samples = PatchSamples(self._residual, self._order, corners, self._basis.shape, self._room)
        learned = self._learned and {name: part[index] for name, part in self._learned.items()}
        settings = self._basis, self._rank, self._start
        return samples, Group(samples, *settings, learned, is_learning=is_learning)

    def _fit_group(self, index: int, used: Array, trial: Array, final: Array) -> Patches:
        row, column = self._places[:, self._groups[index]]
        blend = lane_array(*self._basis.shape)
        blend[..., : len(row)] = self._down[row].T[:, None] * self._across[column].T
        samples, group = self._open(index)
        courses, footprints = group.courses, group.footprints
        samples.use_only(used)
        group.fit()
        samples.add_prediction(footprints.blurred * blend, courses.mean, trial)
        group.finish()
        samples.add_prediction(footprints.blurred * blend, courses.mean, final)

        power = footprints.power() * courses.spread()
        patch, live = np.nonzero(power.T[: len(row)] > _LEAST_POWER)
        corners = np.stack([self._tops[row], self._lefts[column]], axis=1)
        blended, restored = footprints.sharp * blend, group.restored_courses()
        return Patches.of(corners[patch], blended[live, :, :, patch], restored[:, live, patch].T)
