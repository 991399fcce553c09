"""Finding each frame's shift to the nearest pixel or so.

Every whole-pixel shift of a frame is scored against a template, and a path is followed through
the scores. The template is then rebuilt from the shifts, and the two steps alternate.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel, thread_map
from nora.preprocess.motion.agreement import LEAST_AGREEMENT, agreement, half_of
from nora.preprocess.motion.line_offset import measure_line_offset, undo_line_offset
from nora.preprocess.motion.paths import Path, follow
from nora.preprocess.motion.schedule.lock import unlock
from nora.preprocess.motion.template import FOLDS, fold_of, fold_templates, steadiest_stretch
from nora.preprocess.placement import PlacedLines

FIRST_RADIUS = 8
_MAX_ROUNDS = 24
_ROUNDS_TO_AGREE = 4
_SURE_AGREEMENT = 0.8
_OFFSET_ROUNDS = (1, 2, 4, 8)
_HARMFUL_OFFSET_PX = 0.5
_SETTLED_PX = 0.2
_SETTLED_IF_SURE_PX = 0.6
_MOTION_EVIDENCE = 10.0
_LOST_DOUBT_PX = 2.0
_ADRIFT_MATCH = 5.0
_NO_MATCH = 1.0
_BAD_MATCH = 0.4
_WIDEN_SHARE = 0.004
_BLOCK = 6  # shifts that are scored in one pass along a line


@dataclass(frozen=True)
class Search:
    """What a search found.

    Attributes:
        shifts: `(frames, 2)` in pixels.
        lost: The frames that have lines, but could not be placed.
        match: The log-likelihood that the template gains a typical frame.
        line_offset: Any offset between the two directions that showed once motion was undone.
        is_sure: Whether separate parts of the tissue agreed well on the motion from the start.
    """

    shifts: Array
    lost: Array
    match: float
    line_offset: float = 0.0
    is_sure: bool = False


def search_shifts(
    lines: PlacedLines,
    max_shift: int,
    template: Array | None = None,
    *,
    textured: bool = False,
    fit_offset: bool = False,
) -> Search:
    """Track whitened `lines` up to `max_shift` pixels from their middle position.

    A `template` of the same tissue, in about that position, saves building one. `textured` says
    that a typical line shows more than noise, so that it must have moved if no template fits it.
    """
    scanned = np.bincount(lines.frame, minlength=lines.frames) > 0
    radius = min(FIRST_RADIUS, max_shift)
    if template is None:
        templates = fold_templates(steadiest_stretch(lines), coarse=True)
    else:
        templates = np.broadcast_to(template, (FOLDS, *template.shape))
    first = _Round.of(lines, templates, radius, scanned)
    still = Search(np.zeros((lines.frames, 2)), np.zeros(lines.frames, bool), first.match)
    if first.path.evidence < _MOTION_EVIDENCE:
        return still

    def settle(least_agreement: float, patience: int) -> Search | None:
        is_given = template is not None
        return _settle(lines, first, max_shift, least_agreement, patience, is_given, fit_offset)

    if textured and first.match < _ADRIFT_MATCH:
        # Either the tissue moves too far for any first template, or activity is all that it shows.
        found = settle(_SURE_AGREEMENT, 3 * _ROUNDS_TO_AGREE)
        if found is not None and found.match > _ADRIFT_MATCH:
            return found
        staying = score_shifts(lines, fold_templates(lines), 0).sum(axis=(0, 2, 3))
        return replace(still, lost=scanned) if np.median(staying[scanned]) < _NO_MATCH else still
    # No template has yet been fitted to a path, so the first agreement is the most honest.
    if first.agreement < LEAST_AGREEMENT / 3:
        return still
    return settle(2 * LEAST_AGREEMENT - first.agreement, _ROUNDS_TO_AGREE) or still


@dataclass(frozen=True)
class _Round:
    """The scores of one set of templates, for each half of the tissue, and their path."""

    halves: Array
    path: Path
    scanned: Array
    radius: int

    @classmethod
    def of(cls, lines: PlacedLines, templates: Array, radius: int, scanned: Array) -> "_Round":
        halves = score_shifts(lines, templates, radius)
        return cls(halves, follow(halves[0] + halves[1]), scanned, radius)

    @property
    def match(self) -> float:
        return float(np.median(self.path.match[self.scanned]))

    @cached_property
    def agreement(self) -> float:
        paths = (follow(half, self.path.step).shifts[self.scanned] for half in self.halves)
        return agreement(*paths)

    @property
    def out_of_reach(self) -> Array:
        """The frames at the search's edge, or that match far worse than the others do."""
        good = np.quantile(self.path.match[self.scanned], 0.85)
        fits_badly = self.path.match < _BAD_MATCH * good - 3 * np.sqrt(2 * abs(good))
        at_edge = np.abs(self.path.shifts).max(axis=1) > self.radius - 0.5
        return np.asarray(self.scanned & (at_edge | fits_badly))


