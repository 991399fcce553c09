"""What the estimators of a movie have in common."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.model.blend import Batch
from nora.core.movie import FactoredMovie, Movie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.diagnostics.rules import diagnose
from nora.estimators.interface import MIN_FRAMES, Estimate, Estimator, Fit, Training

# A fit's memory grows with pixels times frames, and its quality with the visits to each row.
_BATCH_PIXELS = 160_000_000
_BATCH_FRAMES = 200, 4000
_TRAINING_S = 60.0  # most cells fire within a minute
_CHEAP_SAMPLES = 40_000_000  # a few seconds of work


class Method(Estimator):
    """An estimator of the whole movie."""

    product = "movie"
    stages = "Learning the tissue", "Reconstructing frames"

    def check_scan(self, scan: Scan) -> None:
        if scan.frames < MIN_FRAMES:
            raise NoraError(
                f"The scan has {scan.frames} frames, but a reconstruction needs at least "
                f"{MIN_FRAMES} and works best with hundreds; give a longer recording."
            )

    def batch_frames(self, scan: Scan) -> int:
        return int(np.clip(_BATCH_PIXELS // (scan.height * scan.width), *_BATCH_FRAMES))

    def batching_warnings(self, batch_frames: int) -> tuple[str, ...]:
        """Return what a user should know whose scan was cut into batches without their asking."""
        return ()

    def stored_bytes(self, scan: Scan, frames: int, model: Estimate | None) -> int:
        return 4 * frames * scan.height * scan.width

    @abstractmethod
    def fit(
        self, scan: Scan, *, reference: Array | None = None, progress: Progress = silent
    ) -> Fit:
        """Reconstruct `scan`, registered to `reference` (from `build_reference`) if given."""

    def blank(self, scan: Scan) -> Fit:
        zeros = FactoredMovie(np.zeros((scan.frames, 1)), np.zeros((1, scan.height, scan.width)))
        return Fit(zeros, diagnostics=(diagnose("no_lines"),))

    def for_batch(self, batch: Batch) -> "Method":
        settings: Any = self
        cut = {
            name: value.window(batch.frames.start, batch.frames.stop)
            for name, value in vars(self).items()
            if isinstance(value, Movie)
        }
        return replace(settings, **cut) if cut else self


def training_batches(scan: Scan, stretch: list[Batch]) -> Training:
    """Pick a minute's batches across a stretch, but at most a quarter unless that is cheap."""
    frames = len(stretch[0].frames)
    count = max(len(stretch) // 4, _CHEAP_SAMPLES // (frames * scan.lines_per_frame * scan.width))
    if scan.frame_rate_hz:
        count = min(count, math.ceil(_TRAINING_S * scan.frame_rate_hz / frames))
    count = min(max(count, 1), len(stretch))
    places = [(2 * index + 1) * len(stretch) // (2 * count) for index in range(count)]
    return Training([stretch[place] for place in places], count)
