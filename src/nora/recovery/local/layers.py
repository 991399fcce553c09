"""Fitting the movie's layers to registered lines, each on what the ones before it leave."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.progress import Progress
from nora.recovery.local.check import HeldOut, choose_used
from nora.recovery.local.flicker import Flicker, fit_flicker
from nora.recovery.local.mean_image import fit_mean_image
from nora.recovery.local.patches import PatchLayer, fit_patches
from nora.recovery.local.remainder import Remainder, RemainderLayer
from nora.recovery.local.scales import Scales, Term, measure_scales
from nora.recovery.local.whitening import Whitening, blurred_fine
from nora.recovery.noise import NoiseModel, fit_noise_to_residual, successive_visits
from nora.recovery.placement import PlacedLines

# The least noise variance, as a share of the lines' own, so that noise-free scans stay solvable.
_LEAST_NOISE = 1e-4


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
    flicker: Flicker
    patches: PatchLayer
    remainder: RemainderLayer
    noise: NoiseModel
    noise_variance: float
    scales: Scales
    tuning: Tuning
    held_out: HeldOut


def fit_layers(
    lines: PlacedLines,
    blur: Blur,
    rough_noise: NoiseModel,
    tune: Callable[[Scales], Tuning],
    progress: Progress,
) -> Layers:
    """Fit lines of unit variance: first without some, which are predicted, and then with all."""
    used, everything = choose_used(len(lines)), np.ones(len(lines), bool)
    mean = fit_mean_image(lines.select(used), blur, _bounded(rough_noise))
    noise = _bounded(_refit_noise(lines.select(used), blurred_fine(mean, blur), rough_noise))
    whitening = Whitening(lines, mean, blur, noise)
    residual = whitening.residual(mean)

    smooth_gain = float(noise.spectrum(lines.width)[0] ** -0.5)
    flicker = fit_flicker(residual.select(used), whitening.image_spread, smooth_gain)
    seen_flicker = flicker.along(lines, smooth_gain)
    steady = residual.values - seen_flicker
    scales = measure_scales(residual, blur, noise)
    tuning = tune(scales)

    def fit_remainder(left: Array, counted: Array, terms: tuple[Term, ...]) -> Remainder:
        return Remainder(lines.with_values(left), counted, terms, tuning.smoothing_px, blur, noise)

    # A course has one time constant, so drift beneath faster activity is kept for the remainder.
    slow = tuple(t for t in tuning.terms if t.decay_frames > tuning.terms[0].decay_frames)
    brisk = steady - fit_remainder(steady, used, slow).predict(everything) if slow else steady
    patches = fit_patches(
        lines.with_values(brisk),
        used,
        tuning.start,
        blur,
        noise,
        side=tuning.patch_px,
        rank=tuning.rank,
        progress=progress,
    )

    progress("Fitting the remainder", 0, 2)
    predicted = fit_remainder(steady - patches.trial, used, tuning.terms).predict(~used)
    held_out = HeldOut(residual, used, predicted + patches.trial[~used] + seen_flicker[~used])
    progress("Fitting the remainder", 1, 2)
    # A row's plain mean depends on what happened to be active when it was scanned.
    activity = patches.final + seen_flicker
    quiet = lines.with_values(lines.values - whitening.restore(activity))
    mean = fit_mean_image(quiet, blur, noise)
    remainder = fit_remainder(whitening.residual(mean).values - activity, everything, tuning.terms)
    layers = Layers(
        mean=mean,
        spread=whitening.image_spread,
        flicker=flicker,
        patches=patches.layer,
        remainder=remainder.layer(),
        noise=noise,
        noise_variance=whitening.variance,
        scales=scales,
        tuning=tuning,
        held_out=held_out,
    )
    progress("Fitting the remainder", 2, 2)
    return layers


def _bounded(noise: NoiseModel) -> NoiseModel:
    return replace(noise, least_variance=max(noise.least_variance, _LEAST_NOISE))


def _refit_noise(lines: PlacedLines, fine_mean: Array, rough: NoiseModel) -> NoiseModel:
    """Fit the noise again, now that motion no longer adds to it and the brightness is known."""
    first, second = successive_visits(np.rint(lines.row), lines.width)
    if len(first) == 0:
        return rough
    expected, seen = lines.sample(fine_mean), lines.seen()
    residual = lines.values[first] - expected[first] - lines.values[second] + expected[second]
    level, seen = (expected[first] + expected[second]) / 2, seen[first] & seen[second]
    # The few columns that motion took out of view would otherwise count as noise-free.
    inner = seen.mean(axis=0) >= min(0.97, seen.mean(axis=0).max())
    whole = np.ix_(seen[:, inner].all(axis=1), inner)
    if not residual[whole].size:
        return rough
    return fit_noise_to_residual(residual[whole] / np.sqrt(2), level[whole])
