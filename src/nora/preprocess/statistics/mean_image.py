"""The deblurred mean image.

It minimises `Σ (sample - (B x) at the sample)² / variance + xᵀ S⁻¹ x`, where the prior's spectrum
`S` is the same in every direction and fitted to the data. The fast axis is not blurred, so it shows
how much fine detail there is to restore along the slow one. Detail is allowed in proportion to the
local brightness, which keeps bright cells from ringing into dark surroundings.

Fixed rows leave too few pixels seen for that spectrum, and are interpolated instead.
"""

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.preprocess.noise import NoiseModel
from nora.preprocess.placement import OVERSAMPLING, PlacedLines, plain_mean, upsampling_matrix
from nora.preprocess.placement.interpolation import interpolated_mean
from nora.preprocess.statistics.spectra import conjugate_gradients, frequencies, whitened_gain

# Rings of spatial frequency, each with its own prior power. They are evenly spaced in the root of
# the frequency, and so narrowest where the spectrum falls fastest.
_RINGS = 24
# The most that deblurring may amplify any cosine; see `_bound_gain`.
_MAX_GAIN = 6.0
# The brightness that scales the prior is smoothed enough to average noise, but not to merge cells.
_ENVELOPE_SMOOTHING_PX = 1.5


def fit_mean_image(
    lines: PlacedLines, blur: Blur, noise: NoiseModel, used: Array | None = None
) -> Array:
    """Return the `(height, width)` image whose blur best fits the mean of the `used` lines.

    The kernel of `blur` must sum to 1.
    """
    sums, counts, squares = moments = lines.moments(used)
    if lines.spacing:
        return _deblurred(interpolated_mean(moments, lines.spacing, lines.reference), blur)
    visits, upsampling = _by_whole_row(counts), upsampling_matrix(lines.height)
    rough = plain_mean(_by_whole_row(sums), visits)
    level, fine = float(rough.mean()), upsampling @ rough
    # Activity adds to the error of a pixel's mean just as noise does.
    squared_errors = _by_whole_row(squares - fine * (2 * sums - fine * counts))
    scatter = ndimage.gaussian_filter(squared_errors, 2.0) / (
        ndimage.gaussian_filter(visits, 2.0) + 1e-6
    )
    variance = np.maximum(noise.variance(rough), scatter)
    precision = np.repeat(1 / variance, OVERSAMPLING, axis=0).astype(np.float32)
    weights = counts * precision
    envelope = np.sqrt(noise.variance(ndimage.gaussian_filter(rough, _ENVELOPE_SMOOTHING_PX)))
    envelope = (envelope / envelope.mean()).astype(np.float32)
    sample_variance = variance / envelope**2
    mean_weight = float(np.mean(visits / sample_variance))
    rough_variance = float(np.mean(sample_variance / np.maximum(visits, 1)))
    response = whitened_gain(blur, noise, lines.height, lines.width)
    noise_spectrum = noise.spectrum(lines.width)
    power = fft.dctn((rough - level) / envelope, norm="ortho") ** 2 / noise_spectrum
    prior = _fit_spectrum(power, response**2, rough_variance)
    prior = (
        _bound_gain(prior * mean_weight, np.abs(response * np.sqrt(noise_spectrum))) / mean_weight
    )
    # Solving for cosines of unit prior variance keeps the system well scaled in float32.
    prior_std = np.sqrt(prior / noise_spectrum).astype(np.float32)

    def adjoint(fine: Array) -> Array:
        return np.asarray(
            prior_std * fft.dctn(envelope * blur.adjoint(upsampling.T @ fine), norm="ortho")
        )

    def multiply(cosines: Array) -> Array:
        fine = upsampling @ blur.apply(envelope * fft.idctn(prior_std * cosines, norm="ortho"))
        return np.asarray(cosines + adjoint(weights * fine))

    cosines = conjugate_gradients(
        multiply,
        adjoint((sums - level * counts) * precision),
        None,
        (1 / (1 + mean_weight * prior * response**2)).astype(np.float32),
        inner=np.vdot,
        steps=40,
        tolerance=1e-3,
    )
    return np.asarray(envelope * fft.idctn(prior_std * cosines, norm="ortho") + level)


def _deblurred(image: Array, blur: Blur) -> Array:
    """Undo the blur of an interpolated image, whose spectrum says nothing of the noise.

    This is Tikhonov's solution, with a ridge that bounds the gain.
    """
    if blur.is_identity:
        return image
    ridge = np.float32(0.25 / _MAX_GAIN**2)
    change = conjugate_gradients(
        lambda change: blur.adjoint(blur.apply(change)) + ridge * change,
        blur.adjoint(image - blur.apply(image)),
        None,
        np.ones_like(image),
        inner=np.vdot,
        steps=40,
        tolerance=1e-3,
    )
    return np.asarray(image + change)


def _bound_gain(snr: Array, response: Array) -> Array:
    """Limit the prior's signal-to-noise ratio at cosines that the blur almost removes.

    The Wiener filter amplifies a cosine by at most `√snr / 2`. Without a limit, a blur that is
    stated too wide would turn the detail that it should have removed into large ripples.
    """
    attenuation = np.maximum(1 - _MAX_GAIN * response, 1e-9)
    return np.asarray(np.minimum(snr, 4 * _MAX_GAIN**2 / attenuation))


def _by_whole_row(fine: Array) -> Array:
    return np.asarray(fine.reshape(-1, OVERSAMPLING, fine.shape[1]).sum(axis=1))


def _fit_spectrum(power: Array, gain: Array, noise: float) -> Array:
    """Fit `power = gain * spectrum + noise` by maximum likelihood, ring by ring of frequency."""
    radius = np.hypot(frequencies(power.shape[0])[:, None], frequencies(power.shape[1]))
    position = _RINGS * np.sqrt(np.minimum(radius / np.pi, 1))
    ring = np.minimum(position.astype(np.intp), _RINGS - 1).ravel()
    power, gain = power.ravel(), gain.ravel()
    levels = np.full(_RINGS, noise)
    for _ in range(8):
        weights = gain / (gain * levels[ring] + noise) ** 2
        information = np.bincount(ring, weights * gain, _RINGS) + 1e-300
        excess = np.bincount(ring, weights * (power - noise), _RINGS) / information
        levels = np.maximum(excess, 1e-3 * noise)
    used = np.bincount(ring, minlength=_RINGS) > 0
    # Force the spectrum to fall at high frequencies, where the blur leaves it poorly determined.
    levels[_RINGS // 2 :] = np.minimum.accumulate(np.where(used, levels, np.inf)[_RINGS // 2 :])
    return np.asarray(np.exp(np.interp(position, np.flatnonzero(used) + 0.5, np.log(levels[used]))))
