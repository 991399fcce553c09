"""A split-half test of motion: separate parts of the tissue must show the same path.

When a cell brightens or falls silent, its lines may fit another place better, which a tracker takes
for motion. Such false motion differs from cell to cell, while real motion is shared.
"""

import numpy as np

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines

# The least correlation between the halves' paths. False motion gives about 0, but real motion in
# faint tissue stays well under 1, since each half has only half of the lines.
LEAST_AGREEMENT = 0.3
# Alternate bands form a half. They are few, so that few cells straddle a boundary.
_BANDS = 4


def half_of(lines: PlacedLines) -> Array:
    """Return the `(lines,)` half, 0 or 1, to which each line's band of rows belongs."""
    return np.asarray(np.clip(lines.row, 0, lines.height - 1) * _BANDS // lines.height % 2, int)


def agree_across_rows(first: Array, second: Array) -> bool:
    """Whether two `(frames, 2)` paths show the same motion across fixed rows.

    That axis is tested alone. Its template is a guess, against which activity passes for motion,
    and real motion along the rows would vouch for that. A half may run the wrong way at first, if
    the motion exceeds the rows' spacing.
    """
    return abs(agreement(first[:, :1], second[:, :1])) > LEAST_AGREEMENT


def agreement(first: Array, second: Array) -> float:
    """Return the correlation of two `(frames, 2)` paths."""
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-20))
