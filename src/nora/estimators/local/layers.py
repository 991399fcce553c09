"""Fitting the movie's layers to registered lines, each to the residual of the earlier ones."""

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
from nora.preprocess.noise import NoiseModel, bounded, refit_noise
from nora.preprocess.placement import PlacedLines
from nora.preprocess.statistics.mean_image import fit_mean_image
from nora.preprocess.statistics.scales import Scales, Term, measure_scales
from nora.preprocess.statistics.whitening import Whitening, blurred_fine

# Relative residuals at which the remainder's solver stops. The final one is near the error of
# storing its weights in 8 bits. The trial solve only predicts held-out lines, and can be rougher.
_TOLERANCE, _TRIAL_TOLERANCE = 0.015, 0.05
# The least activity, in standard errors, of a training batch. Footprints that are fitted to noise
# are all pruned, and would be a poor start for frames with activity.
_MIN_TRAINING_SIGNIFICANCE = 12.0


@dataclass(frozen=True)
class Tuning:
    """The settings of the patches and the remainder.

    Attributes:
        patch_px, rank: A patch's side, and its largest number of components.
        start: The decay time and variance from which the patches' fit starts.
        terms, smoothing_px: The remainder's temporal covariance, and its blobs' standard deviation.
    """

    patch_px: int
    rank: int
    start: Term
    terms: tuple[Term, ...]
    smoothing_px: float


@dataclass(frozen=True)
class Layers:
    """The movie `mean + noise_std * (flicker + patches + remainder)`, and the fit's by-products.

    Attributes:
        mean, noise_std: `(height, width)`, the deblurred mean and the noise's standard deviation.
        noise_variance: The mean noise variance of a sample.
    """

    mean: Array
    noise_std: Array
    layers: tuple[Layer, ...]
    mean_rank: float
    noise: NoiseModel
    noise_variance: float
    scales: Scales
    tuning: Tuning
    held_out: HeldOut


@dataclass(frozen=True)
class LearnedParameters:
    """What training batches pass on: the activity's blob size, and `PatchGrid.learn`'s arrays."""

    size_px: float
    patches: dict[str, Array]


class Fitter:
    """Fits the layers to one batch of lines, which are scaled to unit variance.

    The constructor fits the noise, the mean image, the flicker and the scales.
    """

    def __init__(
        self,
        lines: PlacedLines,
        blur: Blur,
        rough_noise: NoiseModel,
        tune: Callable[[Scales], Tuning],
        learned: LearnedParameters | None,
    ) -> None:
        self._lines, self._blur, self._learned = lines, blur, learned
        self._used, self._all_lines = choose_used(len(lines)), np.ones(len(lines), bool)
        self._noise, mean = _noise_and_mean(lines, self._used, blur, rough_noise)
        self._whitening = Whitening(lines, mean, blur, self._noise)
        self._residual = residual = self._whitening.residual(mean)
        smooth_gain = float(self._noise.spectrum(lines.width)[0] ** -0.5)
        self._flicker = fit_flicker(residual, self._used, self._whitening.image_spread, smooth_gain)
        self._flicker_at_lines = self._flicker.along(lines, smooth_gain)
        self._scales = measure_scales(residual, blur, self._noise)
        self._size_px = learned.size_px if learned else self._scales.size_px
        self._tuning = tune(replace(self._scales, size_px=self._size_px))

    def learn(self) -> LearnedParameters | None:
        """Update the learned parameters with these lines, unless they show no activity."""
        if self._scales.significance < _MIN_TRAINING_SIGNIFICANCE:
            return self._learned
        return LearnedParameters(self._size_px, self._patch_grid().learn())

    def fit(self, progress: Progress) -> Layers:
        """Fit the layers without the held-out lines, predict those, and refit with all lines."""
        used, whitening, terms = self._used, self._whitening, self._tuning.terms
        patches = self._patch_grid().fit(used, progress)

        progress("Fitting the remainder", 0, 2)
        trial, activity = patches.trial, patches.final
        if self._flicker_at_lines.any():
            trial += self._flicker_at_lines
            activity += self._flicker_at_lines

        def predict_held_out() -> Array:
            by_patches = trial[~used]
            unexplained = np.subtract(self._residual.values, trial, out=trial)
            remainder = self._remainder(unexplained, used, terms, _TRIAL_TOLERANCE)
            return np.asarray(by_patches + remainder.predict(~used))

        def refit_mean() -> Array:
            # A row's plain mean is biased by the activity at the times when it was scanned.
            return fit_mean_image(whitening.without(activity), self._blur, self._noise)

        predicted, mean = thread_map(lambda step: step(), [predict_held_out, refit_mean])
        progress("Fitting the remainder", 1, 2)
        unexplained = whitening.residual(mean, out=trial).values
        unexplained -= activity
        remainder = self._remainder(unexplained, self._all_lines, terms)
        layers = Layers(
            mean=mean,
            noise_std=whitening.image_spread,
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
        tuning, fast = self._tuning, self._residual.values
        if self._flicker_at_lines.any():
            fast = fast - self._flicker_at_lines
        # A trace has one time constant, so slower drift is left to the remainder.
        if slow := tuple(t for t in tuning.terms if t.decay_frames > tuning.terms[0].decay_frames):
            fast = fast - self._remainder(fast, self._used, slow).predict(self._all_lines)
        return PatchGrid(
            self._lines.with_values(fast),
            tuning.start,
            self._blur,
            self._noise,
            side=tuning.patch_px,
            rank=tuning.rank,
            learned=self._learned.patches if self._learned else None,
        )

    def _remainder(
        self,
        unexplained: Array,
        used: Array,
        terms: tuple[Term, ...],
        tolerance: float = _TOLERANCE,
    ) -> Remainder:
        lines, size_px = self._lines.with_values(unexplained), self._tuning.smoothing_px
        return Remainder(lines, used, terms, size_px, self._blur, self._noise, tolerance)


def _noise_and_mean(
    lines: PlacedLines, used: Array, blur: Blur, rough: NoiseModel
) -> tuple[NoiseModel, Array]:
    mean = fit_mean_image(lines, blur, bounded(rough), used)
    return bounded(refit_noise(lines, blurred_fine(mean, blur), rough, used)), mean
