"""What a reconstruction method is, and what it returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import Movie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan

MIN_FRAMES = 8
_LONGEST_BATCH = 4000

# Stored movies keep their warnings as sentences, so later steps know two kinds by these phrases.
CANNOT_SUPPORT = "cannot support this reconstruction"
NEVER_SCANNED = "rows are never scanned"


@dataclass(frozen=True)
class HeldOutCheck:
    """How well lines that the fit did not see are predicted. It needs no ground truth.

    The three errors are mean squares over the same held-out samples, in the lines' units squared.

    Attributes:
        lines: How many lines were held out.
        error: Error of the reconstruction's prediction.
        mean_image_error: Error of the mean image alone.
        noise_floor: The noise's variance, which no prediction can beat.
    """

    lines: int
    error: float
    mean_image_error: float
    noise_floor: float

    @property
    def activity_over_noise(self) -> float:
        """Variance that the mean image leaves beyond the noise, as a multiple of the noise's."""
        activity = max(self.mean_image_error - self.noise_floor, 0.0)
        return activity / max(self.noise_floor, 1e-12 * self.mean_image_error, 1e-300)

    @property
    def explained(self) -> float:
        """The share of that variance which is predicted: 0 for the mean image, 1 at the floor."""
        activity = self.mean_image_error - self.noise_floor
        if activity <= 0:
            return 0.0
        return min(max((self.mean_image_error - self.error) / activity, 0.0), 1.0)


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
        warnings: Reasons for doubt, a sentence each. The caller issues them.
        flagged: `(frames, lines_per_frame)` bool, the lines that showed no tissue and were left
            out. None if the method does not look for them.
    """

    movie: Movie
    shifts: Array | None = None
    check: HeldOutCheck | None = None
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    flagged: Array | None = None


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
