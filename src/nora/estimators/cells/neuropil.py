"""The neuropil: one image of its brightness, split by a basis of bilinear hat functions."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.estimators.cells.components import NEUROPIL_BASIS, WHOLE_NEUROPIL, Component, TracePrior
from nora.estimators.cells.footprint import Footprint

# Cells files store the image and the diameter, so these two are part of their format. A finer
# basis could imitate a cell, and a coarser one would leave local neuropil in the cells' traces.
_SPACING = 0.6  # of a soma's diameter
_LEAST_SPACING_PX = 5.0


def components(image: Array, diameter_px: float) -> tuple[Component, ...]:
    """Return the whole image as one component, and as another its basis, which adds up to it."""
    spacing = max(_SPACING * diameter_px, _LEAST_SPACING_PX)
    downs, acrosses = (_hats(size, spacing) for size in image.shape)
    basis = []
    for top, down in downs:
        for left, across in acrosses:
            part = image[top : top + len(down), left : left + len(across)]
            basis.append(Footprint(top, left, part * down[:, None] * across))
    return (
        Component(WHOLE_NEUROPIL, "neuropil", [Footprint(0, 0, image)], TracePrior.GAUSSIAN),
        Component(NEUROPIL_BASIS, "neuropil", basis, TracePrior.POOLED),
    )


def surroundings(light: Array, diameter_px: float) -> Array:
    """Return the smooth level of an image between its cells, by clipping what is brighter."""
    smooth = ndimage.gaussian_filter(light, 1.0)
    around = ndimage.gaussian_filter(smooth, diameter_px)
    for _ in range(2):
        around = ndimage.gaussian_filter(np.minimum(smooth, 1.15 * around), diameter_px)
    return np.asarray(around)


def first_image(light: Array, diameter_px: float) -> Array:
    """Return the neuropil's image, of mean 1: the mean `light`, clipped near its surroundings."""
    image = np.minimum(ndimage.gaussian_filter(light, 1.0), 1.1 * surroundings(light, diameter_px))
    return np.asarray(np.maximum(image / max(image.mean(), 1e-30), 0.05), np.float32)


def level_around(image: Array, cells: Sequence[Footprint], diameter_px: float) -> Array:
    """Return the smooth level of the neuropil's `image` outside the `cells`."""
    outside = np.ones(image.shape, np.float32)
    for cell in cells:
        outside[cell.box][cell.values > 0] = 0.01  # not 0, since cells may fill the field
    sums, weights = (
        ndimage.gaussian_filter(z, 0.5 * diameter_px) for z in (image * outside, outside)
    )
    return np.asarray(sums / weights)


def _hats(size: int, spacing: float) -> list[tuple[int, Array]]:
    knots = np.linspace(0, size - 1, max(round(size / spacing), 1) + 1)
    step, hats = max(knots[1], 1.0), []
    for knot in knots:
        hat = np.maximum(1 - np.abs(np.arange(size) - knot) / step, 0).astype(np.float32)
        inside = np.flatnonzero(hat > 1e-6)
        hats.append((int(inside[0]), hat[inside]))
    return hats
