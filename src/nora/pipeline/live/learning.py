"""Learning the cells from a scan's first frames, while later ones keep coming."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

import numpy as np

from nora.core.scan import Scan
from nora.core.stack import ZStack
from nora.estimators.cells.result import Cells
from nora.io.live.sources import Frame
from nora.io.profiles import Profiles
from nora.pipeline.cells import find_cells
from nora.pipeline.live.setup import Setup


class LiveLearner:
    """Gathers `frames` frames, and then finds their cells in a thread of its own.

    Args:
        profiles: Cells that are known already, of which only the model is then learned.
        path: Where to save the cells, if anywhere. It is replaced.
        stack: A z-stack of the field, which the cells then carry.
        dark_level: What darkness reads, if the user knows.
    """

    def __init__(
        self,
        setup: Setup,
        frames: int,
        profiles: Profiles | None,
        path: Path | None,
        dark_level: float | None = None,
        stack: ZStack | None = None,
    ) -> None:
        self._dark_level, self._stack = dark_level, stack
        self.frames, self.path, self._setup, self._profiles = frames, path, setup, profiles
        self._gathered: list[Frame] = []
        self.outcome: Future[Cells] | None = None

    @property
    def gathered(self) -> int:
        return len(self._gathered)

    def add(self, frame: Frame) -> None:
        if self.outcome is not None:
            return
        place = frame.number - self._gathered[0].number if self._gathered else 0
        if place < self.frames:
            self._gathered.append(frame)
        if place >= self.frames - 1:
            self.start()

    def start(self) -> None:
        """Learn from the frames so far."""
        if self.outcome is None:
            self.outcome = _in_background(self._learn)

    def _learn(self) -> Cells:
        first, last = self._gathered[0], self._gathered[-1]
        numbers = np.arange(first.number, last.number + 1)
        # Frames that never came stay zero, which a scan takes as missing.
        lines = np.zeros((len(numbers), *first.lines.shape), first.lines.dtype)
        while self._gathered:
            frame = self._gathered.pop()
            lines[frame.number - first.number] = frame.lines
        scan = Scan(lines, self._setup.rows_of(numbers), **self._setup.settings, stack=self._stack)
        found = find_cells(scan, self._profiles, dark_level=self._dark_level)
        cells = replace(found, first_frame=first.number)
        if self.path is not None:
            cells.save(self.path, overwrite=True, provenance={"command": "live"})
        return cells


def _in_background(work: Callable[[], Cells]) -> Future[Cells]:
    """Unlike an executor's thread, this one does not hold up a program that is told to stop."""
    outcome: Future[Cells] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome
