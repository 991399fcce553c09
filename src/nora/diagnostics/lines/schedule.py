"""Whether the lines belong to the rows that the schedule gives them."""

import numpy as np

from nora.core.records.diagnostic import Diagnostic
from nora.diagnostics.rules import diagnose
from nora.preprocess.placement import PlacedLines

# The squared step between rows at a seam, over the typical one: in whole rows, and in most strips.
# Real tissue stays below both, though the edges of its cells may line up by chance.
_SEAM_RATIO, _STRIP_SEAM_RATIO, _STRIPS = 2.5, 1.7, 16
# A frame is unusual this many median deviations, and this share of the lines' deviation, from the
# median level. The second keeps a field with no activity from having unusual frames.
_USUAL_DEVIATIONS, _USUAL_LEVEL = 5.0, 0.1


def check_schedule(lag: int, registered: PlacedLines) -> list[Diagnostic]:
    """Report a `lag` of the schedule, or else any fault in it that the mean image shows."""
    if lag:
        return [diagnose("schedule_lag", lag=lag)]
    return [diagnose("seams")] if _has_seams(registered) else []


def _has_seams(lines: PlacedLines) -> bool:
    """Whether rows differ most at one place in every band of a comb.

    A comb that is a frame out of step shuffles each band's rows the same way in every frame. Lines
    are then predicted as well as ever, and only the picture shows the fault.
    """
    bands = int(lines.order.max()) + 1
    spacing = lines.height / bands
    if bands < 5 or spacing < 3 or lines.spacing:
        return False
    # A wave of activity lights the rows that are scanned just then, at one place in every band.
    totals = np.bincount(lines.frame, lines.values[:, ::8].mean(axis=1))[lines.frame]
    level = totals / np.bincount(lines.frame)[lines.frame]
    departure = np.abs(level - np.median(level))
    is_unusual = departure > _USUAL_DEVIATIONS * np.median(departure) + _USUAL_LEVEL
    sums, counts = lines.splat_groups(is_unusual, 1)[0]
    both = counts[1:] * counts[:-1] > 0
    squares = np.diff(sums / np.maximum(counts, 1), axis=0) ** 2
    if not both.any(axis=1).all():
        return False
    tops = spacing * np.arange(bands - 1) + np.arange(np.ceil(spacing))[:, None]
    above = np.minimum(tops.astype(np.intp), len(both) - 2)

    def contrast(strips: int) -> float:
        starts = np.arange(strips) * lines.width // strips
        seen = np.add.reduceat(both, starts, axis=1, dtype=int)
        steps = np.add.reduceat(squares * both, starts, axis=1) / np.maximum(seen, 1)
        by_place = np.median(np.maximum(steps[above], steps[above + (spacing % 1 > 0)]), (1, 2))
        return float(by_place.max() / max(np.median(by_place), 0.3 * steps.mean(), 1e-30))

    # The edges of a few cells can line up by chance, but only a seam shows all along its row.
    return contrast(1) > _SEAM_RATIO and contrast(min(_STRIPS, lines.width)) > _STRIP_SEAM_RATIO
