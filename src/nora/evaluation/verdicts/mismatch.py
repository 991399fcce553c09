"""Noticing that the truth is no truth for this movie, so that its figures say nothing of it."""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.movie import Movie
from nora.core.records.diagnostic import Diagnostic
from nora.diagnostics.limits import FIGURES, HELD_OUT
from nora.diagnostics.rules import diagnose
from nora.evaluation.comparison import INTERPOLATION, RECONSTRUCTION, Evaluation
from nora.evaluation.truth.alignment import find_offset, match, undo_offset

_SHADING_PX = 6.0  # about a soma's radius, so that what is left is the cells
# Correlations below which two images, or two sets of traces, have nothing to do with each other.
# Even a poor reconstruction of the right truth stays above them.
_UNRELATED_IMAGES, _UNRELATED_TRACES = 0.45, 0.15
LEAST_CEILING = 0.5  # below it, a true trace is mostly noise
# A turned truth must match well, and clearly better, since the best of six tries gains by chance.
_CLEARLY_BETTER, _LEAST_TURNED_MATCH = 0.2, 0.6
_NOISE_FRAMES = 8
_TIMES_NOISIER = 10.0  # a reconstruction is denoised, so it is never this much noisier


def find_mismatch(evaluation: Evaluation, *, blame_movie: bool) -> Diagnostic | None:
    """Return why the comparison cannot judge the movie, if it cannot.

    Args:
        blame_movie: The movie has a known fault, which explains why it is unlike the truth.
    """
    found = _no_truth(evaluation) or _turned(evaluation)
    if found is None and not blame_movie:
        found = _unrelated(evaluation)
    return found


def _no_truth(evaluation: Evaluation) -> Diagnostic | None:
    if evaluation.truth_is_reconstruction:
        return diagnose("truth_is_reconstruction")
    subject, reference = evaluation.subject, evaluation.reference
    if subject.is_reconstruction or subject.scan or not reference.noisy:
        return None
    if _roughness(subject.movie) > _TIMES_NOISIER * _roughness(reference.movie):
        return diagnose("truth_swapped")
    return None


def _roughness(movie: Movie) -> float:
    """The variance that neither neighbouring frames nor neighbouring rows share."""
    frames = np.asarray(movie[:_NOISE_FRAMES], np.float64)
    steps = np.diff(np.diff(frames, axis=0), axis=1)
    return float(np.nanmean(steps**2)) if steps.size else 0.0


def _turned(evaluation: Evaluation) -> Diagnostic | None:
    score, true_mean = evaluation.scores[RECONSTRUCTION], evaluation.truth.mean_image
    if score.match > 1 - _CLEARLY_BETTER:
        return None
    # The offset that was undone is chance if the two do not match.
    mean = undo_offset(score.mean_image[None], -score.offset_px)[0]
    turns = {
        "transposed": true_mean.T,
        "flipped top to bottom": true_mean[::-1],
        "flipped left to right": true_mean[:, ::-1],
        "turned by half a turn": true_mean[::-1, ::-1],
        "turned clockwise": np.rot90(true_mean),
        "turned anticlockwise": np.rot90(true_mean, -1),
    }
    matches = {
        turn: _best_match(mean, image) for turn, image in turns.items() if image.shape == mean.shape
    }
    turn = max(matches, key=matches.__getitem__)
    if matches[turn] < max(score.match + _CLEARLY_BETTER, _LEAST_TURNED_MATCH):
        return None
    return diagnose("truth_transposed" if turn == "transposed" else "truth_turned", turn=turn)


def _best_match(image: Array, target: Array) -> float:
    offset = find_offset(image, target, subpixel=False)
    return match(undo_offset(image[None], offset)[0], target)


def _unrelated(evaluation: Evaluation) -> Diagnostic | None:
    score = evaluation.scores[RECONSTRUCTION]
    means = score.mean_image, evaluation.truth.mean_image
    # Any two fields of one microscope share its shading.
    alike = match(*(mean - ndimage.gaussian_filter(mean, _SHADING_PX) for mean in means))
    traces_follow = len(score.trace_r) > 0 and score.trace_r.mean() >= FIGURES["trace_r"].bad
    if min(map(np.ptp, means)) > 0 and alike < _UNRELATED_IMAGES and not traces_follow:
        return diagnose("truth_other_tissue", r=alike)
    if not len(score.trace_r) or evaluation.noise_ceiling.mean() < LEAST_CEILING:
        return None
    # Poor traces are the movie's fault, unless it fits its lines or they too are unlike the truth.
    check, plain = evaluation.subject.check, evaluation.scores.get(INTERPOLATION)
    fits_lines = check is not None and check.explained >= HELD_OUT.good
    lines_differ = plain is not None and plain.trace_r.mean() < _UNRELATED_TRACES / 2
    if score.trace_r.mean() < _UNRELATED_TRACES and (fits_lines or lines_differ):
        return diagnose("truth_other_activity")
    return None
