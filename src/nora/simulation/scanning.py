"""The beam on its way through moving tissue. Only the rows that it lights are rendered."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.kernels import kernel, thread_map
from nora.core.movie import Movie
from nora.simulation.projection import PHASES, View


@dataclass(frozen=True)
class BeamPath:
    """Where each line falls on the tissue, in pixels of the still field.

    Attributes:
        rows: `(frames, lines)`, the row at the middle of each line.
        columns: `(frames, lines)`, the column of its first pixel.
        tilt_offsets: `(lines, width)`, how far below `rows` each sample lies.
        axial_um: `(frames,)`, how far the tissue has sunk.
    """

    rows: Array
    columns: Array
    tilt_offsets: Array
    axial_um: Array


class ScannedPhotons(Movie):
    """Expected photons along a path, as `(frames, lines, width)`.

    Args:
        views: The views of all the PSF's lobes, for each axial shift on the path.
        activity: `(frames, sources)`.
    """

    def __init__(
        self,
        views: Mapping[float, Sequence[View]],
        activity: Array,
        path: BeamPath,
        frame_rate_hz: float,
        pixel_size_um: float,
    ) -> None:
        shape = (len(activity), *path.tilt_offsets.shape)
        super().__init__(shape, frame_rate_hz=frame_rate_hz, pixel_size_um=pixel_size_um)
        self._views = views
        self._activity = activity
        self._path = path

    def read(self, start: int, stop: int) -> Array:
        return np.stack(thread_map(self._frame, range(start, stop)))

    def _frame(self, frame: int) -> Array:
        path = self._path
        photons = np.zeros(self.shape[1:], np.float32)
        tilted = path.tilt_offsets.any()
        rows = path.rows[frame][:, None] + (path.tilt_offsets if tilted else 0.0)
        for view in self._views[path.axial_um[frame]]:
            y = np.floor((view.origin + view.pitch * rows) * PHASES).astype(np.int64)
            first_x = (view.origin + view.pitch * path.columns[frame]) * PHASES
            grid = np.empty((view.side, view.side), np.float32)
            light = view.footprints
            _light_rows(
                light.indptr.view(np.uint32),
                light.indices.view(np.uint32),
                light.data,
                self._activity[frame],
                y.min(axis=1) // PHASES + 1 - view.slow_taps.shape[1] // 2,
                y.max(axis=1) // PHASES + view.slow_taps.shape[1] // 2,
                grid,
            )
            _sweep(grid, y, first_x, view.pitch * PHASES, view.slow_taps, view.fast_taps, photons)
        return photons


@kernel
def _light_rows(
    starts: Array,
    sources: Array,
    light: Array,
    activity: Array,
    top: Array,
    end: Array,
    grid: Array,
) -> None:
    """Fill the rows of `grid` from `top` to `end`, inclusive, of each line."""
    side = len(grid)
    done = np.zeros(side, np.bool_)
    for line in range(len(top)):
        for unclipped in range(top[line], end[line] + 1):
            row = min(max(unclipped, 0), side - 1)
            if done[row]:
                continue
            done[row] = True
            for column in range(side):
                cell = row * side + column
                total = np.float32(0)
                for entry in range(starts[cell], starts[cell + 1]):
                    total += light[entry] * activity[sources[entry]]
                grid[row, column] = total


@kernel
def _sweep(
    grid: Array, y: Array, first_x: Array, pitch: float, slow: Array, fast: Array, out: Array
) -> None:
    """Add the light under each sample. Positions count `PHASES` to a cell.

    `y` has one column if the lines are level: then the slow axis is summed once for a whole line.
    """
    last = len(grid) - 1
    across = np.empty(len(grid), np.float32)
    for line in range(len(out)):
        if y.shape[1] == 1:
            across[:] = 0
            top = y[line, 0] // PHASES + 1 - slow.shape[1] // 2
            for tap in range(slow.shape[1]):
                weight, row = slow[y[line, 0] % PHASES, tap], min(max(top + tap, 0), last)
                for column in range(len(across)):
                    across[column] += weight * grid[row, column]
        for pixel in range(out.shape[1]):
            x = int(np.floor(first_x[line] + pitch * pixel))
            left = x // PHASES + 1 - fast.shape[1] // 2
            total = np.float32(0)
            for tap in range(fast.shape[1]):
                column = min(max(left + tap, 0), last)
                if y.shape[1] == 1:
                    total += fast[x % PHASES, tap] * across[column]
                    continue
                top = y[line, pixel] // PHASES + 1 - slow.shape[1] // 2
                for down in range(slow.shape[1]):
                    weight = fast[x % PHASES, tap] * slow[y[line, pixel] % PHASES, down]
                    total += weight * grid[min(max(top + down, 0), last), column]
            out[line, pixel] += total
