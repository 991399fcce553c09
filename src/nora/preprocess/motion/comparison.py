"""Comparing registered lines with their templates, between the pixels."""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, thread_map
from nora.preprocess.motion.filters import STEPS, TAPS, interpolation_taps
from nora.preprocess.motion.template import FOLDS, fold_of
from nora.preprocess.placement import OVERSAMPLING, PlacedLines, fine_run

_MARGIN = 4
_FRACTIONS = np.arange(STEPS) / STEPS
_SLOPE_TAPS = (
    (interpolation_taps(_FRACTIONS + 0.125) - interpolation_taps(_FRACTIONS - 0.125)) / 0.25
).astype(np.float32)


@dataclass(frozen=True)
class Comparison:
    """Sums along each whitened line.

    Attributes:
        precision, pull: `(lines, 2)`, the precision about a further shift, and the pull toward it.
        gain: How much likelier a seen sample is, on average, with the templates than with none.
    """

    precision: Array
    pull: Array
    gain: float


def compare(placed: PlacedLines, templates: Array) -> Comparison:
    fold, sums = fold_of(placed), np.zeros((len(placed), 6))
    faults = np.zeros((1, placed.width), np.uint8) if placed.faults is None else placed.faults

    def measure(index: int) -> None:
        image = np.pad(templates[index], [(_MARGIN, _MARGIN), (2, 2)], mode="edge")
        across = (8 * (image[:, 3:-1] - image[:, 1:-3]) - image[:, 4:] + image[:, :-4]) / 12
        chosen = np.flatnonzero(fold == index)
        paths = placed.row, placed.slope, placed.first, placed.last
        images = np.ascontiguousarray(image[:, 2:-2]), across
        _compare(placed.values, faults, chosen, *paths, *images, TAPS, _SLOPE_TAPS, sums)

    thread_map(measure, range(FOLDS))
    return Comparison(sums[:, :2], sums[:, 2:4], sums[:, 4].sum() / max(sums[:, 5].sum(), 1))


@bare_kernel
def _compare(
    values: Array,
    faults: Array,
    chosen: Array,
    row: Array,
    slope: Array,
    first: Array,
    last: Array,
    image: Array,
    across: Array,
    taps: Array,
    slope_taps: Array,
    sums: Array,
) -> None:
    width, height = values.shape[1], len(image) - 2 * _MARGIN
    for line in chosen:
        start = first[line]
        while start < last[line]:
            fine, stop = fine_run(row[line], slope[line], start, last[line], width, OVERSAMPLING)
            if 0 <= fine < OVERSAMPLING * height:
                middle = row[line] + slope[line] * (start + stop - width) / 2
                place = int((middle + _MARGIN) * STEPS + 0.5)
                top, step = place // STEPS - 2, place % STEPS
                w, s, below = taps[step], slope_taps[step], np.float32(step / STEPS)
                a, b, c = image[top, start:], image[top + 1, start:], image[top + 2, start:]
                d, e, f = image[top + 3, start:], image[top + 4, start:], image[top + 5, start:]
                upper, lower = across[top + 2, start:], across[top + 3, start:]
                samples, fault = values[line, start:stop], faults[line % len(faults), start:]
                yy = xx = ym = xm = gain = count = np.float32(0)
                for x in range(len(samples)):
                    seen = np.float32(fault[x] == 0)
                    value = w[0] * a[x] + w[1] * b[x] + w[2] * c[x]
                    value += w[3] * d[x] + w[4] * e[x] + w[5] * f[x]
                    down = s[0] * a[x] + s[1] * b[x] + s[2] * c[x]
                    down = seen * (down + s[3] * d[x] + s[4] * e[x] + s[5] * f[x])
                    right = seen * (upper[x] + below * (lower[x] - upper[x]))
                    miss = value - samples[x]
                    yy, xx = yy + down * down, xx + right * right
                    ym, xm = ym + down * miss, xm + right * miss
                    gain, count = gain + seen * value * (samples[x] - miss), count + seen
                for index, total in enumerate((yy, xx, ym, xm, gain, count)):
                    sums[line, index] += total
            start = stop
