"""From a scan to clean lines in the tissue's frame. The movie and the cells both start here."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.scan import Scan
from nora.recovery.motion.refine import Displacement
from nora.recovery.motion.tracking import STILL_PX, track_motion
from nora.recovery.noise import NoiseModel, fit_noise
from nora.recovery.outliers import repair_outliers
from nora.recovery.placement import PlacedLines
from nora.recovery.schedule_check import schedule_doubts
from nora.recovery.trust.lines import check_lines


@dataclass(frozen=True)
class Prepared:
    """Registered lines, scaled to mean 0 and variance 1 whatever their units and offset.

    Attributes:
        lines: Only the samples that `lines.seen()` marks show tissue.
        origin, unit: A recorded value is `origin + unit * value`.
        noise: A first estimate, in the scaled units.
        displacement: The motion that was undone.
        outliers: How many samples were repaired.
        flagged: `(frames, lines_per_frame)` bool, the lines that show no tissue. `lines` has none
            of them.
        dark_levels: `(frames,)`, what each dark frame read, in recorded units; NaN for the others.
        details: What was found, as values that JSON can hold, for a result's own details.
        blur: The scan's blur, or the one that the lines bear out if that is far too wide.
    """

    lines: PlacedLines
    origin: float
    unit: float
    noise: NoiseModel
    displacement: Displacement
    outliers: int
    warnings: tuple[str, ...]
    flagged: Array
    dark_levels: Array
    details: dict[str, Any]
    blur: Blur


def prepare_lines(
    scan: Scan,
    *,
    motion: bool = True,
    reference: Array | None = None,
    max_shift_px: int | None = None,
    line_offset_px: float | None = None,
    still_px: float = STILL_PX,
) -> Prepared | None:
    """Load, clean and register a scan that fits in memory. Return None if it is dark or flat."""
    lines = PlacedLines.from_scan(scan, *scan.load())
    outliers = repair_outliers(lines) if len(lines) else 0
    if len(lines) == 0 or np.ptp(lines.values) == 0:
        return None
    origin = float(lines.values.mean(dtype=np.float64))
    lines = lines.with_values(lines.values - origin)
    unit = float(lines.values.std(dtype=np.float64))
    recorded = lines = lines.with_values(lines.values / unit)
    noise = fit_noise(lines.values, np.ones(len(lines), bool), lines.row)
    tracked, tracked_noise = lines, noise
    if scan.guide is not None:
        guide = scan.replace(lines=scan.guide).load()[0]
        tracked = lines.with_values(guide[lines.frame, lines.order])
        tracked_noise = fit_noise(tracked.values, np.ones(len(lines), bool), lines.row)
    tracking = track_motion(
        tracked,
        tracked_noise,
        track=motion,
        reference=reference,
        max_shift_px=max_shift_px,
        line_offset_px=line_offset_px,
        still_px=still_px,
    )
    moved = tracking.displacement
    lines = lines.undo_shifts(moved.lines)
    lines = lines.select(np.flatnonzero(lines.seen().any(axis=1)))
    mismatch = schedule_doubts(recorded, scan.rows, lines, moved.frames)
    blur, mismatch = check_lines(lines, scan.blur, mismatch)
    return Prepared(
        lines,
        origin,
        unit,
        noise,
        moved,
        outliers,
        (*mismatch, *tracking.warnings),
        np.zeros(scan.rows.shape, bool),
        np.full(scan.frames, np.nan),
        {"line_offset_px": moved.line_offset, "repaired_samples": outliers},
        blur,
    )
