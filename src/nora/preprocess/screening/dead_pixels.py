"""The parts of the scanner's frame that never show tissue: dead rows and columns, and a field stop.

Their edges are the sharpest thing in the picture and never move, so they would pin the tracker.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines, fill_mean

_VISITS = 16
_LEAST_VISITS = 3
_SMALLEST_SIDE = 16
_DARK_SHARE = 0.12
_FLAT_SHARE = 0.025
_MOST_DEAD = 0.6
_SOLID_SHARE = 0.95
_WIDEST_SHADE_PX = 12
_LEVELLED_SHARE = 0.04
_LEAST_STEP = 0.55
_MOST_EDGE_VARIANCE = 1.5


@dataclass(frozen=True)
class DeadPixels:
    """`(height, width)` masks of what is `dead` and of its `shade`, and the `level` it reads."""

    dead: Array
    shade: Array
    level: float


def find_dead_pixels(lines: PlacedLines) -> DeadPixels | None:
    if min(lines.height, lines.width) < _SMALLEST_SIDE or len(lines) < _LEAST_VISITS * lines.height:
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
    is_live = stuck.mean() < _MOST_DEAD and varies[known & ~stuck].mean() > 0.5
    return np.asarray(stuck & is_live)


def _dark(mean: Array, variance: Array, counts: Array, stuck: Array) -> tuple[Array, Array]:
    """Return the flat, dark regions that reach the border, and the band in which they fade."""
    none = np.zeros_like(stuck)
    values = mean[(counts > 0) & ~stuck][::3]
    floor, bright = np.quantile(values, [0.002, 0.75])
    for _ in range(2):
        floor = np.median(values[values <= floor + _DARK_SHARE * (bright - floor)])
    contrast = bright - floor
    low = (mean < floor + _DARK_SHARE * contrast) & ~stuck
    labels, _ = ndimage.label(low | stuck)
    error = variance / np.maximum(counts, 1)
    dark = none.copy()
    border = np.unique(np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]]))
    sizes = np.bincount(labels[low & (counts > 1)], minlength=labels.max() + 1)
    for label in border[sizes[border] >= min(mean.shape) / 2]:
        region = (labels == label) & low
        unevenness = np.median(np.abs(mean[region] - np.median(mean[region]))) / 0.675
        noise = np.nanmean(error[region])
        if unevenness**2 - noise < (_FLAT_SHARE * contrast) ** 2 and 25 * noise < contrast**2:
            dark |= region
    if not dark.any():
        return none, none
    # Noise leaves specks in the dark, and frays its edge.
    dark |= ndimage.uniform_filter(dark.astype(np.float32), 5) > 0.7
    if (dark | stuck).mean() > _MOST_DEAD or not _is_solid(~dark & ~stuck):
        return none, none
    distance = np.ceil(ndimage.distance_transform_edt(~dark))
    rings = [mean[distance == step] for step in range(1, _WIDEST_SHADE_PX + 2)]
    levels = [ring.mean() for ring in rings if ring.size]
    reach = np.argmax(np.append(np.diff(levels) < _LEVELLED_SHARE * contrast, True))
    if levels[reach] < floor + _LEAST_STEP * contrast:  # dim tissue, which has no such edge
        return none, none
    # The edge of bright tissue on black varies more than its inside, if it moves.
    edge = variance[~dark & (distance <= reach + 1)]
    usual = np.nanmedian(variance[~dark])
    if (
        np.nanmedian(edge) > _MOST_EDGE_VARIANCE * usual
        or np.nanmedian(variance[dark]) > 1.1 * usual
    ):
        return none, none
    return dark, distance <= reach


def _is_solid(live: Array) -> bool:
    """Whether `live` is one field of view, and not cells scattered on black."""
    live = live[np.ix_(live.any(axis=1), live.any(axis=0))]
    for image in (live, live.T):
        after, before = (np.logical_or.accumulate(side, axis=1) for side in (image, image[:, ::-1]))
        if image.sum() < _SOLID_SHARE * np.sum(after & before[:, ::-1]):
            return False
    return True
