"""Fitting the movie's layers to registered lines, each on what the ones before it leave."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.compute.kernels import thread_map
from nora.core.model.layers import Layer
from nora.core.progress import Progress
from nora.diagnostics.held_out import HeldOut, choose_used
from nora.estimators.local.flicker import fit_flicker
from nora.estimators.local.patches.fit import PatchGrid
from nora.estimators.local.remainder import Remainder
from nora.preprocess.noise import NoiseModel, fit_noise_to_residual, successive_visits
from nora.preprocess.placement import PlacedLines
from nora.preprocess.statistics.mean_image import fit_mean_image
from nora.preprocess.statistics.scales import Scales, Term, measure_scales
from nora.preprocess.statistics.whitening import Whitening, blurred_fine

# The least noise variance, as a share of the lines' own, so that noise-free scans stay solvable.
_LEAST_NOISE = 1e-4
_TOLERANCE, _TRIAL_TOLERANCE = 0.015, 0.05
# Footprints fitted to noise are all pruned, and would be a poor start for frames with activity.
_LEAST_TO_LEARN_FROM = 12.0


@dataclass(frozen=True)
class Tuning:
    """The patches' side, rank and `start`ing guess, and the remainder's `terms` and smoothing."""

    patch_px: int
    rank: int
    start: Term
    terms: tuple[Term, ...]
    smoothing_px: float


@dataclass(frozen=True)
class Layers:
    """The movie `mean + spread * (flicker + patches + remainder)`, and what was found with it."""

    mean: Array
    spread: Array
    layers: tuple[Layer, ...]
    mean_rank: float
    noise: NoiseModel
    noise_variance: float
    scales: Scales
    tuning: Tuning
    held_out: HeldOut


@dataclass(frozen=True)
class Learned:
    """What does not change from batch to batch: the size of the activity, and the patches."""

    size_px: float
    patches: dict[str, Array]


class Fitter:
    """Lines of unit variance, and all that is fitted to them before the patches."""

    def __init__(
        self,
        lines: PlacedLines,
        blur: Blur,
        rough_noise: NoiseModel,
        tune: Callable[[Scales], Tuning],
        learned: Learned | None,
    ) -> None:
        self._lines, self._blur, self._learned = lines, blur, learned
        self._used, self._everything = choose_used(len(lines)), np.ones(len(lines), bool)
        self._noise, mean = _noise_and_mean(lines, self._used, blur, rough_noise)
        self._whitening = Whitening(lines, mean, blur, self._noise)
        self._residual = residual = self._whitening.residual(mean)
        smooth_gain = float(self._noise.spectrum(lines.width)[0] ** -0.5)
        self._flicker = fit_flicker(residual, self._used, self._whitening.image_spread, smooth_gain)
        self._seen_flicker = self._flicker.along(lines, smooth_gain)
        self._scales = measure_scales(residual, blur, self._noise)
        self._size_px = learned.size_px if learned else self._scales.size_px
        self._tuning = tune(replace(self._scales, size_px=self._size_px))

    def learn(self) -> Learned | None:
        """Return what was learned before, improved by these lines if they show any activity."""
        if self._scales.significance < _LEAST_TO_LEARN_FROM:
            return self._learned
        return Learned(self._size_px, self._patch_grid().learn())

    def fit(self, progress: Progress) -> Layers:
        """Fit the layers: first without some lines, which are predicted, and then with all."""
        used, whitening, terms = self._used, self._whitening, self._tuning.terms
        patches = self._patch_grid().fit(used, progress)

        progress("Fitting the remainder", 0, 2)
        trial, activity = patches.trial, patches.final
        if self._seen_flicker.any():
            trial += self._seen_flicker
            activity += self._seen_flicker

        def predict_held_out() -> Array:
            by_patches, left = trial[~used], np.subtract(self._residual.values, trial, out=trial)
            remainder = self._remainder(left, used, terms, _TRIAL_TOLERANCE)
            return np.asarray(by_patches + remainder.predict(~used))

        def refit_mean() -> Array:
            # A row's plain mean depends on what happened to be active when it was scanned.
            return fit_mean_image(whitening.without(activity), self._blur, self._noise)

        predicted, mean = thread_map(lambda step: step(), [predict_held_out, refit_mean])
        progress("Fitting the remainder", 1, 2)
        left = whitening.residual(mean, out=trial).values
        left -= activity
        remainder = self._remainder(left, self._everything, terms)
        layers = Layers(
            mean=mean,
            spread=whitening.image_spread,
            layers=(patches.layer, *remainder.layers(), *self._flicker.layers()),
            mean_rank=patches.mean_rank,
            noise=self._noise,
            noise_variance=whitening.variance,
            scales=self._scales,
            tuning=self._tuning,
            held_out=HeldOut(self._residual, used, predicted),
        )
        progress("Fitting the remainder", 2, 2)
        return layers

    def _patch_grid(self) -> PatchGrid:
        tuning, brisk = self._tuning, self._residual.values
        if self._seen_flicker.any():
            brisk = brisk - self._seen_flicker
        # A course has one time constant, so drift beneath faster activity is left to the remainder.
        if slow := tuple(t for t in tuning.terms if t.decay_frames > tuning.terms[0].decay_frames):
            brisk = brisk - self._remainder(brisk, self._used, slow).predict(self._everything)
        return PatchGrid(
            self._lines.with_values(brisk),
            tuning.start,
            self._blur,
            self._noise,
            side=tuning.patch_px,
            rank=tuning.rank,
            learned=self._learned.patches if self._learned else None,
        )

    def _remainder(
        self, left: Array, counted: Array, terms: tuple[Term, ...], tolerance: float = _TOLERANCE
    ) -> Remainder:
        lines, size_px = self._lines.with_values(left), self._tuning.smoothing_px
        return Remainder(lines, counted, terms, size_px, self._blur, self._noise, tolerance)


def _noise_and_mean(
    lines: PlacedLines, used: Array, blur: Blur, rough: NoiseModel
) -> tuple[NoiseModel, Array]:
    mean = fit_mean_image(lines, blur, bounded(rough), used)
    return bounded(refit_noise(lines, blurred_fine(mean, blur), rough, used)), mean


def bounded(noise: NoiseModel) -> NoiseModel:
    return replace(noise, least_variance=max(noise.least_variance, _LEAST_NOISE))


def refit_noise(
    lines: PlacedLines, fine_mean: Array, rough: NoiseModel, used: Array | None = None
) -> NoiseModel:
    """Fit the noise again, now that motion no longer adds to it and the brightness is known."""
    chosen = np.arange(len(lines)) if used is None else np.flatnonzero(used)
    visits = successive_visits(np.rint(lines.row[chosen]), lines.width)
    first, second = (lines.select(chosen[each]) for each in visits)
    if len(first) == 0:
        return rough
    expected = first.sample(fine_mean), second.sample(fine_mean)
    residual = first.values - expected[0] - second.values + expected[1]
    level, seen = (expected[0] + expected[1]) / 2, first.seen() & second.seen()
    # The few columns that motion took out of view would otherwise count as noise-free.
    inner = seen.mean(axis=0) >= min(0.97, seen.mean(axis=0).max())
    whole = np.ix_(seen[:, inner].all(axis=1), inner)
    if not residual[whole].size:
        return rough
    return fit_noise_to_residual(residual[whole] / np.sqrt(2), level[whole])
