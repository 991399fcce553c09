"""What a reconstruction returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nora.core import hooks
from nora.core.arrays import Array
from nora.core.movie import Movie
from nora.core.progress import Progress, silent
from nora.core.records.diagnostic import Diagnostic
from nora.core.records.held_out import HeldOutCheck
from nora.core.records.session import Session
from nora.core.scan import Scan
from nora.diagnostics.record import describe_diagnostics
from nora.estimators.method import Method
from nora.io.access.reading import AnyPath
from nora.io.movies import save_movie
from nora.io.provenance import Provenance

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A reconstructed movie, and what was learned on the way.

    Attributes:
        movie: `(frames, height, width)` float32 in the lines' units. It slices like an array, and
            its frames are computed or read on demand.
        shifts: `(frames, 2)`, how far the tissue lay from its place in `movie`, as (rows, columns)
            in pixels, for each frame of `scan`. None if motion was not tracked.
        check: How well held-out lines were predicted, where the method checks that.
        details: What the method chose and found. After several batches, `details["batches"]`
            lists each one's, with its `start` and `stop` frames.
        warnings: A sentence on each problem, which was also issued as a `NoraWarning`.
        method: The settings that were used.
        scan: The frames of the scan that `movie` shows.
        flagged: `(frames, lines_per_frame)` bool, the lines of `scan` that showed no tissue, as
            under a closed shutter or stimulus light, or that left the z-stack. None if the method
            does not look for them.
        diagnostics: The `code`, `level`, `frames` and `values` behind each of the `warnings`.
        depth_um: `(frames,)`, where the focus lay in the z-stack, as in `Cells`. None without one.
    """

    movie: Movie
    shifts: Array | None
    check: HeldOutCheck | None
    details: dict[str, Any]
    warnings: tuple[str, ...]
    method: Method
    scan: Scan
    flagged: Array | None = None
    diagnostics: tuple[Diagnostic, ...] = ()
    depth_um: Array | None = None

    @property
    def provenance(self) -> dict[str, Any]:
        """The settings and findings, as they are recorded in saved files."""
        details = dict(self.details)
        if "batches" in details:  # the histories of hundreds of batches would swell a file's header
            details["batches"] = [
                {name: value for name, value in batch.items() if name != "history"}
                for batch in details["batches"]
            ]
        return {
            "method": type(self.method).__name__,
            "settings": describe_settings(self.method),
            "scan": describe_scan(self.scan),
            "details": details,
            "check": None if self.check is None else vars(self.check),
            **describe_diagnostics(self.diagnostics, "movie"),
            "warnings": list(self.warnings),
            "flagged": describe_flags(self.flagged),
        }

    def save(
        self,
        path: AnyPath,
        *,
        dtype: str = "float32",
        overwrite: bool = False,
        provenance: Provenance | None = None,
        session: Session | None = None,
        progress: Progress = silent,
    ) -> None:
        """Write the movie in the format that the extension names, a few frames at a time.

        Whatever `provenance` holds is recorded beside the result's own. `session` describes the
        experiment, for NWB.
        """
        record = {**self.provenance, **(provenance or {})}
        save_movie(
            self.movie,
            path,
            dtype=dtype,
            overwrite=overwrite,
            provenance=record,
            session=session,
            progress=progress,
        )

    def plot(self) -> "Figure":
        """Draw the mean and deviation images, the motion, and a few active cells' traces.

        This reads the whole movie.
        """
        figure: Figure = hooks.plot(self)
        return figure

    def _repr_html_(self) -> str:
        return hooks.to_html(self)

    def __repr__(self) -> str:
        return f"<Result of {type(self.method).__name__}: {self.movie!r}>"


def describe_settings(method: Method) -> dict[str, Any]:
    """Return a method's settings, with a few words in place of any that is a whole movie."""
    return {
        name: f"a movie of shape {value.shape}" if isinstance(value, Movie) else value
        for name, value in vars(method).items()
    }


def describe_flags(flagged: Array | None) -> dict[str, Any] | None:
    """Return how many lines are flagged, and the `[start, stop]` runs of frames that hold them."""
    if flagged is None or not flagged.any():
        return None
    edges = np.flatnonzero(np.diff(flagged.any(axis=1), prepend=False, append=False))
    return {"lines": int(flagged.sum()), "frames": edges.reshape(-1, 2).tolist()}


def describe_scan(scan: Scan) -> dict[str, Any]:
    """Return all that defines a scan, but for its lines and schedule."""
    return {
        "frames": scan.frames,
        "height": scan.height,
        "width": scan.width,
        "lines_per_frame": scan.lines_per_frame,
        "blur": scan.blur.kernel.tolist() if scan.blur.fwhm_px is None else scan.blur.fwhm_px,
        "tilt": scan.tilt,
        "bidirectional": scan.bidirectional,
        **({"row_spacing": spacing} if (spacing := scan.row_spacing) else {}),
        **({} if scan.guide is None else {"guided": True}),
        **({} if scan.stack is None else {"stack_range_um": list(scan.stack.range_um)}),
    }
