"""Noticing that the truth is no truth for this movie, so that its figures say nothing of it."""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.movie import Movie
from nora.evaluation.alignment import find_offset, match, undo_offset
from nora.evaluation.comparison import INTERPOLATION, RECONSTRUCTION, Evaluation
from nora.recovery.trust.findings import Finding
from nora.recovery.trust.limits import FIGURES, HELD_OUT

_SHADING_PX = 6.0
_UNRELATED_IMAGES = 0.45
_UNRELATED_TRACES = 0.15
_LEAST_CEILING = 0.5
_CLEARLY_BETTER = 0.2
_LEAST_TURNED_MATCH = 0.6
_NOISE_FRAMES = 8
_TIMES_NOISIER = 10.0

_RIGHT_TRUTH = "Give the recording or simulation that the scan was made from"


def find_mismatch(evaluation: Evaluation, *, blame_movie: bool) -> Finding | None:
    """Return why the comparison cannot judge the movie, if it cannot.

    Args:
        blame_movie: The movie has a known fault, which explains why it is unlike the truth.
    """
    found = _no_truth(evaluation) or _turned(evaluation)
    if found is None and not blame_movie:
        found = _unrelated(evaluation)
    if found is None:
        return None
    return Finding("Is the truth this movie's?", "unknown", *found, is_cause=True)


def _no_truth(evaluation: Evaluation) -> tuple[str, str] | None:
    if evaluation.truth_is_reconstruction:
        return (
            "The truth is itself a reconstruction. Two reconstructions make the same errors, so "
            "the figures show only how far they agree.",
            f"{_RIGHT_TRUTH}.",
        )
    subject, reference = evaluation.subject, evaluation.reference
    if subject.is_reconstruction or subject.scan or not reference.noisy:
        return None
    if _roughness(subject.movie) > _TIMES_NOISIER * _roughness(reference.movie):
        return (
            "The movie is far noisier than its truth, as if the two were swapped.",
            "Give the reconstruction first, and the full recording as the truth.",
        )
    return None


def _roughness(movie: Movie) -> float:
    """The variance that neither neighbouring frames nor neighbouring rows share."""
    frames = np.asarray(movie[:_NOISE_FRAMES], np.float64)
    steps = np.diff(np.diff(frames, axis=0), axis=1)
    return float(np.nanmean(steps**2)) if steps.size else 0.0


def _turned(evaluation: Evaluation) -> tuple[str, str] | None:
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
    cure = "Give its order of axes with --axes" if turn == "transposed" else _RIGHT_TRUTH
    return f"The truth is {turn}, compared with the movie.", f"{cure}."


def _best_match(image: Array, target: Array) -> float:
    offset = find_offset(image, target, subpixel=False)
    return match(undo_offset(image[None], offset)[0], target)


def _unrelated(evaluation: Evaluation) -> tuple[str, str] | None:
    score = evaluation.scores[RECONSTRUCTION]
    means = score.mean_image, evaluation.truth.mean_image
    # Any two fields of one microscope share its shading.
    alike = match(*(mean - ndimage.gaussian_filter(mean, _SHADING_PX) for mean in means))
    traces_follow = len(score.trace_r) > 0 and score.trace_r.mean() >= FIGURES["trace_r"].bad
    if min(map(np.ptp, means)) > 0 and alike < _UNRELATED_IMAGES and not traces_follow:
        return (
            "The truth shows other tissue than the movie: the details of their mean images "
            f"correlate at only {alike:.2f}.",
            f"{_RIGHT_TRUTH}, with the same channel and plane.",
        )
    if not len(score.trace_r) or evaluation.noise_ceiling.mean() < _LEAST_CEILING:
        return None
    # Poor traces are the movie's fault, unless it fits its lines or they too are unlike the truth.
    check, plain = evaluation.subject.check, evaluation.scores.get(INTERPOLATION)
    fits_lines = check is not None and check.explained >= HELD_OUT.good
    lines_differ = plain is not None and plain.trace_r.mean() < _UNRELATED_TRACES / 2
    if score.trace_r.mean() < _UNRELATED_TRACES and (fits_lines or lines_differ):
        return (
            "The truth shows the same tissue with other activity, as if from another trial or "
            "other frames.",
            f"{_RIGHT_TRUTH}, with the same frames.",
        )
    return None
