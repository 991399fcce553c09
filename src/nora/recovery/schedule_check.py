"""Whether the lines belong to the rows that the schedule gives them."""

from dataclasses import replace
from functools import cache

import numpy as np

from nora.core.arrays import Array
from nora.recovery.method import CANNOT_SUPPORT
from nora.recovery.placement import PlacedLines

_SLIPS = (-2, -1, 1, 2)
_MOST_SAMPLES = 2_000_000
_LEAST_GAIN = 1.02
_LEAST_CORRELATION = 0.25
_SIGMAS = 6.0
_SEAM_RATIO = 2.5
_USUAL_DEVIATIONS = 5.0
_USUAL_LEVEL = 0.1
_STRIPS = 16
_STRIP_SEAM_RATIO = 1.7


def schedule_doubts(slip: int, registered: PlacedLines) -> list[str]:
    """Return a sentence if there is a `slip`, or if the picture shows a fault in the schedule."""
    if slip:
        fault = f"The lines fit the schedule better if frame t takes the rows of t{slip:+d}"
    elif _has_seams(registered):
        fault = "The mean image has a seam at every line spacing"
    else:
        return []
    return [
        f"{fault}, so the scan {CANNOT_SUPPORT}; check that the schedule starts "
        "at the recording's first frame, and check the tilt."
    ]


def find_steady_slip(lines: PlacedLines, rows: Array, down: Array) -> int:
    """Return by how many frames the schedule is out of step from the start.

    That is judged by the detail in the mean of unregistered lines, of mean 0 and variance 1.
    """
    reach = max(_SLIPS)
    if lines.frames <= 2 * reach:
        return 0
    inner = np.flatnonzero((lines.frame >= reach) & (lines.frame < lines.frames - reach))
    lines = lines.select(inner[: max(_MOST_SAMPLES // lines.width, 10 * lines.height)])

    @cache
    def detail(slip: int) -> float:
        moved = replace(lines, row=rows[lines.frame + slip, lines.order].astype(np.float64))
        sums, counts = moved.splat(1)
        return float(np.sum(sums**2 / np.maximum(counts, 1), dtype=float) - np.sum(counts > 0))

    given, best = detail(0), max(_SLIPS, key=detail)
    # Neighbouring pixels of a row vary together, so rows are what count as independent.
    chance = 3 * np.sqrt(lines.height) * lines.width
    if detail(best) > _LEAST_GAIN * given + chance:
        return best
    # Motion blurs the detail, but is itself tracked in step with what the slip did to the rows.
    false_steps = np.diff(np.mean(rows - np.roll(rows, -best, axis=0), axis=1))
    steps = np.diff(down)
    least = max(_LEAST_CORRELATION, _SIGMAS / np.sqrt(len(steps)))
    in_step = steps @ false_steps > least * np.linalg.norm(steps) * np.linalg.norm(false_steps)
    return best if in_step and detail(best) > given else 0


def _has_seams(lines: PlacedLines) -> bool:
    """Whether rows differ most at one place in every band of a comb.

    A comb that is a frame out of step shuffles each band's rows the same way in every frame. Lines
    are then predicted as well as ever, and only the picture shows the fault.
    """
    bands = int(lines.order.max()) + 1
    spacing = lines.height / bands
    if bands < 5 or spacing < 3:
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