def _settle(
    lines: PlacedLines,
    first: _Round,
    max_shift: int,
    least_agreement: float,
    patience: int,
    is_given: bool,
    fit_offset: bool,
) -> Search | None:
    """Alternate template and path. Give up if the halves disagree after `patience` rounds."""
    now, scanned, offset = first, first.scanned, 0.0
    shifts, is_sure = np.zeros((lines.frames, 2)), first.agreement > _SURE_AGREEMENT
    for number in range(_MAX_ROUNDS):
        path, out_of_reach, previous, radius = now.path, now.out_of_reach, shifts, now.radius
        shifts = np.column_stack([unlock(lines, axis, path.shifts[:, 0]) for axis in path.shifts.T])
        shifts -= np.rint(np.median(shifts[scanned], axis=0))
        change = np.sqrt(np.mean((shifts - previous)[scanned] ** 2))
        has_settled = change < (_SETTLED_IF_SURE_PX if is_sure else _SETTLED_PX)
        widen = out_of_reach.mean() > _WIDEN_SHARE and radius <= max_shift
        is_done = not widen and (has_settled or (is_given and is_sure and number == 0))
        if (is_done or number >= patience) and not is_sure and now.agreement < least_agreement:
            return None
        if is_done or number == _MAX_ROUNDS - 1:
            break
        if widen and number > 0:
            radius = min(radius + max(radius // 2, 1), max_shift + 1)
        # Frames that are not yet in place would start a second image in the template.
        placed = lines.keep(~out_of_reach[lines.frame] | out_of_reach[scanned].all())
        placed = placed.undo_shifts(np.rint(shifts)[placed.frame])
        # A wrong offset shears the template at each band of a comb, which frames then lock on to.
        further = measure_line_offset(placed) if fit_offset and number in _OFFSET_ROUNDS else 0
        if abs(further) > _HARMFUL_OFFSET_PX:
            lines, placed = undo_line_offset(lines, further), undo_line_offset(placed, further)
            offset += further
        now = _Round.of(lines, fold_templates(placed, coarse=True), radius, scanned)
    lost = out_of_reach | (scanned & (path.doubt > _LOST_DOUBT_PX))
    return Search(shifts, lost, now.match, offset, is_sure)


def score_shifts(lines: PlacedLines, templates: Array, radius: int) -> Array:
    """Return `(2, frames, 2 radius + 1, 2 radius + 1)`: each half's log-likelihood of a shift."""
    size = 2 * radius + 1
    scores = np.zeros((2 * lines.frames, size, size), np.float32)
    fold, target = fold_of(lines), half_of(lines) * lines.frames + lines.frame
    rows = np.rint(lines.row).astype(np.int64)
    inside = (rows >= -radius) & (rows < lines.height + radius)
    rows = np.clip(rows, 0, lines.height - 1)
    # A line should not be blamed for what the template holds beyond its dead ends.
    seen = lines.seen()
    first, last = seen.argmax(axis=1), lines.width - seen[:, ::-1].argmax(axis=1)
    inside &= seen.any(axis=1)

    def score_fold(index: int) -> None:
        for slope in np.unique(lines.slope):
            chosen = np.flatnonzero((fold == index) & (lines.slope == slope) & inside)
            # Whitened lines average zero, so beyond its edges a template predicts zero.
            template = _shear(np.pad(templates[index], (radius, radius + _BLOCK)), slope)
            energy = np.pad(0.5 * np.cumsum(template**2, axis=1), [(0, 0), (1, 0)])
            _correlate(lines.values, target, rows, first, last, chosen, template, energy, scores)

    thread_map(score_fold, range(FOLDS))
    return scores.reshape(2, lines.frames, size, size)


def _shear(image: Array, slope: float) -> Array:
    """Return the padded image in which lines of this slope are level."""
    if slope == 0:
        return image
    middle = (image.shape[1] - _BLOCK - 1) / 2
    sheared = ndimage.affine_transform(image, [[1, slope], [0, 1]], (-slope * middle, 0), order=1)
    return np.asarray(sheared)


@bare_kernel
def _correlate(
    values: Array,
    target: Array,
    rows: Array,
    first: Array,
    last: Array,
    chosen: Array,
    template: Array,
    energy: Array,
    scores: Array,
) -> None:
    reach = scores.shape[1] - 1
    for line in chosen:
        samples, start, stop, score = values[line], first[line], last[line], scores[target[line]]
        for down in range(reach + 1):
            row = rows[line] + reach - down
            for left in range(0, reach + 1, _BLOCK):
                expected = template[row, left:]
                a = b = c = d = e = f = np.float32(0)
                for x in range(len(samples)):
                    sample = samples[x]
                    a, b = a + sample * expected[x], b + sample * expected[x + 1]
                    c, d = c + sample * expected[x + 2], d + sample * expected[x + 3]
                    e, f = e + sample * expected[x + 4], f + sample * expected[x + 5]
                for lag, product in enumerate((a, b, c, d, e, f), left):
                    if lag <= reach:
                        cost = energy[row, lag + stop] - energy[row, lag + start]
                        score[down, reach - lag] += product - cost
