"""A source's footprint, from the regression of each pixel near it on its trace.

Images are those of a `BoxStack`, and `sums / precision` is that regression.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.estimators.cells.detection.stacks import (
    BoxStack,
    boxes_around,
    in_stacks,
    smoothed,
    total,
)
from nora.estimators.cells.footprint import Footprint

# An image is smoothed until its peak is this far above the noise, which puts its edge at
# `_EDGE_SIGMAS`. The bounds keep some smoothing, and keep adjacent cells apart.
_WANTED_SIGMAS = 8.0
_LEAST_SMOOTHING_PX = 0.5
# In diameters.
_MOST_SMOOTHING = 0.12
# A footprint ends where it falls below this share of its peak, or within so many sigmas of zero.
# Fainter pixels add little signal, and much of the neighbours' light.
_EDGE_SHARE = 0.25
_EDGE_SIGMAS = 2.0
# A bright cell's rim is followed this far down, or what it leaves would seed further sources.
_CLEAR_EDGE_SHARE = 0.1
# The prior standard deviation of an outline's pixels, over its peak. More would let it take in a
# neighbour, and less would keep the errors of its drawing.
_OUTLINE_CV = 0.15
# The trace in the regression is fitted to the same samples, so the nominal variance is too small.
_LEAST_INFLATION = 2.0
# Richardson-Lucy amplifies noise as it converges, so it is stopped early.
_SHARPENING_STEPS = 8
# From a source's centre, in diameters. A longer dendrite would overlap too many others to be quick.
_FARTHEST = 8.0
_WITHIN_AN_IMAGE = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])


def reshape(
    stack: BoxStack, old: Array, sums: Array, precision: Array, diameter_px: float
) -> Array:
    """Return the clear, connected part of each image that the lines support."""
    peak, noise, smoothing = _scales(old, precision, diameter_px)
    weight = smoothed(precision, smoothing) + 1e-3 / noise**2
    image = smoothed(sums, smoothing) / weight
    error = 1 / np.sqrt(weight * _pixels_in(smoothing))
    height = total(image, old * old) / total(old * old, old) * peak
    down, across = (
        place - total(old.sum(axis, keepdims=True), place) / total(old)
        for place, axis in zip(stack.places, (2, 1), strict=True)
    )
    near = stack.inside & (down**2 < (_FARTHEST * diameter_px) ** 2 - across**2)
    height = np.maximum(height, 0)
    edge = np.clip(2 * _EDGE_SIGMAS * error, _CLEAR_EDGE_SHARE * height, _EDGE_SHARE * height)
    clear = near & (image > np.maximum(edge, _EDGE_SIGMAS * error))
    parts, count = ndimage.label(clear, _WITHIN_AN_IMAGE)
    labels, owners = parts[clear], np.zeros(count + 1, np.intp)
    owners[labels] = np.repeat(np.arange(len(old)), clear.sum(axis=(1, 2)))
    strengths = np.bincount(labels, (old * image)[clear], count + 1)
    ranked, best = 1 + np.argsort(-strengths[1:], kind="stable"), np.full(len(old), -1)
    owner, first = np.unique(owners[ranked], return_index=True)
    best[owner] = ranked[first]
    return np.asarray(image * (parts == best[:, None, None]))


def refine(prior: Array, sums: Array, precision: Array, diameter_px: float) -> Array:
    """Return the posterior mean of each footprint, with its outline as the `prior` mean."""
    peak, _, smoothing = _scales(prior, precision, diameter_px)
    scale = total(sums, prior) / (total(precision * prior, prior) + 1e-30)
    reach = smoothed(prior, 0.1 * diameter_px) / peak
    prior_variance = (_OUTLINE_CV * peak) ** 2 * np.minimum(2 * reach, 1) * (reach > 0.05)
    pooled_variance = prior_variance * _pixels_in(smoothing)
    change = smoothed(sums - scale * prior * precision, smoothing)
    change *= (
        pooled_variance
        / (1 + pooled_variance * smoothed(precision, smoothing))
        / np.maximum(scale, 1)
    )
    image = prior + change
    return np.where(scale > 0, image * (image > 0.3 * _EDGE_SHARE * peak), prior)


def noise_inflation(stack: BoxStack, sums: Array, precision: Array, diameter_px: float) -> Array:
    """Return the variance of each regression image over what noise alone would give it.

    Fine processes that no source stands for are active too, and some of them at the same times.
    """
    sigma = max(0.08 * diameter_px, _LEAST_SMOOTHING_PX)
    scores = smoothed(sums, sigma) ** 2 / (smoothed(precision, sigma) + 1e-30)
    ordered = np.sort(np.where(stack.inside, scores, np.inf).reshape(len(sums), -1))
    median = ordered[np.arange(len(sums)), stack.inside.sum(axis=(1, 2)) // 2][:, None, None]
    # The median of χ² with one degree of freedom is 0.455.
    return np.asarray(_LEAST_INFLATION * np.maximum(median / 0.455 * 4 * np.pi * sigma**2, 1))


def blurred(profile: Footprint, blur: Blur, shape: tuple[int, ...]) -> Footprint:
    """Return a profile as the lines see it."""
    if blur.is_identity:
        return profile
    wide = profile.widened(max(blur.kernel.shape) // 2, shape)
    image = ndimage.convolve(wide.values, blur.kernel)
    return wide.with_values(image * (image > 0.03 * image.max()))


def sharpened(
    footprints: Sequence[Footprint], blur: Blur, shape: tuple[int, ...]
) -> list[Footprint]:
    """Undo `blurred` by a few steps of Richardson and Lucy's iteration, which keeps the light."""
    if blur.is_identity:
        return list(footprints)
    taps = np.maximum(blur.kernel, 0)[None]

    def sharpen(stack: BoxStack) -> list[Footprint]:
        seen = stack.take(footprints)
        image = seen.copy()
        for _ in range(_SHARPENING_STEPS):
            image *= ndimage.correlate(seen / (ndimage.convolve(image, taps) + 1e-6), taps)
        return stack.trimmed(image * (image > 0.03 * image.max(axis=(1, 2), keepdims=True)))

    # The blur reflects at a box's edges, so a box may be padded only where it does not act.
    steps = 1, (8 if blur.kernel.shape[1] == 1 else 1)
    return in_stacks(sharpen, boxes_around(footprints, 2, shape), steps)


def _scales(images: Array, precision: Array, diameter_px: float) -> tuple[Array, Array, Array]:
    """Return each image's peak, its noise, and just enough smoothing to stand well clear of it."""
    peak = np.maximum(images.max(axis=(1, 2), keepdims=True), 1e-10)
    noise = (total(precision, images) / (total(images) + 1e-30) + 1e-30) ** -0.5
    needed = _WANTED_SIGMAS * noise / peak / (4 * np.pi) ** 0.5
    return (
        peak,
        noise,
        np.maximum(np.minimum(needed, _MOST_SMOOTHING * diameter_px), _LEAST_SMOOTHING_PX),
    )


def _pixels_in(smoothing: Array) -> Array:
    """Return how many pixels a Gaussian of this standard deviation averages, in effect."""
    return np.asarray(np.maximum(4 * np.pi * smoothing**2, 1))
