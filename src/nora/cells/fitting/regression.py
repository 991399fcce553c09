"""Images that explain samples: each pixel regressed on something that changes in time."""

from collections.abc import Sequence

import numpy as np

from nora.cells.fitting.lanes import LANES, add_scaled
from nora.cells.fitting.samples import Samples
from nora.cells.footprint import Footprint
from nora.core.arrays import Array
from nora.core.kernels import kernel, spans, thread_map

_SOURCES_PER_TASK = 64


def splat(samples: Samples, first: Array, second: Array) -> Array:
    """Return the `(height, width)` sums of `first * second`, each shared between two rows."""
    height, width = samples.shape
    image = np.zeros((height + 1, first.shape[1]), np.float32)
    _splat(first, second, samples.row, samples.slope, width, image)
    return image[:height, :width]


def subtract_image(
    samples: Samples, image: Array, target: Array, amounts: Array | float = 1
) -> None:
    """Take each line's amount of an image from `target` in place, weighted as the samples are."""
    padded = np.pad(image, [(0, 1), (0, 0)]).astype(np.float32)
    amounts = np.array(np.broadcast_to(amounts, len(samples)), np.float32)
    _subtract(samples.weights, amounts, samples.row, samples.slope, image.shape[1], padded, target)


def take_mean(samples: Samples, residual: Array, *others: Samples) -> Array:
    """Take the mean image of `residual` from it, from the samples and from `others`; return it."""
    coverage = splat(samples, samples.weights, samples.weights)
    image = splat(samples, residual, samples.weights) / (
        coverage + 0.05 * np.median(coverage) + 1e-30
    )
    subtract_image(samples, image, residual)
    for each in (samples, *others):
        subtract_image(each, image, each.values)
    return np.asarray(image)


def correlate(
    samples: Samples, weighted: Array, boxes: Sequence[Footprint], courses: Array
) -> list[Array]:
    """Return, over each box, the sums of `weighted` samples times that source's course."""
    order = np.argsort(samples.row, kind="stable")
    rows = samples.row[order]
    height, width = samples.shape
    reach = 1 + samples.steepest * width / 2
    lines = weighted, samples.frame, samples.row, samples.slope, height, width

    def correlate_one(source: int) -> Array:
        top, bottom, left, right = boxes[source].bounds
        inset = left % LANES
        image = np.zeros((bottom - top + 2, -((left - inset - right) // LANES) * LANES), np.float32)
        chosen = order[slice(*np.searchsorted(rows, [top - reach, bottom - 1 + reach]))]
        _correlate(*lines, chosen, courses[source], top - 1, left - inset, image)
        return image[1:-1, inset : inset + right - left]

    groups = spans(len(boxes), _SOURCES_PER_TASK)
    found = thread_map(lambda span: list(map(correlate_one, range(len(boxes))[span])), groups)
    return [image for group in found for image in group]


@kernel
def _place(row: float, slope: float, column: int, height: int, width: int) -> float:
    return min(max(row + slope * (column - (width - 1) / 2), 0.0), height - 1.0)


@kernel
def _splat(first: Array, second: Array, row: Array, slope: Array, width: int, image: Array) -> None:
    for line in range(len(row)):
        step = width if slope[line] == 0 else 1
        for start in range(0, width, step):
            place = _place(row[line], slope[line], start, len(image) - 1, width)
            share = np.float32(place - int(place))
            upper, lower = image[int(place), start:], image[int(place) + 1, start:]
            left, right = first[line, start:], second[line, start:]
            for column in range(step):
                product = left[column] * right[column]
                upper[column] += product - share * product
                lower[column] += share * product


@kernel
def _subtract(
    weights: Array,
    amounts: Array,
    row: Array,
    slope: Array,
    width: int,
    image: Array,
    target: Array,
) -> None:
    for line in range(len(row)):
        step = width if slope[line] == 0 else 1
        for start in range(0, width, step):
            place = _place(row[line], slope[line], start, len(image) - 1, width)
            share = np.float32(place - int(place))
            upper, lower = image[int(place), start:], image[int(place) + 1, start:]
            weight, out, amount = weights[line, start:], target[line, start:], amounts[line]
            for column in range(step):
                blend = upper[column] + share * (lower[column] - upper[column])
                out[column] -= amount * weight[column] * blend


@kernel
def _correlate(
    weighted: Array,
    frame: Array,
    row: Array,
    slope: Array,
    height: int,
    width: int,
    chosen: Array,
    course: Array,
    top: int,
    left: int,
    image: Array,
) -> None:
    rows, span = image.shape
    for line in chosen:
        amount = course[frame[line]]
        for column in range(1 if slope[line] == 0 else span):
            place = _place(row[line], slope[line], left + column, height, width) - top
            if not 0 <= place < rows - 1:
                continue
            above, lower = int(place), amount * (place - int(place))
            if slope[line] == 0:
                at = line * weighted.shape[1] + left
                add_scaled(image, above * span, weighted, at, amount - lower, span // LANES)
                add_scaled(image, (above + 1) * span, weighted, at, lower, span // LANES)
            else:
                image[above, column] += (amount - lower) * weighted[line, left + column]
                image[above + 1, column] += lower * weighted[line, left + column]
