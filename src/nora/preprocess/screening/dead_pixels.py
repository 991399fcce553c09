"""The parts of the scanner's frame that never show tissue: dead rows and columns, and a field stop.

Their edges are the sharpest features of the image and never move, so they would hold the tracker at
zero shift. *Contrast* here is the mean image's upper quartile less its dark floor.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines, fill_mean

# Lines for each row: enough for a rough variance at each pixel, and the least that can give one.
_VISITS = 16
_MIN_VISITS = 3
# In a smaller image, a dark border cannot be told from the gap between two cells.
_MIN_SIDE_PX = 16
# A field stop lies within the first fraction of the contrast above the floor, and is flat to within
# the second. Dim tissue still has texture.
_DARK_FRACTION = 0.12
_FLAT_FRACTION = 0.025
# If more would be dead, the image is more likely sparse cells on black.
_MAX_DEAD_FRACTION = 0.6
# An aperture is convex. The allowance is for an edge that noise has made ragged.
_MIN_CONVEXITY = 0.95
# The stop's penumbra ends where the brightness rises by less than `_LEVEL_SLOPE` of the contrast
# for each pixel. A wider one is a vignette, which is too smooth to hold the tracker.
_MAX_SHADE_PX = 12
_LEVEL_SLOPE = 0.04
# Beyond a stop's edge lies ordinary tissue, which reaches over half of the contrast.
_MIN_STEP = 0.55
# The variance at the edge over that inside. A stop's edge is dimmer, and so should vary less.
_MAX_EDGE_VARIANCE = 1.5


@dataclass(frozen=True)
class DeadPixels:
    """The pixels that show no tissue.

    Attributes:
        dead: `(height, width)`, their mask.
        shade: `(height, width)`, the mask of the partly lit band around a field stop.
        level: The median value that dead pixels read.
    """

    dead: Array
    shade: Array
    level: float


def find_dead_pixels(lines: PlacedLines) -> DeadPixels | None:
    """Return the dead pixels of unregistered lines, or None if none is found."""
    if min(lines.height, lines.width) < _MIN_SIDE_PX or len(lines) < _MIN_VISITS * lines.height:
        return None
    sample = lines.thinned(_VISITS * lines.height)
    origin = np.median(sample.values[:, lines.width // 2])
    sample = sample.with_values(sample.values - origin)
    sums, counts = sample.splat(1)
    visited = counts > 0
    if not visited.any():
        return None
    mean = np.where(visited, sums / np.maximum(counts, 1), fill_mean(sums, counts))
    scatter = sample.with_values((sample.values - sample.read_pixels(mean)) ** 2).splat(1)[0]
    variance = np.where(counts > 1, scatter / np.maximum(counts - 1, 1), np.nan)
    if np.mean(counts > 1) < 0.5:
        return None
    stuck = _stuck(variance)
    dark, shade = _dark(mean, variance, counts, stuck)
    dead = stuck | dark
    if not dead.any():
        return None
    return DeadPixels(dead, shade & ~dead, float(origin + np.median(mean[dead])))


def _stuck(variance: Array) -> Array:
    """Return the whole rows and columns that never vary, in a field where nearly all else does."""
    known = ~np.isnan(variance)
    varies = variance > 1e-9 * np.nanmedian(variance)
    rows, columns = (known.any(axis) & ~varies.any(axis) for axis in (1, 0))
    stuck = rows[:, None] | columns
    is_live = stuck.mean() < _MAX_DEAD_FRACTION and varies[known & ~stuck].mean() > 0.5
    return np.asarray(stuck & is_live)


def _dark(mean: Array, variance: Array, counts: Array, stuck: Array) -> tuple[Array, Array]:
    """Return masks of the flat, dark regions that reach the border, and of their penumbra."""
    none = np.zeros_like(stuck)
    values = mean[(counts > 0) & ~stuck][::3]
    floor, bright = np.quantile(values, [0.002, 0.75])
    for _ in range(2):
        floor = np.median(values[values <= floor + _DARK_FRACTION * (bright - floor)])
    contrast = bright - floor
    low = (mean < floor + _DARK_FRACTION * contrast) & ~stuck
    labels, _ = ndimage.label(low | stuck)
    error = variance / np.maximum(counts, 1)
    dark = none.copy()
    border = np.unique(np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]]))
    sizes = np.bincount(labels[low & (counts > 1)], minlength=labels.max() + 1)
    for label in border[sizes[border] >= min(mean.shape) / 2]:
        region = (labels == label) & low
        robust_std = np.median(np.abs(mean[region] - np.median(mean[region]))) / 0.675
        noise = np.nanmean(error[region])
        if robust_std**2 - noise < (_FLAT_FRACTION * contrast) ** 2 and 25 * noise < contrast**2:
            dark |= region
    if not dark.any():
        return none, none
    # Fill the holes that noise leaves in the mask.
    dark |= ndimage.uniform_filter(dark.astype(np.float32), 5) > 0.7
    if (dark | stuck).mean() > _MAX_DEAD_FRACTION or not _is_convex(~dark & ~stuck):
        return none, none
    distance = np.ceil(ndimage.distance_transform_edt(~dark))
    rings = [mean[distance == step] for step in range(1, _MAX_SHADE_PX + 2)]
    levels = [ring.mean() for ring in rings if ring.size]
    reach = np.argmax(np.append(np.diff(levels) < _LEVEL_SLOPE * contrast, True))
    if levels[reach] < floor + _MIN_STEP * contrast:  # dim tissue, which has no such edge
        return none, none
    # Moving tissue on a black background also has an edge, but one that varies more than its
    # inside.
    edge = variance[~dark & (distance <= reach + 1)]
    usual = np.nanmedian(variance[~dark])
    if (
        np.nanmedian(edge) > _MAX_EDGE_VARIANCE * usual
        or np.nanmedian(variance[dark]) > 1.1 * usual
    ):
        return none, none
    return dark, distance <= reach


def _is_convex(live: Array) -> bool:
    """Whether `live` is convex along rows and columns, like an aperture and unlike cells."""
    live = live[np.ix_(live.any(axis=1), live.any(axis=0))]
    for image in (live, live.T):
        after, before = (np.logical_or.accumulate(side, axis=1) for side in (image, image[:, ::-1]))
        if image.sum() < _MIN_CONVEXITY * np.sum(after & before[:, ::-1]):
            return False
    return True
