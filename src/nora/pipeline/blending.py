"""The output as a sum of shares, one from each batch.

Blending and binning are both linear, so a batch weights and bins its own frames, and stores no more
than the output needs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.movie import Movie
from nora.pipeline.batches import Batch


@dataclass(frozen=True)
class Selection:
    """The frames of the scan that are output, and how many of them are averaged into one."""

    frames: range
    bin_frames: int = 1

    def __len__(self) -> int:
        return math.ceil(len(self.frames) / self.bin_frames)

    def bins_of(self, batch: Batch) -> range:
        """Return the output frames to which `batch` adds. It is empty if there are none."""
        share = batch.share_of(self.frames)
        if not share:
            return range(0)
        first, last = (self.frames.index(frame) for frame in (share[0], share[-1]))
        return range(first // self.bin_frames, last // self.bin_frames + 1)

    def frames_of(self, bins: range) -> range:
        """Return the frames of the scan that these output frames average."""
        return self.frames[bins.start * self.bin_frames : bins.stop * self.bin_frames]


class Share(Movie):
    """What one batch's movie adds to the output frames `selection.bins_of(batch)`."""

    def __init__(self, movie: Movie, batch: Batch, selection: Selection) -> None:
        self._bins = selection.bins_of(batch)
        super().__init__((len(self._bins), *movie.shape[1:]))
        self._movie = movie
        self._batch = batch
        self._selection = selection

    def read(self, start: int, stop: int) -> Array:
        averaged = self._selection.frames_of(self._bins[start:stop])
        frames = self._batch.share_of(averaged)
        bins = np.arange(len(averaged)) // self._selection.bin_frames
        mine = bins[frames.start - averaged.start :][: len(frames)]
        weights = (self._batch.weights(frames) / np.bincount(bins)[mine]).astype(np.float32)
        first = frames.start - self._batch.frames.start
        total = np.zeros((stop - start, *self.shape[1:]), np.float32)
        for index, image in enumerate(self._movie.window(first, first + len(frames))):
            total[mine[index]] += weights[index] * image
        return total


class Blend(Movie):
    """The sum of shares, each given with the output frame at which it starts."""

    def __init__(self, shares: Sequence[tuple[int, Movie]]) -> None:
        frames = max(first + len(share) for first, share in shares)
        super().__init__((frames, *shares[0][1].shape[1:]))
        self._shares = shares

    def read(self, start: int, stop: int) -> Array:
        total = np.zeros((stop - start, *self.shape[1:]), np.float32)
        for first, share in self._shares:
            low, high = max(start, first), min(stop, first + len(share))
            if low < high:
                total[low - start : high - start] += share.read(low - first, high - first)
        return total
