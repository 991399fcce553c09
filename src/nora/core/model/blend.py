"""A long movie, as the fits of its batches faded into one another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.movie import Movie


@dataclass(frozen=True)
class Batch:
    """Frames that are fitted together, all counted from the start of the scan.

    Attributes:
        frames: The frames that the fit sees.
        fade_in, fade_out: The frames over which this batch takes over from the one before it, and
            hands over to the next. An empty range is a plain cut.
    """

    frames: range
    fade_in: range
    fade_out: range

    @classmethod
    def whole(cls, frames: int) -> "Batch":
        return cls(range(frames), range(0), range(frames, frames))

    def weights(self, frames: range) -> Array:
        """Return this batch's share of each frame. The shares of all batches add up to 1."""
        return np.asarray(_fade(frames, self.fade_in) - _fade(frames, self.fade_out))

    def share_of(self, wanted: range) -> range:
        """Return those of the wanted frames in which this batch counts."""
        return range(max(self.fade_in.start, wanted.start), min(self.fade_out.stop, wanted.stop))


@dataclass(frozen=True)
class Selection:
    """The frames of the scan that are output, and how many of them are averaged into one."""

    frames: range
    bin_frames: int = 1

    def __len__(self) -> int:
        return math.ceil(len(self.frames) / self.bin_frames)

    def frames_of(self, start: int, stop: int) -> range:
        """Return the frames of the scan that output frames `start` to `stop` average."""
        return self.frames[start * self.bin_frames : stop * self.bin_frames]


class Blend(Movie):
    """The `selection` of a movie whose `parts` are batches, each with the movie of its frames."""

    def __init__(self, parts: Sequence[tuple[Batch, Movie]], selection: Selection) -> None:
        super().__init__((len(selection), *parts[0][1].shape[1:]))
        self.parts = [part for part in parts if part[0].share_of(selection.frames)]
        self.selection = selection

    def read(self, start: int, stop: int) -> Array:
        wanted, size = self.selection.frames_of(start, stop), self.selection.bin_frames
        parts = [(batch, movie) for batch, movie in self.parts if batch.share_of(wanted)]
        if len(parts) == 1 and size == 1:
            first = wanted.start - parts[0][0].frames.start
            return np.asarray(parts[0][1].read(first, first + len(wanted)), np.float32)
        bins = np.arange(len(wanted)) // size
        total = np.zeros((stop - start, *self.shape[1:]), np.float32)
        for batch, movie in parts:
            frames = batch.share_of(wanted)
            mine = bins[frames.start - wanted.start :][: len(frames)]
            weights = (batch.weights(frames) / np.bincount(bins)[mine]).astype(np.float32)
            first = frames.start - batch.frames.start
            for index, image in enumerate(movie.window(first, first + len(frames))):
                total[mine[index]] += weights[index] * image
        return total


def _fade(frames: range, fade: range) -> Array:
    """Rise from 0 to 1 along a raised cosine, which has no kink at either end."""
    place = (np.arange(frames.start, frames.stop) + 0.5 - fade.start) / max(len(fade), 0.5)
    return np.asarray(0.5 - 0.5 * np.cos(np.pi * np.clip(place, 0, 1)))
