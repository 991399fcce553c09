"""Comparing the stated blur with the one that the lines bear out.

Tissue looks much the same in every direction, and only the slow axis is blurred. So the mean
image's power at the frequencies (slow `a`, fast `b`), over that at (slow `b`, fast `a`), is
`exp(-σ² (a² - b²))`. Power is taken between the two halves of the scan, which share no noise.
"""

import numpy as np
from scipy import fft

from nora.core.arrays import Array
from nora.core.blur import FWHM_PER_SIGMA, Blur
from nora.core.records.diagnostic import Diagnostic
from nora.diagnostics.rules import diagnose
from nora.preprocess.placement import PlacedLines

# In radians a pixel. Below the first lie shading, and the stripes that whole lines leave.
_BAND_EDGES = np.array([0.1, 0.22, 0.35, 0.5, 0.7, 0.95, 1.25, 1.6])
_SIGMAS = 4.0  # noise alone passes this in none of the 49 bands
_FEWEST_BANDS = 3  # the fewest whose median survives one outlier
_FEWEST_COSINES = 4  # fewer give no usable estimate of a band's noise
# Tissue with a grain, and pixels that are not square, move the estimate by about this much.
_SLACK_FACTOR, _SLACK_PX = 1.5, 3.5


def check_blur(lines: PlacedLines, blur: Blur, replace: bool) -> tuple[Blur, list[Diagnostic]]:
    """Report a blur that is far too wide, and `replace` it. One too narrow only softens a movie."""
    stated = slow_width(blur)
    found = measure_blur(lines) if stated > _SLACK_PX else None
    if found is None or stated <= _SLACK_FACTOR * found + _SLACK_PX:
        return blur, []
    if not replace:
        return blur, [diagnose("wrong_blur", stated=stated, shown=found)]
    measured = Blur(Blur(round(found, 1)).kernel * blur.kernel.sum())
    return measured, [diagnose("wrong_blur", stated=stated, undone=found)]


def slow_width(blur: Blur) -> float:
    """Return the FWHM of the Gaussian that would make the image as much softer down than across."""
    if blur.fwhm_px is not None:
        return blur.fwhm_px
    frequencies = np.linspace(0, np.pi, 1025)

    def variance(taps: Array) -> float:
        halved = np.abs(fft.rfft(taps, 2048)) < abs(taps.sum()) / 2
        return float(2 * np.log(2) / frequencies[halved.argmax()] ** 2) if halved.any() else 0.0

    excess = variance(blur.kernel.sum(axis=1)) - variance(blur.kernel.sum(axis=0))
    return float(FWHM_PER_SIGMA * np.sqrt(max(excess, 0)))


def measure_blur(lines: PlacedLines) -> float | None:
    """Return the blur's FWHM in pixels, or None if too little detail stands out of the noise."""
    early = np.arange(len(lines)) < len(lines) // 2
    first, second = (_cosines(lines.select(half).mean_image()) for half in (early, ~early))
    (down, slow), (across, fast) = _bands(lines.height), _bands(lines.width)
    counts = np.maximum(np.outer(down.sum(axis=1), across.sum(axis=1)), 1)
    power = down @ (first * second) @ across.T / counts
    noise = down @ (first - second) ** 2 @ across.T / (2 * counts)
    clear = (power > _SIGMAS * noise / np.sqrt(counts)) & (counts >= _FEWEST_COSINES)
    # Power that returns beyond a band without any is a fixed pattern, and no tissue.
    clear = np.logical_and.accumulate(clear & clear.T | ~np.tri(len(clear), k=-1, dtype=bool))
    a, b = np.nonzero(np.tril(clear, -1))
    if len(a) < _FEWEST_BANDS:
        return None
    leverage = (slow[a] + fast[a] - slow[b] - fast[b]) / 2
    variances = np.log(power[b, a] / power[a, b]) / leverage
    order = np.argsort(variances)
    weight = np.cumsum((leverage * np.sqrt(counts[a, b]))[order])
    typical = variances[order][np.searchsorted(weight, weight[-1] / 2)]
    return float(FWHM_PER_SIGMA * np.sqrt(max(typical, 0)))


def _cosines(image: Array) -> Array:
    """The edges are faded, since motion and the field's rim leave steps there."""
    down, across = (np.sin(np.pi * (np.arange(size) + 0.5) / size) for size in image.shape)
    faded = (image - image.mean()) * np.minimum(np.outer(down, across) * 2, 1)
    return np.asarray(fft.dctn(faded, norm="ortho"))


def _bands(size: int) -> tuple[Array, Array]:
    """Return the 0/1 matrix that sums cosines into bands, and each band's mean square frequency."""
    frequency = np.pi * np.arange(size) / size
    member = (frequency >= _BAND_EDGES[:-1, None]) & (frequency < _BAND_EDGES[1:, None])
    return member.astype(np.float64), member @ frequency**2 / np.maximum(member.sum(axis=1), 1)
