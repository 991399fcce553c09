"""Expected photons along the beam's path through moving tissue. Only scanned rows are rendered."""

import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import kernel, spans, thread_map
from nora.core.movie import Movie
from nora.core.records.truth import FRAMES_AT_ONCE, as_columns
from nora.simulation.projection import PHASES, LobeView

# Between views this far apart, linear interpolation is within 1% of a point's peak brightness, for
# the conventional PSF.
_VIEW_STEP_UM = 0.5
# The axial random walk has this many levels, and each gets its exact view.
_EXACT_VIEWS = 7


def view_depths(axial_um: Array) -> list[float]:
    """Return the axial shifts at which `ScannedPhotons` needs the focus's view."""
    shifts = np.unique(axial_um)
    if len(shifts) > _EXACT_VIEWS:
        first, last = np.floor(shifts[0] / _VIEW_STEP_UM), np.ceil(shifts[-1] / _VIEW_STEP_UM)
        shifts = np.arange(first, last + 1) * _VIEW_STEP_UM
    return [float(shift) for shift in shifts]


@dataclass(frozen=True)
class BeamPath:
    """Where each line falls on the tissue, in pixels of the still field.

    Attributes:
        rows: `(frames, lines)`, the row at the middle of each line.
        columns: `(frames, lines)`, the column of its first pixel.
        tilt_offsets: `(lines, width)`, how far below `rows` each sample lies.
        axial_um: `(frames,)`, the tissue's displacement downwards.
    """

    rows: Array
    columns: Array
    tilt_offsets: Array
    axial_um: Array


class ScannedPhotons(Movie):
    """Expected photons along a path, as `(frames, lines, width)`.

    Args:
        focus: The focus's view at some axial shifts. Those between them are interpolated.
        activity: `(frames, sources)`.
    """

    def __init__(
        self,
        focus: Mapping[float, LobeView],
        halos: Sequence[LobeView],
        activity: Array,
        path: BeamPath,
        frame_rate_hz: float,
        pixel_size_um: float,
    ) -> None:
        shape = (len(activity), *path.tilt_offsets.shape)
        super().__init__(shape, frame_rate_hz=frame_rate_hz, pixel_size_um=pixel_size_um)
        self._focus = focus
        self._depths_um = sorted(focus)
        self._halos = halos
        self._activity = activity
        self._path = path

    def read(self, start: int, stop: int) -> Array:
        photons = np.zeros((stop - start, *self.shape[1:]), np.float32)

        def render_span(span: slice) -> None:
            self._render(range(start, stop)[span], photons[span])

        thread_map(render_span, spans(len(photons), FRAMES_AT_ONCE))
        return photons

    def _render(self, frames: range, out: Array) -> None:
        # A halo is wide and its grid is coarse, so the whole grid is rendered.
        activity = as_columns(self._activity[frames.start : frames.stop])
        for halo in self._halos:
            grids = np.ascontiguousarray((halo.footprints @ activity).T)
            for frame, grid, lines in zip(frames, grids, out, strict=False):
                self._add_lobe(halo, grid.reshape(halo.side, halo.side), frame, lines)
        for frame, lines in zip(frames, out, strict=True):
            for focus, weight in self._views_at(self._path.axial_um[frame]):
                grid = self._grid_near_lines(focus, frame, weight * self._activity[frame])
                self._add_lobe(focus, grid, frame, lines)

    def _views_at(self, axial_um: float) -> list[tuple[LobeView, np.float32]]:
        """Return the focus's views, with their weights, that add up to the one at `axial_um`."""
        if axial_um in self._focus:
            return [(self._focus[axial_um], np.float32(1))]
        above = bisect.bisect(self._depths_um, axial_um)
        low, high = self._depths_um[above - 1 : above + 1]
        share = np.float32((axial_um - low) / (high - low))
        return [(self._focus[low], 1 - share), (self._focus[high], share)]

    def _grid_near_lines(self, view: LobeView, frame: int, activity: Array) -> Array:
        """Return the view's grid, with only the rows that this frame's lines read filled in."""
        cells, half = self._row_phases(view, frame) // PHASES, view.slow_taps.shape[1] // 2
        grid = np.empty((view.side, view.side), np.float32)
        light = view.footprints
        # Unsigned indices spare the kernel its checks for negative ones.
        starts, sources = (
            index.astype(np.int32, copy=False).view(np.uint32)
            for index in (light.indptr, light.indices)
        )
        top, end = cells.min(axis=1) + 1 - half, cells.max(axis=1) + half
        _render_rows(starts, sources, light.data, activity, top, end, grid)
        return grid

    def _row_phases(self, view: LobeView, frame: int) -> Array:
        """Return the samples' rows on the view's grid, in units of `1 / PHASES` of a cell."""
        offsets = self._path.tilt_offsets
        rows = self._path.rows[frame][:, None] + (offsets if offsets[0].any() else 0.0)
        return np.asarray(np.floor((view.origin + view.pitch * rows) * PHASES), np.int64)

    def _add_lobe(self, view: LobeView, grid: Array, frame: int, lines: Array) -> None:
        first_x = (view.origin + view.pitch * self._path.columns[frame]) * PHASES
        y = self._row_phases(view, frame)
        _sample_lines(grid, y, first_x, view.pitch * PHASES, view.slow_taps, view.fast_taps, lines)


@kernel
def _render_rows(
    starts: Array,
    sources: Array,
    light: Array,
    activity: Array,
    top: Array,
    end: Array,
    grid: Array,
) -> None:
    """Fill the rows of `grid` from `top` to `end`, inclusive, of each line.

    `starts`, `sources` and `light` are a CSR matrix of `(grid cells, sources)`, whose rows are
    multiplied by `activity`.
    """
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
def _sample_lines(
    grid: Array, y: Array, first_x: Array, pitch: float, slow: Array, fast: Array, out: Array
) -> None:
    """Filter `grid` at each sample's position, and add the result to `(lines, width)`.

    Positions are in units of `1 / PHASES` of a grid cell.

    Args:
        y: `(lines, width)` rows. Level lines have one column, and are filtered along the slow axis
            once for the whole line.
        first_x, pitch: The column of each line's first sample, and the step to the next.
        slow, fast: `(PHASES, taps)`, the filters along the two axes.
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
