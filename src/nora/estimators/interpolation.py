"""Interpolation in time: the baseline that a reconstruction has to beat."""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.movie import Movie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.estimators.interface import Fit
from nora.estimators.method import Method
from nora.preprocess.placement import PlacedLines
from nora.preprocess.screening import screen_scan


@dataclass(frozen=True)
class Interpolation(Method):
    """Fill each row linearly between its visits. Blur, tilt and motion are ignored."""

    motion = False

    def fit(
        self, scan: Scan, *, reference: Array | None = None, progress: Progress = silent
    ) -> Fit:
        screened = screen_scan(scan)
        return Fit(
            _InterpolatedMovie(screened.darken_unlit(screened.lines)), flagged=screened.flagged
        )


class _InterpolatedMovie(Movie):
    def __init__(self, lines: PlacedLines) -> None:
        super().__init__((lines.frames, lines.height, lines.width))
        self._lines, self._frame = lines.values, lines.frame
        rows = np.rint(lines.row)
        scanned = np.unique(rows)
        # A row that is never scanned borrows the visits of the nearest one that is.
        self._visits = [
            np.flatnonzero(rows == scanned[np.abs(scanned - row).argmin()])
            for row in range(lines.height if len(scanned) else 0)
        ]

    def read(self, start: int, stop: int) -> Array:
        frames = np.zeros((stop - start, *self.shape[1:]), np.float32)
        for row, visits in enumerate(self._visits):
            place = np.interp(np.arange(start, stop), self._frame[visits], np.arange(len(visits)))
            before = place.astype(np.intp)
            earlier = self._lines[visits[before]]
            later = self._lines[visits[np.minimum(before + 1, len(visits) - 1)]]
            frames[:, row] = earlier + (place - before)[:, None].astype("f4") * (later - earlier)
        return frames
