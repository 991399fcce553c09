"""A schedule that is out of step with the lines from the first frame on."""

from dataclasses import replace
from functools import cache

import numpy as np

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines

_LAGS = (-2, -1, 1, 2)  # a trigger that comes early or late loses a frame or two
_MOST_SAMPLES = 2_000_000
_LEAST_GAIN = 1.02  # in the mean image's detail; motion alone changes it by less
# Real motion ignores the schedule, so it correlates with a lag's false steps only by chance.
_LEAST_CORRELATION, _SIGMAS = 0.25, 6.0


def find_schedule_lag(lines: PlacedLines, rows: Array, down: Array) -> int:
    """Return by how many frames the schedule is out of step from the start.

    That is judged by the detail in the mean of unregistered lines, of mean 0 and variance 1.
    """
    reach = max(_LAGS)
    if lines.frames <= 2 * reach:
        return 0
    inner = np.flatnonzero((lines.frame >= reach) & (lines.frame < lines.frames - reach))
    lines = lines.select(inner[: max(_MOST_SAMPLES // lines.width, 10 * lines.height)])

    @cache
    def detail(lag: int) -> float:
        moved = replace(lines, row=rows[lines.frame + lag, lines.order].astype(np.float64))
        sums, counts = moved.splat(1)
        return float(np.sum(sums**2 / np.maximum(counts, 1), dtype=float) - np.sum(counts > 0))

    given, best = detail(0), max(_LAGS, key=detail)
    # Neighbouring pixels of a row vary together, so rows are what count as independent.
    chance = 3 * np.sqrt(lines.height) * lines.width
    if detail(best) > _LEAST_GAIN * given + chance:
        return best
    # Motion blurs the detail, but is itself tracked in step with what the lag did to the rows.
    false_steps = np.diff(np.mean(rows - np.roll(rows, -best, axis=0), axis=1))
    steps = np.diff(down)
    least = max(_LEAST_CORRELATION, _SIGMAS / np.sqrt(len(steps)))
    in_step = steps @ false_steps > least * np.linalg.norm(steps) * np.linalg.norm(false_steps)
    return best if in_step and detail(best) > given else 0
