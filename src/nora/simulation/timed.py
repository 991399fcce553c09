"""Scans of motionless tissue in which each line samples the activity at its own time."""

from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.records.truth import SourceMovie, Truth
from nora.simulation.optics import PsfModel, conventional_psf, oblong_psf
from nora.simulation.specimen import Specimen


class TimedSpecimen(Specimen):
    """A still specimen whose frames are the ticks of a clock much finer than any scan's frames.

    Tick `k` holds the activity at `(k + 1) / frame_rate_hz` seconds.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(motion=0, **settings)
        self._images: dict[PsfModel, Array] = {}

    @property
    def truth(self) -> Truth:
        return self._truth(self._settings, self._motion(self._settings, 1))

    def spike_times(self, cell: int) -> Array:
        """Return the seconds at which a cell of `truth` spikes."""
        neuron = self._tissue.neuron[self._still_truth(self._settings)[1].sources[cell]]
        times = self._spikes.times[slice(*self._spikes.starts[neuron : neuron + 2])]
        return np.asarray(times[times >= 0])

    def photons(self, rows: Array, times_s: Array, *, oblong: bool) -> Array:
        """Return the expected photons along whole `rows`, each scanned at its time.

        Args:
            rows, times_s: Of one shape, to which the result adds the width.
            oblong: Whether the focus is NORA's, and not the conventional one.
        """
        images = self._source_images(oblong)
        ticks = np.rint(times_s * self._settings.activity.frame_rate_hz).astype(int) - 1
        ticks = ticks.clip(0, len(self._activity) - 1)
        photons = np.empty((*rows.shape, images.shape[2]), np.float32)
        for row in np.unique(rows):
            visits = rows == row
            photons[visits] = self._activity[ticks[visits]] @ images[:, row]
        return photons

    def _source_images(self, oblong: bool) -> Array:
        """Return `(sources, height, width)`, the photons of each source alone at rest."""
        settings = self._settings
        psf = (oblong_psf if oblong else conventional_psf)(settings.optics)
        if psf not in self._images:
            alone = np.eye(self._activity.shape[1], dtype=np.float32)
            self._images[psf] = SourceMovie(self._layers(settings, psf), alone, None, None)[:]
        return self._images[psf]
