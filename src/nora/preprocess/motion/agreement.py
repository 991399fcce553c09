"""Whether motion is real: separate parts of the tissue must show the same path.

A cell that brightens or falls silent makes its line fit some other place better, and a tracker
will go there. But it goes a different way for each cell.
"""

import numpy as np

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines

LEAST_AGREEMENT = 0.3
_BANDS = 4


def half_of(lines: PlacedLines) -> Array:
    """Return 0 or 1 for each line, by broad bands of rows, so that few cells lie in both halves."""
    return np.asarray(np.clip(lines.row, 0, lines.height - 1) * _BANDS // lines.height % 2, int)


def agreement(first: Array, second: Array) -> float:
    """Return the correlation of two `(frames, 2)` paths."""
    first, second = first - first.mean(axis=0), second - second.mean(axis=0)
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-20))
