"""Whether every row was scanned often enough."""

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.kernels import spans
from nora.core.scan import Scan
from nora.recovery.trust.findings import MORE_DATA, Finding
from nora.recovery.trust.limits import UNSEEN_ROWS, VISITS, worst

_MOST_OVERHANG = 3


def row_visits(scan: Scan) -> Array:
    """Return how often each image row was scanned. A tilted line shares its visit among rows."""
    visits = np.zeros(scan.height)
    steps = int(np.ceil(abs(scan.tilt))) + 1
    for span in spans(scan.frames, 4096):
        for offset in scan.tilt * ((np.arange(steps) + 0.5) / steps - 0.5):
            rows = np.clip(np.rint(scan.rows[span] + offset), 0, scan.height - 1).astype(np.intp)
            visits += np.bincount(rows.ravel(), minlength=scan.height) / steps
    return visits


def judge_coverage(scan: Scan) -> Finding:
    visits = row_visits(scan)
    typical, unseen = float(np.median(visits)), int(np.sum(visits == 0))
    answer = f"A typical row was scanned {typical:.0f} times, and "
    if unseen:
        answer += f"{unseen} of {scan.height} never."
        cure = "Check the height, and that the schedule reaches every row."
    else:
        answer += f"each at least {visits.min():.0f}."
        cure = MORE_DATA
    level = worst([VISITS.grade(typical), UNSEEN_ROWS.grade(unseen / scan.height)])
    return Finding("Was every row seen often enough?", level, answer, cure, is_cause=True)


def check_height(rows: Array, height: int) -> None:
    """Refuse a height of which the schedule reaches so little that it must be a slip."""
    if rows.size and 0 < _MOST_OVERHANG * (rows.max() + 1) < height:
        raise NoraError(
            f"The schedule goes no further than row {rows.max():g}, so most of an image of height "
            f"{height} is never scanned; give the height that the schedule was made for."
        )
