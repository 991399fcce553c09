"""Refining shifts to a fraction of a pixel, line by line.

Near the right shift, the template's gradient turns each line into a noisy measurement of the
tissue's displacement. That displacement is modelled as a path through the frames, plus a ramp
within each frame, plus each line's own sideways jitter, plus an offset between forward and backward
lines. The size of each part is fitted to the measurements, and a part without evidence is zero.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import linalg

from nora.core.arrays import Array
from nora.preprocess.motion.agreement import LEAST_AGREEMENT, agreement, half_of
from nora.preprocess.motion.comparison import compare
from nora.preprocess.motion.filters import Whitener, quick_shift
from nora.preprocess.motion.line_offset import backward_sign
from nora.preprocess.motion.paths import best_on_grid
from nora.preprocess.motion.schedule.lock import unlock
from nora.preprocess.motion.template import fold_templates
from nora.preprocess.placement import PlacedLines

_MAX_ROUNDS = 6
_UNDAMPED_ROUNDS = 2
_SETTLED_PX = 0.03
_EVIDENCE = 8.0
_NEGLIGIBLE_PX = 0.05
_SPREADS_PX = np.geomspace(0.003, 6, 23)


@dataclass(frozen=True)
class Displacement:
    """Where the tissue lay, in pixels.

    Attributes:
        frames: `(frames, 2)`, the (rows, columns) shift of each frame.
        lines: `(lines, 2)`, the whole shift under each line.
        line_offset: How far each frame's second, fourth, ... lines lie to the right of the others.
        misfit: The variance that the motion would add if it were left in, over the noise's.
    """

    frames: Array
    lines: Array
    line_offset: float
    misfit: float = 0.0


def refine_shifts(
    lines: PlacedLines,
    start: Displacement,
    *,
    track: bool,
    fit_offset: bool,
    settled_px: float = 0,
    whitener: Whitener | None = None,
) -> Displacement:
    """Refine the displacement of whitened `lines`: the motion, the line offset, or both.

    It stops when the lines have settled, or sooner once a round moves the frames by `settled_px`.
    Given a `whitener`, the lines are whitened anew in each round, which spares a copy of them.
    """
    found, offset = start, start.line_offset
    backward = backward_sign(lines)
    lines_per_frame = lines.order.max() + 1
    within_frame = (lines.order + 0.5) / lines_per_frame - 0.5
    buffer = np.empty_like(lines.values)
    for round_number in range(_MAX_ROUNDS):
        white = whitener.apply(lines, buffer) if whitener else lines
        placed = white.undo_shifts(found.lines, partial(quick_shift, out=buffer))
        measured = compare(placed, fold_templates(placed))
        precision, pull = measured.precision, measured.pull
        # Activity misleads a line by more than noise would. Lines have no jitter of their own
        # across rows, so their scatter on that axis shows by how much.
        excess = max(np.sum(pull[:, 0] ** 2) / (precision[:, 0].sum() + 1e-20), 1)
        precision, pull = precision / excess, pull / excess
        pull += precision * found.lines  # now `precision` times the measured displacement
        frames, shifts = np.zeros((lines.frames, 2)), np.zeros((len(lines), 2))
        if fit_offset:
            rest = pull[:, 1] - precision[:, 1] * (found.lines[:, 1] - offset * backward)
            offset = _fit_constant(float(precision[:, 1] @ backward**2), float(rest @ backward))
        shifts[:, 1] = offset * backward
        for axis in range(2 if track else 0):
            weight, shift = precision[:, axis], shifts[:, axis]
            frames[:, axis] = _fit_path(
                np.bincount(lines.frame, weight, lines.frames),
                np.bincount(lines.frame, pull[:, axis] - weight * shift, lines.frames),
            )
            frames[:, axis] = unlock(lines, frames[:, axis], frames[:, 0])
            shift += frames[lines.frame, axis]
            ramps = _fit_scatter(
                np.bincount(lines.frame, weight * within_frame**2),
                np.bincount(lines.frame, (pull[:, axis] - weight * shift) * within_frame),
            )
            shift += ramps[lines.frame] * within_frame
            if axis == 1 and frames[:, 1].any():
                shift += _fit_scatter(weight, pull[:, axis] - weight * shift)
        if frames.any() and not found.frames.any() and not _halves_agree(lines, precision, pull):
            return refine_shifts(
                lines, start, track=False, fit_offset=fit_offset, whitener=whitener
            )
        if round_number >= _UNDAMPED_ROUNDS and frames.any():
            # A few frames overshoot, and would swing to and fro for ever.
            frames, shifts = (frames + found.frames) / 2, (shifts + found.lines) / 2
        misfit = np.sum(precision * frames[lines.frame] ** 2) / lines.values.size
        previous, found = found, Displacement(frames, shifts, offset, misfit)
        if (
            _spread(shifts - previous.lines) < _SETTLED_PX
            or _spread(frames - previous.frames) < settled_px
        ):
            break
    return found


def _spread(shifts: Array) -> float:
    return float(np.sqrt(np.mean(np.var(shifts, axis=0))))


def _halves_agree(lines: PlacedLines, precision: Array, pull: Array) -> bool:
    paths = np.zeros((2, lines.frames, 2))
    for half, axis in np.ndindex(2, 2):
        chosen = half_of(lines) == half
        weight, total = (
            np.bincount(lines.frame, chosen * x[:, axis], lines.frames) for x in (precision, pull)
        )
        paths[half, :, axis] = _fit_path(weight, total, least_evidence=0)
    return agreement(*paths) > LEAST_AGREEMENT


def _fit_constant(precision: float, pull: float) -> float:
    if precision <= 0 or pull**2 <= 2 * _EVIDENCE * precision:
        return 0.0
    return float(pull / precision) if abs(pull) >= _NEGLIGIBLE_PX * precision else 0.0


def _fit_scatter(precision: Array, pull: Array) -> Array:
    """Return the posterior mean of independent shifts, whose spread has the most evidence."""

    @cache
    def fit(index: int) -> tuple[Array, float]:
        variance = _SPREADS_PX[index] ** 2
        shrunk = pull / (precision + 1 / variance)
        return shrunk, 0.5 * np.sum(pull * shrunk - np.log1p(precision * variance))

    shrunk, evidence = fit(best_on_grid(lambda index: fit(index)[1], len(_SPREADS_PX)))
    if evidence < _EVIDENCE or shrunk.std() < _NEGLIGIBLE_PX:
        return np.zeros_like(pull)
    return shrunk


def _fit_path(precision: Array, pull: Array, least_evidence: float = _EVIDENCE) -> Array:
    """Return the posterior mean of a random walk, whose step size has the most evidence."""
    if precision.sum() < 1:
        return np.zeros_like(pull)
    staying = 0.5 * (pull.sum() ** 2 / precision.sum() - np.log(precision.sum()))

    @cache
    def walk(index: int) -> tuple[Array, float]:
        return _walk(precision, pull, np.full(len(pull) - 1, _SPREADS_PX[index] ** -2))

    best = best_on_grid(lambda index: walk(index)[1], len(_SPREADS_PX))
    path, evidence = walk(best)
    if evidence < staying + least_evidence or path.std() < _NEGLIGIBLE_PX:
        return np.zeros_like(pull)
    for _ in range(3):  # Student's t steps, so that a jerk is not smeared over its neighbours
        stiffness = 5 / (4.5 * _SPREADS_PX[best] ** 2 + np.diff(path) ** 2)
        path, _ = _walk(precision, pull, stiffness)
    return np.asarray(path - np.median(path[precision > 0]))


def _walk(precision: Array, pull: Array, stiffness: Array) -> tuple[Array, float]:
    """Return the mean and log evidence of a walk whose steps have the precisions `stiffness`."""
    before, after = np.pad(stiffness, (1, 0)), np.pad(stiffness, (0, 1))
    factor = linalg.cholesky_banded([-before, precision + before + after])
    path = linalg.cho_solve_banded((factor, False), pull)
    return path, float(0.5 * (pull @ path + np.log(stiffness).sum()) - np.log(factor[1]).sum())
