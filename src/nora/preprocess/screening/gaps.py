"""Samples that hold no measurement: NaN, zero padding, and saturation of the digitiser."""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.preprocess.placement import CLIPPED, MISSING, PlacedLines
from nora.preprocess.screening.statistics import row_quantile, whole_rows

# A line that averages this many photons comes out empty once in 160,000 times.
_FEW_PHOTONS = 12
# A row that is empty in a larger fraction of its visits is taken to be dark, and not to lose data.
_RARE_EMPTY = 0.1
# Where zeros are more common than this, they are real photon counts, and padding cannot be told.
_RARE_ZEROS = 0.02
# At that rate of zeros, a run of this length practically never occurs by chance.
_LONG_RUN = 9
# The rate of zeros and a rough mean image need only a subsample.
_SAMPLES = 1_000_000
# A histogram's tail falls, so saturation shows as a top value with several times the count of the
# next one. A handful of samples could do that by chance.
_MIN_AT_CEILING = 8
_PILE_UP_RATIO = 3


def mark_non_finite(lines: PlacedLines) -> PlacedLines:
    """Mark and fill NaN and infinite samples, in place, and drop the lines with nothing else."""
    with np.errstate(all="ignore"):
        if np.isfinite(np.einsum("ij->i", lines.values)).all():
            return lines
    broken = ~np.isfinite(lines.values)
    empty: Array = np.all(broken, axis=1)
    return mark_missing(lines.keep(~empty), broken[~empty])


def find_empty_lines(lines: PlacedLines) -> Array:
    """Return a mask of the all-zero lines in rows that are too bright to give one by chance."""
    zero: Array = lines.values[:, lines.width // 2] == 0
    zero[zero] = ~lines.values[zero].any(axis=1)
    if not zero.any() or zero.all():
        return zero
    rows = whole_rows(lines)
    in_use = (np.bincount(lines.frame, ~zero) > 0)[lines.frame]
    # In faint light each photon makes one sample that is not zero.
    photons = np.count_nonzero(lines.values, axis=1)[~zero]
    fewest, few = (row_quantile(photons, rows[~zero], lines.height, share) for share in (0, 0.1))
    # An all-zero line is a real measurement in a row that is lit only while a cell fires.
    is_rare = np.bincount(rows, in_use * (_RARE_EMPTY - zero), lines.height) > 0
    is_bright = ((few > lines.width / 2) | (is_rare & (fewest > _FEW_PHOTONS)))[rows]
    # A frame that is empty in many bright rows is empty in its other rows too.
    is_empty_frame = ~in_use & (np.bincount(lines.frame, is_bright - 0.3) > 0)[lines.frame]
    return np.asarray(zero & (is_bright | is_empty_frame))


def mark_padding(lines: PlacedLines) -> PlacedLines:
    """Mark runs of zeros within bright lines, as registration or a lost packet leaves them."""
    sample = lines.thinned(_SAMPLES / lines.width)
    zero = sample.values == 0
    inner = zero[:, lines.width // 4 : lines.width - lines.width // 4]
    pads_ends = zero[:, [0, -1]].mean() > _RARE_ZEROS + 5 * inner.mean()
    if np.median(inner.mean(axis=1)) > _RARE_ZEROS:
        return lines
    if not pads_ends and zero.sum(axis=1).max() < _LONG_RUN:
        return lines
    zero = lines.values == 0
    chosen = np.flatnonzero(zero.sum(axis=1) >= (1 if pads_ends else _LONG_RUN))
    zero = zero[chosen]
    runs = ndimage.minimum_filter1d(zero, _LONG_RUN, mode="constant")
    padding = ndimage.maximum_filter1d(runs, _LONG_RUN)
    # A vessel can read zero too, so only pixels that are bright on average count as padding.
    image = ndimage.uniform_filter(sample.mean_image(), 3)
    padding &= lines.select(chosen).read_pixels(image > 0.3 * np.median(image))
    if pads_ends:
        padding |= np.logical_and.accumulate(zero, axis=1)
        padding |= np.logical_and.accumulate(zero[:, ::-1], axis=1)[:, ::-1]
    everywhere = np.zeros(lines.values.shape, bool)
    everywhere[chosen] = padding
    return mark_missing(lines, everywhere)


def find_ceiling(lines: PlacedLines) -> float:
    """Return the highest value if samples pile up there, and otherwise infinity."""
    highest = lines.values.max(axis=1)
    ceiling = highest.max()
    piled = np.count_nonzero(lines.values[highest == ceiling] == ceiling)
    if piled < _MIN_AT_CEILING:
        return np.inf
    below = lines.values.max(initial=-np.inf, where=lines.values < ceiling)
    is_pile = np.isfinite(below) and piled > _PILE_UP_RATIO * np.count_nonzero(
        lines.values == below
    )
    return float(ceiling) if is_pile else np.inf


def mark_clipped(lines: PlacedLines, ceiling: float) -> PlacedLines:
    return lines.with_faults(lines.values >= ceiling, CLIPPED) if ceiling < np.inf else lines


def mark_missing(lines: PlacedLines, missing: Array, fault: int = MISSING) -> PlacedLines:
    """Mark these samples, and overwrite each with the nearest valid sample of its line."""
    marked = lines.with_faults(missing, fault)
    if marked is not lines and marked.faults is not None:
        _fill_nearest(marked.values, marked.faults)
    return marked


@bare_kernel
def _fill_nearest(values: Array, faults: Array) -> None:
    width = values.shape[1]
    for line in range(len(values)):
        start = 0
        for stop in range(width + 1):
            if stop == width or not faults[line, stop] & MISSING:
                if stop - start < width:
                    for column in range(start, stop):
                        from_left = stop == width or (start > 0 and 2 * column < start + stop)
                        values[line, column] = values[line, start - 1 if from_left else stop]
                start = stop + 1
