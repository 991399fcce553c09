"""Trying several speedups on an ordinary recording, before the microscope is changed."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from nora.acquisition.schedules import Pattern, count_lines
from nora.acquisition.theory import coherence, count_unknowns, samples_needed
from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.checks import check_count, check_number
from nora.core.compute.kernels import spans
from nora.core.errors import NoraError, warn
from nora.core.movie import ArrayMovie, Movie
from nora.core.progress import Progress, silent
from nora.diagnostics.limits import FIGURES, grade_figures, worst
from nora.diagnostics.record import describe_diagnostics, stored_findings
from nora.estimators.local.method import Local
from nora.evaluation.scoring import score_movies
from nora.evaluation.truth.reference import RecordedReference
from nora.pipeline.inputs.subsampling import subsample

_FEWEST_FRAMES = 50  # fewer hold too few transients to score
_FEW_CELLS = 5  # with fewer, one cell decides a mean
# Noise that correlates along the lines reaches up to 1.5 times the semicircle's radius.
_EDGE_MARGIN = 1.6


def crop_middle(movie: Movie, side: int) -> Movie:
    """Load the square of at most `side` pixels in the middle of the frames."""
    side = check_count("The pilot's size", side, at_least=16)
    top, left = (max(size - side, 0) // 2 for size in movie.shape[1:])
    return ArrayMovie(
        movie[:, top : top + side, left : left + side],
        frame_rate_hz=movie.frame_rate_hz,
        pixel_size_um=movie.pixel_size_um,
    )


def run_pilot(
    movie: Movie,
    speedups: Sequence[float],
    *,
    quality: float,
    blur: Blur,
    pattern: Pattern = "comb",
    seed: int = 0,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Cut a scan from `movie` at each speedup, reconstruct it, and compare the cells' traces.

    Returns values that JSON can hold. For `recommended_speedup`, see `recommend`.
    """
    frames, height, width = movie.shape
    check_number("The quality", quality, above=0, at_most=1)
    lines = {speedup: count_lines(height, speedup) for speedup in sorted(speedups)}
    blur.check_fits(height, width)
    if frames < _FEWEST_FRAMES:
        raise NoraError(
            f"The pilot has {frames} frames; give at least {_FEWEST_FRAMES}, and best hundreds."
        )
    reference = RecordedReference(movie, progress=progress)
    cells = len(reference.profiles)
    if cells == 0:
        raise NoraError(
            "Found no active cells in the pilot, so there are no traces to judge; give frames with "
            "activity in them (--pilot-frames), or more of the field (--pilot-size)."
        )
    if cells < _FEW_CELLS:
        warn(f"The pilot has only {cells} active cells, so its advice is rough.")
    components = leading_components(reference.movie[:])
    rank, measured_coherence = len(components), coherence(components, blur)
    unknowns = count_unknowns(height * width, frames, rank)
    needed = samples_needed(height * width, frames, rank, measured_coherence)

    trials: list[dict[str, Any]] = []
    for speedup, count in lines.items():
        progress("Trying speedups", len(trials), len(lines))
        fit = Local().fit(subsample(movie, speedup, pattern, blur, seed))
        figures = score_movies(reference, {"trial": fit.movie})["trial"].figures
        samples = frames * count * width
        trials.append(
            {"speedup": speedup}
            | {name: figures[name] for name in FIGURES}
            | {
                "visits_per_row": frames * count / height,
                "samples_over_unknowns": samples / unknowns,
                "samples_over_theorem": samples / needed,
                **describe_diagnostics(fit.diagnostics, "movie"),
            }
        )
    progress("Trying speedups", len(trials), len(lines))
    return {
        "shape": list(movie.shape),
        "cells": cells,
        "noise_ceiling": float(reference.noise_ceiling().mean()),
        "rank": rank,
        "coherence": measured_coherence,
        "quality": quality,
        "most_invented": FIGURES["invented_transients"].good,
        "most_missed": FIGURES["missed_transients"].good,
        "trials": trials,
        "recommended_speedup": recommend(trials, quality),
    }


def recommend(trials: list[dict[str, Any]], quality: float) -> float | None:
    """Return the last speedup before the first that fails, since a pass after that one is luck.

    A trial must keep a mean trace correlation of `quality`. Correlation is ruled by the largest
    transients, so the verdict's other figures must be good too, and no warning may name a fault.
    """

    def passes(trial: dict[str, Any]) -> bool:
        others = grade_figures(trial | {"trace_r": None})
        warnings = stored_findings(trial)
        faulty = any(finding.level == "bad" and finding.is_cause for finding in warnings)
        return trial["trace_r"] >= quality and worst(others.values()) == "good" and not faulty

    passed = list(itertools.takewhile(passes, trials))
    return passed[-1]["speedup"] if passed else None


def leading_components(frames: Array) -> Array:
    """Return `(rank, height, width)`: the mean image, and the components above the noise."""
    pixels = frames.reshape(len(frames), -1)
    mean = pixels.mean(axis=0, dtype=np.float64)
    parts = spans(len(mean), 8192)
    gram = np.zeros((len(frames), len(frames)))
    for part in parts:
        changes = pixels[:, part] - mean[part]
        gram += changes @ changes.T
    powers, temporal = np.linalg.eigh(gram)
    strengths = np.sqrt(np.maximum(powers, 0))
    # Noise spreads its singular values in a semicircle, whose lower half signal leaves alone. That
    # gives the upper edge even when the noise is uneven, or correlated along the lines.
    low, middle = np.quantile(strengths[-min(pixels.shape) :], [0.05, 0.5])
    radius = (middle - low) / 0.805
    kept = temporal[:, strengths > max(middle + _EDGE_MARGIN * radius, 1e-4 * strengths[-1])]
    spatial = np.hstack([kept.T @ (pixels[:, part] - mean[part]) for part in parts])
    return np.vstack([mean, spatial[::-1]]).reshape(-1, *frames.shape[1:])
