"""Pairs of sources that are likely to be one cell."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse

from nora.core.arrays import Array
from nora.core.progress import Progress, silent
from nora.core.records.cells import CellRecord
from nora.io.cells.content import tidy_profiles
from nora.io.cells.outlines import bodies

# At this correlation two traces share half of their variance. A negative one counts too, since two
# sources on one cell can trade its light between them.
LEAST_CORRELATION = 0.7
# ΔF/F has no baseline, whose bleaching would make all neighbours correlate.
_SERIES = "dff"
# Outlines touch if at most two pixels lie between them, as between two halves with soft edges.
_GROWTH_PX = 1
_VALUES_AT_ONCE = 2**22


class Duplicate(NamedTuple):
    """Two rows of a record, and the correlation of their activity."""

    first: int
    second: int
    r: float


def find_duplicates(record: CellRecord, progress: Progress = silent) -> list[Duplicate]:
    """Return the sources that touch or overlap and correlate strongly, the strongest first."""
    pairs = _touching(record)
    r = _correlate(record, pairs, progress)
    strong = [at for at in np.argsort(-np.abs(r), kind="stable") if abs(r[at]) >= LEAST_CORRELATION]
    return [Duplicate(int(pairs[0, at]), int(pairs[1, at]), float(r[at])) for at in strong]


def _touching(record: CellRecord) -> Array:
    """Return `(2, pairs)` rows whose outlines touch or overlap, the lower row first."""
    height, width = record.mean_image.shape
    # A margin keeps a grown outline from wrapping round to the other side of the field.
    shape = height + 2 * _GROWTH_PX + 1, width + 2 * _GROWTH_PX + 1
    pixels: list[Array] = []
    for body in bodies(tidy_profiles(record), width, np.arange(len(record))):
        # Growing two outlines by one more pixel to one side makes those that only abut overlap.
        padded = np.pad(body.mask, (_GROWTH_PX, _GROWTH_PX + 1))
        rows, columns = np.nonzero(ndimage.maximum_filter(padded, 2 * _GROWTH_PX + 2))
        pixels.append(np.ravel_multi_index((rows + body.top, columns + body.left), shape))
    indices, starts = np.concatenate([np.zeros(0, int), *pixels]), np.cumsum([0, *map(len, pixels)])
    grown: Any = sparse.csr_array(
        (np.ones(len(indices)), indices, starts), shape=(len(record), shape[0] * shape[1])
    )
    return np.array(sparse.triu(grown @ grown.T, 1).nonzero())


def _correlate(record: CellRecord, pairs: Array, progress: Progress) -> Array:
    """Return each pair's correlation, from one pass through the series. It is 0 for a flat one."""
    sums, squares = np.zeros((2, len(record)))
    products = np.zeros(pairs.shape[1])
    for frames, block in record.blocks(_SERIES) if len(products) else ():
        values = np.nan_to_num(block, posinf=0, neginf=0).astype(np.float64)
        sums += values.sum(axis=1)
        squares += np.einsum("ij,ij->i", values, values)
        step = max(1, _VALUES_AT_ONCE // values.shape[1])
        for start in range(0, len(products), step):
            first, second = values[pairs[:, start : start + step]]
            products[start : start + step] += np.einsum("ij,ij->i", first, second)
        progress("Comparing traces", frames.stop, record.frames)
    means = sums / max(record.frames, 1)
    variation = squares - sums * means
    # Rounding leaves a constant trace a little variation.
    norms = np.sqrt(np.where(variation > 1e-9 * squares, variation, np.inf))
    return np.asarray((products - sums[pairs[0]] * means[pairs[1]]) / norms[pairs].prod(axis=0))
