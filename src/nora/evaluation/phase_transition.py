"""The highest rank that the paper's method recovers at each speedup, measured without noise."""

from bisect import bisect_right
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from nora.acquisition.schedules import Pattern, count_lines, make_schedule
from nora.acquisition.theory import coherence, count_unknowns, samples_needed
from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.estimators.nuclear import Nuclear

# The relative error that counts as exact recovery. It allows for a solver that stops early.
RECOVERED_BELOW = 0.01
# The residual allowed, over the lines' norm. It stands in for an equality constraint, and is far
# below `RECOVERED_BELOW`.
_RELATIVE_EPSILON = 1e-4
# Bounds the time of the solves that fail. Too few understate the highest rank.
_ITERATIONS = 300
# Failures are the slow solves, so higher ranks are not tried once every trial is this far off.
_FAILED_ABOVE = 0.05


@dataclass(frozen=True)
class TransitionGrid:
    """The problems to solve: `trials` random movies for each speedup and each rank, ascending."""

    height: int = 60
    width: int = 24
    frames: int = 240
    ranks: tuple[int, ...] = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
    speedups: tuple[float, ...] = (2, 3, 5, 10, 15, 20, 30)
    trials: int = 3
    pattern: Pattern = "random"
    blur: float = 0.0
    seed: int = 0


FULL = TransitionGrid()
QUICK = TransitionGrid(24, 12, 96, ranks=(1, 3, 12), speedups=(2, 4, 12), trials=1)


def measure_phase_transition(
    grid: TransitionGrid = FULL, *, progress: Progress = silent
) -> dict[str, Any]:
    """Recover products of Gaussian factors by the constrained nuclear norm.

    Each solve has 300 iterations. Near the transition some stop short, so it is a lower bound.

    Returns values that JSON can hold: the grid's fields, and

    - `error`: `[rank][speedup]`, the median relative error of the movie, None where not tried;
    - `recovered`: `[rank][speedup]`, the share of trials with an error below `RECOVERED_BELOW`;
    - `highest_rank`: `[speedup]`, up to which every rank was recovered in most trials;
    - `visits_per_row`: `[speedup]`, on average;
    - `counting_rank`: `[speedup]`, the highest with no more unknowns than samples;
    - `theorem_rank`: `[speedup]`, at which Theorem 1's condition is just met with `C = β = 1`.
    """
    errors = np.full((len(grid.ranks), len(grid.speedups), grid.trials), np.nan)
    for column, speedup in enumerate(grid.speedups):
        progress("Phase transition", column, len(grid.speedups))
        for rank, trials in zip(grid.ranks, errors[:, column], strict=True):
            trials[:] = [_trial_error(grid, rank, speedup, trial) for trial in range(grid.trials)]
            if trials.min() > _FAILED_ABOVE:
                break
    progress("Phase transition", len(grid.speedups), len(grid.speedups))
    medians = np.median(errors, axis=2)
    recovered = (errors < RECOVERED_BELOW).mean(axis=2)
    unbroken = np.cumprod(recovered > 0.5, axis=0).sum(axis=0)
    return asdict(grid) | {
        "error": np.where(np.isnan(medians), np.array(None), medians).tolist(),
        "recovered": recovered.tolist(),
        "highest_rank": [(0, *grid.ranks)[count] for count in unbroken],
        **_limits(grid),
    }


def _factors(grid: TransitionGrid, rank: int, trial: int) -> tuple[Array, Array]:
    rng = np.random.default_rng([grid.seed, rank, trial])
    spatial = rng.standard_normal((rank, grid.height, grid.width))
    return rng.standard_normal((grid.frames, rank)), spatial


def _trial_error(grid: TransitionGrid, rank: int, speedup: float, trial: int) -> float:
    movie = np.tensordot(*_factors(grid, rank, trial), 1)
    rows = make_schedule(grid.height, grid.frames, speedup, grid.pattern, grid.seed + trial)
    lines = np.take_along_axis(Blur(grid.blur).apply(movie), rows[:, :, None], axis=1)
    method = Nuclear(
        epsilon=_RELATIVE_EPSILON * float(np.linalg.norm(lines)), max_iterations=_ITERATIONS
    )
    fit = method.fit(Scan(lines, rows, grid.height, grid.blur))
    return float(np.linalg.norm(fit.movie[:] - movie) / np.linalg.norm(movie))


def _limits(grid: TransitionGrid) -> dict[str, list[float]]:
    """Return the theoretical limits on the rank, as `measure_phase_transition` lists them."""
    pixels, frames = grid.height * grid.width, grid.frames
    per_rank = samples_needed(pixels, frames, 1, coherence(_factors(grid, 1, 0)[1], grid.blur))
    lines = [frames * count_lines(grid.height, speedup) for speedup in grid.speedups]
    unknowns = [count_unknowns(pixels, frames, rank + 1) for rank in range(min(pixels, frames))]
    return {
        "visits_per_row": [count / grid.height for count in lines],
        "counting_rank": [bisect_right(unknowns, count * grid.width) for count in lines],
        "theorem_rank": [count * grid.width / per_rank for count in lines],
    }
