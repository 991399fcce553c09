"""Some frames and pixels of a movie, binned."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.checks import check_count
from nora.core.errors import NoraError
from nora.core.model.blend import Blend, Selection
from nora.core.movie import Movie
from nora.core.views import binned
from nora.io.movies import Frames, frame_range
from nora.io.provenance import Provenance


@dataclass(frozen=True)
class Excerpt:
    """The part of the `whole` movie that is wanted. `rows` and `columns` hold only whole bins."""

    whole: Movie
    frames: range
    rows: range
    columns: range
    bin_frames: int
    bin_pixels: int

    @classmethod
    def of(
        cls, whole: Movie, frames: Frames, crop: str | None, bin_frames: int, bin_pixels: int
    ) -> "Excerpt":
        """Check a request against the movie's size."""
        wanted, sides = range(*frame_range(frames, len(whole))), _parse_crop(crop, whole.shape[1:])
        bin_frames = check_count("The frames in a bin", bin_frames, at_most=len(wanted))
        side = check_count("The side of a bin of pixels", bin_pixels, at_most=min(map(len, sides)))
        rows, columns = (run[: len(run) // side * side] for run in sides)
        return cls(whole, wanted, rows, columns, bin_frames, side)

    def cut(self, movie: Movie) -> Movie:
        """Return the excerpt of `whole` or of its model, which stays a model if it can."""
        start, stop = self.frames.start, self.frames.stop
        if isinstance(movie, Blend):
            size = movie.selection.bin_frames * self.bin_frames
            part: Movie = Blend(
                movie.parts, Selection(movie.selection.frames_of(start, stop), size)
            )
        else:
            part = binned(movie.window(start, stop), self.bin_frames)
        if self.bin_pixels > 1 or (len(self.rows), len(self.columns)) != movie.shape[1:]:
            part = _Cropped(part, self.rows, self.columns, self.bin_pixels)
        rate, size_um = self.whole.frame_rate_hz, self.whole.pixel_size_um
        part.frame_rate_hz = rate and rate / self.bin_frames
        part.pixel_size_um = size_um and size_um * self.bin_pixels
        return part

    def provenance(self, earlier: Provenance, source: Path) -> dict[str, Any]:
        """Return the whole movie's record, with this step added and the frames counted anew."""
        step: dict[str, Any] = {
            name: [run.start, run.stop]
            for name, run in (
                ("frames", self.frames),
                ("rows", self.rows),
                ("columns", self.columns),
            )
        }
        step |= {"bin_frames": self.bin_frames, "bin_pixels": self.bin_pixels}
        record = {**earlier, "export": {"input": source, **step, "earlier": earlier.get("export")}}
        details = record.get("details")
        if isinstance(details, dict) and (len(self.frames), self.bin_frames) != (
            len(self.whole),
            1,
        ):
            shown = range(*details.get("output_frames", [len(self.whole)]))
            before = Selection(shown, details.get("bin_frames", 1))
            frames = before.frames_of(self.frames.start, self.frames.stop)
            record["details"] = details | {
                "output_frames": [frames.start, frames.stop],
                "bin_frames": before.bin_frames * self.bin_frames,
            }
            if frames != shown:
                record["shifts"] = None  # that table counts from the first frame of the whole
        return record


class _Cropped(Movie):
    def __init__(self, movie: Movie, rows: range, columns: range, side: int) -> None:
        super().__init__((len(movie), len(rows) // side, len(columns) // side))
        self._movie, self._side = movie, side
        self._within = slice(rows.start, rows.stop), slice(columns.start, columns.stop)

    def read(self, start: int, stop: int) -> Array:
        frames = np.empty((stop - start, *self.shape[1:]), np.float32)
        for first, whole in self._movie.window(start, stop).chunks():
            squares = whole[:, *self._within].reshape(
                len(whole), self.shape[1], self._side, self.shape[2], self._side
            )
            frames[first : first + len(whole)] = squares.mean(axis=(2, 4), dtype=np.float32)
        return frames


def _parse_crop(crop: str | None, sizes: tuple[int, ...]) -> list[range]:
    written = re.fullmatch(
        r"(\d*):(\d*),(\d*):(\d*)", (":,:" if crop is None else crop).replace(" ", "")
    )
    if written is None:
        raise NoraError(
            f"{crop!r} is no crop; write it as TOP:BOTTOM,LEFT:RIGHT, like 0:256,64:320."
        )
    ends = written.groups()
    sides = [
        range(int(ends[2 * axis] or 0), int(ends[2 * axis + 1] or size))
        for axis, size in enumerate(sizes)
    ]
    if not all(run and run.stop <= size for run, size in zip(sides, sizes, strict=True)):
        raise NoraError(
            f"The crop {crop} is no part of the frame; keep it within 0:{sizes[0]},0:{sizes[1]}."
        )
    return sides
