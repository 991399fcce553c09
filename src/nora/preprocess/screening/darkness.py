"""Lines scanned in the dark: behind a closed shutter, or with the detector blanked.

Neither the detector's offset nor its gain is known, so three tests must all pass. The lines' means
cluster far below their rows' usual level, the light goes off abruptly, and the tissue's image is
absent from the lines. Dimmed tissue, and silent cells on a black background, each fail one.
"""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.preprocess.placement import PlacedLines
from nora.preprocess.screening.statistics import noise_std, row_quantile, runs, whole_rows

# Many lines are tested, so a row's brightness or the tissue's image must be far above the noise.
_SIGMAS = 5.0
# On a scale from the darkest line (0) to the row's usual level (1), lines under the first value are
# dark. Adjoining lines under the second were scanned while the shutter moved.
_DARK_FRACTION = 0.25
_DIMMED_FRACTION = 0.7
# The fraction of the tissue's contrast that dark lines may keep. It is about half of
# `_DARK_FRACTION`, so that tissue which is merely dimmed to that level fails.
_MAX_CONTRAST = 0.12
# In a featureless field, the variance must fall by this factor, as shot noise does when the light
# falls to `_DARK_FRACTION`.
_MIN_NOISE_RATIO = 4.0
# The test of contrast pools all pixels, so a subsample is precise enough.
_SAMPLES = 1_000_000


def find_dark_lines(lines: PlacedLines, level: Array) -> tuple[Array, Array]:
    """Return `(lines,)` masks of the dark lines, and of those at a transition to or from dark.

    `level` is each line's mean.
    """
    none = np.zeros(len(lines), bool)
    light, informative = _relative_brightness(lines, level)
    dark = informative & (light < _DARK_FRACTION)
    if not dark.any():
        return none, none
    # A line in a row that is always black is classified by its neighbours in time.
    indices = np.flatnonzero(informative)
    light = np.interp(np.arange(len(lines)), indices, light[indices])
    dark = light < _DARK_FRACTION
    per_frame = int(lines.order.max()) + 1
    dimmed = light < _DIMMED_FRACTION
    transition = ndimage.binary_dilation(dark, iterations=2 * per_frame, mask=dimmed) & ~dark
    earlier = runs(dark)[:, 0] - 2 * per_frame
    is_sudden = (earlier < 0).all() or np.median(light[earlier[earlier >= 0]]) > 0.5
    is_apart = np.sum(~dark & ~transition & (light < 2 * _DARK_FRACTION)) <= 0.2 * dark.sum()
    if is_sudden and is_apart and _show_no_tissue(lines, dark & informative, ~dimmed & informative):
        return dark, transition
    return none, none


def _relative_brightness(lines: PlacedLines, level: Array) -> tuple[Array, Array]:
    """Return each line's level, from the darkest line (0) to its row's usual level (1).

    Also return a mask of the lines whose rows are bright enough for that to be informative.
    """
    rows, height = whole_rows(lines), lines.height
    varies = (row_quantile(level, rows, height, 1) > row_quantile(level, rows, height, 0))[rows]
    light, informative = np.ones(len(lines)), np.zeros(len(lines), bool)
    if not varies.any():
        return light, informative
    darkest = np.argmin(np.where(varies, level, np.inf))
    floor = level[darkest]
    noise_margin = 8 * lines.values[darkest].std() / np.sqrt(lines.width)
    lit = level > floor + noise_margin + 0.1 * (np.median(level) - floor)
    if lit.any():
        usual = row_quantile(level[lit], rows[lit], height, 0.5)[rows]
        informative = usual - floor > _SIGMAS * noise_std((level - usual)[lit])
        light[informative] = (level - floor)[informative] / (usual - floor)[informative]
    return light, informative & (informative.mean() > 0.5)


def _show_no_tissue(lines: PlacedLines, dark: Array, lit: Array) -> bool:
    """Whether the image of the `lit` lines is absent from the `dark` ones."""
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
        remaining = np.mean(unlit.values * dark_image) * np.mean(expected**2, dtype=np.float64)
        return bool(
            remaining < _MAX_CONTRAST * matches.mean() / lines.width * np.mean(dark_image**2)
        )
    # In a featureless field, the only sign of darkness is the loss of shot noise.
    is_quiet = _MIN_NOISE_RATIO * unlit.values.var() < tissue.values.var()
    return bool(is_quiet and dark.sum() < lit.sum())


def _centred_sample(lines: PlacedLines, chosen: Array) -> PlacedLines:
    picked = np.flatnonzero(chosen)
    count = min(len(picked), max(_SAMPLES // lines.width, 8 * lines.height))
    sample = lines.select(np.sort(np.random.default_rng(0).choice(picked, count, replace=False)))
    return sample.with_values(sample.values - sample.values.mean(axis=1, keepdims=True))
