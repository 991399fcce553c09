"""Finding each frame's shift to the nearest pixel or so, from scratch.

Every whole-pixel shift of a frame is scored against a template. A hidden Markov model carries the
scores through time, since a frame's few lines often fit several shifts. The template is then
rebuilt from the shifts, and the two steps alternate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.kernels import kernel, thread_map
from nora.recovery.motion.schedule_lock import unlock
from nora.recovery.motion.template import FOLDS, fold_of, fold_templates, steadiest_stretch
from nora.recovery.placement import PlacedLines

_FIRST_RADIUS = 8
_MAX_ROUNDS = 24
_SETTLED_PX = 0.2
_STEP_SIZES = (0.15, 0.3, 0.45, 0.7, 1.0, 1.5, 2.5, 4.0)
_JUMP_CHANCE = 1e-3
_MOTION_EVIDENCE = 10.0
_LOST_DOUBT_PX = 2.0
_BAD_MATCH = 0.4
_WIDEN_SHARE = 0.004


@dataclass(frozen=True)
class Search:
    """`shifts` is `(frames, 2)` in pixels, and `lost` marks the frames that could not be placed."""

    shifts: Array
    lost: Array


def search_shifts(lines: PlacedLines, max_shift: int) -> Search:
    """Track whitened `lines` up to `max_shift` pixels from their middle position."""
    still = Search(np.zeros((lines.frames, 2)), np.zeros(lines.frames, bool))
    found, radius = still, min(_FIRST_RADIUS, max_shift)
    templates = fold_templates(steadiest_stretch(lines))
    for round_number in range(_MAX_ROUNDS):
        scores = _score_shifts(lines, templates, radius)
        likelihood = np.exp(np.maximum(scores - scores.max(axis=(1, 2), keepdims=True), -60))
        transitions = [_transition(step, 2 * radius + 1) for step in _STEP_SIZES]
        posterior = np.empty_like(likelihood)
        evidence = [_filter(likelihood, transition, posterior) for transition in transitions]
        staying = np.sum(scores - scores.max(axis=(1, 2), keepdims=True), axis=0).max()
        if found is still and max(evidence) < staying + _MOTION_EVIDENCE:
            return still
        best = transitions[int(np.argmax(evidence))]
        _filter(likelihood, best, posterior)
        _smooth(likelihood, best, posterior)
        shifts, doubt = _summarise(posterior, radius)
        out_of_reach = (np.abs(shifts).max(axis=1) > radius - 0.5) | _fits_badly(scores, posterior)
        shifts = np.column_stack([unlock(lines, path, shifts[:, 0]) for path in shifts.T])
        shifts -= np.rint(np.median(shifts, axis=0))
        previous, found = found, Search(shifts, out_of_reach | (doubt > _LOST_DOUBT_PX))
        if out_of_reach.mean() > _WIDEN_SHARE and radius < max_shift and round_number > 0:
            radius = min(radius + radius // 2, max_shift)
        elif np.sqrt(np.mean((found.shifts - previous.shifts) ** 2)) < _SETTLED_PX:
            break
        # Frames that are not yet in place would start a second image in the template.
        placed = lines.select(~out_of_reach[lines.frame] | out_of_reach.all())
        templates = fold_templates(placed.undo_shifts(np.rint(found.shifts)[placed.frame]))
    return found


def _summarise(posterior: Array, radius: int) -> tuple[Array, Array]:
    """Return each frame's mean shift, and the spread about it."""
    grid = np.arange(-radius, radius + 1.0)
    marginals = np.stack([posterior.sum(axis=2), posterior.sum(axis=1)], axis=1)
    shifts = marginals @ grid
    doubt = np.sqrt(np.maximum(marginals @ grid**2 - shifts**2, 0).sum(axis=1))
    return shifts, doubt


