"""How a long scan is cut into batches, and how much each batch counts in each frame."""

import math
from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.checks import check_count
from nora.core.errors import NoraError
from nora.core.scan import Scan
from nora.recovery.method import MIN_FRAMES, Method

# A fit's memory grows with pixels times frames, and its quality with the visits to each row.
_BATCH_PIXELS = 160_000_000
_SHORTEST_BATCH = 200
_OVERLAP_VISITS = 10
_SHORTEST_OVERLAP = 50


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


def default_batch_frames(scan: Scan, method: Method) -> int:
    """Return the longest batch that memory allows, or a shorter one if the method prefers it."""
    affordable = max(_BATCH_PIXELS // (scan.height * scan.width), _SHORTEST_BATCH)
    return min(affordable, method.longest_batch(scan))


def plan_batches(scan: Scan, batch_frames: int, overlap_frames: int | None = None) -> list[Batch]:
    """Cut a scan into as few batches of at most `batch_frames` as will cover it.

    The plan depends on the scan's shape alone, so that every machine gives the same movie.
    """
    longest = check_count("The frames in a batch", batch_frames, at_least=2 * MIN_FRAMES)
    if overlap_frames is None:
        visited = math.ceil(_OVERLAP_VISITS * scan.speedup)
        overlap_frames = min(max(visited, _SHORTEST_OVERLAP), longest // 3)
    overlap = check_count("The overlap", overlap_frames, at_least=0)
    if 2 * overlap > longest:
        raise NoraError(
            f"An overlap of {overlap} frames is more than half of a batch of {longest}; "
            "shorten the overlap or lengthen the batch."
        )
    if scan.frames <= longest:
        return [Batch.whole(scan.frames)]
    if overlap == 0:
        return _plain_batches(scan.frames, longest)
    return _blended_batches(scan.frames, longest, overlap)


def _plain_batches(frames: int, length: int) -> list[Batch]:
    """The last batch reaches back to its full length, since a short one would be fitted poorly."""
    batches = []
    for start in range(0, frames, length):
        stop = min(start + length, frames)
        batches.append(Batch(range(stop - length, stop), range(start, start), range(stop, stop)))
    return batches


def _blended_batches(frames: int, longest: int, overlap: int) -> list[Batch]:
    count = math.ceil((frames - overlap) / (longest - overlap))
    starts = [index * (frames - overlap) // count for index in range(1, count)]
    fades = [range(0), *(range(start, start + overlap) for start in starts), range(frames, frames)]
    return [
        Batch(range(fades[index].start, fades[index + 1].stop), fades[index], fades[index + 1])
        for index in range(count)
    ]


def _fade(frames: range, fade: range) -> Array:
    """Rise from 0 to 1 along a raised cosine, which has no kink at either end."""
    place = (np.arange(frames.start, frames.stop) + 0.5 - fade.start) / max(len(fade), 0.5)
    return np.asarray(0.5 - 0.5 * np.cos(np.pi * np.clip(place, 0, 1)))
