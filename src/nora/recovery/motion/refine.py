"""Refining shifts to a fraction of a pixel, line by line.

Near the right shift, the template's gradient turns each line into a noisy measurement of the
tissue's displacement. That displacement is modelled as a path through the frames, plus a ramp
within each frame, plus each line's own sideways jitter, plus an offset between forward and backward
lines. The size of each part is fitted to the measurements, and a part without evidence is zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from nora.core.arrays import Array
from nora.core.kernels import thread_map
from nora.recovery.motion.schedule_lock import unlock
from nora.recovery.motion.template import FOLDS, fold_of, fold_templates
from nora.recovery.placement import OVERSAMPLING, PlacedLines, upsampling_matrix

_MAX_ROUNDS = 6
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
    lines: PlacedLines, start: Displacement, *, track: bool, fit_offset: bool
) -> Displacement:
    """Refine the displacement of whitened `lines`: the motion, the line offset, or both."""
    found, offset = start, start.line_offset
    backward = backward_sign(lines)
    lines_per_frame = lines.order.max() + 1
    within_frame = (lines.order + 0.5) / lines_per_frame - 0.5
    for _ in range(_MAX_ROUNDS):
        precision, pull = _linearise(lines.undo_shifts(found.lines))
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
        misfit = np.sum(precision * frames[lines.frame] ** 2) / lines.values.size
        previous, found = found, Displacement(frames, shifts, offset, misfit)
        if np.sqrt(np.mean((found.lines - previous.lines) ** 2)) < _SETTLED_PX:
            break
    return found


def backward_sign(lines: PlacedLines) -> Array:
    """Return +1/2 for each backward line and -1/2 for each forward one."""
    return np.asarray(lines.order % 2 - 0.5)


def _linearise(placed: PlacedLines) -> tuple[Array, Array]:
    """Return each line's `(lines, 2)` precision about a further shift, and its pull toward it."""
    templates, fold = fold_templates(placed), fold_of(placed)
    upsampling = upsampling_matrix(placed.height)
    precision, pull = np.zeros((len(placed), 2)), np.zeros((len(placed), 2))

    def measure(index: int) -> None:
        chosen = fold == index
        part = placed.select(chosen)
        fine = upsampling @ templates[index]
        miss = part.sample(fine) - part.values
        across = upsampling @ _derivative_along_lines(templates[index])
        for axis, slope in enumerate([np.gradient(fine, axis=0) * OVERSAMPLING, across]):
            gradient = part.sample(slope)
            precision[chosen, axis] = np.einsum("ij,ij->i", gradient, gradient)
            pull[chosen, axis] = np.einsum("ij,ij->i", gradient, miss)

    thread_map(measure, range(FOLDS))
    return precision, pull


def _derivative_along_lines(image: Array) -> Array:
    padded = np.pad(image, [(0, 0), (2, 2)], mode="edge")
    return np.asarray(
        (8 * (padded[:, 3:-1] - padded[:, 1:-3]) - padded[:, 4:] + padded[:, :-4]) / 12
    )


def _fit_constant(precision: float, pull: float) -> float:
    if pull**2 <= 2 * _EVIDENCE * precision or abs(pull) < _NEGLIGIBLE_PX * precision:
        return 0.0
    return float(pull / precision)


def _fit_scatter(precision: Array, pull: Array) -> Array:
    """Return the posterior mean of independent shifts, whose spread has the most evidence."""
    variances = _SPREADS_PX[:, None] ** 2
    shrunk = pull / (precision + 1 / variances)
    evidence = 0.5 * np.sum(pull * shrunk - np.log1p(precision * variances), axis=1)
    best = int(np.argmax(evidence))
    if evidence[best] < _EVIDENCE or shrunk[best].std() < _NEGLIGIBLE_PX:
        return np.zeros_like(pull)
    return np.asarray(shrunk[best])


def _fit_path(precision: Array, pull: Array) -> Array:
    """Return the posterior mean of a random walk, whose step size has the most evidence."""
    if precision.sum() < 1:
        return np.zeros_like(pull)
    staying = 0.5 * (pull.sum() ** 2 / precision.sum() - np.log(precision.sum()))
    walks = [_walk(precision, pull, np.full(len(pull) - 1, step**-2)) for step in _SPREADS_PX]
    best = int(np.argmax([evidence for _, evidence in walks]))
    path, evidence = walks[best]
    if evidence < staying + _EVIDENCE or path.std() < _NEGLIGIBLE_PX:
        return np.zeros_like(pull)
    for _ in range(3):  # Student's t steps, so that a jerk is not smeared over its neighbours
        stiffness = 5 / (4.5 * _SPREADS_PX[best] ** 2 + np.diff(path) ** 2)
        path, _ = _walk(precision, pull, stiffness)
    return np.asarray(path - np.median(path))


def _walk(precision: Array, pull: Array, stiffness: Array) -> tuple[Array, float]:
    """Return the mean and log evidence of a walk whose steps have the precisions `stiffness`."""
    before, after = np.pad(stiffness, (1, 0)), np.pad(stiffness, (0, 1))
    factor = linalg.cholesky_banded([-before, precision + before + after])
    path = linalg.cho_solve_banded((factor, False), pull)
    return path, float(0.5 * (pull @ path + np.log(stiffness).sum()) - np.log(factor[1]).sum())
