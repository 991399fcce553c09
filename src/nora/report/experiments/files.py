"""Running the experiments into a folder of tables and figures."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from nora.core.progress import Progress
from nora.core.version import __version__
from nora.evaluation import phase_transition
from nora.evaluation.experiments.paper import MOVING, STILL, run_paper
from nora.evaluation.experiments.store import Store
from nora.evaluation.experiments.sweeps import plan_sweeps, run_sweeps
from nora.io.access.atomic import atomic_output, check_output
from nora.io.files.figure import save_figure
from nora.io.files.record import write_json
from nora.pipeline.storage.folder import claim
from nora.report.experiments import figures
from nora.report.experiments.sweeps import draw_sweep
from nora.report.experiments.tables import paper_tables, sweep_table, transition_table
from nora.report.rig.phase_transition import draw_phase_transition
from nora.report.style import report_style

TRIALS_FOLDER = "trials"
_TRANSITION = "phase-transition"
_PAPER_FIGURES: dict[str, Callable[[figures.Measured], Figure]] = {
    "frames-still": partial(figures.draw_frames, tissue=STILL),
    "frames-moving": partial(figures.draw_frames, tissue=MOVING),
    "cells": figures.draw_cells,
    "traces-still": partial(figures.draw_traces, tissue=STILL),
    "traces-moving": partial(figures.draw_traces, tissue=MOVING),
    "correlations": figures.draw_correlations,
}


class Reproduction:
    """One run of `nora reproduce`. Each method measures, writes, and returns its tables."""

    def __init__(self, folder: Path, *, quick: bool, seed: int, overwrite: bool) -> None:
        self._folder, self._quick, self._seed, self._overwrite = folder, quick, seed, overwrite

    def paper(self, progress: Progress) -> str:
        grid = replace(
            phase_transition.QUICK if self._quick else phase_transition.FULL, seed=self._seed
        )
        with self._open("paper", [*_PAPER_FIGURES, _TRANSITION]) as store:
            measured = run_paper(store, quick=self._quick, seed=self._seed, progress=progress)
            transition = store.phase_transition(grid, progress)
            drawings = {name: partial(draw, measured) for name, draw in _PAPER_FIGURES.items()}
            drawings[_TRANSITION] = partial(draw_phase_transition, transition)
            record = {
                "trials": [asdict(row) | outcome.record for row, outcome in measured.items()],
                "phase_transition": transition,
            }
            tables = [paper_tables(measured), transition_table(transition)]
            return self._write("paper", "The paper's experiments", tables, record, drawings)

    def sweeps(self, progress: Progress) -> str:
        names = [f"sweep-{sweep.name}" for sweep in plan_sweeps()]
        with self._open("sweeps", names) as store:
            measured = run_sweeps(store, quick=self._quick, seed=self._seed, progress=progress)
            drawings = {
                name: partial(draw_sweep, each) for name, each in zip(names, measured, strict=True)
            }
            trials = [
                {"sweep": swept.sweep.name, "series": label, "value": value} | outcome.record
                for swept in measured
                for label, outcomes in swept.outcomes.items()
                for value, outcome in zip(swept.sweep.values, outcomes, strict=True)
            ]
            tables = [sweep_table(swept) for swept in measured]
            return self._write("sweeps", "Sweeps", tables, {"trials": trials}, drawings)

    @contextmanager
    def _open(self, stem: str, pictures: list[str]) -> Iterator[Store]:
        with claim(self._folder / TRIALS_FOLDER):
            for name in (f"{stem}.md", f"{stem}.json", *(f"{each}.png" for each in pictures)):
                check_output(self._folder / name, overwrite=self._overwrite)
            yield Store(self._folder / TRIALS_FOLDER)

    def _write(
        self,
        stem: str,
        title: str,
        tables: list[str],
        record: dict[str, Any],
        drawings: Mapping[str, Callable[[], Figure]],
    ) -> str:
        folder, overwrite = self._folder, self._overwrite
        with report_style():
            for name, draw in drawings.items():
                save_figure(draw(), folder / f"{name}.png", overwrite=overwrite)
        settings = {"command": "reproduce", "quick": self._quick, "seed": self._seed}
        write_json(settings | record, folder / f"{stem}.json", overwrite=overwrite)
        origin = f"NORA {__version__}, seed {self._seed}."
        if self._quick:
            origin += " This is the quick size, which tests the code; its figures mean little."
        text = "\n\n".join([f"# {title}", origin, *tables])
        pictures = "".join(f"\n![{name}]({name}.png)\n" for name in drawings)
        with atomic_output(folder / f"{stem}.md", overwrite=overwrite) as draft:
            draft.write_text(f"{text}\n\n## Figures\n{pictures}", encoding="utf-8")
        return text
