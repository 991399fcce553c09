"""Brief changes of the whole field, such as a stimulus flash or a shutter.

Every line of a frame sees them, so they are measured far better frame by frame than patch by patch,
and taking them out first keeps the slower layers from smearing them over time.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from nora.core.arrays import Array
from nora.core.model.layers import Factors
from nora.preprocess.placement import OVERSAMPLING, PlacedLines

_SEGMENT = 16
_BASELINE_FRAMES = 9
_LEAST_SEGMENTS = 4
_RARE_SIGMAS = 6.0
_TIMES_NEARBY = 4.0


@dataclass(frozen=True)
class Flicker:
    """A `(frames,)` course times a `(height, width)` image, in units of the noise."""

    course: Array
    image: Array

    def layers(self) -> list[Factors]:
        """Return the flicker as a model's layer, if there is any."""
        return [Factors(self.course[:, None], self.image[None])] if self.course.any() else []

    def along(self, lines: PlacedLines, gain: float) -> Array:
        """Return what the lines see of it, given the whitening's `gain` on smooth images."""
        if not self.course.any():
            return np.zeros((len(lines), 1), np.float32)
        fine = np.repeat(gain * self.image, OVERSAMPLING, axis=0)
        return np.asarray(lines.sample(fine) * self.course[lines.frame, None])


def fit_flicker(residual: PlacedLines, used: Array, spread: Array, gain: float) -> Flicker:
    """Fit the flicker in the `used` whitened lines, given the noise's `spread` at each pixel.

    Its image is a mix of stray light, which is the same everywhere, and a change in excitation,
    which follows the brightness and so the noise's variance.
    """
    segments = _segment_means(residual.values)[used]
    course = _measure_course(residual.frames, residual.frame[used], residual.order[used], segments)
    images = np.array([1 / spread, spread])
    if not course.any():
        return Flicker(course, np.zeros_like(spread))
    residual = residual.select(used)
    design = np.array(
        [_segment_means(Flicker(course, image).along(residual, gain)).ravel() for image in images],
        np.float64,
    )
    mix = optimize.nnls(design.T, segments.ravel())[0]
    return Flicker(course, np.tensordot(mix, images, 1).astype(np.float32))


def _measure_course(frames: int, frame_of: Array, order: Array, segments: Array) -> Array:
    """Return how far each frame stands out from its neighbours, or 0 if chance could explain it."""
    shape = (int(order.max()) + 1, segments.shape[1])
    if np.prod(shape) < _LEAST_SEGMENTS:
        return np.zeros(frames, np.float32)
    table = np.full((frames, *shape), np.nan, np.float32)
    table[frame_of, order] = segments
    # The two halves of a frame see the same flicker, but their own cells and noise. Medians keep
    # one bright cell from lighting up the field.
    halves = np.array_split(table.reshape(frames, -1), 2, axis=1)
    first, second = (_brief(half) for half in halves)
    error = np.mean((first - second) ** 2) / 4 + 1e-12
    course = (first + second) / 2
    rare = np.minimum(first * second, course**2) > _RARE_SIGMAS**2 * error
    # A burst of activity that fades, or that lights only part of the field, is for the patches.
    nearby = np.abs(np.pad(course, 2))
    rare &= np.abs(course) > _TIMES_NEARBY * np.maximum(nearby[:-4], nearby[4:])
    for frame in np.flatnonzero(rare):
        lower, upper = np.nanquantile(table[frame], [0.16, 0.84])
        rare[frame] = abs(course[frame]) > (upper - lower) / 2
    return np.asarray(course * rare, np.float32)


def _brief(segments: Array) -> Array:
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
