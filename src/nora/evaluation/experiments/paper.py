"""The paper's experiments: three speedups, with and without motion."""

from dataclasses import dataclass, replace
from typing import Any

from nora.core.progress import Progress, silent
from nora.evaluation.experiments import trial as trials
from nora.evaluation.experiments.store import Store
from nora.evaluation.experiments.trial import MovieTrial, Outcome, moving

SPEEDUPS = (10, 15, 20)
STILL, MOVING = "still", "moving"
TRUTH, CONVENTIONAL, UNREGISTERED = "True movie", "Conventional", "Conventional, unregistered"
PROTOCOL, DEFAULT = "Paper's protocol", "NORA default"

# A field this small and brief needs busier cells to have some to score.
QUICK = {"size": 60, "frames": 120, "burst_rate_hz": 1.5}


@dataclass(frozen=True)
class Row:
    """One movie of the experiment. A scan of every line has no `speedup`."""

    tissue: str
    method: str
    speedup: int | None = None

    @property
    def label(self) -> str:
        return f"{self.method}, {self.speedup}×" if self.speedup else self.method


def paper_trials(*, quick: bool = False, seed: int = 0) -> dict[Row, MovieTrial]:
    """Return the trials, all of one specimen."""
    planned = {Row(STILL, TRUTH): trials.TRUE_MOVIE}
    for tissue in (STILL, MOVING):
        planned[Row(tissue, CONVENTIONAL)] = trials.CONVENTIONAL
        if tissue == MOVING:
            planned[Row(tissue, UNREGISTERED)] = trials.UNREGISTERED
        for method, trial in ((PROTOCOL, trials.PROTOCOL), (DEFAULT, trials.DEFAULT)):
            for speedup in SPEEDUPS:
                planned[Row(tissue, method, speedup)] = trial.with_settings(speedup=speedup)
    shared: dict[str, Any] = {"seed": seed, **(QUICK if quick else {})}
    motion = {STILL: moving(0, 0), MOVING: moving(1, 1)}
    return {
        row: replace(trial, median=True, pictures=True).with_settings(
            **shared, **motion[row.tissue]
        )
        for row, trial in planned.items()
    }


def run_paper(
    store: Store, *, quick: bool = False, seed: int = 0, progress: Progress = silent
) -> dict[Row, Outcome]:
    """Measure the trials that `store` lacks, and return them all."""
    planned = paper_trials(quick=quick, seed=seed)
    return dict(zip(planned, store.outcomes(list(planned.values()), progress), strict=True))
