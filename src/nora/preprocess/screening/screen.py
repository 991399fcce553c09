"""The screens in their order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.scan import Scan
from nora.preprocess.placement import CLIPPED, MISSING, PlacedLines
from nora.preprocess.screening import gaps
from nora.preprocess.screening.darkness import find_dark_lines
from nora.preprocess.screening.dead_pixels import DeadPixels, find_dead_pixels
from nora.preprocess.screening.outliers import repair_outliers
from nora.preprocess.screening.ripple import remove_ripple
from nora.preprocess.screening.statistics import runs
from nora.preprocess.screening.stray_light import find_flooded_lines

_DEAD = MISSING | 4
_LEAST_LINES = 16  # fewer give no statistics to screen by
# A frame or two of zeros stands in for lost data, but more are a shutter before a photon counter.
_LEAST_DARK_ZERO_FRAMES = 3
_REASONS = "dark", "flooded", "empty"


@dataclass(frozen=True)
class Screened:
    """The lines that show tissue, in the scanner's frame and the recorded units.

    Attributes:
        flags: For each reason, `(frames, lines_per_frame)`: the lines that were left out for it.
        dark_levels: `(frames,)`, what each dark frame read; NaN for the others.
        ripple_periods_px: The waves that were taken out of the lines.
    """

    lines: PlacedLines
    flags: dict[str, Array]
    dark_levels: Array
    dead: DeadPixels | None = None
    ripple_periods_px: tuple[float, ...] = ()
    outliers: int = 0
    clipped_share: float = 0.0

    @property
    def flagged(self) -> Array:
        return np.asarray(np.any(list(self.flags.values()), axis=0))

    @property
    def dark_level(self) -> float | None:
        """What the dark frames read. Frames of zeros hold no data, and so do not count."""
        levels = self.dark_levels[np.nan_to_num(self.dark_levels) != 0]
        return float(np.median(levels)) if len(levels) else None

    @property
    def details(self) -> dict[str, Any]:
        troubles = {f"{reason}_lines": int(flags.sum()) for reason, flags in self.flags.items()}
        found = troubles | {
            "dead_pixels": self.dead and int(self.dead.dead.sum()),
            "dark_frames_level": self.dark_level,
            "saturated_share": self.clipped_share,
            "ripple_periods_px": list(self.ripple_periods_px),
        }
        return {"repaired_samples": self.outliers} | {k: v for k, v in found.items() if v}

    def for_tracking(self) -> PlacedLines:
        """Return the lines with their clipped samples, but not the shade of the dead pixels."""
        lines = self.lines.including_clipped()
        if self.dead is None or not self.dead.shade.any():
            return lines
        copy = lines.with_values(lines.values.copy())
        return gaps.mark_missing(copy, lines.read_pixels(self.dead.shade))

    def darken_unlit(
        self, registered: PlacedLines, origin: float = 0, unit: float = 1
    ) -> PlacedLines:
        """Let dead samples stand as they read, as if clipped, far from any tissue that was seen.

        A picture is then dark where the recording is, and no guess. The lines change in place.
        """
        if self.dead is None or registered.faults is None:
            return registered
        lit = ndimage.maximum_filter(registered.including_clipped().splat(1)[1] > 0, 3)
        unlit = ((registered.faults & _DEAD) == _DEAD) & registered.read_pixels(~lit)
        registered.values[unlit] = (self.dead.level - origin) / unit
        registered.faults[unlit] = CLIPPED
        return registered


def screen_scan(scan: Scan) -> Screened:
    """Load a scan that fits in memory, and set aside all that is not tissue."""
    values = np.empty(scan.lines.shape, np.float32)
    with np.errstate(over="ignore"):
        for start, frames in scan.lines.chunks():
            values[start : start + len(frames)] = frames
    lines = PlacedLines.from_scan(scan, values, np.ones(scan.rows.shape, bool))
    lines = gaps.mark_non_finite(lines)
    flags = {reason: np.zeros(scan.rows.shape, bool) for reason in _REASONS}
    dark_levels = np.full(scan.frames, np.nan)

    def leave_out(chosen: Array, reason: str) -> None:
        flags[reason][lines.frame[chosen], lines.order[chosen]] = True

    has_numbers = np.isin(np.arange(scan.frames), lines.frame)
    lines = lines.keep(~gaps.find_empty_lines(lines))
    is_void = ~np.isin(np.arange(scan.frames), lines.frame)
    flags["empty"][is_void] = True
    if len(lines) < _LEAST_LINES:
        return Screened(lines, flags, dark_levels)

    level = lines.values.mean(axis=1).astype(np.float64)
    dark, dimming = find_dark_lines(lines, level)
    leave_out(dark | dimming, "dark")
    for frame in np.setdiff1d(lines.frame[dark], lines.frame[~dark]):
        dark_levels[frame] = level[slice(*np.searchsorted(lines.frame, [frame, frame + 1]))].mean()
    for start, stop in runs((is_void & has_numbers) | ~np.isnan(dark_levels)):
        if stop - start >= _LEAST_DARK_ZERO_FRAMES:
            flags["dark"][start:stop], flags["empty"][start:stop] = True, False
            dark_levels[start:stop] = np.nan_to_num(dark_levels[start:stop])
    lines, level = lines.keep(~(dark | dimming)), level[~(dark | dimming)]
    ceiling = gaps.find_ceiling(lines)
    flooded = find_flooded_lines(lines, level, ceiling)
    leave_out(flooded, "flooded")
    lines = lines.keep(~flooded)

    if dead := find_dead_pixels(lines):
        lines = gaps.mark_missing(lines, lines.read_pixels(dead.dead), _DEAD)
    lines = gaps.mark_padding(lines)
    outliers = repair_outliers(lines)
    lines = gaps.mark_clipped(lines, ceiling)
    clipped = 0.0 if lines.faults is None else float(np.mean(lines.faults == CLIPPED))
    periods = tuple(remove_ripple(lines))
    return Screened(lines, flags, dark_levels, dead, periods, outliers, clipped)
