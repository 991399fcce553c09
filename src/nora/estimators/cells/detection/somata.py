"""Somata in a mean image: places that are ringed by an edge at which the light falls outward."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.compute.kernels import thread_map
from nora.estimators.cells.footprint import Footprint

# A typical soma at 1 µm a pixel.
USUAL_DIAMETER_PX = 14.0

_ANGLES = np.arange(16) * np.pi / 8
# Over the typical diameter. They step by about a fifth, which the slack of a ring bridges.
_RADII = np.array([0.3, 0.36, 0.43, 0.5, 0.58])
# In diameters: enough to quiet the gradient's noise, and less than the width of a soma's rim.
_EDGE_SMOOTHING = 0.075
# In typical edges. It stops one strong edge, such as a vessel's, from scoring as a whole ring.
_EDGE_CEILING = 4.0
# A ring scores its mean edge less this many standard deviations, so that an arc scores low.
_UNEVENNESS = 0.6
# It is low, since a ring only proposes a source, and the classifier judges it later.
_LEAST_SCORE = 0.75
# Those that are tried. They step by about √2, and `_RADII` span the gaps.
_DIAMETERS_PX = (7.0, 10.0, 14.0, 20.0, 28.0, 40.0)
# The share of a footprint that is flat, so that a dark nucleus leaves no hole in it.
_FILL = 0.5
# Of a soma's contrast. It is high, since rings are sought at every pixel and radius.
_LEAST_SIGMAS = 8.0


@dataclass(frozen=True)
class Rings:
    """At each pixel, the `score` of the best ring around it, in typical edges, and its `radius`."""

    score: Array
    radius: Array
    gradient: Array


def find_rings(light: Array, diameter_px: float) -> Rings:
    """Score rings of about this diameter in an image whose zero is darkness."""
    image = np.sqrt(np.maximum(light, 0), dtype=np.float32)
    sigma = max(_EDGE_SMOOTHING * diameter_px, 0.7)
    gradient = np.array(
        [ndimage.gaussian_filter(image, sigma, order) for order in [(1, 0), (0, 1)]]
    )
    sizes = np.hypot(*gradient)
    gradient /= np.median(sizes) + 0.02 * np.quantile(sizes, 0.999) + 1e-30
    radii = _RADII * diameter_px
    margin, (height, width) = int(radii[-1]) + 2, image.shape
    slack = max(1, round(0.06 * diameter_px))
    sums, squares, counts = np.zeros((3, len(radii), height, width), np.float32)
    inside = np.pad(np.ones(image.shape, np.float32), margin)
    for down, across in zip(np.sin(_ANGLES), np.cos(_ANGLES), strict=True):
        edge_strength = np.clip(
            -down * gradient[0] - across * gradient[1], -_EDGE_CEILING, _EDGE_CEILING
        )
        edge_strength = np.pad(edge_strength.astype(np.float32), margin)
        step = round(slack * down), round(slack * across)
        nearby = np.maximum(
            np.roll(edge_strength, step, (0, 1)), np.roll(edge_strength, np.negative(step), (0, 1))
        )
        edge_strength = (edge_strength + np.maximum(edge_strength, nearby)) / 2 * inside
        for index, radius in enumerate(radii):
            top, left = margin + round(radius * down), margin + round(radius * across)
            place = slice(top, top + height), slice(left, left + width)
            sums[index] += edge_strength[place]
            squares[index] += edge_strength[place] ** 2
            counts[index] += inside[place]
    means = sums / np.maximum(counts, 1)
    stds = np.sqrt(np.maximum(squares / np.maximum(counts, 1) - means**2, 0))
    scores = (means - _UNEVENNESS * stds) * np.sqrt(counts / len(_ANGLES))
    return Rings(scores.max(axis=0), radii[scores.argmax(axis=0)], gradient)


def find_somata(light: Array, noise: Array, rings: Rings) -> list[Footprint]:
    """Return a footprint for each clear ring, clearest first. `noise` is that of `light`."""
    peaks = (rings.score == ndimage.maximum_filter(rings.score, 5)) & (rings.score > _LEAST_SCORE)
    taken, somata = np.zeros(light.shape, bool), []
    for centre in np.argwhere(peaks)[np.argsort(-rings.score[peaks], kind="stable")]:
        outline = _outline(rings, centre)
        if (
            _stands_out(outline, light, noise)
            and np.mean(taken[outline.box][outline.values > 0.5]) < 0.3
        ):
            taken[outline.box] |= outline.values > 0.5
            somata.append(_shaded(outline, light))
    return somata


def _stands_out(outline: Footprint, light: Array, noise: Array) -> bool:
    """Whether the light in and around an outline varies by more than its noise would."""
    wide = outline.widened(2, light.shape)
    inside, around = wide.values > 0.7, wide.values < 0.3
    if not inside.any() or not around.any():
        return False
    step = np.quantile(light[wide.box][inside], 0.7) - np.median(light[wide.box][around])
    return bool(step > _LEAST_SIGMAS * np.median(noise[wide.box]) / np.sqrt(inside.sum()))


def _shaded(outline: Footprint, light: Array) -> Footprint:
    """Weight an outline by the mean image, in which a nucleus is dark and a rim is bright."""
    wide = outline.widened(3, light.shape)
    image, outside = light[wide.box], wide.values < 0.1 * wide.values.max()
    if not outside.any():
        return outline
    own = np.maximum(image - 0.6 * np.median(image[outside]), 0)
    typical = np.vdot(own, wide.values) / wide.values.sum()
    if typical <= 0:
        return outline
    return wide.with_values(wide.values * (_FILL + (1 - _FILL) * np.minimum(own / typical, 3)))


def measure_diameter(light: Array) -> float:
    """Return the typical diameter of the somata in an image, or the usual one if none is clear."""

    def find(diameter: float) -> Array:
        factor = max(1, int(diameter / 10))
        small = ndimage.uniform_filter(light, factor)[::factor, ::factor]
        if min(small.shape) < 3 * diameter / factor:
            return np.zeros((2, 0))
        rings = find_rings(small, diameter / factor)
        peaks = rings.score == ndimage.maximum_filter(rings.score, round(diameter / factor))
        peaks &= rings.score > 1.2
        radii = factor * rings.radius[peaks]
        return np.array([radii, (rings.score[peaks] - 1.2) * (radii / 7) ** 2])

    radii, weights = np.hstack([[[USUAL_DIAMETER_PX / 2], [2.0]], *thread_map(find, _DIAMETERS_PX)])
    return 2 * float(np.quantile(radii, 0.5, weights=weights, method="inverted_cdf"))


def _outline(rings: Rings, centre: Array) -> Footprint:
    """Follow the strongest edge near the ring, as a smooth closed curve."""
    radius, shape = float(rings.radius[tuple(centre)]), rings.score.shape
    tried = radius * np.linspace(0.7, 1.3, 9)
    directions = np.array([np.sin(_ANGLES), np.cos(_ANGLES)])[..., None]
    places = centre[:, None, None] + directions * tried
    edge_strength = -sum(
        direction * ndimage.map_coordinates(part, places, order=1)
        for direction, part in zip(directions, rings.gradient, strict=True)
    )
    probabilities = np.exp(np.minimum(edge_strength, 8) - 0.5 * ((tried / radius - 1) / 0.15) ** 2)
    reach = ndimage.gaussian_filter1d(
        probabilities @ tried / probabilities.sum(axis=1), 1.0, mode="wrap"
    )
    box = Footprint(int(centre[0]), int(centre[1]), np.ones((1, 1), np.float32)).widened(
        int(tried[-1]) + 2, shape
    )
    down, across = (axis - at for axis, at in zip(np.ogrid[box.box], centre, strict=True))
    edge = np.interp(np.arctan2(down, across), _ANGLES, reach, period=2 * np.pi)
    return box.with_values(np.clip(0.5 + (edge - np.hypot(down, across)) / 2, 0, 1))
