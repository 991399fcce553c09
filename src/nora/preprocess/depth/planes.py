"""Reading a volume along scanned lines: the kernels that offline and live tracking share.

A *volume* is `(rows, planes, width)` float32, so that all planes of one row lie together.
"""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, inner_kernel

SAMPLES_PER_FRAME = 8000
"""The most that are compared with the planes. Activity sets the error long before that."""

# Lines are compared above the frequencies of the neuropil's activity, which a box of about a soma's
# width takes out.
_SOMA_UM, _USUAL_SOMA_PX, _SOMA_PX = 14.0, 14, (7, 41)


def high_pass_px(pixel_size_um: float | None) -> int:
    """Return the odd width of the box that `high_pass` subtracts."""
    width = _SOMA_UM / pixel_size_um if pixel_size_um else _USUAL_SOMA_PX
    return int(np.clip(width, *_SOMA_PX)) | 1


def high_pass(lines: Array, box_px: int) -> Array:
    return np.asarray(lines - ndimage.uniform_filter1d(lines, box_px, mode="nearest"), np.float32)


def as_volume(planes: Array) -> Array:
    return np.ascontiguousarray(planes.transpose(1, 0, 2), np.float32)


def interpolation_weights(places: Array, planes: int) -> Array:
    """Return the `(places, planes)` weights of cubic convolution (Keys, 1981) between planes."""
    distance = np.abs(np.clip(places, 0, planes - 1)[:, None] - np.arange(-1, planes + 1))
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((2.5 - 0.5 * distance) * distance - 4) * distance + 2
    weights = np.where(distance < 1, near, np.where(distance < 2, far, 0))
    # The planes beyond each end are extrapolated along a straight line.
    weights[:, 1:3] += weights[:, :1] * [2, -1]
    weights[:, -3:-1] += weights[:, -1:] * [-1, 2]
    return np.ascontiguousarray(weights[:, 1:-1], np.float32)


@inner_kernel
def _run(row: float, slope: float, start: int, width: int, rows: int) -> tuple[int, int, float]:
    """Return the row above a line at `start`, the column where that changes, and its distance."""
    place = row + slope * (start - (width - 1) / 2)
    above = int(np.floor(place))
    stop = width
    if slope != 0:
        rows_left = above + 1 - place if slope > 0 else place - above
        stop = int(min(width, start + 1 + rows_left / abs(slope)))
    inside = min(max(above, 0), rows - 2)
    return inside, stop, min(max(place - inside, 0.0), 1.0)


@bare_kernel
def correlate_planes(
    values: Array,
    weights: Array,
    frame: Array,
    row: Array,
    slope: Array,
    volume: Array,
    sums: Array,
) -> None:
    """Add each line's `Σ w y s` and `Σ w s²`, for each plane `s`, to `(frames, 2, planes)`."""
    rows, planes, width = volume.shape
    for line in range(len(values)):
        start, rise = 0, np.float32(slope[line])
        while start < width:
            above, stop, distance = _run(row[line], slope[line], start, width, rows)
            samples, line_weights = values[line, start:stop], weights[line, start:stop]
            for plane in range(planes):
                upper, lower = volume[above, plane, start:], volume[above + 1, plane, start:]
                product = power = np.float32(0)
                for column in range(stop - start):
                    share = np.float32(distance) + rise * np.float32(column)
                    expected = upper[column] + share * (lower[column] - upper[column])
                    product += line_weights[column] * expected * samples[column]
                    power += line_weights[column] * expected * expected
                sums[frame[line], 0, plane] += product
                sums[frame[line], 1, plane] += power
            start = stop


@bare_kernel
def subtract_planes(
    values: Array, frame: Array, row: Array, slope: Array, volume: Array, mixtures: Array
) -> None:
    """Subtract from each line its frame's mixture of planes. `mixtures` is `(frames, planes)`."""
    rows, planes, width = volume.shape
    for line in range(len(values)):
        start, rise = 0, np.float32(slope[line])
        while start < width:
            above, stop, distance = _run(row[line], slope[line], start, width, rows)
            samples = values[line, start:stop]
            for plane in range(planes):
                weight = mixtures[frame[line], plane]
                if weight == 0:
                    continue
                upper, lower = volume[above, plane, start:], volume[above + 1, plane, start:]
                for column in range(stop - start):
                    share = np.float32(distance) + rise * np.float32(column)
                    expected = upper[column] + share * (lower[column] - upper[column])
                    samples[column] = samples[column] - weight * expected
            start = stop
