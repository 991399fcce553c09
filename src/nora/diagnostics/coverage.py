"""Whether every row was scanned often enough."""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import spans
from nora.core.errors import NoraError
from nora.core.records.diagnostic import Diagnostic
from nora.core.scan import Scan
from nora.core.wording import listed
from nora.diagnostics.limits import ROW_SPACING
from nora.diagnostics.rules import diagnose

_LISTED_ROWS = 6
# Motion and a short scan may leave part of an image out, but not two thirds of it.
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


def check_coverage(scan: Scan) -> Diagnostic:
    """Grade how often the schedule visits the rows."""
    if spacing := scan.row_spacing:
        rows = scan.lines_per_frame
        return diagnose("fixed_coverage", typical=scan.frames, rows=rows, spacing=spacing)
    visits = row_visits(scan)
    typical, unseen, height = np.median(visits), np.sum(visits == 0), scan.height
    if not unseen:
        return diagnose("coverage", typical=typical, least=visits.min())
    share = unseen / height
    return diagnose("partial_coverage", typical=typical, unseen=unseen, height=height, share=share)


def check_unscanned_rows(scan: Scan, present: Array) -> list[Diagnostic]:
    """Name the rows that none of the `present` lines crosses, but not those between fixed rows."""
    reach = abs(scan.tilt) / 2 + (scan.row_spacing or 0.5)
    scanned, rows = np.unique(scan.rows[present]), np.arange(scan.height)
    crossing = np.searchsorted(scanned, rows + reach, "right")
    missed = rows[crossing == np.searchsorted(scanned, rows - reach, "left")]
    if len(missed) == 0:
        return []
    extent = {"count": len(missed), "height": scan.height, "share": len(missed) / scan.height}
    return [diagnose("unscanned_rows", **extent, rows=listed(missed, _LISTED_ROWS))]


def check_row_spacing(spacing: float, diameter_px: float) -> list[Diagnostic]:
    """Report fixed rows that lie too far apart for somata of this diameter."""
    values = {"spacing": spacing, "diameter": diameter_px, "most": diameter_px / 2}
    grade = ROW_SPACING.grade(spacing / diameter_px)
    if grade == "good":
        return []
    return [diagnose("rows_too_far" if grade == "bad" else "rows_far", **values)]


def check_height(rows: Array, height: int) -> None:
    """Refuse a height of which the schedule reaches so little that it must be a mistake."""
    if rows.size and 0 < _MOST_OVERHANG * (rows.max() + 1) < height:
        raise NoraError(
            f"The schedule goes no further than row {rows.max():g}, so most of an image of height "
            f"{height} is never scanned; give the height that the schedule was made for."
        )
