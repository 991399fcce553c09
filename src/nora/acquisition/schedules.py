"""Which rows each frame scans."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from nora.core.arrays import Array
from nora.core.checks import check_count, check_number
from nora.core.errors import NoraError, warn
from nora.core.limits import MAX_FRAMES, MAX_SCHEDULE_ENTRIES, MAX_SIDE
from nora.core.movie import as_numbers

Pattern: TypeAlias = Literal["comb", "random", "fixed"]

# Multiples of the golden ratio, modulo 1, are a low-discrepancy sequence: any run of them is nearly
# evenly spaced.
_GOLDEN_STEP = (math.sqrt(5) - 1) / 2
# A zigzag repeats every two spacings at the image's sides, and every spacing in its middle. This
# step and its double are both badly approximated by fractions, so both are covered evenly.
_ZIGZAG_STEP = math.sqrt(0.5)


def count_lines(height: int, speedup: float) -> int:
    """Return the lines per frame that come nearest to `speedup`."""
    height = check_count("The height", height, at_most=MAX_SIDE)
    speedup = check_number("The speedup", speedup, at_least=1, at_most=height)
    return int(height / speedup + 0.5)


def make_schedule(
    height: int, frames: int, speedup: float, pattern: Pattern = "comb", seed: int = 0
) -> Array:
    """Return the row of each line as int32 `(frames, lines_per_frame)`, rising within a frame.

    `comb` spaces the lines evenly and moves them by the golden ratio of a spacing each frame, so
    any run of frames covers the rows about evenly. `random`, the paper's, draws each frame afresh.
    `fixed` scans the same evenly spaced rows in every frame, as an unmodified microscope does.
    """
    if pattern == "fixed":
        lines, frames, _ = _checked_settings(height, frames, speedup, pattern, seed)
        return np.tile(nearest_rows(fixed_positions(height, lines), height), (frames, 1))
    if pattern == "comb":
        return nearest_rows(comb_positions(height, frames, speedup, seed), height)
    lines, frames, rng = _checked_settings(height, frames, speedup, pattern, seed)
    drawn = [rng.choice(int(height), lines, replace=False) for _ in range(frames)]
    return np.sort(np.array(drawn, np.int32), axis=1)


def make_periodic_schedule(
    height: int, period: int, speedup: float, pattern: Pattern = "comb", seed: int = 0
) -> Array:
    """Return one period of a repeating schedule, in which visits to rows differ by at most one."""
    if pattern == "fixed":
        return make_schedule(height, period, speedup, pattern, seed)
    if pattern == "comb":
        return nearest_rows(comb_positions(height, period, speedup, seed, periodic=True), height)
    lines, period, rng = _checked_settings(height, period, speedup, pattern, seed)
    _check_period(period, height / lines)
    # Independent draws would miss some rows in a short period, and so miss them for ever.
    visits = np.zeros(int(height))
    rows = np.empty((period, lines), np.int32)
    for frame in rows:
        frame[:] = np.sort(np.argsort(visits + rng.random(len(visits)))[:lines])
        visits[frame] += 1
    return rows


def fixed_positions(height: int, lines: int) -> Array:
    """Return the exact, fractional rows of fixed lines: the middles of equal bands of the image."""
    return np.asarray((np.arange(lines) + 0.5) * height / lines - 0.5)


def comb_spacing(height: int, lines: int, *, zigzag: bool = False) -> float:
    """Return the rows from one line of `comb_positions` to the next."""
    return height / (lines + zigzag)


def comb_positions(
    height: int,
    frames: int,
    speedup: float,
    seed: int = 0,
    *,
    periodic: bool = False,
    zigzag: bool = False,
) -> Array:
    """Return a comb's exact, fractional rows, which lie between -0.5 and `height - 0.5`.

    Args:
        periodic: Whether the frames repeat. Offsets then keep their order, but are evenly spaced.
        zigzag: Whether alternate lines tilt opposite ways. That pattern repeats every two lines, so
            the offsets must range over two spacings, or wedges at the sides are never scanned. The
            spacing shrinks so that they fit, and the first and last get half the visits.
    """
    lines, frames, rng = _checked_settings(height, frames, speedup, "comb", seed)
    spacing = comb_spacing(height, lines, zigzag=zigzag)
    spacings, step = (2, _ZIGZAG_STEP) if zigzag else (1, _GOLDEN_STEP)
    offsets = (rng.random() + step * np.arange(frames)) % 1
    if periodic:
        _check_period(frames, spacings * spacing)
        # The irrational phase keeps positions off the borders between rows.
        offsets = (offsets.argsort().argsort() + _GOLDEN_STEP) / frames
    return np.asarray((np.arange(lines) + spacings * offsets[:, None]) * spacing - 0.5)


def nearest_rows(positions: Array, height: int) -> Array:
    """Round fractional rows to the image's whole rows."""
    return np.asarray(np.clip(positions + 0.5, 0, height - 1), np.int32)


