"""The change of units in which activity is fitted: less the mean image, with white unit noise."""

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.kernels import spans, thread_map
from nora.recovery.noise import NoiseModel
from nora.recovery.placement import OVERSAMPLING, PlacedLines, upsampling_matrix

_LINES_PER_TASK = 512
_EXCESS_SMOOTHING_PX = 1.5


def blurred_fine(image: Array, blur: Blur) -> Array:
    """Return the fine image that lines would read from `image`."""
    return np.asarray(upsampling_matrix(len(image)) @ blur.apply(image))


class Whitening:
    """Converts between the values of `lines` and activity in units of the noise at each pixel."""

    def __init__(self, lines: PlacedLines, mean: Array, blur: Blur, noise: NoiseModel) -> None:
        self._lines = lines
        self._blur = blur
        self._colour = np.sqrt(noise.spectrum(lines.width)).astype(np.float32)
        self._spread = lines.sample(np.sqrt(noise.variance(blurred_fine(mean, blur))))
        excess = self._measure_excess(mean)
        self._spread *= lines.sample(np.repeat(excess, OVERSAMPLING, axis=0))
        self.variance = float(np.mean(self._spread**2) / np.mean(self._spread > 0))
        self.image_spread = (np.sqrt(noise.variance(blur.apply(mean))) * excess).astype(np.float32)

    def _measure_excess(self, mean: Array) -> Array:
        """Return by what factor each pixel's noise exceeds the model's.

        Bright or very active cells and sharp edges are noisier than their mean suggests. Left at
        the model's level, that noise would be fitted as activity.
        """
        roughness = self.residual(mean)
        roughness.values[:, 1:-1] = np.diff(roughness.values, 2, axis=1) / np.sqrt(6)
        sums, counts = (
            ndimage.gaussian_filter(image, _EXCESS_SMOOTHING_PX)
            for image in roughness.with_values(roughness.values**2).splat(1)
        )
        samples = np.maximum(counts * 4 * np.pi * _EXCESS_SMOOTHING_PX**2, 1)
        beyond_chance = sums / np.maximum(counts, 1e-6) / (1 + 4 / np.sqrt(samples))
        return np.asarray(np.sqrt(np.maximum(beyond_chance, 1)))

    def residual(self, mean: Array) -> PlacedLines:
        """Return the lines less the mean image, whitened. Samples not seen read zero."""
        expected = self._lines.sample(blurred_fine(mean, self._blur))
        return self._lines.with_values(self.whiten(self._lines.values - expected))

    def whiten(self, values: Array) -> Array:
        """Scale and filter `(lines, width)` differences so that their noise is white."""
        scaled = np.divide(values, self._spread, out=np.zeros_like(values), where=self._spread > 0)
        return _filter(scaled, 1 / self._colour)

    def restore(self, activity: Array) -> Array:
        """Undo `whiten`."""
        return np.asarray(_filter(activity.copy(), self._colour) * self._spread)


def _filter(values: Array, gain: Array) -> Array:
    def apply(span: slice) -> None:
        values[span] = fft.idct(fft.dct(values[span]) * gain, overwrite_x=True)

    if np.ptp(gain) > 0:
        thread_map(apply, spans(len(values), _LINES_PER_TASK))
    return values
