"""Brief changes of the whole field, such as a stimulus flash or a shutter.

Every line of a frame sees them, so they are estimated far better for the whole frame than for each
patch. They are subtracted first, so that the slower layers do not smear them over time.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from nora.core.arrays import Array
from nora.core.model.layers import Factors
from nora.preprocess.placement import OVERSAMPLING, PlacedLines

# Samples that are averaged before medians are taken. This lowers the noise, while a cell still
# covers few of a frame's segments.
_SEGMENT = 16
# The window of the running median, which ignores changes of up to four frames.
_BASELINE_FRAMES = 9
# Each half of a frame needs at least two segments for its median.
_MIN_SEGMENTS = 4
# High enough that Gaussian noise practically never reaches it, even in a long recording.
_MIN_SIGMAS = 6.0
# A flash must be this many times the deviation two frames away, where a calcium transient would
# still be high.
_MIN_RATIO_TO_NEARBY = 4.0


@dataclass(frozen=True)
class Flicker:
    """A `(frames,)` trace times a `(height, width)` image, in noise standard deviations."""

    trace: Array
    image: Array

    def layers(self) -> list[Factors]:
        """Return the flicker as a model's layer, if there is any."""
        return [Factors(self.trace[:, None], self.image[None])] if self.trace.any() else []

    def along(self, lines: PlacedLines, gain: float) -> Array:
        """Return the flicker at the lines, given the whitening's `gain` at zero frequency."""
        if not self.trace.any():
            return np.zeros((len(lines), 1), np.float32)
        fine = np.repeat(gain * self.image, OVERSAMPLING, axis=0)
        return np.asarray(lines.sample(fine) * self.trace[lines.frame, None])


def fit_flicker(residual: PlacedLines, used: Array, noise_std: Array, gain: float) -> Flicker:
    """Fit the flicker to the `used` whitened lines, given each pixel's `noise_std`.

    Its image is a non-negative mix of two. Stray light is uniform, and so is `1 / noise_std` once
    whitened. A change in excitation is proportional to the brightness, and so to the noise's
    variance, which whitens to `noise_std`.
    """
    segments = _segment_means(residual.values)[used]
    trace = _measure_trace(residual.frames, residual.frame[used], residual.order[used], segments)
    images = np.array([1 / noise_std, noise_std])
    if not trace.any():
        return Flicker(trace, np.zeros_like(noise_std))
    residual = residual.select(used)
    design = np.array(
        [_segment_means(Flicker(trace, image).along(residual, gain)).ravel() for image in images],
        np.float64,
    )
    mix = optimize.nnls(design.T, segments.ravel())[0]
    return Flicker(trace, np.tensordot(mix, images, 1).astype(np.float32))


def _measure_trace(frames: int, frame_of: Array, order: Array, segments: Array) -> Array:
    """Return each frame's deviation from its neighbours, or 0 where that is not significant."""
    shape = (int(order.max()) + 1, segments.shape[1])
    if np.prod(shape) < _MIN_SEGMENTS:
        return np.zeros(frames, np.float32)
    table = np.full((frames, *shape), np.nan, np.float32)
    table[frame_of, order] = segments
    # The two halves of a frame share the flicker but not their cells or noise, so their difference
    # gives the error. Medians keep one bright cell from passing for the whole field.
    halves = np.array_split(table.reshape(frames, -1), 2, axis=1)
    first, second = (_deviation_from_baseline(half) for half in halves)
    error = np.mean((first - second) ** 2) / 4 + 1e-12
    trace = (first + second) / 2
    significant = np.minimum(first * second, trace**2) > _MIN_SIGMAS**2 * error
    # Activity that decays slowly, or covers only part of the field, is left to the patches.
    nearby = np.abs(np.pad(trace, 2))
    significant &= np.abs(trace) > _MIN_RATIO_TO_NEARBY * np.maximum(nearby[:-4], nearby[4:])
    for frame in np.flatnonzero(significant):
        lower, upper = np.nanquantile(table[frame], [0.16, 0.84])
        significant[frame] = abs(trace[frame]) > (upper - lower) / 2
    return np.asarray(trace * significant, np.float32)


def _deviation_from_baseline(segments: Array) -> Array:
    """Return the median of each frame's `(frames, segments)` values, less its running median."""
    counts = np.count_nonzero(~np.isnan(segments), axis=1)[:, None]
    scanned = counts[:, 0] > 0
    middles = np.take_along_axis(np.sort(segments), np.hstack([(counts - 1) // 2, counts // 2]), 1)
    levels = middles[scanned].mean(axis=1)
    change = np.zeros(len(segments))
    change[scanned] = levels - ndimage.median_filter(levels, _BASELINE_FRAMES, mode="mirror")
    return change


def _segment_means(values: Array) -> Array:
    length = min(_SEGMENT, values.shape[1])
    whole = values[:, : values.shape[1] // length * length]
    return np.asarray(np.einsum("ijk->ij", whole.reshape(len(values), -1, length)) / length)