def cycle_schedule(rows: ArrayLike, frames: int) -> Array:
    """Fit a schedule to a recording of `frames` frames that started at the schedule's first frame.

    A schedule that fits at least twice is one period, and is repeated. A longer one than the
    recording is cut short, with a warning. One in between most likely belongs to another recording.
    """
    schedule = as_numbers(rows, "The schedule")
    if schedule.ndim != 2 or schedule.size == 0:
        raise NoraError(
            f"The schedule has shape {schedule.shape}; give one frame of rows on each line."
        )
    period, lines = schedule.shape
    frames = _checked_frames(frames, lines)
    if period > frames:
        warn(f"The schedule has {period} frames and the recording {frames}; using its first ones.")
    if period >= frames:
        return schedule[:frames]
    if 2 * period > frames:
        raise NoraError(
            f"The schedule has {period} frames, but the recording has {frames}; give a schedule "
            "for every frame, or one period that repeats at least twice."
        )
    return np.asarray(schedule[np.arange(frames) % period])


@dataclass(frozen=True)
class Coverage:
    """How a schedule treats each image row. Both arrays are `(height,)`.

    Attributes:
        visits: Lines whose middle lies on the row.
        longest_wait_frames: The most frames from one visit to the next, counting the start and the
            end of the recording as visits.
    """

    visits: Array
    longest_wait_frames: Array


def measure_coverage(rows: Array, height: int) -> Coverage:
    """Count the visits to each row, and the longest wait between them."""
    whole = nearest_rows(rows, height)
    last_visit = np.full(height, -1)
    longest = np.zeros(height, int)
    for frame, scanned in enumerate(whole):
        longest[scanned] = np.maximum(longest[scanned], frame - last_visit[scanned])
        last_visit[scanned] = frame
    visits = np.bincount(whole.ravel(), minlength=height)
    return Coverage(visits, np.maximum(longest, len(whole) - last_visit))


def _checked_settings(
    height: int, frames: int, speedup: float, pattern: str, seed: int
) -> tuple[int, int, np.random.Generator]:
    if pattern not in get_args(Pattern):
        raise NoraError(f"There is no pattern {pattern!r}; choose comb, random or fixed.")
    lines = count_lines(height, speedup)
    rng = np.random.default_rng(check_count("The seed", seed, at_least=0))
    return lines, _checked_frames(frames, lines), rng


def _checked_frames(frames: int, lines: int) -> int:
    most = min(MAX_FRAMES, MAX_SCHEDULE_ENTRIES // lines)
    return check_count("The number of frames", frames, at_most=most)


def _check_period(period: int, rows_to_cover: float) -> None:
    if period < rows_to_cover:
        raise NoraError(
            f"A period of {period} frames never reaches some rows; give one of at least "
            f"{math.ceil(rows_to_cover)}."
        )
