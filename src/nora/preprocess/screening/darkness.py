"""Lines scanned in the dark: behind a closed shutter, or with the detector blanked.

Neither the detector's offset nor its gain is known, so darkness is told by three signs together.
The lines sit in a tight group far below their rows' usual level, the light goes off at once, and
the tissue's image is gone from them. Dimmed tissue, and silent cells on black, each fail one.
"""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines
from nora.preprocess.screening.statistics import row_quantile, runs, step_spread, whole_rows

_SIGMAS = 5.0
_DARK_SHARE = 0.25
_DIMMED_SHARE = 0.7
_MOST_CONTRAST = 0.12
_LEAST_NOISE_RATIO = 4.0
_SAMPLES = 1_000_000


def find_dark_lines(lines: PlacedLines, level: Array) -> tuple[Array, Array]:
    """Return the lines that are dark, and those caught as the light went or came back.

    `level` is each line's mean.
    """
    none = np.zeros(len(lines), bool)
    light, telling = _share_of_light(lines, level)
    dark = telling & (light < _DARK_SHARE)
    if not dark.any():
        return none, none
    # A row that is black anyway shares the fate of the telling lines on both sides of it.
    place = np.flatnonzero(telling)
    light = np.interp(np.arange(len(lines)), place, light[place])
    dark = light < _DARK_SHARE
    per_frame = int(lines.order.max()) + 1
    dimmed = light < _DIMMED_SHARE
    fading = ndimage.binary_dilation(dark, iterations=2 * per_frame, mask=dimmed) & ~dark
    earlier = runs(dark)[:, 0] - 2 * per_frame
    is_sudden = (earlier < 0).all() or np.median(light[earlier[earlier >= 0]]) > 0.5
    is_apart = np.sum(~dark & ~fading & (light < 2 * _DARK_SHARE)) <= 0.2 * dark.sum()
    if is_sudden and is_apart and _show_no_tissue(lines, dark & telling, ~dimmed & telling):
        return dark, fading
    return none, none


def _share_of_light(lines: PlacedLines, level: Array) -> tuple[Array, Array]:
    """Return each line's place from the darkest level to its row's, and where that is telling."""
    rows, height = whole_rows(lines), lines.height
    varies = (row_quantile(level, rows, height, 1) > row_quantile(level, rows, height, 0))[rows]
    light, telling = np.ones(len(lines)), np.zeros(len(lines), bool)
    if not varies.any():
        return light, telling
    darkest = np.argmin(np.where(varies, level, np.inf))
    floor = level[darkest]
    blur = 8 * lines.values[darkest].std() / np.sqrt(lines.width)
    lit = level > floor + blur + 0.1 * (np.median(level) - floor)
    if lit.any():
        usual = row_quantile(level[lit], rows[lit], height, 0.5)[rows]
        telling = usual - floor > _SIGMAS * step_spread((level - usual)[lit])
        light[telling] = (level - floor)[telling] / (usual - floor)[telling]
    return light, telling & (telling.mean() > 0.5)


def _show_no_tissue(lines: PlacedLines, dark: Array, lit: Array) -> bool:
    if not lit.any():
        return False
    unlit, tissue = (_centred_sample(lines, chosen) for chosen in (dark, lit))
    odd = np.arange(len(tissue)) % 2 == 1
    image = tissue.select(odd).mean_image()
    others = tissue.select(~odd)
    expected = others.read_pixels(image)
    matches = np.einsum("ij,ij->i", others.values, expected, dtype=np.float64)
    if matches.mean() > _SIGMAS * matches.std() / np.sqrt(len(matches)):
        dark_image = unlit.read_pixels(image)
        left = np.mean(unlit.values * dark_image) * np.mean(expected**2, dtype=np.float64)
        return bool(left < _MOST_CONTRAST * matches.mean() / lines.width * np.mean(dark_image**2))
    # In a field without features, only the loss of shot noise tells.
    is_quiet = _LEAST_NOISE_RATIO * unlit.values.var() < tissue.values.var()
    return bool(is_quiet and dark.sum() < lit.sum())


def _centred_sample(lines: PlacedLines, chosen: Array) -> PlacedLines:
    picked = np.flatnonzero(chosen)
    count = min(len(picked), max(_SAMPLES // lines.width, 8 * lines.height))
    sample = lines.select(np.sort(np.random.default_rng(0).choice(picked, count, replace=False)))
    return sample.with_values(sample.values - sample.values.mean(axis=1, keepdims=True))
