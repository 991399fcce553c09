"""Templates to register lines against.

A line matches any template that holds its own noise, wherever it was put. So the frames are dealt
into folds, and each fold is compared with a template built from the other folds.
"""

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.core.kernels import thread_map
from nora.recovery.noise import NoiseModel, spread_sample
from nora.recovery.placement import OVERSAMPLING, PlacedLines, fill_mean, upsampling_matrix

FOLDS = 6
_RUN_FRAMES = 8
_LEAST_VISITS = 2.5
_STRETCH_COUNTS = (1, 4, 16)


def fold_of(lines: PlacedLines) -> Array:
    """Return each line's fold. Neighbouring frames share their errors, so they stay together."""
    run = np.clip(lines.frames // (2 * FOLDS * max(_STRETCH_COUNTS)), 1, _RUN_FRAMES)
    return np.asarray(lines.frame // run % FOLDS)


def stabilise(lines: PlacedLines, noise: NoiseModel) -> PlacedLines:
    """Take the square root that gives all samples the same noise, and tames bright transients."""
    middle = float(lines.values.mean(dtype=np.float64))
    typical = np.sqrt(noise.variance(np.array(middle)))
    if typical == 0:
        return lines.with_values(lines.values - middle)
    # This is 2 (sqrt(variance) - typical) / gain, in a form that survives a gain of zero.
    spread = np.sqrt(noise.variance(lines.values)) + np.float32(typical)
    return lines.with_values(2 * (lines.values - np.float32(middle)) / spread)


def whiten(lines: PlacedLines, shifts: Array) -> PlacedLines:
    """Filter the lines so that what a template leaves of them, mostly activity and noise, is white.

    Squared differences from a template are then log-likelihoods. `shifts` is the `(lines, 2)`
    displacement found so far.
    """
    placed = lines.undo_shifts(np.rint(shifts))
    sums, counts = placed.splat(1)
    chosen = placed.select(spread_sample(np.arange(len(placed)), placed.width))
    template = np.repeat(sums / np.maximum(counts, 1), OVERSAMPLING, axis=0)
    residual = (chosen.values - chosen.sample(template)) * chosen.seen()
    power = np.mean(fft.dct(residual, norm="ortho") ** 2, axis=0)
    power = ndimage.gaussian_filter1d(power, lines.width / 100)
    # However clean the lines, a template is never exact.
    least = 1e-3 * chosen.values.var() + 1e-20
    # A line's mean follows the activity of the whole field, so it is dropped. Along a tilted line
    # the rows' own means must go too, or the two directions would disagree about a pixel.
    spectrum = fft.dct(lines.values - _row_means(lines), norm="ortho")
    spectrum /= np.sqrt(power + least)
    spectrum[:, 0] = 0
    return lines.with_values(fft.idct(spectrum, norm="ortho", overwrite_x=True))


def fold_templates(placed: PlacedLines) -> Array:
    """Return `(FOLDS, height, width)`: for each fold, the denoised mean of the others' lines."""
    fold = fold_of(placed)
    splats = np.array(thread_map(lambda f: placed.select(fold == f).splat(1), range(FOLDS)))
    total = splats.sum(axis=0)
    halves = [_cosines(splats[parity::2].sum(axis=0)) for parity in (0, 1)]
    # What two halves of the data agree on is tissue. While motion is still unknown they agree
    # only on coarse detail, so the templates sharpen as the estimate improves.
    window = [max(1.0, size / 25) for size in halves[0].shape]
    signal = ndimage.gaussian_filter(halves[0] * halves[1], window)
    noise = ndimage.gaussian_filter((halves[0] - halves[1]) ** 2, window) / 4 * FOLDS / (FOLDS - 1)
    signal = np.maximum(signal - 0.1 * noise, 0)
    gain = signal / (signal + noise + 1e-20)
    return np.array(
        thread_map(lambda own: fft.idctn(gain * _cosines(total - own), norm="ortho"), splats)
    )


def mismatch(placed: PlacedLines) -> float:
    """Return the mean squared difference between the lines and their folds' templates."""
    templates, fold = fold_templates(placed), fold_of(placed)
    upsampling = upsampling_matrix(placed.height)

    def measure(index: int) -> tuple[float, int]:
        part = placed.select(fold == index)
        miss = (part.values - part.sample(upsampling @ templates[index]))[part.seen()]
        return float(np.sum(miss**2, dtype=np.float64)), len(miss)

    squares, samples = np.sum(thread_map(measure, range(FOLDS)), axis=0)
    return float(squares / max(samples, 1))


def steadiest_stretch(lines: PlacedLines) -> PlacedLines:
    """Return the stretch of the scan whose mean image is sharpest, for its noise.

    Tissue that shifts and stays gives the whole scan a double image, which every frame fits
    without moving. A stretch in one position breaks the tie.
    """
    counts = [
        n for n in _STRETCH_COUNTS if n == 1 or n * _LEAST_VISITS * lines.height <= len(lines)
    ]
    stretches = [part for n in counts for part in np.array_split(np.arange(len(lines)), n)]

    def sharpness(stretch: Array) -> float:
        halves = (stretch[lines.frame[stretch] % 2 == parity] for parity in (0, 1))
        first, second = (
            ndimage.gaussian_filter(fill_mean(*lines.select(half).splat(1)), 0.7) for half in halves
        )
        signal, total = max(np.vdot(first, second), 0), np.sum((first + second) ** 2) / 4
        return float(signal**2 / (total + 1e-20))

    return lines.select(stretches[np.argmax(thread_map(sharpness, stretches))])


def _row_means(lines: PlacedLines) -> Array | float:
    if not lines.slope.any():
        return 0.0
    profile = upsampling_matrix(lines.height) @ lines.mean_image().mean(axis=1)
    return lines.sample(np.repeat(profile[:, None], lines.width, axis=1))


def _cosines(splat: Array) -> Array:
    return np.asarray(fft.dctn(fill_mean(*splat), norm="ortho"))
