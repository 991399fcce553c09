"""Axial projections of the tissue through a PSF.

Each lobe of a PSF is a product of three Gaussians. The axial one is applied here, to give each
source's light on a lateral grid. The lateral ones are tabulated as polyphase filters, and applied
wherever the beam is pointed.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage, sparse, special

from nora.core.arrays import Array
from nora.core.records.truth import Layer
from nora.simulation.optics import Lobe, PsfModel, halo_grids_um
from nora.simulation.tissue.geometry import FINE_DEPTH_UM, MARGIN_UM, VOXEL_UM, Block, PointCloud

# Beam positions are rounded to this many phases of a grid cell, which is 2 nm on the focus's grid.
PHASES = 256

# The Gaussians are truncated here and renormalised. The tails hold under 0.3% of the light.
_AXIAL_SIGMAS = 3.0
_LATERAL_SIGMAS = 3.2
# Depths are rounded to this, which is under a quarter of the shortest PSF's standard deviation.
_FOCUS_SLICE_UM = 0.25


@dataclass(frozen=True)
class LobeView:
    """The tissue's axial projection through one lobe, on a square grid, and its lateral filters.

    Attributes:
        footprints: Sparse `(side * side, sources)`, in photons. The taps sum to 1, so a pixel is a
            weighted mean of grid cells.
        slow_taps, fast_taps: `(PHASES, taps)`. A beam at `cell + (phase + 0.5) / PHASES` reads
            the cells from `cell + 1 - taps // 2` on with these weights.
        origin, pitch: Pixel `i` lies at `origin + pitch * i` on the grid.
    """

    footprints: Any
    side: int
    slow_taps: Array
    fast_taps: Array
    origin: float
    pitch: float

    def layer(self, size: int) -> Layer:
        """Return this view as sampled by the pixels of a motionless `size` x `size` field."""
        slow, fast = (self._weights(taps, size) for taps in (self.slow_taps, self.fast_taps))
        return Layer(self.footprints, slow, fast)

    def zoomed(self, zoom: float, size: int) -> "LobeView":
        """Return this view magnified about the middle of a `size` x `size` field."""
        pitch = self.pitch / zoom
        return replace(
            self, origin=self.origin + (self.pitch - pitch) * (size - 1) / 2, pitch=pitch
        )

    def _weights(self, taps: Array, size: int) -> Array:
        position = np.floor((self.origin + self.pitch * np.arange(size)) * PHASES).astype(int)
        cells = position[:, None] // PHASES + 1 - taps.shape[1] // 2 + np.arange(taps.shape[1])
        weights = np.zeros((size, self.side), np.float32)
        at = np.arange(size)[:, None], np.clip(cells, 0, self.side - 1)
        np.add.at(weights, at, taps[position % PHASES])
        return weights


class Projector:
    """Projects one tissue through any PSF, and caches the work that PSFs share."""

    def __init__(
        self, block: Block, points: PointCloud, sources: int, pixel_size_um: float
    ) -> None:
        self._block = block
        self._points = points
        self._sources = sources
        self._pixel_size_um = pixel_size_um
        self._stacks: dict[float, _SliceStack] = {}
        self._halos: dict[tuple[float, float], Any] = {}

    def focus_view(self, psf: PsfModel, shadow: Array, axial_shift_um: float = 0.0) -> LobeView:
        """Return the focus's view of tissue that is displaced downwards by `axial_shift_um`."""
        needed_um = _AXIAL_SIGMAS * psf.focus.axial_um + abs(axial_shift_um)
        reach_um = FINE_DEPTH_UM * math.ceil(needed_um / FINE_DEPTH_UM)
        if reach_um not in self._stacks:
            self._stacks[reach_um] = _SliceStack(
                *self._on_grid(VOXEL_UM[0], reach_um), self._sources
            )
        projection = self._stacks[reach_um].project(psf.focus.axial_um, axial_shift_um)
        return self._view(projection, psf.focus, psf.photons, shadow)

    def halo_views(self, psf: PsfModel, shadow: Array) -> list[LobeView]:
        """Return the halos' views. They are too deep for axial motion to change them."""
        views = []
        for lobe, grid_um in zip(psf.halos, halo_grids_um(), strict=True):
            if (grid_um, lobe.axial_um) not in self._halos:
                self._halos[grid_um, lobe.axial_um] = self._project_halo(grid_um, lobe.axial_um)
            views.append(self._view(self._halos[grid_um, lobe.axial_um], lobe, psf.photons, shadow))
        return views

    def _project_halo(self, grid_um: float, sigma_um: float) -> Any:
        reach_um = min(2.5 * sigma_um, self._block.thickness_um / 2)
        points, cell, side = self._on_grid(grid_um, reach_um)
        # Renormalise the truncated Gaussian, as if the tissue went on above and below the block.
        captured = math.erf(reach_um / sigma_um / math.sqrt(2))
        light = points.amount * _gaussian(points.position[:, 2], sigma_um) / captured
        return sparse.csr_array((light, (cell, points.source)), shape=(side**2, self._sources))

    def _on_grid(self, grid_um: float, reach_um: float) -> tuple[PointCloud, Array, int]:
        """Return the points within reach of the focal plane, their cells, and the grid's side."""
        points = self._points.where(np.abs(self._points.position[:, 2]) < reach_um)
        side = max(1, round(self._block.width_um / grid_um))
        scale = side / self._block.width_um
        row, column = (
            np.minimum((points.position[:, axis] * scale).astype(np.int32), side - 1)
            for axis in (0, 1)
        )
        return points, row * side + column, side

    def _view(self, projection: Any, lobe: Lobe, photons: float, shadow: Array) -> LobeView:
        side = math.isqrt(projection.shape[0])
        grid_um = self._block.width_um / side
        light = ndimage.zoom(shadow, side / len(shadow), order=1, mode="nearest", grid_mode=True)
        scale = light.ravel() * np.float32(photons * lobe.share / grid_um**2)
        data = projection.data * np.repeat(scale, np.diff(projection.indptr))
        pitch = self._pixel_size_um / grid_um
        return LobeView(
            sparse.csr_array((data, projection.indices, projection.indptr), shape=projection.shape),
            side,
            _taps(lobe.slow_um / grid_um, 0.0),
            _taps(lobe.fast_um / grid_um, pitch),
            origin=MARGIN_UM / grid_um + pitch / 2 - 0.5,
            pitch=pitch,
        )


