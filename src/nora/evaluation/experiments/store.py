"""Finished measurements on disk, from which an interrupted run carries on.

Each file is named by a digest of its description and NORA's version, so others cannot be mixed in.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nora.core.errors import NoraError
from nora.core.progress import Progress, silent
from nora.evaluation.experiments.bench import TrialRunner
from nora.evaluation.experiments.trial import MovieTrial, Outcome
from nora.evaluation.phase_transition import TransitionGrid, measure_phase_transition
from nora.io.access.atomic import atomic_output
from nora.io.access.reading import reading
from nora.io.provenance import encode_provenance

_RECORD = "record"


class Store:
    """The outcomes in `folder`. What is missing or damaged is measured when it is asked for."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def outcomes(self, trials: Sequence[MovieTrial], progress: Progress = silent) -> list[Outcome]:
        """Return the outcome of each trial."""
        bench, paths = TrialRunner(), [self._path(trial.describe()) for trial in trials]
        found = {path: outcome for path in paths if (outcome := _load(path)) is not None}
        total = len(set(paths))
        progress("Trials", len(found), total)
        for path, trial in zip(paths, trials, strict=True):
            if path not in found:
                found[path] = self.outcome(trial.describe(), partial(bench.measure, trial))
                progress("Trials", len(found), total)
        return [found[path] for path in paths]

    def phase_transition(self, grid: TransitionGrid, progress: Progress = silent) -> dict[str, Any]:
        """Return what `measure_phase_transition` does."""
        return self.outcome(
            asdict(grid), lambda: Outcome(measure_phase_transition(grid, progress=progress))
        ).record

    def outcome(self, description: dict[str, Any], measure: Callable[[], Outcome]) -> Outcome:
        """Return the outcome stored under `description`, or `measure` and store it."""
        path = self._path(description)
        if (stored := _load(path)) is not None:
            return stored
        outcome = measure()
        text = json.dumps(description | outcome.record)
        arrays: dict[str, Any] = {_RECORD: np.frombuffer(text.encode(), np.uint8), **outcome.arrays}
        with atomic_output(path, overwrite=True) as draft:
            np.savez(draft, **arrays)
        return Outcome(json.loads(text), outcome.arrays)

    def _path(self, description: dict[str, Any]) -> Path:
        # 1 and 1.0 are the same setting.
        plain = json.loads(encode_provenance(description), parse_int=float)
        digest = hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()
        return self._folder / f"trial-{digest[:20]}.npz"


def _load(path: Path) -> Outcome | None:
    try:
        with reading(path, "a trial"), path.open("rb") as file, np.load(file) as stored:
            arrays = dict(stored)
            return Outcome(json.loads(arrays.pop(_RECORD).tobytes()), arrays)
    except NoraError:
        return None
