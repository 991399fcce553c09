"""Removing false motion that keeps step with the schedule.

A comb's frames fall into sets that share no rows. Each set can slide across the rows together with
its part of the template and fit as well as before. Real motion does not know which rows are being
scanned, so whatever part of a path can be told from the schedule is false.
"""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.recovery.placement import PlacedLines

_TREND_FRAMES = 15
# Variance between rows over variance within them; chance gives about 1.
_LEAST_RATIO = 4.0


def unlock(lines: PlacedLines, path: Array) -> Array:
    """Return the `(frames,)` shifts across rows, less any part that follows the scanned rows."""
    _, row, visits = np.unique(np.rint(2 * lines.row), return_inverse=True, return_counts=True)
    lines_in_frame = np.maximum(np.bincount(lines.frame, minlength=lines.frames), 1)
    for _ in range(3):  # the trend is itself bent by the false part, less so each time
        wobble = (path - ndimage.median_filter(path, _TREND_FRAMES, mode="mirror"))[lines.frame]
        by_row = np.bincount(row, wobble) / visits
        within = np.sum((wobble - by_row[row]) ** 2) / max(len(lines) - len(visits), 1)
        between = np.sum(visits * (by_row - wobble.mean()) ** 2) / max(len(visits) - 1, 1)
        if between <= _LEAST_RATIO * within or len(lines) < 2 * len(visits):
            break
        path = path - np.bincount(lines.frame, by_row[row], lines.frames) / lines_in_frame
    return path
