"""Scans in which each line samples the activity, and the tissue's position, at its own time."""

from functools import cached_property
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import spans
from nora.core.records.truth import Truth
from nora.core.scan import tilt_offsets
from nora.simulation.optics import PsfModel, conventional_psf, oblong_psf
from nora.simulation.projection import LobeView
from nora.simulation.scanning import BeamPath, ScannedPhotons
from nora.simulation.specimen import Specimen

# Runs of lines that are rendered at once, each with its own copy of the activity.
_RUNS_AT_ONCE = 1024


class TimedSpecimen(Specimen):
    """A specimen whose frames are the ticks of a clock much finer than any scan's frames.

    Tick `k` holds the activity at `(k + 1) / frame_rate_hz` seconds. The tissue moves rigidly in
    the plane, along one path whatever scans it.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(axial_motion=0, **settings)
        self._views: dict[PsfModel, tuple[dict[float, LobeView], list[LobeView]]] = {}

    @property
    def truth(self) -> Truth:
        return self._truth(self._settings, self._motion(self._settings, 1))

    def spike_times(self, cell: int) -> Array:
        """Return the seconds at which a cell of `truth` spikes."""
        neuron = self._tissue.neuron[self._still_truth(self._settings)[1].sources[cell]]
        times = self._spikes.times[slice(*self._spikes.starts[neuron : neuron + 2])]
        return np.asarray(times[times >= 0])

    def photons(
        self,
        rows: Array,
        times_s: Array,
        *,
        oblong: bool,
        tilt: float = 0,
        bidirectional: bool = True,
    ) -> Array:
        """Return `(frames, lines, width)`, the expected photons along lines scanned at their times.

        Neighbouring lines that lie within one tick share the activity of their middle.

        Args:
            rows, times_s: `(frames, lines)`. Rows may be fractional.
            oblong: Whether the focus is NORA's, and not the conventional one.
        """
        frames, lines = rows.shape
        clock_hz, width = self._settings.activity.frame_rate_hz, self._settings.tissue.size
        run = int(1 / max(np.abs(np.diff(times_s)).max(initial=0) * clock_hz, 1 / lines) + 1e-6)
        run = max(run, 1)
        offsets = tilt_offsets(lines, width, tilt, bidirectional)
        ticks = (np.rint(times_s * clock_hz).astype(int) - 1).clip(0, len(self._activity) - 1)
        photons = np.empty((frames, lines, width), np.float32)
        for some in np.array_split(np.arange(lines), -(-lines // run)):
            for part in spans(frames, _RUNS_AT_ONCE):
                when = ticks[part, some]
                shifts = self._shifts_px[when]
                still = np.zeros(len(when))
                path = BeamPath(
                    rows[part, some] - shifts[..., 0], -shifts[..., 1], offsets[some], still
                )
                activity = self._activity[when[:, len(some) // 2]]
                photons[part, some] = self._render(path, activity, oblong)
        return photons

    def mean_photons(self) -> Array:
        """Return the expected mean image of the tissue at rest, through the conventional focus."""
        size = self._settings.tissue.size
        level = np.zeros((size, size))
        path = BeamPath(np.arange(size)[None], np.zeros((1, size)), level, np.zeros(1))
        return np.asarray(self._render(path, self._activity.mean(axis=0)[None], oblong=False)[0])

    @cached_property
    def _shifts_px(self) -> Array:
        return self._motion(self._settings, 1).rigid_um / self._settings.tissue.pixel_size_um

    def _render(self, path: BeamPath, activity: Array, oblong: bool) -> Array:
        settings = self._settings
        psf = (oblong_psf if oblong else conventional_psf)(settings.optics)
        if psf not in self._views:
            shadow = self._illumination(settings)
            focus = self._projector.focus_view(psf, shadow)
            self._views[psf] = {0.0: focus}, self._projector.halo_views(psf, shadow)
        scales = settings.activity.frame_rate_hz, settings.tissue.pixel_size_um
        return np.asarray(ScannedPhotons(*self._views[psf], activity, path, *scales)[:])
