"""Whitening: subtracting the mean image, and scaling the noise to be white with unit variance."""

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.compute.kernels import thread_map
from nora.preprocess.noise import NoiseModel
from nora.preprocess.placement import OVERSAMPLING, PlacedLines, upsampling_matrix

# The mean variance is one number, for which a subsample of the lines is enough.
_LINES_FOR_VARIANCE = 4000
# Pools about 28 pixels for each variance estimate, while still resolving a cell's edge.
_INFLATION_SMOOTHING_PX = 1.5


def blurred_fine(image: Array, blur: Blur) -> Array:
    """Blur a `(height, width)` image and upsample its rows, for `PlacedLines.sample`."""
    return np.asarray(upsampling_matrix(len(image)) @ blur.apply(image))


class Whitening:
    """Converts between the values of `lines` and activity in noise standard deviations.

    Attributes:
        variance: The mean noise variance of the samples, in the lines' units.
        image_spread: `(height, width)`, the noise's standard deviation at each pixel.
    """

    def __init__(self, lines: PlacedLines, mean: Array, blur: Blur, noise: NoiseModel) -> None:
        self._lines = lines
        self._blur = blur
        self._noise_amplitude = np.sqrt(noise.spectrum(lines.width)).astype(np.float32)
        self._fine_std = np.sqrt(noise.variance(blurred_fine(mean, blur))).astype(np.float32)
        inflation = self._measure_inflation(mean)
        self._fine_std *= np.repeat(inflation, OVERSAMPLING, axis=0)
        sampled = lines.thinned(_LINES_FOR_VARIANCE).sample(self._fine_std)
        self.variance = float(np.mean(sampled**2) / np.mean(sampled > 0))
        model_std = np.sqrt(noise.variance(blur.apply(mean)))
        self.image_spread = (model_std * inflation).astype(np.float32)

    def _measure_inflation(self, mean: Array) -> Array:
        """Return the `(height, width)` factor, at least 1, on the model's standard deviation.

        Bright or very active cells and sharp edges are noisier than their mean predicts, and that
        excess would be fitted as activity. It is measured from second differences along the lines,
        and discounted by a few standard errors.
        """
        roughness = self.residual(mean)

        def square(span: slice) -> None:
            values = roughness.values[span]
            second_differences = values[:, :-2] + values[:, 2:] - 2 * values[:, 1:-1]
            np.multiply(second_differences, np.float32(6**-0.5), out=values[:, 1:-1])
            values *= values

        thread_map(square, roughness.spans())
        sums, counts = (
            ndimage.gaussian_filter(image, _INFLATION_SMOOTHING_PX) for image in roughness.splat(1)
        )
        samples = np.maximum(counts * 4 * np.pi * _INFLATION_SMOOTHING_PX**2, 1)
        ratio = sums / np.maximum(counts, 1e-6) / (1 + 4 / np.sqrt(samples))
        return np.asarray(np.sqrt(np.maximum(ratio, 1)))

    def residual(self, mean: Array, out: Array | None = None) -> PlacedLines:
        """Return the lines less the mean image, whitened. Samples not seen read zero."""
        values = self._lines.excess(blurred_fine(mean, self._blur), 1 / self._fine_std, out)
        return self._lines.with_values(self._filtered(values, 1 / self._noise_amplitude, values))

    def without(self, activity: Array) -> PlacedLines:
        """Return the lines in their own units, less `(lines, width)` whitened `activity`."""
        unwhitened = self._lines.with_values(self._filtered(activity, self._noise_amplitude))
        seen = unwhitened.excess(np.zeros_like(self._fine_std), self._fine_std)
        return self._lines.with_values(np.subtract(self._lines.values, seen, out=seen))

    def _filtered(self, values: Array, gain: Array, out: Array | None = None) -> Array:
        if np.ptp(gain) == 0:
            return values
        filtered = np.empty_like(values) if out is None else out

        def fill(span: slice) -> None:
            filtered[span] = fft.idct(fft.dct(values[span]) * gain, overwrite_x=True)

        thread_map(fill, self._lines.spans())
        return filtered
