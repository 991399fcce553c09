"""A schedule laid out in time on a real scanner."""

import math
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from nora.acquisition.schedules import (
    Pattern,
    comb_positions,
    comb_spacing,
    count_lines,
    fixed_positions,
    make_periodic_schedule,
    make_schedule,
    measure_coverage,
)
from nora.acquisition.timing import MAX_FIELDS, Scanner
from nora.core.arrays import Array
from nora.core.checks import check_count
from nora.core.errors import NoraError, warn
from nora.core.limits import MAX_FRAMES, MAX_SCHEDULE_ENTRIES

Mirror: TypeAlias = Literal["staircase", "ramp"]


@dataclass(frozen=True)
class Plan:
    """What to scan, and when.

    Attributes:
        rows: `(period, lines_per_frame)`, the frames that repeat. Every field takes the same rows.
        frames: Frames of each field in the whole recording.
        mirror: Whether the slow mirror rests during each line, or moves at a steady speed.
    """

    scanner: Scanner
    height: int
    rows: Array
    frames: int
    mirror: Mirror = "staircase"
    fields: int = 1
    pattern: Pattern = "comb"

    @property
    def lines_per_frame(self) -> int:
        return int(self.rows.shape[1])

    @property
    def speedup(self) -> float:
        return self.height / self.lines_per_frame

    @property
    def rows_per_line_period(self) -> float:
        """The slow mirror's speed while a line is recorded."""
        if self.mirror != "ramp":
            return 0.0
        return comb_spacing(self.height, self.lines_per_frame, zigzag=self._zigzags)

    @property
    def _zigzags(self) -> bool:
        """Whether the offsets must range over two spacings, because lines tilt both ways."""
        return self.mirror == "ramp" and self.scanner.bidirectional and self.pattern == "comb"

    @property
    def tilt(self) -> float:
        """Rows that a line crosses while it is recorded, which excludes the dead time."""
        return self.rows_per_line_period * self.scanner.fill

    @property
    def shortest_period(self) -> int:
        """The fewest frames that reach every row of every column."""
        if self.pattern == "fixed":
            return 1
        return math.ceil(2 * self.rows_per_line_period if self._zigzags else self.speedup)

    @property
    def slots(self) -> list[int]:
        """Line periods from the start of each field to the start of the next."""
        return self.scanner.slots(self.lines_per_frame, self.fields)

    @property
    def frame_rate_hz(self) -> float:
        return self.scanner.frame_rate_hz(self.lines_per_frame, self.fields)

    def schedule(self) -> Array:
        """Return the schedule for `reconstruct`: each frame of each field, as acquired."""
        frames = len(self.rows) if 2 * len(self.rows) <= self.frames else self.frames
        return self.rows[np.arange(frames) % len(self.rows)].repeat(self.fields, axis=0)

    def summary(self) -> dict[str, Any]:
        """Return the plan's figures as values that JSON can hold. Rates are in Hz."""
        scanner, slots = self.scanner, self.slots
        played = self.rows[np.arange(self.frames) % len(self.rows)]
        coverage = measure_coverage(played, self.height)
        conventional = scanner.frame_rate_hz(self.height)
        wait = int(coverage.longest_wait_frames.max())
        return {
            "height": self.height,
            "lines_per_frame": self.lines_per_frame,
            "speedup": self.speedup,
            "frames": self.frames,
            "period": len(self.rows),
            "fields": self.fields,
            "frame_rate": self.frame_rate_hz,
            "conventional_frame_rate": conventional,
            "true_speedup": self.fields * self.frame_rate_hz / conventional,
            "duration_s": self.frames / self.frame_rate_hz,
            "flyback_lines": scanner.whole_lines(scanner.flyback_ms),
            "idle_lines": self.lines_per_frame % scanner.lines_per_period,
            "time_on_lines": self.fields * self.lines_per_frame / sum(slots),
            "field_start_ms": (np.cumsum([0, *slots[:-1]]) * 1e3 / scanner.line_rate_hz).tolist(),
            "dead_time_us": (1 - scanner.fill) * 1e6 / scanner.line_rate_hz,
            "pattern": self.pattern,
            "mirror": self.mirror,
            "tilt": self.tilt,
            "bidirectional": scanner.bidirectional,
            "fewest_visits": int(coverage.visits.min()),
            "most_visits": int(coverage.visits.max()),
            "unscanned_rows": int((coverage.visits == 0).sum()),
            "longest_wait_frames": wait,
            "longest_wait_ms": wait * 1e3 / self.frame_rate_hz,
        }


def make_plan(
    scanner: Scanner,
    height: int,
    speedup: float,
    frames: int,
    *,
    pattern: Pattern = "comb",
    mirror: Mirror = "staircase",
    period: int | None = None,
    fields: int = 1,
    seed: int = 0,
) -> Plan:
    """Plan `frames` frames of each field, repeating after `period` frames if one is given."""
    frames = check_count("The number of frames", frames, at_most=MAX_FRAMES)
    fields = check_count("The number of fields", fields, at_most=MAX_FIELDS)
    length = frames if period is None else check_count("The period", period, at_most=frames)
    if pattern == "fixed" and mirror == "ramp":
        rows = fixed_positions(height, count_lines(height, speedup))[None].round(3)
    elif pattern == "fixed":
        rows = make_schedule(height, 1, speedup, pattern, seed)
    elif mirror == "ramp":
        if pattern != "comb":
            raise NoraError("A ramp gives evenly spaced lines; use --pattern comb, or a staircase.")
        kind = {"periodic": period is not None, "zigzag": scanner.bidirectional}
        rows = comb_positions(height, length, speedup, seed, **kind).round(3)
    elif period is None:
        rows = make_schedule(height, length, speedup, pattern, seed)
    else:
        rows = make_periodic_schedule(height, length, speedup, pattern, seed)
    if frames * fields * rows.shape[1] > MAX_SCHEDULE_ENTRIES:
        raise NoraError(f"The plan has over {MAX_SCHEDULE_ENTRIES:,} lines; plan fewer frames.")
    if rows.size < height and pattern != "fixed":
        warn(f"{frames} frames of {rows.shape[1]} lines cannot reach all {height} rows.")
    return Plan(scanner, height, rows, frames, mirror, fields, pattern)
