"""Removing false motion that is phase-locked to the schedule.

A comb's frames fall into sets that share no rows of the tissue. Each set can slide together with
its part of the template and fit equally well, so that shift is unidentifiable. Real motion is
independent of the schedule, so any part of a path that the scanned rows predict is false.
"""

import numpy as np

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines

# Each round removes only part of a slowly varying lock, since it acts on the high-passed path.
_ROUNDS = 4
# The F statistic of a one-way analysis of variance by row, which is about 1 by chance.
_MIN_F_RATIO = 3.0


def remove_locked_motion(lines: PlacedLines, path: Array, down: Array) -> Array:
    """Return a `(frames,)` path in pixels, less the part that the scanned tissue rows predict.

    `down` is the `(frames,)` path across rows, which maps scanned rows to tissue rows.
    """
    if lines.spacing:
        return path  # which rows of the tissue fixed rows meet is itself the motion
    rows = np.rint(lines.row - down[lines.frame])
    _, row, visits = np.unique(rows, return_inverse=True, return_counts=True)
    lines_in_frame = np.maximum(np.bincount(lines.frame, minlength=lines.frames), 1)
    for _ in range(_ROUNDS if len(lines) >= 2 * len(visits) else 0):
        # The high-pass filter [-1, 2, -1] / 4, which has unit gain at the Nyquist frequency.
        high_pass = -np.diff(np.pad(path, 1, mode="edge"), 2)[lines.frame] / 4
        by_row = np.bincount(row, high_pass) / visits
        within = np.sum((high_pass - by_row[row]) ** 2) / (len(lines) - len(visits))
        between = np.sum(visits * by_row**2) / len(visits)
        if between <= _MIN_F_RATIO * within:
            break
        path = path - np.bincount(lines.frame, by_row[row], lines.frames) / lines_in_frame
    return path
