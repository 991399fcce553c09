"""Making a trial's movie."""

import time
import warnings
from typing import Any

import numpy as np

from nora.core.errors import NoraWarning
from nora.core.movie import Movie
from nora.core.scan import Scan
from nora.estimators.interpolation import Interpolated
from nora.estimators.nuclear import Nuclear
from nora.evaluation.experiments.trial import Recipe
from nora.pipeline.reconstruction import reconstruct
from nora.pipeline.result import Result
from nora.preprocess.noise import fit_noise
from nora.simulation.specimen import Specimen

PAPER_BATCH_FRAMES = 500
# The paper's ε at 10× over the root of a batch's samples. Read as its noise, this sets the scale
# on which its μ was meant.
_PAPER_NOISE = 475 / np.sqrt(500 * 40 * 400)


def make_movie(
    recipe: Recipe, specimen: Specimen, settings: dict[str, Any]
) -> tuple[Movie, dict[str, Any]]:
    """Scan the specimen, and return the movie with what there is to say about its making."""
    if recipe.source == "conventional":
        return specimen.conventional(**settings), {}
    simulation = specimen.simulate(**settings)
    if recipe.source == "interpolation":
        return Interpolated(simulation.scan), {}
    started = time.process_time()
    with warnings.catch_warnings():
        # Some trials are meant to fail. Their warnings go into the results.
        warnings.simplefilter("ignore", NoraWarning)
        result = _reconstruct(recipe, simulation.scan)
    notes: dict[str, Any] = {
        "reconstruction_cpu_s": time.process_time() - started,
        "warnings": list(result.warnings),
    }
    if recipe.source == "nuclear":
        batches = result.details.get("batches", [result.details])
        notes["rank"] = float(np.mean([batch["rank"] for batch in batches]))
    if result.check is not None:
        notes["held_out_explained"] = result.check.explained
    if result.shifts is not None:
        miss = result.shifts - simulation.truth.motion
        notes["tracking_error_px"] = float(np.sqrt(miss.var(axis=0).sum()))
    return result.movie, notes


def paper_method(recipe: Recipe, scan: Scan) -> Nuclear:
    """Return the constrained nuclear norm, with ε and μ scaled to the noise in the scan's lines."""
    lines, present = scan.load()
    noise = float(np.sqrt(fit_noise(lines, present, scan.rows).variance(lines).mean()))
    samples = min(scan.frames, PAPER_BATCH_FRAMES) * lines[0].size
    return Nuclear(
        epsilon=None if recipe.epsilon is None else recipe.epsilon * noise * np.sqrt(samples),
        mu=recipe.mu * _PAPER_NOISE / noise,
        motion=recipe.register,
    )


def _reconstruct(recipe: Recipe, scan: Scan) -> Result:
    if recipe.source == "local":
        return reconstruct(scan)
    method = paper_method(recipe, scan)
    return reconstruct(scan, method, batch_frames=PAPER_BATCH_FRAMES, overlap_frames=0)
