"""What a reconstruction method is, and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from nora.core.arrays import Array
from nora.core.diagnostic import Diagnostic
from nora.core.errors import NoraError
from nora.core.held_out import HeldOutCheck
from nora.core.movie import Movie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.diagnostics.rules import sentence

MIN_FRAMES = 8
_LONGEST_BATCH = 4000


@dataclass(frozen=True)
class Fit:
    """One method's answer for one scan that fits in memory.

    Attributes:
        movie: `(frames, height, width)` float32 in the lines' units, deblurred, and registered if
            motion was compensated.
        shifts: `(frames, 2)`, how far the tissue lay from its place in `movie`, as (rows, columns)
            in pixels. None if motion was not tracked.
        check: The held-out check, where the method made one.
        details: What the method chose and found, as values that JSON can hold.
        diagnostics: What the checks found. The caller issues their sentences as warnings.
        flagged: `(frames, lines_per_frame)` bool, the lines that showed no tissue and were left
            out. None if the method does not look for them.
    """

    movie: Movie
    shifts: Array | None = None
    check: HeldOutCheck | None = None
    details: dict[str, Any] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()
    flagged: Array | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(sentence, self.diagnostics))


class Method(ABC):
    """A frozen dataclass of settings that can reconstruct a scan.

    Attributes:
        motion: Whether the method tracks motion, and so has use for a reference.
    """

    motion: bool

    def check_scan(self, scan: Scan) -> None:
        """Refuse a scan that this method cannot model, before any long work starts."""
        if scan.frames < MIN_FRAMES:
            raise NoraError(
                f"The scan has {scan.frames} frames, but a reconstruction needs at least "
                f"{MIN_FRAMES} and works best with hundreds; give a longer recording."
            )

    def longest_batch(self, scan: Scan) -> int:
        """Return the most frames worth fitting at once, if memory allows."""
        return _LONGEST_BATCH

    def batching_warnings(self, batch_frames: int) -> tuple[str, ...]:
        """Return what a user should know whose scan was cut into batches without their asking."""
        return ()

    @abstractmethod
    def fit(
        self, scan: Scan, *, reference: Array | None = None, progress: Progress = silent
    ) -> Fit:
        """Reconstruct `scan`, registered to `reference` (from `build_reference`) if given."""
