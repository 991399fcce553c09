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

_MIN_BLOCK_FRAMES = 512
# This bounds the memory. It shortens the margin only at speedups above about 146.
_MAX_MARGIN_FRAMES = 2048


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


class Interpolated(Movie):
    """Interpolation in time, holding only the lines near the frames that are read."""

    def __init__(self, scan: Scan) -> None:
        super().__init__(
            scan.movie_shape, frame_rate_hz=scan.frame_rate_hz, pixel_size_um=scan.pixel_size_um
        )
        self._scan = scan
        # A random schedule leaves a row unvisited for this long with probability e⁻¹⁴, about 1e-6.
        self._margin = min(int(14 * scan.speedup) + 1, _MAX_MARGIN_FRAMES)
        self._block = max(_MIN_BLOCK_FRAMES, 2 * self._margin)
        self._cached: tuple[int, int, Movie] | None = None

    def read(self, start: int, stop: int) -> Array:
        pieces = []
        while start < stop:
            block = start // self._block
            if self._cached is None or self._cached[0] != block:
                first = max(block * self._block - self._margin, 0)
                last = min((block + 1) * self._block + self._margin, len(self))
                fit = Interpolation().fit(self._scan.window(first, last))
                self._cached = block, first, fit.movie
            _, first, movie = self._cached
            end = min(stop, (block + 1) * self._block)
            pieces.append(movie.read(start - first, end - first))
            start = end
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
