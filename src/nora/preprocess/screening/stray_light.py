"""Lines flooded by stray light, as from a stimulus.

Activity can brighten a whole line too, and must never be flagged. So a run of bright lines is
flagged only if it starts and ends abruptly, and either saturates or adds a constant along its
lines. Activity decays gradually, and both activity and a stronger laser raise the tissue's contrast
along with its mean.
"""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines
from nora.preprocess.screening.statistics import noise_std, row_quantile, runs, whole_rows

# Every line is tested, so a rise must be one that Gaussian noise practically never gives.
_SIGMAS = 6.0
# On a clean scan, tiny rises are significant. They must also be sizeable beside the line's
# contrast.
_MIN_RISE_OVER_PIXEL_STD = 0.5
# A run must gain and lose this fraction of its height within two lines, which calcium cannot do.
_SUDDEN_FRACTION = 0.6
# The window of the running median, which follows slow changes but not a flash of a few frames.
_LOCAL_FRAMES = 31
# Uniformity is tested on this many parts of a line, each long enough to average its noise.
_SEGMENTS = 8
# Fewer unflagged lines cannot give both a mean image and a null distribution.
_MIN_NORMAL_LINES = 12
# A run is isolated if, for this many frames on each side, nearby rows stay under this fraction of
# its height. Calcium would still be high after so few frames.
_QUIET_FRAMES = 3
_QUIET_FRACTION = 0.4
# Nearby rows are those within about a cell's radius, since other frames scan other rows.
_BAND_ROWS = 6
# Normal lines that are kept out of the mean image, to measure how contrast varies by chance.
_NULL_LINES = 400
# One or two lines can pass the tests by chance.
_MIN_FLOODED_LINES = 3
# A run must outshine every row within this distance, from which motion could have brought tissue.
_MOTION_ROWS = 12
# The fraction of segments that must rise alike. It allows one in eight to hold an active cell.
_UNIFORM_FRACTION = 0.85
# Active cells cover little of a line, so they cannot saturate this much of its dim pixels.
_CLIPPED_FRACTION = 0.2
# When tissue is scaled, its gain in contrast over its gain in mean equals its contrast over its
# mean. The limit is half of that ratio, kept within these bounds because the detector's offset is
# unknown.
_MAX_CONTRAST_GAIN = (0.03, 0.08)
# The mean image is only correlated with whole lines, so a subsample is precise enough.
_SAMPLES = 1_000_000


