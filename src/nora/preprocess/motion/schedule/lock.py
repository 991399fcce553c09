"""Removing false motion that keeps step with the schedule.

A comb's frames fall into sets that share no rows of the tissue. Each set can slide, together with
its part of the template, and fit as well as before. Real motion does not know which rows are being
scanned, so whatever part of a path can be told from those rows is false.
"""

import numpy as np

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines

_ROUNDS = 4
# Variance between rows over variance within them; chance gives about 1.
_LEAST_RATIO = 3.0


def unlock(lines: PlacedLines, path: Array, down: Array) -> Array:
    """Return a `(frames,)` path less any part that follows the rows of tissue that were scanned.

    `down` is the path across rows, which says what those rows were.
    """
    rows = np.rint(lines.row - down[lines.frame])
    _, row, visits = np.unique(rows, return_inverse=True, return_counts=True)
    lines_in_frame = np.maximum(np.bincount(lines.frame, minlength=lines.frames), 1)
    for _ in range(_ROUNDS if len(lines) >= 2 * len(visits) else 0):
        # A quarter of the curvature: half of each frame's departure from its two neighbours.
        wobble = -np.diff(np.pad(path, 1, mode="edge"), 2)[lines.frame] / 4
        by_row = np.bincount(row, wobble) / visits
        within = np.sum((wobble - by_row[row]) ** 2) / (len(lines) - len(visits))
        between = np.sum(visits * by_row**2) / len(visits)
        if between <= _LEAST_RATIO * within:
            break
        path = path - np.bincount(lines.frame, by_row[row], lines.frames) / lines_in_frame
    return path