def _fits_badly(scores: Array, posterior: Array) -> Array:
    """Mark the frames that match far worse than the others do, wherever they are put."""
    match = np.sum(scores * posterior, axis=(1, 2))
    good = np.quantile(match, 0.85)
    scanned = scores.any(axis=(1, 2))
    return np.asarray(scanned & (match < _BAD_MATCH * good - 3 * np.sqrt(2 * abs(good))))


def _transition(step: float, size: int) -> Array:
    """Chances of moving along one axis: mostly small steps, with heavy tails for jerks."""
    distance = np.subtract.outer(np.arange(size), np.arange(size))
    chances = (1 + (distance / step) ** 2 / 8) ** -4.5
    chances /= chances[size // 2].sum()
    return np.asarray((1 - _JUMP_CHANCE) * chances + _JUMP_CHANCE / size)


def _score_shifts(lines: PlacedLines, templates: Array, radius: int) -> Array:
    """Return the `(frames, 2 radius + 1, 2 radius + 1)` log-likelihood of each shift."""
    scores = np.zeros((lines.frames, 2 * radius + 1, 2 * radius + 1))
    fold = fold_of(lines)
    rows = np.clip(np.rint(lines.row), 0, lines.height - 1).astype(np.int64)

    def score_fold(index: int) -> None:
        for slope in np.unique(lines.slope):
            chosen = np.flatnonzero((fold == index) & (lines.slope == slope))
            # Whitened lines average zero, so beyond its edges a template predicts zero.
            template = _shear(np.pad(templates[index], radius), slope)
            squares = np.pad(np.cumsum(template.astype(np.float64) ** 2, axis=1), [(0, 0), (1, 0)])
            energy = squares[:, lines.width :] - squares[:, : -lines.width]
            _correlate(lines.values, lines.frame, rows, chosen, template, energy, scores)

    thread_map(score_fold, range(FOLDS))
    return scores


def _shear(image: Array, slope: float) -> Array:
    """Return the image in which lines of this slope are level."""
    if slope == 0:
        return image
    middle = (image.shape[1] - 1) / 2
    sheared = ndimage.affine_transform(image, [[1, slope], [0, 1]], (-slope * middle, 0), order=1)
    return np.asarray(sheared)


@kernel
def _correlate(
    values: Array,
    frame: Array,
    rows: Array,
    chosen: Array,
    template: Array,
    energy: Array,
    scores: Array,
) -> None:
    width, reach = values.shape[1], scores.shape[1] - 1
    for line in chosen:
        samples = values[line]
        for down in range(reach + 1):
            row = rows[line] + reach - down
            for right in range(reach + 1):
                expected = template[row, reach - right :]
                product = np.float32(0)
                for column in range(width):
                    product += samples[column] * expected[column]
                scores[frame[line], down, right] += product - 0.5 * energy[row, reach - right]


@kernel
def _filter(likelihood: Array, transition: Array, belief: Array) -> float:
    """Run the forward pass into `belief`, and return the log evidence."""
    size = len(transition)
    prior = np.full((size, size), 1 / size**2)
    evidence = 0.0
    for frame in range(len(likelihood)):
        evidence += np.log(_normalised_product(prior, likelihood[frame], belief[frame]))
        prior = np.dot(np.dot(transition, belief[frame]), transition)
    return evidence


@kernel
def _smooth(likelihood: Array, transition: Array, belief: Array) -> None:
    """Run the backward pass, turning the forward pass's `belief` into the posterior."""
    future = np.full((len(transition), len(transition)), 1.0)
    for frame in range(len(likelihood) - 1, -1, -1):
        _normalised_product(belief[frame], future, belief[frame])
        _normalised_product(future, likelihood[frame], future)
        future = np.dot(np.dot(transition, future), transition)


@kernel
def _normalised_product(first: Array, second: Array, out: Array) -> float:
    total = 0.0
    for down in range(len(out)):
        for right in range(len(out)):
            out[down, right] = first[down, right] * second[down, right]
            total += out[down, right]
    for down in range(len(out)):
        for right in range(len(out)):
            out[down, right] /= total
    return total
