"""Lines flooded by light that is no fluorescence, as from a stimulus.

Activity can brighten a whole line too, and must never be taken for it. So a run of bright lines is
flagged only if it starts and ends at once, and either saturates or gains the same all along its
lines. Activity fades, and it or a stronger laser raises the tissue's contrast with its level.
"""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines
from nora.preprocess.screening.statistics import row_quantile, runs, step_spread, whole_rows

_SIGMAS = 6.0
_LEAST_OVER_PIXEL_SPREAD = 0.5
_SUDDEN_SHARE = 0.6
_LOCAL_FRAMES = 31
_SEGMENTS = 8
_FEWEST_PLAIN = 12
_QUIET_FRAMES = 3
_QUIET_SHARE = 0.4
_BAND_ROWS = 6
_CHANCE_LINES = 400
_FEWEST_LINES = 3
_MOTION_ROWS = 12
_EVEN_SHARE = 0.85
_CLIPPED_SHARE = 0.2
# Scaled tissue gains in contrast, for each unit that it gains in level, as much as it has. The
# limit is half of that, within these bounds, since the detector's offset is unknown.
_MOST_CONTRAST_GAIN = (0.03, 0.08)
_SAMPLES = 1_000_000


def find_flooded_lines(lines: PlacedLines, level: Array, ceiling: float) -> Array:
    """Return which lines are flooded, given each line's mean and the digitiser's ceiling."""
    flooded = np.zeros(len(lines), bool)
    usual, least = _usual_levels(lines, level)
    excess = level - usual[whole_rows(lines)]
    least = max(least, _SIGMAS * step_spread(excess))
    # Motion can carry a line from a dim row onto a bright one.
    brightest_near = ndimage.maximum_filter1d(
        np.nan_to_num(usual, nan=-np.inf), 2 * _MOTION_ROWS + 1
    )
    beyond_motion = level - brightest_near[whole_rows(lines)]
    bright = _sudden_runs(excess, least, int(lines.order.max()) + 1)
    bright = [run for run in bright if beyond_motion[run].mean() > least / 2]
    if not bright:
        return flooded
    for run in bright:
        flooded[run] = True
    if flooded.mean() > 0.5:
        return np.zeros_like(flooded)
    plain = np.flatnonzero(
        ~flooded & lines.scattered(max(_SAMPLES / lines.width, 8 * lines.height))
    )
    if len(plain) < _FEWEST_PLAIN:
        return np.zeros_like(flooded)
    held_out = np.arange(len(plain)) % max(len(plain) // _CHANCE_LINES, 3) == 0
    image = lines.select(plain[~held_out]).mean_image()
    flooded[:] = False
    candidates = []
    for run in bright:
        part = lines.select(run)
        clipped = (part.values >= ceiling) & part.read_pixels(image < (ceiling + image.mean()) / 2)
        if clipped.mean() > _CLIPPED_SHARE:
            flooded[run] = True
        elif run.start > 0 and run.stop < len(lines):
            if _is_passing(lines, excess, run):
                candidates.append((run, True))
            if lines.frame[run.start] == lines.frame[run.stop - 1]:  # perhaps beside active cells
                candidates += [(slice(at, at + 1), False) for at in range(run.start, run.stop)]
    for run in _added_light(lines, candidates, image, lines.select(plain[held_out]), least):
        flooded[run] = True
    # The light comes on and goes off in the middle of a line.
    touched = excess > np.median(excess) + least
    return np.asarray(flooded | (ndimage.binary_dilation(flooded) & touched))


def _is_passing(lines: PlacedLines, excess: Array, run: slice) -> bool:
    """Whether the run's rows are quiet in the frames around it.

    A band of active tissue also starts and ends at once as the lines go by, but frame after frame.
    """
    first, last = lines.frame[run.start], lines.frame[run.stop - 1]
    near = slice(*np.searchsorted(lines.frame, [first - _QUIET_FRAMES, last + _QUIET_FRAMES + 1]))
    rows, frame = lines.row[near], lines.frame[near]
    around = (rows > lines.row[run].min() - _BAND_ROWS) & (rows < lines.row[run].max() + _BAND_ROWS)
    limit = np.median(excess[near]) * (run.stop - run.start < 0.5 * len(rows))
    limit += _QUIET_SHARE * (np.median(excess[run]) - limit)
    sides = (excess[near][around & side] for side in (frame < first, frame > last))
    return all(len(side) == 0 or np.quantile(side, 0.8) < limit for side in sides)


def _added_light(
    lines: PlacedLines,
    candidates: list[tuple[slice, bool]],
    image: Array,
    plain: PlacedLines,
    least: float,
) -> list[slice]:
    """Return the runs that gain level but no contrast, beside `plain` lines that `image` lacks."""
    if not candidates:
        return []
    # Noise and motion keep any line from showing all of the image's contrast.
    usual, spread = _gains(plain, image)[1], float(image.std(axis=1).mean())
    real = np.sqrt(np.clip(1 + usual.mean() / (spread + 1e-30), 0.1, 1))
    chance = float(usual.std() / real)
    most = np.clip(0.5 * real * spread / (abs(image.mean()) + 1e-30), *_MOST_CONTRAST_GAIN)
    measured, even = [], []
    for run, is_passing in candidates:
        segments, contrast = _gains(lines.select(run), image)
        gained, contrast = float(np.median(segments)), (contrast - usual.mean()) / real
        is_even = np.mean(np.abs(segments - gained) < 0.5 * gained) >= _EVEN_SHARE
        if (is_passing or is_even) and contrast.mean() < most * gained + 4 * chance:
            measured.append((run, gained))
        is_flat = abs(contrast.mean()) < most * gained + 2 * chance
        if is_passing and is_even and is_flat and gained > least:
            even += [(gained, gain) for gain in contrast]
    # One line can pass or fail by chance, so the clear runs decide for those that resemble them.
    if len(even) < _FEWEST_LINES:
        return []
    level_gained, contrast_gained = np.mean(even, axis=0)
    if contrast_gained > most * level_gained + chance / np.sqrt(len(even)):
        return []
    return [run for run, gained in measured if gained > 0.6 * level_gained]


def _usual_levels(lines: PlacedLines, level: Array) -> tuple[Array, float]:
    """Return each row's usual level, and a rise that is too small to matter beside its contrast."""
    rows = whole_rows(lines)
    usual = row_quantile(level, rows, lines.height, 0.4)
    dimmer = lines.select(np.flatnonzero(level <= usual[rows])[:: 1 + len(lines) // 512])
    least = _LEAST_OVER_PIXEL_SPREAD * float(np.median(dimmer.values.std(axis=1)))
    # A stimulus that keeps step with the schedule hits some rows at every visit.
    scanned = ~np.isnan(usual)
    nearby = ndimage.median_filter(usual[scanned], 9, mode="mirror")
    margin = max(least, _SIGMAS * step_spread(usual[scanned]))
    usual[scanned] = np.where(usual[scanned] > nearby + 2 * margin, nearby, usual[scanned])
    return usual, least


def _sudden_runs(excess: Array, least: float, per_frame: int) -> list[slice]:
    """Return the runs of lines that stand `least` above those on both sides of them."""
    found: set[tuple[int, int]] = set()
    stride = 1 + per_frame // 4
    window = _LOCAL_FRAMES * per_frame // stride | 1
    local = np.repeat(ndimage.median_filter(excess[::stride], window, mode="mirror"), stride)
    for above in (excess, excess - local[: len(excess)]):
        peaks = np.cumsum(np.append(0, above > least))
        candidates = runs(above > least / 2)
        for start, stop in candidates[peaks[candidates[:, 1]] > peaks[candidates[:, 0]]]:
            height = np.median(above[start:stop])
            inside = excess[start:stop]
            rise = inside[:2].max() - excess[start - 2] if start > 1 else height
            fall = inside[-2:].max() - excess[stop + 1] if stop + 1 < len(excess) else height
            if height > least and min(rise, fall) > _SUDDEN_SHARE * height:
                found.add((int(start), int(stop)))
    return [slice(*ends) for ends in sorted(found)]


def _gains(lines: PlacedLines, image: Array) -> tuple[Array, Array]:
    """Return what each part of each line has over `image`, and each line's gain in contrast."""
    expected, seen = lines.read_pixels(image), lines.seen()
    gained = (lines.values - expected) * seen
    starts = np.unique(np.arange(_SEGMENTS) * lines.width // _SEGMENTS)
    counts = np.add.reduceat(seen, starts, axis=1, dtype=int)
    segments = np.add.reduceat(gained, starts, axis=1)[counts > 0] / counts[counts > 0]
    samples = np.maximum(seen.sum(axis=1), 1)
    detail = (expected - ((expected * seen).sum(axis=1) / samples)[:, None]) * seen
    norms = np.sqrt(samples * np.sum(detail**2, axis=1))
    return segments, np.sum(gained * detail, axis=1) / np.maximum(norms, 1e-30)
