"""A scan's lines as the nuclear method needs them: each complete, and on one row."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.records.diagnostic import Diagnostic
from nora.core.scan import Scan
from nora.diagnostics.scan import prepare_and_check
from nora.preprocess.screening import screen_scan

_SPARE_SHARE = 0.05  # of the lines; losing so few hardly changes the solution


@dataclass(frozen=True)
class WholeRows:
    """`(lines, width)` values sorted by row, and what was found on the way, as in `Prepared`."""

    values: Array
    frame: Array
    row: Array
    shifts: Array | None
    depth_um: Array | None
    flagged: Array
    dark_levels: Array
    details: dict[str, Any]
    diagnostics: tuple[Diagnostic, ...]


def whole_rows(scan: Scan, *, motion: bool, reference: Array | None = None) -> WholeRows:
    """Screen a level scan, and undo its motion if asked. Unseen samples take the mean image."""
    prepared, faults = prepare_and_check(
        scan, motion=motion, reference=reference, repair_blur=False, repair_schedule=motion
    )
    if prepared is None:
        faults = ()  # constant lines are a problem like any other, and the solver reports zeros
    # Without motion or a stack, the method solves the problem exactly as it was set.
    prepared = prepared if motion or scan.stack is not None else None
    if prepared is None:
        screened = screen_scan(scan)
        lines = screened.darken_unlit(screened.lines).including_clipped()
        # Guesses would make the problem inexact, so broken lines go if they can be spared.
        is_whole = np.all(lines.seen(), axis=1)
        lines = lines.keep(is_whole) if np.sum(~is_whole) < _SPARE_SHARE * len(lines) else lines
        shifts = np.zeros((scan.frames, 2)) if motion else None
    else:
        lines = prepared.lines.with_values(prepared.origin + prepared.unit * prepared.lines.values)
        shifts = prepared.displacement.frames if motion else None
    lines, found = lines.including_clipped(), prepared or screened
    values = lines.values
    if not (seen := lines.seen()).all():
        values = np.where(seen, values, lines.read_pixels(lines.mean_image()))
    row = np.rint(lines.row).astype(np.int32)
    inside = np.flatnonzero((row >= 0) & (row < scan.height))
    order = inside[np.argsort(row[inside], kind="stable")]
    return WholeRows(
        values[order],
        lines.frame[order],
        row[order],
        shifts,
        None if prepared is None else prepared.depth_um,
        found.flagged,
        found.dark_levels,
        found.details,
        faults,
    )
