"""Point-spread functions, and how many photons they yield."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import constants

from nora.core.arrays import Array
from nora.core.blur import FWHM_PER_SIGMA, Blur, gaussian_taps
from nora.simulation.settings import OpticsSettings

# Lateral and axial standard deviations in µm, and excitation relative to the focus's own at the
# reference depth: the defocused beam, the scattering halo, and the light from far out of focus.
_HALOS = ((1.6, 7.0, 0.75), (7.0, 16.0, 0.55), (24.0, 50.0, 0.4))
_REFERENCE_DEPTH_UM = 250.0

_WAVELENGTH_M = 920e-9
_COLLECTION = 0.032
_QUANTUM_YIELD = 0.6
_MOLECULES_PER_M3 = 10e-3 * constants.Avogadro
_CROSS_SECTION_M4_S = 2e-58
_PULSE_SHAPE = 0.588
_DUTY_CYCLE = 80e6 * 150e-15
_REFRACTIVE_INDEX = 1.33


@dataclass(frozen=True)
class Lobe:
    """One Gaussian of a PSF: standard deviations in µm, and its share of the excitation."""

    slow_um: float
    fast_um: float
    axial_um: float
    share: float


@dataclass(frozen=True)
class Psf:
    """Squared intensity in three dimensions: a focus, and halos around it.

    Attributes:
        photons: Detected in one pixel, from uniform tissue of fluorescence 1.
    """

    focus: Lobe
    halos: tuple[Lobe, ...]
    photons: float


def conventional_psf(optics: OpticsSettings) -> Psf:
    lateral = optics.conventional_lateral_um
    return _psf(optics, lateral, lateral, optics.conventional_axial_um, 1.0)


def oblong_psf(optics: OpticsSettings) -> Psf:
    widths = optics.psf_slow_um, optics.psf_fast_um, optics.psf_axial_um
    return _psf(optics, *widths, relative_signal(optics))


def relative_signal(optics: OpticsSettings) -> float:
    """Return the oblong PSF's signal over the conventional one's.

    At equal power, peak intensity goes as one over the focus's area. Signal goes as its square
    times the focus's volume, and so as length over area.
    """
    if optics.equal == "excitation":
        return 1.0
    area = optics.psf_slow_um * optics.psf_fast_um / optics.conventional_lateral_um**2
    return optics.psf_axial_um / optics.conventional_axial_um / area


def photon_rate_hz(power_mw: float) -> float:
    """Return the photons detected each second from a clear sample of fluorescence 1."""
    flux = power_mw * 1e-3 * _WAVELENGTH_M / (constants.h * constants.c)
    focusing = 8 * _REFRACTIVE_INDEX * _PULSE_SHAPE / (math.pi * _DUTY_CYCLE * _WAVELENGTH_M)
    absorbed = 0.5 * _MOLECULES_PER_M3 * _CROSS_SECTION_M4_S * focusing * flux**2
    return float(_COLLECTION * _QUANTUM_YIELD * absorbed)


def blur_between(optics: OpticsSettings, pixel_size_um: float) -> Blur:
    """Return the blur that turns a conventional image into the oblong PSF's.

    It is a number while the excess along the fast axis is under a pixel, as it is in the paper.
    """
    slow_px, fast_px = (
        math.sqrt(width**2 - optics.conventional_lateral_um**2) / pixel_size_um
        for width in (optics.psf_slow_um, optics.psf_fast_um)
    )
    if fast_px < 1:
        return Blur(slow_px)
    taps: list[Array] = [gaussian_taps(width / FWHM_PER_SIGMA) for width in (slow_px, fast_px)]
    return Blur(np.outer(*taps))


def _psf(optics: OpticsSettings, slow: float, fast: float, axial: float, signal: float) -> Psf:
    # The beam defocuses at any depth, while scattered light builds up on the way down.
    scattered = optics.depth_um / _REFERENCE_DEPTH_UM
    weights = [weight * (scattered if index else 1) for index, (*_, weight) in enumerate(_HALOS)]
    total = 1 + sum(weights)
    slow_excess, fast_excess = (
        (width**2 - optics.conventional_lateral_um**2) / FWHM_PER_SIGMA**2 for width in (slow, fast)
    )
    halos = tuple(
        Lobe(math.sqrt(wide**2 + slow_excess), math.sqrt(wide**2 + fast_excess), deep, own / total)
        for (wide, deep, _), own in zip(_HALOS, weights, strict=True)
    )
    focus = Lobe(slow / FWHM_PER_SIGMA, fast / FWHM_PER_SIGMA, axial / FWHM_PER_SIGMA, 1 / total)
    ballistic = math.exp(-2 * optics.depth_um / optics.scattering_length_um)
    in_focus = photon_rate_hz(optics.power_mw) * optics.dwell_us * 1e-6 * ballistic
    return Psf(focus, halos, signal * in_focus * total)


def halo_grids_um() -> list[float]:
    """Return a grid spacing that is fine enough for each halo, whatever the PSF."""
    return [wide for wide, *_ in _HALOS]
