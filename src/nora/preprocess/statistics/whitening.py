"""The change of units in which activity is fitted: less the mean image, with white unit noise."""

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.compute.kernels import thread_map
from nora.preprocess.noise import NoiseModel
from nora.preprocess.placement import OVERSAMPLING, PlacedLines, upsampling_matrix

_LINES_FOR_VARIANCE = 4000
_EXCESS_SMOOTHING_PX = 1.5


def blurred_fine(image: Array, blur: Blur) -> Array:
    """Return the fine image that lines would read from `image`."""
    return np.asarray(upsampling_matrix(len(image)) @ blur.apply(image))


class Whitening:
    """Converts between the values of `lines` and activity in units of each pixel's noise."""

    def __init__(self, lines: PlacedLines, mean: Array, blur: Blur, noise: NoiseModel) -> None:
        self._lines = lines
        self._blur = blur
        self._colour = np.sqrt(noise.spectrum(lines.width)).astype(np.float32)
        self._spread = np.sqrt(noise.variance(blurred_fine(mean, blur))).astype(np.float32)
        excess = self._measure_excess(mean)
        self._spread *= np.repeat(excess, OVERSAMPLING, axis=0)
        sampled = lines.thinned(_LINES_FOR_VARIANCE).sample(self._spread)
        self.variance = float(np.mean(sampled**2) / np.mean(sampled > 0))
        self.image_spread = (np.sqrt(noise.variance(blur.apply(mean))) * excess).astype(np.float32)

    def _measure_excess(self, mean: Array) -> Array:
        """Return by what factor each pixel's noise exceeds the model's.

        Bright or very active cells and sharp edges are noisier than their mean suggests. Left at
        the model's level, that noise would be fitted as activity.
        """
        roughness = self.residual(mean)

        def square(span: slice) -> None:
            values = roughness.values[span]
            bends = values[:, :-2] + values[:, 2:] - 2 * values[:, 1:-1]
            np.multiply(bends, np.float32(6**-0.5), out=values[:, 1:-1])
            values *= values

        thread_map(square, roughness.spans())
        sums, counts = (
            ndimage.gaussian_filter(image, _EXCESS_SMOOTHING_PX) for image in roughness.splat(1)
        )
        samples = np.maximum(counts * 4 * np.pi * _EXCESS_SMOOTHING_PX**2, 1)
        beyond_chance = sums / np.maximum(counts, 1e-6) / (1 + 4 / np.sqrt(samples))
        return np.asarray(np.sqrt(np.maximum(beyond_chance, 1)))

    def residual(self, mean: Array, out: Array | None = None) -> PlacedLines:
        """Return the lines less the mean image, whitened. Samples not seen read zero."""
        values = self._lines.excess(blurred_fine(mean, self._blur), 1 / self._spread, out)
        return self._lines.with_values(self._filtered(values, 1 / self._colour, values))

    def without(self, activity: Array) -> PlacedLines:
        """Return the lines less whitened `activity`."""
        coloured = self._lines.with_values(self._filtered(activity, self._colour))
        seen = coloured.excess(np.zeros_like(self._spread), self._spread)
        return self._lines.with_values(np.subtract(self._lines.values, seen, out=seen))

    def _filtered(self, values: Array, gain: Array, out: Array | None = None) -> Array:
        if np.ptp(gain) == 0:
            return values
        filtered = np.empty_like(values) if out is None else out

        def fill(span: slice) -> None:
            filtered[span] = fft.idct(fft.dct(values[span]) * gain, overwrite_x=True)

        thread_map(fill, self._lines.spans())
        return filtered
