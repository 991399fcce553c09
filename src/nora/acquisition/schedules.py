"""Which rows each frame scans."""

import math
from typing import Literal, TypeAlias

import numpy as np

from nora.core.arrays import Array
from nora.core.checks import check_count, check_number
from nora.core.errors import NoraError
from nora.core.limits import MAX_FRAMES, MAX_SCHEDULE_ENTRIES, MAX_SIDE

Pattern: TypeAlias = Literal["comb", "random"]

_GOLDEN_STEP = (math.sqrt(5) - 1) / 2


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
    """
    lines = count_lines(height, speedup)
    frames = check_count(
        "The number of frames", frames, at_most=min(MAX_FRAMES, MAX_SCHEDULE_ENTRIES // lines)
    )
    rng = np.random.default_rng(check_count("The seed", seed, at_least=0))
    if pattern == "comb":
        offsets = (rng.random() + _GOLDEN_STEP * np.arange(frames)) % 1
        rows = (np.arange(lines) + offsets[:, None]) * (height / lines)
        return np.asarray(np.minimum(rows, height - 1), np.int32)
    if pattern == "random":
        drawn = [rng.choice(int(height), lines, replace=False) for _ in range(frames)]
        return np.sort(np.array(drawn, np.int32), axis=1)
    raise NoraError(f"There is no pattern {pattern!r}; choose comb or random.")
