"""What movies are scored against: a simulation's truth, or a recorded full movie."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import Movie
from nora.core.progress import Progress, silent
from nora.core.records.truth import Simulation
from nora.core.scan import Scan
from nora.core.views import Filled, Timeline, bin_means, binned, mean_image
from nora.estimators.pals.extraction import MaskMeans, Pals
from nora.evaluation.events import SpikeDetector, trace_polarity
from nora.evaluation.metrics import correlate_rows
from nora.evaluation.truth.active_cells import find_active_cells
from nora.evaluation.truth.alignment import inner_region
from nora.evaluation.truth.registration import Registered, track_frames, undo_shifts
from nora.evaluation.truth.shared_change import (
    SharedChange,
    SharedChangeRemoved,
    find_shared_change,
)
from nora.io.profiles import Profiles, as_profiles

# Over fewer frames, a high correlation could easily be chance.
_FEWEST_FRAMES = 8
# A row shares its noise with a line if the blur weights it by this much of its largest tap.
_LEAK_SHARE = 0.2
# The band excluded around each line narrows until this share of the rows is left to compare.
_LEAST_UNSCANNED_SHARE = 0.1


class Reference(ABC):
    """The true movie, and the cells whose traces are compared.

    Attributes:
        movie: The true movie, without motion.
        mean: Its mean image.
        profiles: The cells whose traces are extracted.
        active: `(cells,)`, those that are scored. The rest are watched for invented transients.
        noisy: Whether the truth is a recording, with noise of its own.
        motion: `(frames, 2)`, how the tissue moved under the scan, where that is known.
        depth_motion_um: The range over which it moved in depth, where that is known.
        true_traces, spikes: `(cells, frames)`, where known.
        detector: Scores the active cells' traces against their spikes, where those are known.
        compared: `(frames,)`, those that count in the figures of traces.
        shared: The large change of the whole field that is taken out of every movie, if any.
    """

    movie: Movie
    mean: Array
    profiles: Profiles
    active: Array
    noisy: bool
    motion: Array | None = None
    depth_motion_um = 0.0
    true_traces: Array | None = None
    spikes: Array | None = None
    detector: SpikeDetector | None = None
    shared: SharedChange | None = None

    def __init__(self, shape: tuple[int, int, int], timeline: Timeline) -> None:
        if len(timeline) < _FEWEST_FRAMES:
            raise NoraError(
                f"There are {len(timeline)} frames to compare, but correlations need at least "
                f"{_FEWEST_FRAMES} and work best with hundreds; give a longer recording."
            )
        self.timeline = timeline
        self.compared = np.ones(len(timeline), bool)
        self.region = np.zeros(shape[1:], bool)
        self.region[inner_region(shape)] = True

    @abstractmethod
    def traces(self, frames: Array) -> Array:
        """Map `(frames, height, width)` to `(cells, frames)`."""

    def read(self, start: int, stop: int) -> tuple[Array, Array | None]:
        """Return true frames, and the `(frames, height)` rows fit for comparing, if not all."""
        return self.movie.read(start, stop), None

    def register(self, movie: Movie, progress: Progress = silent) -> Movie:
        """Return a movie as it should be compared."""
        return movie


class SimulatedReference(Reference):
    """The noise-free movie of a simulation, with PALS traces of its visible somata."""

    noisy = False

    def __init__(self, simulation: Simulation, timeline: Timeline | None = None) -> None:
        truth, shape = simulation.truth, simulation.scan.movie_shape
        super().__init__(shape, timeline := timeline or Timeline(0, shape[0]))
        self.movie = timeline.movie(truth.movie)
        self.conventional = timeline.movie(truth.conventional)
        self.mean = truth.mean_image if len(timeline) == shape[0] else mean_image(self.movie)
        cells = Profiles(truth.profiles, shape[1:], np.arange(len(truth.traces)))
        self._pals = Pals(cells, self.mean, self.region)
        self._watched = truth.visible & _mostly_inside(cells, self.region)
        self.profiles = cells.select(self._watched)
        self.motion = truth.motion[timeline.start : timeline.stop]
        self.depth_motion_um = float(np.ptp(truth.axial_motion_um[timeline.start : timeline.stop]))
        self.true_traces = timeline.series(truth.traces[self._watched])
        self.spikes = timeline.series(truth.spikes[self._watched]) * timeline.bin_frames
        self.active = truth.scored[self._watched] & self.spikes.any(axis=1)
        if self.active.any():
            own = self.true_traces[self.active]
            self.detector = SpikeDetector(self.spikes[self.active], trace_polarity(own) * own)

    def traces(self, frames: Array) -> Array:
        return np.asarray(self._pals(frames)[self._watched])


class RecordedReference(Reference):
    """A full recording, with dropped rows filled and motion undone, and mask means as traces.

    Args:
        full: The recording that the scan was cut from.
        profiles: Anything that `extract_traces` takes. By default, active cells are found.
        scan: The scan of the frames in `timeline`. Its lines share the recording's noise, so
            pixels are compared only away from them.
        skipped: Which of the frames in `timeline` show no tissue, and so are not compared.

    Attributes:
        dropped: The share of the recording's rows that were all zero or not finite.
        found_cells: Whether the cells were found here, and not given.
    """

    noisy = True

    def __init__(
        self,
        full: Movie,
        profiles: Any = None,
        *,
        scan: Scan | None = None,
        timeline: Timeline | None = None,
        skipped: Array | None = None,
        progress: Progress = silent,
    ) -> None:
        super().__init__(full.shape, timeline := timeline or Timeline(0, len(full)))
        given = None if profiles is None else as_profiles(profiles, full.shape[1:])
        self._scan = scan
        if skipped is not None:
            compared = bin_means(skipped, timeline.bin_frames) == 0
            self.compared, skipped = (
                (compared, skipped) if compared.sum() >= _FEWEST_FRAMES else (self.compared, None)
            )
        self._filled = Filled(full.window(timeline.start, timeline.stop), progress, skipped)
        self.dropped = self._filled.dropped
        if self.dropped == 1:
            raise NoraError("The true movie holds nothing but zeros or NaN; check its channel.")
        self.motion = track_frames(self._filled, progress)
        at_rest = self._filled if self.motion is None else Registered(self._filled, self.motion)
        self.movie = binned(at_rest, timeline.bin_frames)
        self.mean = self._filled.mean_image if self.motion is None else mean_image(at_rest)
        self.shared = find_shared_change(self.movie, self.mean)
        if self.shared is not None:
            self.movie = SharedChangeRemoved(self.movie, self.shared)
        self.found_cells = given is None
        cells = find_active_cells(self.movie, progress=progress) if given is None else given
        self.profiles = cells.select(_mostly_inside(cells, self.region))
        self.active = np.ones(len(self.profiles), bool)
        self._means = MaskMeans(self.profiles.within(self.region))

    def traces(self, frames: Array) -> Array:
        return self._means(frames)

    def read(self, start: int, stop: int) -> tuple[Array, Array | None]:
        if self.timeline.bin_frames > 1:
            usable = np.repeat(self.compared[start:stop, None], len(self.mean), axis=1)
            return self.movie.read(start, stop), usable
        frames, usable = self._filled.read_with_rows(start, stop)
        if self._scan is not None:
            usable &= _unscanned_rows(self._scan, start, stop)
        if self.motion is not None:
            shifts = self.motion[start:stop]
            frames = undo_shifts(frames, shifts)
            usable = undo_shifts(usable[:, :, None], shifts)[:, :, 0] > 0
        return frames if self.shared is None else self.shared.remove(frames), usable

    def register(self, movie: Movie, progress: Progress = silent) -> Movie:
        """A movie that still moves with the recording is registered too, as a lab would do."""
        shifts = None if self.motion is None else track_frames(movie, progress)
        return movie if shifts is None else Registered(movie, shifts)

    def noise_ceiling(self, progress: Progress = silent) -> Array:
        """Return, for each cell, how well a noise-free trace would correlate with the recorded one.

        Even and odd rows have independent noise. With `r` the correlation of their traces, the
        Spearman-Brown formula gives a reliability of `2r / (1 + r)`, and the ceiling is its root.
        """
        even = (np.arange(self.region.shape[0]) % 2 == 0)[:, None]
        halves = [MaskMeans(self.profiles.within(self.region & rows)) for rows in (even, ~even)]
        blocks = []
        for start, frames in self.movie.chunks():
            blocks.append([half(frames) for half in halves])
            progress("Measuring the recording's noise", start + len(frames), len(self.movie))
        traces: Array = np.concatenate(blocks, axis=2)[:, :, self.compared]
        split_half_r = np.clip(correlate_rows(*traces), 0, 1)
        return np.asarray(np.sqrt(2 * split_half_r / (1 + split_half_r)))


def _mostly_inside(cells: Profiles, region: Array) -> Array:
    return np.asarray(cells.within(region).totals() >= 0.5 * cells.totals())


def _unscanned_rows(scan: Scan, start: int, stop: int) -> Array:
    """Return `(frames, height)`, true for the rows whose noise is not in that frame's lines."""
    scanned = np.zeros((stop - start, scan.height), bool)
    rows = np.clip(np.rint(scan.rows[start:stop]), 0, scan.height - 1).astype(np.intp)
    np.put_along_axis(scanned, rows, True, axis=1)
    taps = np.abs(scan.blur.kernel).sum(axis=1)
    for reach in range(int(np.sum(taps > _LEAK_SHARE * taps.max())) // 2, -1, -1):
        if 1 - (2 * reach + 1) / scan.speedup >= _LEAST_UNSCANNED_SHARE:
            return np.asarray(~ndimage.maximum_filter1d(scanned, 2 * reach + 1, axis=1))
    return np.ones_like(scanned)
