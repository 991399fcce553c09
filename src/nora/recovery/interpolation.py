"""Interpolation in time: the baseline that a reconstruction has to beat."""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.movie import Movie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.recovery.method import Fit, Method


@dataclass(frozen=True)
class Interpolation(Method):
    """Fill each row linearly between its visits. Blur, tilt and motion are ignored."""

    motion = False

    def fit(
        self, scan: Scan, *, reference: Array | None = None, progress: Progress = silent
    ) -> Fit:
        return Fit(_InterpolatedMovie(scan))


class _InterpolatedMovie(Movie):
    def __init__(self, scan: Scan) -> None:
        super().__init__(scan.movie_shape)
        lines, present = scan.load()
        self._lines = lines[present]
        self._frame = np.nonzero(present)[0]
        rows = np.rint(scan.rows[present])
        scanned = np.unique(rows)
        # A row that is never scanned borrows the visits of the nearest one that is.
        self._visits = [
            np.flatnonzero(rows == scanned[np.abs(scanned - row).argmin()])
            for row in range(scan.height if len(scanned) else 0)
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
