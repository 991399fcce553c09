"""A pattern that stays put in the scanner's frame while the tissue moves beneath it.

Stripes from the digitiser, hot pixels or dust pull every shift toward zero, and once the lines are
registered they would move, and pass for activity. Only motion can tell them from the tissue.
"""

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.preprocess.motion.template import shared_power, smooth_power
from nora.preprocess.placement import PlacedLines

_TEST_VISITS = 8
_FIT_VISITS = 60
_LEAST_SHARE = 0.08
_SIGMAS = 3.0
_ROUNDS = 5
_PEAK_OVER_USUAL = 30.0
_PEAK_SHARE = 0.02


def find_fixed_pattern(lines: PlacedLines, frame_shifts: Array) -> Array | None:
    """Return the `(height, width)` pattern, if there is a clear one beside the tissue's detail."""
    steps = np.rint(frame_shifts)
    if not np.ptp(steps, axis=0).any() or lines.width < 3:
        return None
    sample = lines.thinned(max(_TEST_VISITS * lines.height, 500_000 / lines.width))
    edges = sample.with_values(np.diff(sample.values, axis=1, prepend=sample.values[:, :1]))
    tissue, (first, second) = _split(edges, steps, None)
    shared = first * second
    chance = shared.mean(axis=0).std() / np.sqrt(lines.width)
    detail = max(np.mean(tissue**2) - np.mean((first - second) ** 2) / 4, np.mean(tissue**2) / 2)
    if shared.mean() <= max(_LEAST_SHARE * detail, _SIGMAS * chance):
        return None
    sample, pattern = lines.thinned(_FIT_VISITS * lines.height), None
    for _ in range(_ROUNDS):
        pattern = _denoise(*_split(sample, steps, pattern)[1])
    return pattern


def without_stripes(white: PlacedLines) -> PlacedLines:
    """Take stripes and pure waves from whitened lines. They are seldom the tissue's."""
    backward = white.order % 2
    sums = np.stack([1 - backward, backward]).astype(np.float32) @ white.values
    stripes = sums / np.maximum(np.bincount(backward, minlength=2), 1)[:, None].astype(np.float32)
    white = white.with_values(white.values - stripes[backward])
    spectrum = fft.fft2(white.mean_image())
    power = fft.fftshift(np.abs(spectrum) ** 2)
    usual = np.exp(smooth_power(np.log(power + 1e-3 * power.mean() + 1e-30)))
    peaks = (power > _PEAK_OVER_USUAL * usual) & (power > _PEAK_SHARE * power.sum())
    if not peaks.any():
        return white
    waves = fft.ifft2(spectrum * fft.ifftshift(ndimage.maximum_filter(peaks, 5))).real
    return white.with_values(white.values - white.read_pixels(waves) * white.seen())


def without_pattern(lines: PlacedLines, pattern: Array) -> PlacedLines:
    return lines.with_values(lines.values - lines.read_pixels(pattern))


def _split(lines: PlacedLines, steps: Array, pattern: Array | None) -> tuple[Array, Array]:
    """Return the tissue's image, and what it leaves in the scanner's frame, early and late."""
    shifts = steps[lines.frame]
    placed = (lines if pattern is None else without_pattern(lines, pattern)).undo_shifts(shifts)
    tissue = placed.mean_image()
    expected = placed.with_values(placed.read_pixels(tissue)).undo_shifts(-shifts)
    left = expected.with_values(lines.values - expected.values)
    halves = left.splat_groups(2 * np.arange(len(lines)) // len(lines), 2)
    return tissue, halves[:, 0] / np.maximum(halves[:, 1], 1)


def _denoise(first: Array, second: Array) -> Array:
    """Keep what two estimates agree on. Stripes are known far better than the rest."""
    stripes = [image.mean(axis=0) for image in (first, second)]
    spectra = [fft.dctn(image - image.mean(axis=0), norm="ortho") for image in (first, second)]
    signal, noise = shared_power(*spectra)
    signal = np.maximum(signal, 0)
    rest = fft.idctn(np.mean(spectra, axis=0) * signal / (signal + noise + 1e-20), norm="ortho")
    return np.asarray(rest + np.mean(stripes, axis=0), np.float32)
