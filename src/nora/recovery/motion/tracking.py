"""Motion from the scanned lines themselves, and the scan with that motion undone."""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.scan import Scan
from nora.recovery.motion.alignment import image_offset
from nora.recovery.motion.line_offset import measure_line_offset
from nora.recovery.motion.refine import Displacement, backward_sign, refine_shifts
from nora.recovery.motion.search import search_shifts
from nora.recovery.motion.template import mismatch, stabilise, whiten
from nora.recovery.noise import NoiseModel, fit_noise
from nora.recovery.placement import PlacedLines

STILL_PX = 0.5
_STILL_MISFIT = 0.01
_MAX_SHIFT_PX = 40
_LOST_SHARE = 0.05
_LEAST_MATCH = 0.3
_NEGLIGIBLE_OFFSET_PX = 0.1


@dataclass(frozen=True)
class Tracking:
    """The displacement that was found, and reasons to doubt it."""

    displacement: Displacement
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Registered:
    """A scan in the tissue's frame, with the `(frames, 2)` shifts that were undone."""

    scan: Scan
    shifts: Array
    warnings: tuple[str, ...]


def track_motion(
    lines: PlacedLines,
    noise: NoiseModel,
    *,
    track: bool = True,
    reference: Array | None = None,
    max_shift_px: int | None = None,
    line_offset_px: float | None = None,
    still_px: float = STILL_PX,
) -> Tracking:
    """Find the tissue's displacement under each line.

    Without `track`, only the offset between forward and backward lines is found. Shifts count from
    `reference` if there is one, and otherwise from the tissue's median position. Tissue counts as
    still if its motion is under `still_px` RMS, never thrice that, and lost in the noise.
    """
    if reference is not None and reference.shape != (lines.height, lines.width):
        raise NoraError(f"The reference has shape {reference.shape}, unlike the scan's frames.")
    max_shift = max_shift_px or min(_MAX_SHIFT_PX, min(lines.height, lines.width) // 4)
    found = _displacement(lines, np.zeros((lines.frames, 2)), line_offset_px or 0.0)
    if max_shift < 1 or len(lines) == 0 or np.ptp(lines.values) == 0:
        return Tracking(found)
    stable = stabilise(lines, noise)
    white = whiten(stable, found.lines)
    if line_offset_px is None:
        found = _displacement(lines, found.frames, measure_line_offset(white))
    warnings = []
    if track:
        search = search_shifts(white.undo_shifts(found.lines), max_shift)
        found = _displacement(lines, search.shifts, found.line_offset)
        if line_offset_px is None and found.frames.any():
            further = measure_line_offset(white.undo_shifts(found.lines))
            found = _displacement(lines, found.frames, found.line_offset + further)
        lost = search.lost
        if lost.mean() > _LOST_SHARE:
            warnings.append(
                f"Motion tracking was lost in {lost.mean():.0%} of the frames, first at frame "
                f"{lost.argmax()}; traces may hold motion artefacts, so check the shifts."
            )
    if found.lines.any():
        white = whiten(stable, found.lines)
    found = refine_shifts(white, found, track=track, fit_offset=line_offset_px is None)
    still = _displacement(lines, np.zeros_like(found.frames), found.line_offset)
    if _is_negligible(found, still_px) or not _fits_better(white, found, still):
        found = still
    if track and reference is not None:
        drift_limit = min(lines.height, lines.width) // 3
        offset, match = image_offset(
            lines.undo_shifts(found.lines).mean_image(), reference, drift_limit
        )
        if match < _LEAST_MATCH:
            warnings.append(
                "The tissue no longer matches the start of the recording, so these frames are "
                "registered only to each other; check for drift in depth."
            )
        elif np.abs(offset).max() > _NEGLIGIBLE_OFFSET_PX:
            found = Displacement(found.frames + offset, found.lines + offset, found.line_offset)
    return Tracking(found, tuple(warnings))


def build_reference(scan: Scan) -> Array:
    """Return the `(height, width)` registered mean image, to which other frames can be aligned."""
    _, lines, tracking = _load_and_track(scan, None)
    if len(lines) == 0:
        return np.zeros((scan.height, scan.width), np.float32)
    return lines.undo_shifts(tracking.displacement.lines).mean_image().astype(np.float32)


def register_scan(scan: Scan, reference: Array | None = None) -> Registered:
    """Undo the motion of a level scan: relabel each line's row, and shift it sideways.

    Lines that left the field become missing. Columns that a line did not see take the mean image.
    """
    present, lines, tracking = _load_and_track(scan, reference)
    if not tracking.displacement.lines.any():
        return Registered(scan, tracking.displacement.frames, tracking.warnings)
    placed = lines.undo_shifts(tracking.displacement.lines)
    nearest = np.clip(np.rint(placed.row), 0, scan.height - 1).astype(np.int32)
    moved = np.where(placed.seen(), placed.values, placed.mean_image()[nearest])
    moved[np.abs(placed.row - nearest) > 0.5] = np.nan
    values = np.full(scan.lines.shape, np.nan, np.float32)
    rows = np.zeros(scan.rows.shape, np.int32)
    values[present], rows[present] = moved, nearest
    registered = scan.replace(lines=values, rows=rows)
    return Registered(registered, tracking.displacement.frames, tracking.warnings)


def _is_negligible(found: Displacement, still_px: float) -> bool:
    spread, farthest = found.frames.std(axis=0).max(), np.abs(found.frames).max()
    return bool(spread < still_px and farthest < 3 * still_px and found.misfit < _STILL_MISFIT)


def _fits_better(white: PlacedLines, first: Displacement, second: Displacement) -> bool:
    return mismatch(white.undo_shifts(first.lines)) < mismatch(white.undo_shifts(second.lines))


def _load_and_track(scan: Scan, reference: Array | None) -> tuple[Array, PlacedLines, Tracking]:
    values, present = scan.load()
    lines = PlacedLines.from_scan(scan, values, present)
    noise = fit_noise(values, present, scan.rows)
    return present, lines, track_motion(lines, noise, reference=reference)


def _displacement(lines: PlacedLines, frame_shifts: Array, line_offset: float) -> Displacement:
    shifts = frame_shifts[lines.frame]
    shifts[:, 1] += line_offset * backward_sign(lines)
    return Displacement(frame_shifts, shifts, line_offset)
