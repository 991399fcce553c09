"""Low-rank models of half-overlapping patches, fitted by variational EM.

A patch sees only a line or two in each frame, so both steps keep their posterior variances: the
time courses from a Kalman smoother, and the footprints from a small linear solve.
"""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.kernels import kernel, spans, thread_map
from nora.core.progress import Progress
from nora.recovery.local.courses import Courses
from nora.recovery.local.footprints import Footprints, PatchBasis
from nora.recovery.local.patch_samples import PatchSamples
from nora.recovery.local.scales import Term
from nora.recovery.local.tiling import tile
from nora.recovery.noise import NoiseModel
from nora.recovery.placement import PlacedLines

_PATCHES_PER_GROUP = 64
_TRIAL_ROUNDS = range(10)
_FINAL_ROUNDS = range(10, 12)
_GAUSSIAN_ROUNDS = 4
_EARLY_UNCERTAINTY = 0.6
_LEAST_POWER = 1e-6


@dataclass(frozen=True)
class PatchLayer:
    """The live components: corners, `(components, frames)` courses, and blended footprints."""

    tops: Array
    lefts: Array
    courses: Array
    footprints: Array

    @property
    def mean_rank(self) -> float:
        """Components for each patch that has any."""
        return len(self.tops) / max(len(set(zip(self.tops, self.lefts, strict=True))), 1)

    def add_to(self, frames: Array, start: int) -> None:
        """Add the patches to `frames`, which begin at frame `start`."""
        _add_components(self.tops, self.lefts, self.courses, self.footprints, start, frames)


@dataclass(frozen=True)
class PatchFit:
    """The fitted patches.

    Attributes:
        trial: Their prediction of every line, when fitted without the held-out ones.
        final: The same from the final fit, to all lines.
    """

    layer: PatchLayer
    trial: Array
    final: Array


def fit_patches(
    residual: PlacedLines,
    used: Array,
    start: Term,
    blur: Blur,
    noise: NoiseModel,
    *,
    side: int,
    rank: int,
    progress: Progress,
) -> PatchFit:
    """Fit whitened lines: most rounds on the `used` ones, and the last few on all."""
    (tops, down), (lefts, across) = tile(residual.height, side), tile(residual.width, side)
    basis = PatchBasis((down.shape[1], across.shape[1]), side, blur, noise)
    row, column = (index.ravel() for index in np.indices((len(tops), len(lefts))))
    groups = spans(len(row), _PATCHES_PER_GROUP)
    finished: list[slice] = []

    def fit_group(group: slice) -> tuple[PatchLayer, Array, list[Array]]:
        corners = tops[row[group]], lefts[column[group]]
        blend = down[row[group]].T[:, None] * across[column[group]].T
        samples = PatchSamples(residual, *corners, basis.shape)
        courses = Courses(residual.frames, rank, blend.shape[-1], start.persistence)
        footprints = Footprints(basis, rank, blend.shape[-1], start.variance + 1e-3)
        predictions = []
        for lines, rounds in ((used, _TRIAL_ROUNDS), (used | True, _FINAL_ROUNDS)):
            samples.use_only(lines)
            for round_number in rounds:
                _improve(samples, courses, footprints, round_number)
            blended = footprints.blurred * blend
            predictions.append(samples.predict(blended, courses.mean, residual.width))
        power = np.mean(footprints.sharp**2, axis=(1, 2)) * courses.mean.var(axis=0)
        patch, live = np.nonzero(power.T > _LEAST_POWER)
        layer = PatchLayer(
            corners[0][patch],
            corners[1][patch],
            courses.mean[:, live, patch].T,
            (footprints.sharp * blend)[live, :, :, patch],
        )
        finished.append(group)
        progress("Fitting patches", len(finished), len(groups))
        return layer, samples.lines, predictions

    layers, line_lists, predictions = zip(*thread_map(fit_group, groups), strict=True)
    trial, final = np.zeros_like(residual.values), np.zeros_like(residual.values)
    for lines, (trial_part, final_part) in zip(line_lists, predictions, strict=True):
        trial[lines] += trial_part
        final[lines] += final_part
    parts = zip(*(vars(layer).values() for layer in layers), strict=True)
    layer = PatchLayer(*(np.ascontiguousarray(np.concatenate(part)) for part in parts))
    return PatchFit(layer, trial, final)


def _improve(samples: PatchSamples, courses: Courses, footprints: Footprints, number: int) -> None:
    """Run one round of EM. The priors are set free one by one, as the data come to support them."""
    courses.update(samples, footprints.blurred, footprints.grams())
    if number < _GAUSSIAN_ROUNDS:
        courses.learn_persistence()
    else:
        courses.learn_kicks()
    scale = 1 / np.sqrt(courses.power())
    if number <= _GAUSSIAN_ROUNDS:
        # While a footprint is still a guess, its course's full uncertainty would prune weak cells.
        courses.covariance *= _EARLY_UNCERTAINTY
    moments, pull = samples.sum_by_row(courses.mean, courses.covariance)
    courses.rescale(scale)
    footprints.rescale(1 / scale)
    moments *= scale[:, None] * scale
    pull *= scale[:, None, None]
    footprints.update(moments, pull, confine=number > 0)


@kernel
def _add_components(
    tops: Array, lefts: Array, courses: Array, footprints: Array, start: int, frames: Array
) -> None:
    _, height, width = footprints.shape
    shapes = footprints.reshape(len(footprints), height * width)
    patch = np.empty(height * width, np.float32)
    first = 0
    while first < len(tops):
        top, left, last = tops[first], lefts[first], first + 1
        while last < len(tops) and tops[last] == top and lefts[last] == left:
            last += 1
        for frame in range(len(frames)):
            for pixel in range(len(patch)):
                patch[pixel] = 0
            for component in range(first, last):
                amount = courses[component, start + frame]
                for pixel in range(len(patch)):
                    patch[pixel] += amount * shapes[component, pixel]
            for y in range(height):
                source, target = patch[y * width :], frames[frame, top + y, left:]
                for x in range(width):
                    target[x] += source[x]
        first = last