class _SliceStack:
    """A sparse z-stack of each source, which one matrix product projects with any axial weights."""

    def __init__(self, points: PointCloud, cell: Array, side: int, sources: int) -> None:
        level = np.rint(points.position[:, 2] / _FOCUS_SLICE_UM).astype(np.int32)
        half = int(np.abs(level).max(initial=0))
        self._depths_um = np.arange(-half, half + 1) * _FOCUS_SLICE_UM
        slices = len(self._depths_um)
        column = points.source * slices + (level + half)
        stack = sparse.csr_array((points.amount, (cell, column)), shape=(side**2, sources * slices))
        source, level = np.divmod(stack.indices, slices)
        # Each entry of the projection sums a run of slices that share a grid cell and a source.
        first = np.r_[True, source[1:] != source[:-1], True][: len(source) + 1]
        first[stack.indptr] = True
        runs = np.flatnonzero(first).astype(np.int32)
        self._runs = sparse.csr_array((stack.data, level, runs), shape=(len(runs) - 1, slices))
        self._sources = source[runs[:-1]]
        self._starts = np.searchsorted(runs, stack.indptr).astype(np.int32)
        self._shape = side**2, sources

    def project(self, sigma_um: float, shift_um: float) -> Any:
        distance_um = self._depths_um + shift_um
        weights = _gaussian(distance_um, sigma_um) / math.erf(_AXIAL_SIGMAS / math.sqrt(2))
        weights[np.abs(distance_um) > _AXIAL_SIGMAS * sigma_um] = 0
        entries = self._runs @ weights.astype(np.float32), self._sources.copy(), self._starts.copy()
        projection = sparse.csr_array(entries, shape=self._shape)
        projection.eliminate_zeros()
        return projection


def _gaussian(distance: Array, sigma: float) -> Array:
    return np.asarray(np.exp(-0.5 * np.square(distance / sigma)) / (sigma * math.sqrt(2 * math.pi)))


def _taps(sigma: float, sweep: float) -> Array:
    """Return `(PHASES, taps)` weights of a Gaussian of `sigma` grid cells, with sum 1.

    The Gaussian is convolved with a box of `sweep` cells, the beam's travel during one pixel.
    """
    half = math.ceil(_LATERAL_SIGMAS * sigma + sweep / 2)
    distance = np.arange(1 - half, half + 1) - (np.arange(PHASES)[:, None] + 0.5) / PHASES
    if sweep:
        ahead, behind = (special.ndtr((distance + end) / sigma) for end in (sweep / 2, -sweep / 2))
        taps = ahead - behind
    else:
        taps = _gaussian(distance, sigma)
    return np.asarray(taps / taps.sum(axis=1, keepdims=True), np.float32)
