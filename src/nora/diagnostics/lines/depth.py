"""Drift in depth, after which the lines show another plane of the tissue.

Stretches of the scan are compared tile by tile. Activity changes the picture too, so three things
must hold: most tiles change, neighbouring stretches otherwise agree, and the whole field keeps
its brightness. Brief movements in depth, as with each breath, average out and go unnoticed.
"""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.records.diagnostic import Diagnostic
from nora.diagnostics.rules import diagnose
from nora.preprocess.placement import PlacedLines, fill_mean

_FEWEST_STRETCHES, _MOST_STRETCHES = 3, 8  # three give one steady pair beside a changed one
_LEAST_VISITS = 8  # to each row in a stretch, so that both of its halves give an image
_SMALLEST_SIDE, _LARGEST_SIDE = 48, 192  # a tile must hold a cell; the second bounds the work
_TILES = 4  # along each side
_LEAST_RELIABILITY = 0.5  # a tile with more noise than signal cannot be corrected for its noise
# Correlations of two stretches. Activity alone leaves the median tile above the second.
_STEADY, _CHANGED = 0.85, 0.6
# Depth trades bright cells for dim ones, whereas gain and bleaching change the mean as well.
_MOST_NET_CHANGE = 0.4


def check_depth(registered: PlacedLines) -> list[Diagnostic]:
    """Report two stretches of the scan whose mean images are not of one plane."""
    stretches = min(len(registered) // (_LEAST_VISITS * registered.height), _MOST_STRETCHES)
    if registered.spacing and np.ptp(registered.row[registered.order == registered.order[0]]) > 1:
        return []  # fixed rows that have moved across the tissue show other parts of it
    if stretches < _FEWEST_STRETCHES or min(registered.height, registered.width) < _SMALLEST_SIDE:
        return []
    stretch = np.arange(len(registered)) * stretches // len(registered)
    halves = _half_images(registered, stretches)
    likeness = _likeness(halves)
    first, second = sorted(np.unravel_index(likeness.argmin(), likeness.shape))
    change = ndimage.gaussian_filter(np.mean(halves[second] - halves[first], axis=0), 1.5)
    if (
        likeness[first, second] > _CHANGED
        or np.max(np.diag(likeness, 1)) < _STEADY
        or np.ptp(halves.mean(axis=(1, 2, 3))) > _MOST_NET_CHANGE * change.std()
    ):
        return []
    early, late = (int(np.median(registered.frame[stretch == at])) for at in (first, second))
    return [diagnose("depth_drift", early, late)]


def _half_images(lines: PlacedLines, stretches: int) -> Array:
    """Return `(stretches, 2, rows, columns)`: the field's middle, early and late in each.

    Passing activity differs between the two, and so counts as noise.
    """
    rows, columns = (
        slice(margin, size - margin)
        for size in (lines.height, lines.width)
        for margin in [max((size - _LARGEST_SIDE) // 2, size // 16)]
    )
    inside = (lines.row > rows.start - 4) & (lines.row < rows.stop + 4)
    half = np.arange(len(lines)) * 2 * stretches // len(lines)
    splats = lines.splat_groups(np.where(inside, half, -1), 2 * stretches)
    images = np.array([fill_mean(*splat) for splat in splats[..., rows, columns]])
    return images.reshape(stretches, 2, *images.shape[1:])


def _likeness(halves: Array) -> Array:
    """Return for each two stretches their typical tile's correlation, corrected for noise.

    It is 1 where too few tiles show enough detail to tell.
    """
    fine, broad = (ndimage.uniform_filter(halves, (1, 1, side, side)) for side in (3, 13))
    count, _, height, width = halves.shape
    height, width = height // _TILES, width // _TILES
    detail = (fine - broad)[..., : _TILES * height, : _TILES * width]
    tiles = detail.reshape(count, 2, _TILES, height, _TILES, width).transpose(2, 4, 1, 0, 3, 5)
    one, other = tiles.reshape(_TILES**2, 2, count, -1).transpose(1, 0, 2, 3)
    whole = (one + other) / 2
    signal, total = np.sum(one * other, axis=2), np.sum(whole**2, axis=2)
    size = np.sqrt(np.where(signal > _LEAST_RELIABILITY * total, signal, np.nan))
    correlation = whole @ whole.transpose(0, 2, 1) / (size[:, :, None] * size[:, None])
    return np.asarray(np.median(np.minimum(np.nan_to_num(correlation, nan=1), 1), axis=0))
