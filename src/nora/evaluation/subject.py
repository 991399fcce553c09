"""A reconstruction that is to be judged."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nora.core.arrays import Array
from nora.core.movie import Movie, as_movie
from nora.core.records.held_out import HeldOutCheck
from nora.core.scan import Scan
from nora.diagnostics.record import section, stored_check
from nora.pipeline.result import Result


@dataclass(frozen=True, eq=False)
class Subject:
    """A reconstructed movie, with whatever is known of how it was made.

    Attributes:
        scan: The frames of the scan that the movie shows, before any binning.
        record: The provenance that `Result` gives, and that saved movies carry.
    """

    movie: Movie
    scan: Scan | None = None
    shifts: Array | None = None
    record: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, source: "Subject | Result | Movie | ArrayLike", name: str = "The movie"
    ) -> "Subject":
        if isinstance(source, Subject):
            return source
        if isinstance(source, Result):
            return cls(source.movie, source.scan, source.shifts, source.provenance)
        # An opened movie is compared frame by frame, whichever part of its scan it shows.
        stored = getattr(source, "provenance", {})
        kept = "method", "check", "warnings", "diagnostics"
        record = {key: stored[key] for key in kept if key in stored}
        return cls(as_movie(source, name), record=record)

    @property
    def is_reconstruction(self) -> bool:
        """Whether its record says that NORA made it."""
        return "method" in self.record and "check" in self.record

    @property
    def details(self) -> dict[str, Any]:
        return section(self.record, "details")

    @property
    def check(self) -> HeldOutCheck | None:
        return stored_check(self.record)

    def flagged_frames(self, frames: int) -> Array:
        """Return which of the `frames` that it shows had lines without tissue, before binning."""
        flagged = np.zeros(frames, bool)
        try:
            for start, stop in section(self.record, "flagged").get("frames", ()):
                flagged[start:stop] = True
        except (TypeError, ValueError):
            flagged[:] = False
        return flagged
