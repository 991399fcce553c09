"""A fast first test for dropped or repeated frames, on binned lines with slow motion removed.

A frame's *offset* is the net number of frames dropped before it: recorded frame `t` scanned the
rows of scheduled frame `t + offset`. Each frame is scored under each offset, and the Viterbi
algorithm finds a piecewise constant sequence.
"""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.preprocess.motion.search import Search
from nora.preprocess.placement import PlacedLines

# The row given to a line whose true row is unknown. No shift can bring it into the image.
FAR_OUTSIDE = -1e4

# The offsets that are tried. The range is lopsided, since frames are dropped more often than
# repeated.
_OFFSETS = np.arange(-8, 17)
# Without a template, the first part of the scan serves as one. A long part is less noisy, but may
# already contain the drop, so several lengths are tried.
_ANCHOR_FRACTIONS = (1 / 3, 1 / 10, 1 / 30)
# A wrong offset makes the tracked shifts jump from frame to frame. Smoothing leaves the real
# motion.
_SMOOTHING_FRAMES = 3.0
# A wrong offset moves lines by whole rows, which a few coarse lines in each frame can show.
_BINNED_WIDTH = 64
_MAX_LINES_PER_FRAME = 6
# The penalty for a change of offset. Scores are clipped to 2 sigmas, so it takes at least 4 frames.
_SWITCH_SIGMAS = 8.0
# The constant error in rows that the tracker may have made while it followed a wrong offset.
_LEEWAY_ROWS = 4
# The farthest that a given template is moved, if the spacing of a frame's lines is not less.
_MAX_ROW_SHIFT = 16
# That shift is one number, for which a subsample of the lines is enough.
_ROW_SHIFT_LINES = 1000
# A fraction of the scores' range, which breaks near ties in favour of the smallest change.
_PENALTY_PER_DROPPED_FRAME = 0.01


def scheduled_rows(schedule: Array, frame: Array, order: Array) -> Array:
    """Return the schedule's rows at `[frame, order]`, or `FAR_OUTSIDE` where they are unknown.

    Beyond its ends, a schedule is known only if it is periodic.
    """
    period = _period(schedule)
    known = ((frame >= 0) & (frame < len(schedule))) | (period < len(schedule))
    return np.where(known, schedule[frame % period, order], FAR_OUTSIDE).astype(np.float64)


def propose_lags(
    white: PlacedLines, schedule: Array, search: Search, template: Array | None
) -> tuple[Array, Array | None]:
    """Return each frame's likely offset, judged against `template` or else the first frames.

    Also return the template, shifted across rows to where it fits best.
    """
    lines = _BinnedLines(white.thinned(_MAX_LINES_PER_FRAME * white.frames), schedule, search)
    if template is None:
        anchors = [
            lines.image_before(np.quantile(white.frame, fraction)) for fraction in _ANCHOR_FRACTIONS
        ]
    else:
        down = lines.best_row_shift(lines.bin(template))
        template = ndimage.shift(template, (down, 0), order=0) if down else template
        anchors = [lines.bin(template)]
    paths = (_viterbi(lines.scores(image), lines.in_step, template is None) for image in anchors)
    path, _ = max(paths, key=lambda found: found[1])
    starts = np.flatnonzero(np.diff(path, prepend=lines.in_step))
    if len(starts) == 0:
        return np.zeros(white.frames, np.int64), template
    # On a comb, a wrong offset differs from the right one by little more than a constant shift,
    # which the tracker may have absorbed. So each offset is chosen again, at its own best shift.
    image = lines.image_before(starts[0]) if template is None else anchors[0]
    totals = np.cumsum(
        [lines.scores(image, down) for down in range(-_LEEWAY_ROWS, _LEEWAY_ROWS + 1)], 1
    )
    totals = np.pad(totals, [(0, 0), (1, 0), (0, 0)])
    offsets = np.zeros(white.frames, np.int64)
    for start, stop in zip(starts, [*starts[1:], white.frames], strict=True):
        score = np.max(totals[:, stop] - totals[:, start], axis=0)
        penalty = (
            _PENALTY_PER_DROPPED_FRAME * np.ptp(score) * np.abs(lines.offsets - offsets[start])
        )
        offsets[start:] = lines.offsets[np.argmax(score - penalty)]
    return offsets, template


