"""Evaluating a reconstruction against its truth, beside the baselines."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import Movie, as_movie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.core.truth import Simulation
from nora.core.version import __version__
from nora.evaluation.reference import RecordedReference, Reference, SimulatedReference
from nora.evaluation.scoring import TRUTH, Score, check_same_shape, score_movies
from nora.pipeline.result import Result
from nora.recovery.method import HeldOutCheck
from nora.recovery.trust.record import section, stored_check, stored_warnings
from nora.recovery.views import Interpolated, Timeline

RECONSTRUCTION, INTERPOLATION, CONVENTIONAL = "reconstruction", "interpolation", "conventional"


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
    def of(cls, source: "Subject | Result | Movie | ArrayLike") -> "Subject":
        if isinstance(source, Subject):
            return source
        if isinstance(source, Result):
            return cls(source.movie, source.scan, source.shifts, source.provenance)
        return cls(as_movie(source))

    @property
    def details(self) -> dict[str, Any]:
        return section(self.record, "details")

    @property
    def check(self) -> HeldOutCheck | None:
        return stored_check(self.record)

    @property
    def warnings(self) -> list[str]:
        return stored_warnings(self.record)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """How a reconstruction and its baselines compare with the truth.

    Attributes:
        scores: By name: `reconstruction`; `interpolation` if the scan is known; and `conventional`
            for a simulation. Each has its `figures` by name, and `trace_r` for each scored cell.
        truth: The true movie's own traces and images, as a score against itself.
        noise_ceiling: For each scored cell, the `trace_r` that a noise-free trace would reach. It
            is 1 for a simulation.
    """

    scores: dict[str, Score]
    truth: Score
    noise_ceiling: Array
    median: bool
    reference: Reference
    subject: Subject

    @property
    def figures(self) -> dict[str, float | None]:
        """The reconstruction's figures. docs/own-data.md defines them."""
        return self.scores[RECONSTRUCTION].figures

    @property
    def cell_ids(self) -> Array:
        """The label of each scored cell."""
        return np.asarray(self.reference.profiles.ids[self.reference.active])

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as values that JSON can hold."""
        ceiling = self.noise_ceiling
        return {
            "truth": "recording" if self.reference.noisy else "simulation",
            "frames": len(self.subject.movie),
            "cells": len(self.cell_ids),
            "median_filter": self.median,
            "offset_px": self.scores[RECONSTRUCTION].offset_px.round(2).tolist(),
            "noise_ceiling": float(ceiling.mean()) if len(ceiling) else None,
            **{name: score.figures for name, score in self.scores.items()},
            "per_cell": {
                "ids": self.cell_ids.tolist(),
                "noise_ceiling": ceiling.round(4).tolist(),
                **{name: _per_cell(score) for name, score in self.scores.items()},
            },
            "nora_version": __version__,
        }

    def __repr__(self) -> str:
        return f"<Evaluation on {len(self.cell_ids)} cells: {self.scores[RECONSTRUCTION]!r}>"


def _per_cell(score: Score) -> dict[str, Any]:
    known = {"trace_r": score.trace_r, "true_r": score.true_r}
    return {name: values.round(4).tolist() for name, values in known.items() if values is not None}


def evaluate(
    movie: Result | Subject | Movie | ArrayLike,
    truth: Simulation | Movie | ArrayLike,
    *,
    scan: Scan | None = None,
    profiles: Any = None,
    median: bool = False,
    baselines: bool = True,
    progress: Progress = silent,
) -> Evaluation:
    """Score a reconstruction, reading a few frames at a time.

    A constant offset between the movie and the truth is undone first, to a fraction of a pixel.

    Args:
        movie: What `reconstruct` returned, or any `(frames, height, width)` movie.
        truth: A simulation, or the full recording that the scan was cut from.
        scan: The scan of that recording, for the baseline. By default the result's own.
        profiles: The cells to score in a recording, as for `extract_traces`. By default the
            active ones are found.
        median: Take traces after the paper's 9 × 9 × 9 median filter.
        baselines: Also score interpolation in time and, for a simulation, the conventional scan.
    """
    subject = Subject.of(movie)
    if isinstance(truth, Simulation):
        if profiles is not None:
            raise NoraError("A simulation has its own cells; leave out the profiles.")
        shape, scan = truth.scan.movie_shape, scan or subject.scan or truth.scan
    else:
        truth = as_movie(truth, "The truth")
        shape, scan = truth.shape, scan or subject.scan
    timeline = Timeline.of(subject.details, shape[0])
    check_same_shape(subject.movie, (len(timeline), *shape[1:]))
    scan = scan and _shown_part(scan, timeline, shape)
    if subject.shifts is not None and len(subject.shifts) != timeline.stop - timeline.start:
        raise NoraError(
            f"There are shifts for {len(subject.shifts)} frames, but the movie shows "
            f"{timeline.stop - timeline.start}; give the shifts that were written with it."
        )

    reference: Reference
    movies = {RECONSTRUCTION: subject.movie}
    if baselines and scan is not None:
        movies[INTERPOLATION] = Timeline(0, scan.frames, timeline.bin_frames).movie(
            Interpolated(scan)
        )
    if isinstance(truth, Simulation):
        reference = simulated = SimulatedReference(truth, timeline)
        ceiling = np.ones(int(reference.active.sum()))
        if baselines:
            movies[CONVENTIONAL] = simulated.conventional
    else:
        reference = recorded = RecordedReference(
            truth, profiles, scan=scan, timeline=timeline, progress=progress
        )
        ceiling = recorded.noise_ceiling(progress)
    scores = score_movies(
        reference, movies, median=median, in_place=[CONVENTIONAL], progress=progress
    )
    subject = Subject(subject.movie, scan, subject.shifts, subject.record)
    own = scores.pop(TRUTH)
    return Evaluation(scores, own, ceiling, median, reference, subject)


def _shown_part(scan: Scan, timeline: Timeline, shape: tuple[int, int, int]) -> Scan:
    """Return the frames that the movie shows, from a scan of those or of the whole truth."""
    if scan.movie_shape == shape:
        return scan.window(timeline.start, timeline.stop)
    if scan.movie_shape == (timeline.stop - timeline.start, *shape[1:]):
        return scan
    raise NoraError(
        "The scan covers {} frames of {} x {}, but the truth has {} frames of {} x {}; give the "
        "scan that was cut from it.".format(*scan.movie_shape, *shape)
    )
