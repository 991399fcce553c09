"""The change of units in which activity is fitted: less the mean image, with white unit noise."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.kernels import thread_map
from nora.recovery.noise import NoiseModel
from nora.recovery.placement import OVERSAMPLING, PlacedLines, upsampling_matrix

_LINES_FOR_VARIANCE = 4000
_EXCESS_SMOOTHING_PX = 1.5


def blurred_fine(image: Array, blur: Blur) -> Array:
    """Return the fine image that lines would read from `image`."""
    return np.asarray(upsampling_matrix(len(image)) @ blur.apply(image))


class Whitening:
    """Converts between the values of `lines` and activity in units of the noise at each pixel.

    It works on a few lines at a time, which stay in the cache from the first step to the last.
    """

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
            values[:, 1:-1] = np.diff(values, 2, axis=1) * np.float32(6**-0.5)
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
        fine = blurred_fine(mean, self._blur).astype(np.float32)

        def whiten(span: slice, some: PlacedLines, spread: Array) -> Array:
            spread[spread == 0] = np.inf
            return _filter((some.values - some.sample(fine)) / spread, 1 / self._colour)

        return self._map(whiten, out)

    def without(self, activity: Array, out: Array | None = None) -> PlacedLines:
        """Return the lines less whitened `activity`."""

        def subtract(span: slice, some: PlacedLines, spread: Array) -> Array:
            return np.asarray(some.values - _filter(activity[span], self._colour) * spread)

        return self._map(subtract, out)

    def _map(
        self, convert: Callable[[slice, PlacedLines, Array], Array], out: Array | None
    ) -> PlacedLines:
        values = np.empty_like(self._lines.values) if out is None else out

        def fill(span: slice) -> None:
            some = self._lines.select(span)
            values[span] = convert(span, some, some.sample(self._spread))

        thread_map(fill, self._lines.spans())
        return self._lines.with_values(values)


def _filter(values: Array, gain: Array) -> Array:
    if np.ptp(gain) == 0:
        return values
    return np.asarray(fft.idct(fft.dct(values) * gain, overwrite_x=True))
