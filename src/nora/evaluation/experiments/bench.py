"""Measuring trials, with the specimen and its truth kept from one to the next."""

from dataclasses import asdict
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import ArrayMovie, Movie
from nora.estimators.pals.median import MedianFiltered
from nora.evaluation.experiments.recipes import make_movie
from nora.evaluation.experiments.trial import MovieTrial, Outcome
from nora.evaluation.scoring import Score, score_movies
from nora.evaluation.truth.reference import SimulatedReference
from nora.simulation.settings import Settings
from nora.simulation.specimen import Specimen

_PIXEL_FIGURES = ("activity_r2", "image_error", "psnr_db", "ssim")
_MOVIE = "movie"


class TrialRunner:
    """Measures trials. It caches one specimen and its truth, so order trials by specimen."""

    def __init__(self) -> None:
        self._specimen: tuple[object, Specimen] | None = None
        self._reference: tuple[object, SimulatedReference] | None = None

    def measure(self, trial: MovieTrial) -> Outcome:
        """Make the trial's movie and score it.

        The record has the figures of `Score` as `plain` and, with the median filter, `filtered`.
        """
        settings, source = trial.settings, trial.recipe.source
        specimen = self._specimen_for(settings)
        reference = self._reference_for(settings, specimen)
        movie, notes = reference.movie, dict[str, Any]()
        if source != "truth":
            scanning = _groups(settings, "optics", "movement", "detector", "scan")
            movie, notes = make_movie(trial.recipe, specimen, scanning)
            movie = ArrayMovie(movie[:])
        tracked = trial.recipe.register and source != "conventional"
        last = plain = _score(reference, movie, in_place=not tracked)
        record = {"cells": len(plain.trace_r), "plain": plain.figures, **notes}
        if trial.median:
            last = _score(reference, MedianFiltered(plain.movie), in_place=True)
            record["filtered"] = last.figures | {
                name: plain.figures[name] for name in _PIXEL_FIGURES
            }
        return Outcome(record, _pictures(reference, plain, last) if trial.pictures else {})

    def _specimen_for(self, settings: Settings) -> Specimen:
        fixed = _groups(settings, "tissue", "activity")
        if self._specimen is None or self._specimen[0] != fixed:
            self._specimen = self._reference = None
            self._specimen = fixed, Specimen(**fixed)
        return self._specimen[1]

    def _reference_for(self, settings: Settings, specimen: Specimen) -> SimulatedReference:
        light = _groups(settings, "optics", "detector")
        if self._reference is None or self._reference[0] != light:
            self._reference = None
            # Only the truth is wanted, and one line a frame is the cheapest way to it.
            reference = SimulatedReference(specimen.simulate(rows=[[0]], motion=0, **light))
            if reference.active.sum() < 2:
                raise NoraError(
                    f"With seed {settings.tissue.seed} the field has fewer than two active cells "
                    "to score; choose another seed."
                )
            reference.movie = ArrayMovie(reference.movie[:])
            self._reference = light, reference
        return self._reference[1]


def _groups(settings: Settings, *names: str) -> dict[str, Any]:
    return {name: asdict(getattr(settings, name)) for name in names}


def _score(reference: SimulatedReference, movie: Movie, *, in_place: bool) -> Score:
    return score_movies(reference, {_MOVIE: movie}, in_place=[_MOVIE] if in_place else [])[_MOVIE]


def _pictures(reference: SimulatedReference, plain: Score, filtered: Score) -> dict[str, Array]:
    """Return the arrays for figures. The frame shown is that with the most true activity."""
    assert reference.true_traces is not None and plain.true_r is not None
    assert filtered.true_r is not None
    active, activity = reference.active, reference.true_traces[reference.active]
    frame = int(activity.sum(axis=0).argmax())
    cells = reference.profiles.select(active)
    places = np.indices(cells.shape).reshape(2, -1).T
    arrays = {
        "frame": plain.movie[frame],
        "frame_index": frame,
        "deviation": filtered.deviation_image,
        "centres": cells.weights @ places / cells.totals()[:, None],
        "activity": activity,
        "plain_traces": plain.traces[active],
        "filtered_traces": filtered.traces[active],
        "plain_true_r": plain.true_r,
        "filtered_true_r": filtered.true_r,
    }
    # Copies, since a view of one frame would keep its whole movie in memory.
    return {name: np.array(values, np.float32) for name, values in arrays.items()}
