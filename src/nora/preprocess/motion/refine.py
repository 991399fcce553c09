"""Refining shifts to a fraction of a pixel, line by line.

Near the right shift, the template's gradient turns each line into a Gaussian measurement of the
tissue's displacement, as in Lucas-Kanade registration. A measurement is held as its precision and
its information, which is the precision times the value. The displacement is modelled as a random
walk through the frames, plus a ramp within each frame, plus each line's own sideways jitter, plus
an offset between forward and backward lines. Each part's variance maximises the marginal likelihood
(the evidence), and a part without enough evidence is zero.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import linalg

from nora.core.arrays import Array
from nora.preprocess.motion.agreement import LEAST_AGREEMENT, agree_across_rows, agreement, half_of
from nora.preprocess.motion.comparison import compare
from nora.preprocess.motion.filters import Whitener, quick_shift
from nora.preprocess.motion.line_offset import backward_sign
from nora.preprocess.motion.paths import best_on_grid
from nora.preprocess.motion.schedule.lock import remove_locked_motion
from nora.preprocess.motion.template import fold_templates
from nora.preprocess.placement import PlacedLines

# Gauss-Newton steps. The coarse search starts them within about a pixel, so few are needed.
_MAX_ROUNDS = 6
# The first steps cover most of the distance. Later ones are halved, to stop oscillation.
_UNDAMPED_ROUNDS = 2
# The RMS change at which the rounds stop, about the resolution at which lines are shifted.
_SETTLED_PX = 0.03
# The log Bayes factor that a part needs. For a single parameter it equals 4 standard errors.
_MIN_EVIDENCE = 8.0
# A smaller part is set to zero, even if it is significant, since it changes no image visibly.
_NEGLIGIBLE_PX = 0.05
# Candidate standard deviations of each part, in steps of √2 from negligible to violent.
_STDS_PX = np.geomspace(0.003, 6, 23)


@dataclass(frozen=True)
class Displacement:
    """The tissue's displacement, in pixels.

    Attributes:
        frames: `(frames, 2)`, the (rows, columns) shift of each frame.
        lines: `(lines, 2)`, the total shift under each line.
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

    It stops when the lines' shifts converge, or once a round moves the frames by under
    `settled_px`. Given a `whitener`, `lines` are raw and are whitened in each round, which saves a
    copy of them.
    """
    found, offset = start, start.line_offset
    backward = backward_sign(lines)
    lines_per_frame = lines.order.max() + 1
    within_frame = (lines.order + 0.5) / lines_per_frame - 0.5
    buffer, axes = np.empty_like(lines.values), [0, 1] if track else []
    for round_number in range(_MAX_ROUNDS):
        white = whitener.apply(lines, buffer) if whitener else lines
        placed = white.undo_shifts(found.lines, partial(quick_shift, out=buffer))
        measured = compare(placed, fold_templates(placed))
        precision, information = measured.precision, measured.information
        # Activity adds error beyond the noise's. Lines have no jitter of their own across rows, so
        # their scatter on that axis measures the overdispersion.
        overdispersion = max(np.sum(information[:, 0] ** 2) / (precision[:, 0].sum() + 1e-20), 1)
        precision, information = precision / overdispersion, information / overdispersion
        information += precision * found.lines  # now of the total shift, not the step
        frames, shifts = np.zeros((lines.frames, 2)), np.zeros((len(lines), 2))
        if fit_offset:
            rest = information[:, 1] - precision[:, 1] * (found.lines[:, 1] - offset * backward)
            offset = _fit_constant(float(precision[:, 1] @ backward**2), float(rest @ backward))
        shifts[:, 1] = offset * backward
        is_first_across = round_number == 0 and track and not start.frames[:, 0].any()
        if (
            lines.spacing
            and is_first_across
            and not agree_across_rows(*_half_paths(lines, precision, information))
        ):
            axes = [1]
        for axis in axes:
            weight, shift = precision[:, axis], shifts[:, axis]
            frames[:, axis] = _fit_path(
                np.bincount(lines.frame, weight, lines.frames),
                np.bincount(lines.frame, information[:, axis] - weight * shift, lines.frames),
                centred=lines.reference is None,
            )
            frames[:, axis] = remove_locked_motion(lines, frames[:, axis], frames[:, 0])
            shift += frames[lines.frame, axis]
            ramps = _fit_independent(
                np.bincount(lines.frame, weight * within_frame**2),
                np.bincount(lines.frame, (information[:, axis] - weight * shift) * within_frame),
            )
            shift += ramps[lines.frame] * within_frame
            if axis == 1 and frames[:, 1].any():
                shift += _fit_independent(weight, information[:, axis] - weight * shift)
        if (
            frames.any()
            and not found.frames.any()
            and agreement(*_half_paths(lines, precision, information)) <= LEAST_AGREEMENT
        ):
            return refine_shifts(
                lines, start, track=False, fit_offset=fit_offset, whitener=whitener
            )
        if round_number >= _UNDAMPED_ROUNDS and frames.any():
            # A few frames overshoot, and would oscillate without damping.
            frames, shifts = (frames + found.frames) / 2, (shifts + found.lines) / 2
        misfit = np.sum(precision * frames[lines.frame] ** 2) / lines.values.size
        previous, found = found, Displacement(frames, shifts, offset, misfit)
        if (
            _rms_std(shifts - previous.lines) < _SETTLED_PX
            or _rms_std(frames - previous.frames) < settled_px
        ):
            break
    return found


def _rms_std(shifts: Array) -> float:
    return float(np.sqrt(np.mean(np.var(shifts, axis=0))))


def _half_paths(lines: PlacedLines, precision: Array, information: Array) -> Array:
    paths = np.zeros((2, lines.frames, 2))
    for half, axis in np.ndindex(2, 2):
        chosen = half_of(lines) == half
        weight, total = (
            np.bincount(lines.frame, chosen * x[:, axis], lines.frames)
            for x in (precision, information)
        )
        paths[half, :, axis] = _fit_path(weight, total, least_evidence=0)
    return paths


def _fit_constant(precision: float, information: float) -> float:
    """Return the estimate of one constant, or 0 if it is insignificant or negligible."""
    if precision <= 0 or information**2 <= 2 * _MIN_EVIDENCE * precision:
        return 0.0
    return float(information / precision) if abs(information) >= _NEGLIGIBLE_PX * precision else 0.0


def _fit_independent(precision: Array, information: Array) -> Array:
    """Return the posterior mean of independent Gaussian shifts, with their variance fitted."""

    @cache
    def fit(index: int) -> tuple[Array, float]:
        variance = _STDS_PX[index] ** 2
        posterior_mean = information / (precision + 1 / variance)
        evidence = 0.5 * np.sum(information * posterior_mean - np.log1p(precision * variance))
        return posterior_mean, evidence

    posterior_mean, evidence = fit(best_on_grid(lambda index: fit(index)[1], len(_STDS_PX)))
    if evidence < _MIN_EVIDENCE or posterior_mean.std() < _NEGLIGIBLE_PX:
        return np.zeros_like(information)
    return posterior_mean


def _fit_path(
    precision: Array,
    information: Array,
    least_evidence: float = _MIN_EVIDENCE,
    *,
    centred: bool = True,
) -> Array:
    """Return the `(frames,)` posterior mean of a random walk, with its step size fitted."""
    if precision.sum() < 1:
        return np.zeros_like(information)
    constant_evidence = 0.5 * (information.sum() ** 2 / precision.sum() - np.log(precision.sum()))

    @cache
    def walk(index: int) -> tuple[Array, float]:
        return _smooth_walk(
            precision, information, np.full(len(information) - 1, _STDS_PX[index] ** -2)
        )

    best = best_on_grid(lambda index: walk(index)[1], len(_STDS_PX))
    path, evidence = walk(best)
    if evidence < constant_evidence + least_evidence or path.std() < _NEGLIGIBLE_PX:
        return np.zeros_like(information)
    # Reweighting for Student's t steps keeps a jerk from being smeared over its neighbours.
    for _ in range(3):
        step_precision = 5 / (4.5 * _STDS_PX[best] ** 2 + np.diff(path) ** 2)
        path, _ = _smooth_walk(precision, information, step_precision)
    return np.asarray(path - np.median(path[precision > 0])) if centred else path


def _smooth_walk(
    precision: Array, information: Array, step_precision: Array
) -> tuple[Array, float]:
    """Return the posterior mean and log evidence of a random walk, by a tridiagonal solve."""
    before, after = np.pad(step_precision, (1, 0)), np.pad(step_precision, (0, 1))
    factor = linalg.cholesky_banded([-before, precision + before + after])
    path = linalg.cho_solve_banded((factor, False), information)
    evidence = 0.5 * (information @ path + np.log(step_precision).sum()) - np.log(factor[1]).sum()
    return path, float(evidence)
