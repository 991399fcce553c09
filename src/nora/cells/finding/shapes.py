"""A source's footprint, from the regression of each pixel near it on its course."""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from nora.cells.footprint import Footprint
from nora.core.arrays import Array
from nora.core.blur import Blur

_WANTED_SIGMAS = 8.0
_LEAST_SMOOTHING_PX = 0.5
_MOST_SMOOTHING = 0.12  # of a soma's diameter
_EDGE_SHARE = 0.25
_EDGE_SIGMAS = 2.0
_OUTLINE_DOUBT = 0.15
_CLUTTER = 2.0
_SHARPENING_STEPS = 8
_FARTHEST = 1.2  # from a source's centre, in diameters


def reshape(old: Footprint, sums: Array, precision: Array, diameter_px: float) -> Footprint:
    """Return the clear, connected part of the image that the lines support.

    `sums / precision` is the image at each pixel of the box of `old`.
    """
    peak = float(old.values.max())
    noise = (np.vdot(precision, old.values) / old.values.sum() + 1e-30) ** -0.5
    smoothing = _smoothing(noise / peak, diameter_px)
    weight = smoothed(precision, smoothing) + 1e-3 / noise**2
    image = smoothed(sums, smoothing) / weight
    error = (weight * max(4 * np.pi * smoothing**2, 1)) ** -0.5
    height = np.vdot(image, old.values**2) / np.sum(old.values**3) * peak
    row, column = old.centre
    down, across = np.ogrid[old.box]
    near = (down - row) ** 2 + (across - column) ** 2 < (_FARTHEST * diameter_px) ** 2
    clear = near & (image > np.maximum(_EDGE_SHARE * max(height, 0), _EDGE_SIGMAS * error))
    parts, count = ndimage.label(clear)
    if count > 1:
        clear = parts == 1 + np.bincount(parts.ravel(), (old.values * image).ravel())[1:].argmax()
    return old.with_values(image * clear)


def refine(
    outline: Footprint, sums: Footprint, precisions: Footprint, diameter_px: float
) -> Footprint:
    """Return an `outline`, moved toward the lines' evidence as far as that is clear."""
    prior, measured, precision = outline.within(*sums.bounds).values, sums.values, precisions.values
    if not prior.any():
        return outline
    peak = float(prior.max())
    noise = (np.vdot(precision, prior) / prior.sum() + 1e-30) ** -0.5
    smoothing = _smoothing(noise / peak, diameter_px)
    scale = np.vdot(measured, prior) / (np.vdot(precision * prior, prior) + 1e-30)
    if scale <= 0:
        return outline
    reach = smoothed(prior, 0.1 * diameter_px) / peak
    doubt = (_OUTLINE_DOUBT * peak) ** 2 * np.minimum(2 * reach, 1) * (reach > 0.05)
    trust = doubt * max(4 * np.pi * smoothing**2, 1)
    change = smoothed(measured - scale * prior * precision, smoothing)
    image = prior + trust * change / (1 + trust * smoothed(precision, smoothing)) / max(scale, 1)
    return sums.with_values(image * (image > 0.3 * _EDGE_SHARE * peak))


def clutter_of(sums: Array, precision: Array, diameter_px: float) -> float:
    """Return the variance of a regression image over what noise alone would give it.

    Fine processes that no source stands for are active too, and some of them at the same times.
    """
    spread = max(0.08 * diameter_px, _LEAST_SMOOTHING_PX)
    scores = smoothed(sums, spread) ** 2 / (smoothed(precision, spread) + 1e-30)
    return _CLUTTER * max(
        float(np.partition(scores.ravel(), scores.size // 2)[scores.size // 2])
        / 0.455
        * 4
        * np.pi
        * spread**2,
        1.0,
    )


def blurred(profile: Footprint, blur: Blur, shape: tuple[int, ...]) -> Footprint:
    """Return a profile as the lines see it."""
    if blur.is_identity:
        return profile
    wide = profile.widened(max(blur.kernel.shape) // 2, shape)
    image = ndimage.convolve(wide.values, blur.kernel)
    return wide.with_values(image * (image > 0.03 * image.max()))


def sharpened(footprint: Footprint, blur: Blur, shape: tuple[int, ...]) -> Footprint:
    """Undo `blurred` by a few steps of Richardson and Lucy's iteration, which keeps the light."""
    if blur.is_identity:
        return footprint
    wide, taps = footprint.widened(2, shape), np.maximum(blur.kernel, 0)
    image = wide.values.copy()
    for _ in range(_SHARPENING_STEPS):
        image *= ndimage.correlate(wide.values / (ndimage.convolve(image, taps) + 1e-6), taps)
    return wide.with_values(image * (image > 0.03 * image.max()))


def smoothed(image: Array, spread: float) -> Array:
    """Filter a small image with a Gaussian, taking it to be zero beyond its edges."""
    matrix = _gaussian(round(spread, 1), 1 << max(image.shape).bit_length())
    height, width = image.shape
    return np.asarray(matrix[:height, :height] @ image @ matrix[:width, :width])


@lru_cache(maxsize=256)
def _gaussian(spread: float, size: int) -> Array:
    places = np.arange(size)
    taps = np.exp(-0.5 * (places / spread) ** 2) * (places <= 5 * spread)
    return np.asarray(taps[abs(places[:, None] - places)] / (2 * taps.sum() - 1), np.float32)


def _smoothing(relative_noise: float, diameter_px: float) -> float:
    """Smooth just enough for the footprint to stand well clear of the noise."""
    needed = _WANTED_SIGMAS * relative_noise / np.sqrt(4 * np.pi)
    return float(max(min(needed, _MOST_SMOOTHING * diameter_px), _LEAST_SMOOTHING_PX))
