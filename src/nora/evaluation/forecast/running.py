"""Measuring many trials: in turn or in several processes, and carrying on from a folder."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from nora.core.progress import Progress, silent
from nora.evaluation.experiments.store import Store
from nora.evaluation.experiments.trial import Outcome
from nora.evaluation.forecast.trial import Bench, Trial
from nora.pipeline.execution.runners import ProcessRunner, Runner

# A worker keeps its patch from one task to the next.
_WORKERS_BENCH = Bench()


def measure_trials(
    trials: Sequence[Trial],
    *,
    workers: int = 1,
    folder: Path | None = None,
    progress: Progress = silent,
) -> list[dict[str, Any]]:
    """Return each trial's record. Those in `folder` are read, and new ones are added to it."""
    bench = Bench() if workers == 1 else None
    tasks = [partial(_measure, trial, folder, bench) for trial in trials]
    records: dict[int, dict[str, Any]] = {}
    progress("Simulating scans", 0, len(tasks))
    with closing(Runner() if workers == 1 else ProcessRunner(workers)) as runner:
        for index, record in runner.run_all(tasks):
            records[index] = record
            progress("Simulating scans", len(records), len(tasks))
    return [records[index] for index in range(len(tasks))]


def _measure(trial: Trial, folder: Path | None, bench: Bench | None) -> dict[str, Any]:
    measure = partial((bench or _WORKERS_BENCH).measure, trial)
    if folder is None:
        return measure()
    return Store(folder).outcome(trial.describe(), lambda: Outcome(measure())).record
