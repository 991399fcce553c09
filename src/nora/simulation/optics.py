"""Point-spread functions, and how many photons they yield."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import constants

from nora.core.arrays import Array
from nora.core.blur import FWHM_PER_SIGMA, Blur, gaussian_taps
from nora.simulation.settings import OpticsSettings

# Three halos: the defocused beam, scattered light, and excitation far from the focus. Each has a
# lateral and an axial standard deviation in µm, and its excitation relative to the focus's at the
# reference depth. They were calibrated against NAOMi at that depth
# (benchmarks/simulator_realism.py).
_HALOS = ((1.6, 7.0, 0.75), (7.0, 16.0, 0.55), (24.0, 50.0, 0.4))
_REFERENCE_DEPTH_UM = 250.0

# NAOMi's defaults for the two-photon yield.
_WAVELENGTH_M = 920e-9
_COLLECTION = 0.032  # 80% transmission, the solid angle of NA 0.8, and a 40% detector
_QUANTUM_YIELD = 0.6
_MOLECULES_PER_M3 = 10e-3 * constants.Avogadro  # 10 µM
_CROSS_SECTION_M4_S = 2e-58  # 2 GM
_PULSE_SHAPE = 0.588  # second-order temporal coherence of a sech² pulse
_DUTY_CYCLE = 80e6 * 150e-15  # repetition rate times pulse width
_REFRACTIVE_INDEX = 1.33


@dataclass(frozen=True)
class Lobe:
    """One Gaussian of a PSF: standard deviations in µm, and its share of the excitation."""

    slow_um: float
    fast_um: float
    axial_um: float
    share: float


@dataclass(frozen=True)
class PsfModel:
    """A two-photon PSF as a sum of three-dimensional Gaussians: a focus, and halos around it.

    Attributes:
        photons: The photons detected in one pixel from uniform tissue of fluorescence 1.
    """

    focus: Lobe
    halos: tuple[Lobe, ...]
    photons: float


def conventional_psf(optics: OpticsSettings) -> PsfModel:
    lateral = optics.conventional_lateral_um
    return _psf(optics, lateral, lateral, optics.conventional_axial_um, 1.0)


def oblong_psf(optics: OpticsSettings) -> PsfModel:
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
    """Return the photons detected each second from a clear sample of fluorescence 1.

    This is the standard yield of a Gaussian focus in uniform dye, which does not depend on the NA.
    """
    flux = power_mw * 1e-3 * _WAVELENGTH_M / (constants.h * constants.c)
    focusing = 8 * _REFRACTIVE_INDEX * _PULSE_SHAPE / (math.pi * _DUTY_CYCLE * _WAVELENGTH_M)
    absorbed = 0.5 * _MOLECULES_PER_M3 * _CROSS_SECTION_M4_S * focusing * flux**2
    return float(_COLLECTION * _QUANTUM_YIELD * absorbed)


def blur_between(optics: OpticsSettings, pixel_size_um: float) -> Blur:
    """Return the blur that turns a conventional image into the oblong PSF's.

    Gaussian widths add in quadrature. The blur is a FWHM along the slow axis if the excess along
    the fast axis is under a pixel, as it is in the paper, and otherwise a 2-D kernel.
    """
    slow_px, fast_px = (
        math.sqrt(width**2 - optics.conventional_lateral_um**2) / pixel_size_um
        for width in (optics.psf_slow_um, optics.psf_fast_um)
    )
    if fast_px < 1:
        return Blur(slow_px)
    taps: list[Array] = [gaussian_taps(width / FWHM_PER_SIGMA) for width in (slow_px, fast_px)]
    return Blur(np.outer(*taps))


def _psf(optics: OpticsSettings, slow: float, fast: float, axial: float, signal: float) -> PsfModel:
    """Build a PSF from the focus's three FWHMs in µm, and its `relative_signal`."""
    # The beam defocuses at any depth, while scattered light builds up on the way down.
    scattered = optics.depth_um / _REFERENCE_DEPTH_UM
    weights = [weight * (scattered if index else 1) for index, (*_, weight) in enumerate(_HALOS)]
    total = 1 + sum(weights)
    slow_excess, fast_excess = (
        (width**2 - optics.conventional_lateral_um**2) / FWHM_PER_SIGMA**2 for width in (slow, fast)
    )
    halos = tuple(
        Lobe(
            math.sqrt(lateral_std**2 + slow_excess),
            math.sqrt(lateral_std**2 + fast_excess),
            axial_std,
            weight / total,
        )
        for (lateral_std, axial_std, _), weight in zip(_HALOS, weights, strict=True)
    )
    focus = Lobe(slow / FWHM_PER_SIGMA, fast / FWHM_PER_SIGMA, axial / FWHM_PER_SIGMA, 1 / total)
    # Only unscattered light reaches the focus, and excitation goes as its square.
    ballistic = math.exp(-2 * optics.depth_um / optics.scattering_length_um)
    in_focus = photon_rate_hz(optics.power_mw) * optics.dwell_us * 1e-6 * ballistic
    return PsfModel(focus, halos, signal * in_focus * total)


def halo_grids_um() -> list[float]:
    """Return each halo's grid spacing: its smallest possible lateral standard deviation."""
    return [lateral_std for lateral_std, *_ in _HALOS]
