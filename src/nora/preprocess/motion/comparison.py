"""Comparing registered lines with their templates, at subpixel positions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, thread_map
from nora.preprocess.motion.filters import STEPS, TAPS, interpolation_taps
from nora.preprocess.motion.template import FOLDS, fold_of
from nora.preprocess.placement import OVERSAMPLING, LinePaths, PlacedLines, fine_run

# Rows of padding, so that the six interpolation taps stay inside the template.
_MARGIN = 4
_FRACTIONS = np.arange(STEPS) / STEPS
# Taps for the derivative across rows: a central difference of the interpolant, over 1/4 pixel.
_SLOPE_TAPS = (
    (interpolation_taps(_FRACTIONS + 0.125) - interpolation_taps(_FRACTIONS - 0.125)) / 0.25
).astype(np.float32)


class _Interpolant(NamedTuple):
    """A padded template, its derivative along the rows, and `(STEPS, 6)` taps across rows."""

    image: Array
    across: Array
    taps: Array
    slope_taps: Array


@dataclass(frozen=True)
class TemplateComparison:
    """The Gauss-Newton normal equations for a further shift of each whitened line.

    Attributes:
        precision: `(lines, 2)`, the template's squared gradient on each axis, summed along the
            line.
        information: `(lines, 2)`, the same sum of the gradient times the template less the line.
        gain: Twice the mean log-likelihood ratio of a sample, with the templates against none.
    """

    precision: Array
    information: Array
    gain: float


def compare(placed: PlacedLines, templates: Array) -> TemplateComparison:
    """Compare each line with its fold's image in the `(FOLDS, height, width)` `templates`."""
    fold, sums = fold_of(placed), np.zeros((len(placed), 6))
    faults = np.zeros((1, placed.width), np.uint8) if placed.faults is None else placed.faults

    def measure(index: int) -> None:
        image = np.pad(templates[index], [(_MARGIN, _MARGIN), (2, 2)], mode="edge")
        across = (8 * (image[:, 3:-1] - image[:, 1:-3]) - image[:, 4:] + image[:, :-4]) / 12
        chosen = np.flatnonzero(fold == index)
        template = _Interpolant(np.ascontiguousarray(image[:, 2:-2]), across, TAPS, _SLOPE_TAPS)
        _compare(placed.values, faults, chosen, placed.paths, template, sums)

    thread_map(measure, range(FOLDS))
    return TemplateComparison(
        sums[:, :2], sums[:, 2:4], sums[:, 4].sum() / max(sums[:, 5].sum(), 1)
    )


@bare_kernel
def _compare(
    values: Array,
    faults: Array,
    chosen: Array,
    paths: LinePaths,
    template: _Interpolant,
    sums: Array,
) -> None:
    row, slope, first, last = paths
    image, across, taps, slope_taps = template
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
                    error = value - samples[x]
                    yy, xx = yy + down * down, xx + right * right
                    ym, xm = ym + down * error, xm + right * error
                    gain, count = gain + seen * value * (samples[x] - error), count + seen
                for index, total in enumerate((yy, xx, ym, xm, gain, count)):
                    sums[line, index] += total
            start = stop
