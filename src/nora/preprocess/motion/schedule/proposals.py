"""The quick test for frames out of step with the schedule, on binned lines less slow motion."""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.preprocess.motion.search import Search
from nora.preprocess.placement import PlacedLines

FAR_OUTSIDE = -1e4

_SLIPS = np.arange(-8, 17)
_ANCHOR_SHARES = (1 / 3, 1 / 10, 1 / 30)
_SMOOTHING_FRAMES = 3.0
_BINNED_WIDTH = 64
_MOST_LINES_PER_FRAME = 6
_SWITCH_SIGMAS = 8.0
_LEEWAY_ROWS = 4
_FARTHEST_ROWS = 16
_PLACING_LINES = 1000
_PRICE_PER_FRAME_SLIPPED = 0.01


def scheduled_rows(schedule: Array, frame: Array, order: Array) -> Array:
    """Look up rows. Beyond its ends, only a schedule that repeats is known."""
    period = _period(schedule)
    known = ((frame >= 0) & (frame < len(schedule))) | (period < len(schedule))
    return np.where(known, schedule[frame % period, order], FAR_OUTSIDE).astype(np.float64)


def propose_slips(
    white: PlacedLines, schedule: Array, search: Search, template: Array | None
) -> tuple[Array, Array | None]:
    """Return each frame's likely slip, against `template` or else against the first frames.

    The template comes back too, moved to the rows at which it then fits.
    """
    lines = _BinnedLines(white.thinned(_MOST_LINES_PER_FRAME * white.frames), schedule, search)
    if template is None:
        anchors = [lines.image_before(np.quantile(white.frame, share)) for share in _ANCHOR_SHARES]
    else:
        down = lines.best_place(lines.bin(template))
        template = ndimage.shift(template, (down, 0), order=0) if down else template
        anchors = [lines.bin(template)]
    paths = (_best_path(lines.gains(image), lines.in_step, template is None) for image in anchors)
    path, _ = max(paths, key=lambda found: found[1])
    starts = np.flatnonzero(np.diff(path, prepend=lines.in_step))
    if len(starts) == 0:
        return np.zeros(white.frames, np.int64), template
    # On a comb, other slips differ from the right one by little more than a steady shift, and the
    # tracker may have made one. So each slip is chosen again, at whatever shift suits it best.
    image = lines.image_before(starts[0]) if template is None else anchors[0]
    totals = np.cumsum(
        [lines.gains(image, down) for down in range(-_LEEWAY_ROWS, _LEEWAY_ROWS + 1)], 1
    )
    totals = np.pad(totals, [(0, 0), (1, 0), (0, 0)])
    slips = np.zeros(white.frames, np.int64)
    for start, stop in zip(starts, [*starts[1:], white.frames], strict=True):
        gain = np.max(totals[:, stop] - totals[:, start], axis=0)
        price = _PRICE_PER_FRAME_SLIPPED * np.ptp(gain) * np.abs(lines.slips - slips[start])
        slips[start:] = lines.slips[np.argmax(gain - price)]
    return slips, template


class _BinnedLines:
    """Lines, with the `(lines, slips)` rows on which they would lie under each slip."""

    def __init__(self, white: PlacedLines, schedule: Array, search: Search) -> None:
        period = _period(schedule)
        self.slips = _SLIPS[(-period / 3 < _SLIPS) & (2 * period / 3 >= _SLIPS)]
        self.in_step = int(np.flatnonzero(self.slips == 0)[0])
        self._white = white
        # What a slip adds to the shifts averages out within a few frames.
        placed = ~search.lost[:, None]
        weight, slow = (
            ndimage.gaussian_filter1d(series * 1.0, _SMOOTHING_FRAMES, axis=0)
            for series in (placed, placed * search.shifts)
        )
        steps = np.rint(slow / (weight + 1e-3))[white.frame]
        self._values = self.bin(white.undo_shifts(steps).values)
        rows = scheduled_rows(schedule, white.frame[:, None] + self.slips, white.order[:, None])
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

    def best_place(self, image: Array) -> int:
        """Return how far down `image` must move to fit best, under whichever slip."""
        padded = np.pad(image, [(1, 1), (0, 0)])
        chosen = np.arange(0, len(self._values), 1 + len(self._values) // _PLACING_LINES)
        fits = self._values[chosen] @ padded.T - 0.5 * np.sum(padded**2, axis=1)
        reach = min(self._white.height // (int(self._white.order.max()) + 1), _FARTHEST_ROWS)
        downs = np.arange(-reach, reach + 1)
        rows = np.clip(self._rows[chosen, :, None] - downs + 1, 0, len(padded) - 1)
        totals = fits[np.arange(len(chosen))[:, None, None], rows].sum(axis=0)
        return int(downs[totals.max(axis=0).argmax()])

    def gains(self, image: Array, down: int = 0) -> Array:
        """Return `(frames, slips)`: how well each frame fits `image`, moved `down`."""
        padded = np.pad(image, [(1, 1), (0, 0)])
        rows = np.clip(self._rows - down + 1, 0, len(padded) - 1)
        products = np.take_along_axis(self._values @ padded.T, rows, axis=1)
        energy = np.sum(padded**2, axis=1)[rows]
        # A noisy image holds more energy than any line can match.
        scale = np.clip(np.max(products.sum(axis=0) / (energy.sum(axis=0) + 1e-20)), 0, 1)
        gains = products - 0.5 * scale * energy
        gains = np.where(self._rows > FAR_OUTSIDE / 2, gains, gains[:, [self.in_step]])
        return np.transpose(
            [np.bincount(self._white.frame, g, self._white.frames) for g in gains.T]
        )


def _period(schedule: Array) -> int:
    returns = (schedule[1 : len(schedule) // 2 + 1] == schedule[0]).all(axis=1)
    for period in np.flatnonzero(returns) + 1:
        if np.array_equal(schedule[period:], schedule[:-period]):
            return int(period)
    return len(schedule)


def _best_path(gains: Array, in_step: int, starts_in_step: bool) -> tuple[Array, float]:
    """Return the column for each frame that gains most, less a price for each change, and that."""
    frames, states = gains.shape
    # A frame that fits one slip very well by chance must not outvote many.
    spread = np.sqrt(np.mean(np.var(gains, axis=1))) + 1e-20
    gains = np.clip((gains - gains[:, [in_step]]) / spread, -2, 2)
    totals = np.cumsum(gains, axis=0)
    if np.max(totals - np.minimum.accumulate(np.minimum(totals, 0))) < _SWITCH_SIGMAS:
        return np.full(frames, in_step), 0.0
    total = np.full(states, -np.inf if starts_in_step else -_SWITCH_SIGMAS)
    total[in_step] = 0
    came_from = np.empty((frames, states), np.intp)
    for frame, gain in enumerate(gains):
        switching = total.max() - _SWITCH_SIGMAS
        came_from[frame] = np.where(total >= switching, np.arange(states), total.argmax())
        total = np.maximum(total, switching) + gain
    path, state = np.empty(frames, np.intp), total.argmax()
    for frame in range(frames - 1, -1, -1):
        path[frame], state = state, came_from[frame, state]
    return path, float(total.max())