def find_flooded_lines(lines: PlacedLines, level: Array, ceiling: float) -> Array:
    """Return which lines are flooded, given each line's mean and the digitiser's ceiling."""
    flooded = np.zeros(len(lines), bool)
    usual, min_rise = _usual_levels(lines, level)
    excess = level - usual[whole_rows(lines)]
    min_rise = max(min_rise, _SIGMAS * noise_std(excess))
    # Motion can carry a line from a dim row onto a bright one.
    brightest_near = ndimage.maximum_filter1d(
        np.nan_to_num(usual, nan=-np.inf), 2 * _MOTION_ROWS + 1
    )
    beyond_motion = level - brightest_near[whole_rows(lines)]
    bright = _sudden_runs(excess, min_rise, int(lines.order.max()) + 1)
    bright = [run for run in bright if beyond_motion[run].mean() > min_rise / 2]
    if not bright:
        return flooded
    for run in bright:
        flooded[run] = True
    if flooded.mean() > 0.5:
        return np.zeros_like(flooded)
    normal = np.flatnonzero(
        ~flooded & lines.scattered(max(_SAMPLES / lines.width, 8 * lines.height))
    )
    if len(normal) < _MIN_NORMAL_LINES:
        return np.zeros_like(flooded)
    held_out = np.arange(len(normal)) % max(len(normal) // _NULL_LINES, 3) == 0
    image = lines.select(normal[~held_out]).mean_image()
    flooded[:] = False
    candidates = []
    for run in bright:
        part = lines.select(run)
        clipped = (part.values >= ceiling) & part.read_pixels(image < (ceiling + image.mean()) / 2)
        if clipped.mean() > _CLIPPED_FRACTION:
            flooded[run] = True
        elif run.start > 0 and run.stop < len(lines):
            if _is_isolated(lines, excess, run):
                candidates.append((run, True))
            if lines.frame[run.start] == lines.frame[run.stop - 1]:  # perhaps beside active cells
                candidates += [(slice(at, at + 1), False) for at in range(run.start, run.stop)]
    for run in _added_light(lines, candidates, image, lines.select(normal[held_out]), min_rise):
        flooded[run] = True
    # The light comes on and goes off in the middle of a line.
    touched = excess > np.median(excess) + min_rise
    return np.asarray(flooded | (ndimage.binary_dilation(flooded) & touched))


def _is_isolated(lines: PlacedLines, excess: Array, run: slice) -> bool:
    """Whether the run's rows are quiet in the frames around it.

    A band of active tissue also gives an abrupt run as the scan crosses it, but in every frame.
    """
    first, last = lines.frame[run.start], lines.frame[run.stop - 1]
    near = slice(*np.searchsorted(lines.frame, [first - _QUIET_FRAMES, last + _QUIET_FRAMES + 1]))
    rows, frame = lines.row[near], lines.frame[near]
    around = (rows > lines.row[run].min() - _BAND_ROWS) & (rows < lines.row[run].max() + _BAND_ROWS)
    limit = np.median(excess[near]) * (run.stop - run.start < 0.5 * len(rows))
    limit += _QUIET_FRACTION * (np.median(excess[run]) - limit)
    sides = (excess[near][around & side] for side in (frame < first, frame > last))
    return all(len(side) == 0 or np.quantile(side, 0.8) < limit for side in sides)


def _added_light(
    lines: PlacedLines,
    candidates: list[tuple[slice, bool]],
    image: Array,
    normal: PlacedLines,
    min_rise: float,
) -> list[slice]:
    """Return the candidate runs that gain in mean but not in contrast, relative to `image`.

    Each candidate says whether it is isolated. The `normal` lines, which are not part of `image`,
    give the null distribution of the gain in contrast.
    """
    if not candidates:
        return []
    # Noise and motion keep any line from showing all of the image's contrast.
    usual, image_std = _gains(normal, image)[1], float(image.std(axis=1).mean())
    reproducible = np.sqrt(np.clip(1 + usual.mean() / (image_std + 1e-30), 0.1, 1))
    null_std = float(usual.std() / reproducible)
    max_gain = np.clip(
        0.5 * reproducible * image_std / (abs(image.mean()) + 1e-30), *_MAX_CONTRAST_GAIN
    )
    measured, uniform = [], []
    for run, is_isolated in candidates:
        segments, contrast = _gains(lines.select(run), image)
        gained, contrast = float(np.median(segments)), (contrast - usual.mean()) / reproducible
        is_uniform = np.mean(np.abs(segments - gained) < 0.5 * gained) >= _UNIFORM_FRACTION
        if (is_isolated or is_uniform) and contrast.mean() < max_gain * gained + 4 * null_std:
            measured.append((run, gained))
        is_flat = abs(contrast.mean()) < max_gain * gained + 2 * null_std
        if is_isolated and is_uniform and is_flat and gained > min_rise:
            uniform += [(gained, gain) for gain in contrast]
    # One line can pass or fail by chance, so the clear runs are pooled, and decide for similar
    # ones.
    if len(uniform) < _MIN_FLOODED_LINES:
        return []
    level_gained, contrast_gained = np.mean(uniform, axis=0)
    if contrast_gained > max_gain * level_gained + null_std / np.sqrt(len(uniform)):
        return []
    return [run for run, gained in measured if gained > 0.6 * level_gained]


def _usual_levels(lines: PlacedLines, level: Array) -> tuple[Array, float]:
    """Return each row's usual mean, and the least rise that matters beside the lines' contrast."""
    rows = whole_rows(lines)
    usual = row_quantile(level, rows, lines.height, 0.4)
    dimmer = lines.select(np.flatnonzero(level <= usual[rows])[:: 1 + len(lines) // 512])
    min_rise = _MIN_RISE_OVER_PIXEL_STD * float(np.median(dimmer.values.std(axis=1)))
    # A stimulus that is locked to the schedule hits some rows at every visit.
    scanned = ~np.isnan(usual)
    nearby = ndimage.median_filter(usual[scanned], 9, mode="mirror")
    margin = max(min_rise, _SIGMAS * noise_std(usual[scanned]))
    usual[scanned] = np.where(usual[scanned] > nearby + 2 * margin, nearby, usual[scanned])
    return usual, min_rise


def _sudden_runs(excess: Array, min_rise: float, per_frame: int) -> list[slice]:
    """Return the runs of lines that stand `min_rise` above those on both sides of them."""
    found: set[tuple[int, int]] = set()
    stride = 1 + per_frame // 4
    window = _LOCAL_FRAMES * per_frame // stride | 1
    local = np.repeat(ndimage.median_filter(excess[::stride], window, mode="mirror"), stride)
    for above in (excess, excess - local[: len(excess)]):
        peaks = np.cumsum(np.append(0, above > min_rise))
        candidates = runs(above > min_rise / 2)
        for start, stop in candidates[peaks[candidates[:, 1]] > peaks[candidates[:, 0]]]:
            height = np.median(above[start:stop])
            inside = excess[start:stop]
            rise = inside[:2].max() - excess[start - 2] if start > 1 else height
            fall = inside[-2:].max() - excess[stop + 1] if stop + 1 < len(excess) else height
            if height > min_rise and min(rise, fall) > _SUDDEN_FRACTION * height:
                found.add((int(start), int(stop)))
    return [slice(*ends) for ends in sorted(found)]


def _gains(lines: PlacedLines, image: Array) -> tuple[Array, Array]:
    """Return the mean excess over `image` in each segment, and each line's gain in contrast."""
    expected, seen = lines.read_pixels(image), lines.seen()
    gained = (lines.values - expected) * seen
    starts = np.unique(np.arange(_SEGMENTS) * lines.width // _SEGMENTS)
    counts = np.add.reduceat(seen, starts, axis=1, dtype=int)
    segments = np.add.reduceat(gained, starts, axis=1)[counts > 0] / counts[counts > 0]
    samples = np.maximum(seen.sum(axis=1), 1)
    detail = (expected - ((expected * seen).sum(axis=1) / samples)[:, None]) * seen
    norms = np.sqrt(samples * np.sum(detail**2, axis=1))
    return segments, np.sum(gained * detail, axis=1) / np.maximum(norms, 1e-30)