class _BinnedLines:
    """Binned lines, with the `(lines, offsets)` rows on which they would lie under each offset."""

    def __init__(self, white: PlacedLines, schedule: Array, search: Search) -> None:
        period = _period(schedule)
        self.offsets = _OFFSETS[(-period / 3 < _OFFSETS) & (2 * period / 3 >= _OFFSETS)]
        self.in_step = int(np.flatnonzero(self.offsets == 0)[0])
        self._white = white
        # The false motion that a wrong offset causes averages out within a few frames.
        placed = ~search.lost[:, None]
        weight, slow = (
            ndimage.gaussian_filter1d(series * 1.0, _SMOOTHING_FRAMES, axis=0)
            for series in (placed, placed * search.shifts)
        )
        steps = np.rint(slow / (weight + 1e-3))[white.frame]
        self._values = self.bin(white.undo_shifts(steps).values)
        rows = scheduled_rows(schedule, white.frame[:, None] + self.offsets, white.order[:, None])
        self._rows = np.rint(rows - steps[:, :1]).astype(np.intp)

    def bin(self, values: Array) -> Array:
        side = -(-values.shape[1] // _BINNED_WIDTH)
        whole = values[:, : values.shape[1] // side * side]
        return np.asarray(np.einsum("ijk->ij", whole.reshape(len(values), -1, side)))

    def image_before(self, frame: float) -> Array:
        rows, height = self._rows[:, self.in_step], self._white.height
        chosen = (self._white.frame < frame) & (rows >= 0) & (rows < height)
        sums = np.zeros((height, self._values.shape[1]), np.float32)
        np.add.at(sums, rows[chosen], self._values[chosen])
        counts = np.bincount(rows[chosen], minlength=height)[:, None] + 0.0
        sums, counts = (ndimage.gaussian_filter1d(x, 1.0, axis=0) for x in (sums, counts))
        return np.asarray(sums / (counts + 0.3), np.float32)

    def best_row_shift(self, image: Array) -> int:
        """Return how many rows down `image` must move to fit best, under any one offset."""
        padded = np.pad(image, [(1, 1), (0, 0)])
        chosen = np.arange(0, len(self._values), 1 + len(self._values) // _ROW_SHIFT_LINES)
        fits = self._values[chosen] @ padded.T - 0.5 * np.sum(padded**2, axis=1)
        reach = min(self._white.height // (int(self._white.order.max()) + 1), _MAX_ROW_SHIFT)
        downs = np.arange(-reach, reach + 1)
        rows = np.clip(self._rows[chosen, :, None] - downs + 1, 0, len(padded) - 1)
        totals = fits[np.arange(len(chosen))[:, None, None], rows].sum(axis=0)
        return int(downs[totals.max(axis=0).argmax()])

    def scores(self, image: Array, down: int = 0) -> Array:
        """Return the `(frames, offsets)` log-likelihoods, given `image` moved `down`."""
        padded = np.pad(image, [(1, 1), (0, 0)])
        rows = np.clip(self._rows - down + 1, 0, len(padded) - 1)
        products = np.take_along_axis(self._values @ padded.T, rows, axis=1)
        energy = np.sum(padded**2, axis=1)[rows]
        # The image's noise inflates its energy, so scale that to what the lines can match.
        scale = np.clip(np.max(products.sum(axis=0) / (energy.sum(axis=0) + 1e-20)), 0, 1)
        scores = products - 0.5 * scale * energy
        scores = np.where(self._rows > FAR_OUTSIDE / 2, scores, scores[:, [self.in_step]])
        return np.transpose(
            [np.bincount(self._white.frame, g, self._white.frames) for g in scores.T]
        )


def _period(schedule: Array) -> int:
    returns = (schedule[1 : len(schedule) // 2 + 1] == schedule[0]).all(axis=1)
    for period in np.flatnonzero(returns) + 1:
        if np.array_equal(schedule[period:], schedule[:-period]):
            return int(period)
    return len(schedule)


def _viterbi(scores: Array, in_step: int, starts_in_step: bool) -> tuple[Array, float]:
    """Return the best column of `scores` for each frame, and the total less switching penalties."""
    frames, states = scores.shape
    # A frame that fits one offset very well by chance must not outvote many.
    std = np.sqrt(np.mean(np.var(scores, axis=1))) + 1e-20
    scores = np.clip((scores - scores[:, [in_step]]) / std, -2, 2)
    totals = np.cumsum(scores, axis=0)
    if np.max(totals - np.minimum.accumulate(np.minimum(totals, 0))) < _SWITCH_SIGMAS:
        return np.full(frames, in_step), 0.0
    total = np.full(states, -np.inf if starts_in_step else -_SWITCH_SIGMAS)
    total[in_step] = 0
    came_from = np.empty((frames, states), np.intp)
    for frame, score in enumerate(scores):
        switching = total.max() - _SWITCH_SIGMAS
        came_from[frame] = np.where(total >= switching, np.arange(states), total.argmax())
        total = np.maximum(total, switching) + score
    path, state = np.empty(frames, np.intp), total.argmax()
    for frame in range(frames - 1, -1, -1):
        path[frame], state = state, came_from[frame, state]
    return path, float(total.max())
