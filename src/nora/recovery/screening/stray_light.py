"""Lines flooded by light that is no fluorescence, as from a stimulus.

Activity can brighten a whole line too, and must never be taken for it. So a run of bright lines is
flagged only if it starts and ends at once, and either saturates or gains the same all along its
lines. Activity fades, and it or a stronger laser raises the tissue's contrast with its level.
"""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.recovery.placement import PlacedLines
from nora.recovery.screening.statistics import row_quantile, runs, step_spread, whole_rows

_SIGMAS = 6.0
_LEAST_OVER_PIXEL_SPREAD = 0.5
_SUDDEN_SHARE = 0.6
_LOCAL_FRAMES = 31
_SEGMENTS = 8
_CHANCE_LINES = 400
_FEWEST_LINES = 3
_MOTION_ROWS = 12
_EVEN_SHARE = 0.85
_CLIPPED_SHARE = 0.2
# Tissue that is scaled gains 0.2 or more in contrast for each unit that it gains in level.
_MOST_CONTRAST_GAIN = 0.08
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
    plain = lines.select(~flooded & lines.scattered(max(_SAMPLES / lines.width, 8 * lines.height)))
    image = plain.mean_image()
    chance = 2 * _gains(plain.thinned(_CHANCE_LINES), image)[1].std()
    flooded[:] = False
    measured, even = [], []
    for run in bright:
        part = lines.select(run)
        clipped = (part.values >= ceiling) & part.read_pixels(image < (ceiling + image.mean()) / 2)
        if clipped.mean() > _CLIPPED_SHARE:
            flooded[run] = True
        elif run.start > 0 and run.stop < len(lines):
            segments, contrast = _gains(part, image)
            gained = float(np.median(segments))
            measured.append((run, gained, float(contrast.mean())))
            is_even = np.mean(segments > 0.5 * gained) >= _EVEN_SHARE and gained > least / 2
            if is_even and contrast.mean() < _MOST_CONTRAST_GAIN * gained + chance:
                even += [(gained, gain) for gain in contrast]
    # One line can pass or fail by chance, so the runs are judged together.
    if len(even) >= _FEWEST_LINES:
        level_gained, contrast_gained = np.mean(even, axis=0)
        if contrast_gained < _MOST_CONTRAST_GAIN * level_gained:
            for run, gained, gain in measured:
                flooded[run] = (
                    gain < _MOST_CONTRAST_GAIN * gained + 2 * chance and gained > least / 2
                )
    # The light comes on and goes off in the middle of a line.
    touched = excess > np.median(excess) + least
    return np.asarray(flooded | (ndimage.binary_dilation(flooded) & touched))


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
