"""From the widths of the focus to the blur, and to the cylindrical lenses that make it."""

import math
from dataclasses import dataclass

from nora.acquisition.beads import Psf
from nora.core.blur import FWHM_PER_SIGMA
from nora.core.checks import check_number
from nora.core.errors import NoraError, warn

# Widths within this ratio count as equal. It is twice the 5% to which the fits are tested.
_ROUND_RATIO = 1.1
# The blur lies along the slow axis. At this angle, 9% of its length lies along the fast one.
_MOST_TURN_DEG = 5.0


@dataclass(frozen=True)
class BeadScale:
    """The scale of a bead image, where known.

    Attributes:
        pixel_um, z_step_um: The distance between pixels, and between planes.
        bead_um: The beads' diameter, which is taken out of the widths.
    """

    pixel_um: float | None = None
    z_step_um: float | None = None
    bead_um: float = 0.0

    def __post_init__(self) -> None:
        for name, value in (("The pixel size", self.pixel_um), ("The z step", self.z_step_um)):
            if value is not None:
                check_number(name, value, above=0, at_most=1e4)
        if check_number("The beads' size", self.bead_um, at_least=0) and self.pixel_um is None:
            raise NoraError("--bead-um needs the image's scale; give --pixel-size too.")

    def widths(self, psf: Psf) -> dict[str, float | None]:
        """Return the focus's FWHM on each axis, in samples and in µm."""
        widths: dict[str, float | None] = {}
        for axis, unit, width, step in (
            ("slow", "px", psf.slow_px, self.pixel_um),
            ("fast", "px", psf.fast_px, self.pixel_um),
            ("axial", "planes", psf.axial_planes, self.z_step_um),
        ):
            if width is None or step is None:
                widths |= {f"{axis}_{unit}": width, f"{axis}_um": None}
            else:
                width_um = without_bead(width * step, self.bead_um)
                widths |= {f"{axis}_{unit}": width_um / step, f"{axis}_um": width_um}
        return widths


def without_bead(measured_um: float, bead_um: float) -> float:
    """Subtract a bead's size from a FWHM in quadrature. A ball's variance is `diameter² / 20`."""
    if bead_um >= measured_um:
        raise NoraError(
            f"Beads of {bead_um:g} µm cannot resolve a focus that measures {measured_um:.3g} µm; "
            "use smaller ones, or check --pixel-size."
        )
    return math.sqrt(measured_um**2 - (FWHM_PER_SIGMA * bead_um) ** 2 / 20)


def added_blur(oblong: float, conventional: float) -> float:
    """Return the FWHM of the Gaussian that widens a `conventional` focus to an `oblong` one."""
    if conventional > _ROUND_RATIO * oblong:
        raise NoraError(
            "The focus is shorter along the slow axis than the conventional one; check that the "
            "two images are not swapped, and their pixel sizes."
        )
    return math.sqrt(max(oblong**2 - conventional**2, 0))


def check_orientation(psf: Psf) -> None:
    """Refuse a focus that is stretched the wrong way, and warn of one that is turned or round."""
    if psf.fast_px > _ROUND_RATIO * psf.slow_px:
        raise NoraError(
            f"The focus is longer along the lines ({psf.fast_px:.3g} pixels) than across them "
            f"({psf.slow_px:.3g}); turn the cylindrical lenses by 90°, or give --axes if the "
            "image is stored transposed."
        )
    angle = psf.median("angle_deg")
    if psf.median("elongation") < _ROUND_RATIO:
        warn("The focus is round, as it is without cylindrical lenses.")
    elif abs(angle) > _MOST_TURN_DEG:
        warn(
            f"The focus's long axis is {abs(angle):.0f}° off the slow axis, and the blur leaves "
            "that out; turn the cylindrical lenses."
        )


@dataclass(frozen=True)
class Beam:
    """The round beam at the objective's back aperture, before any cylindrical lens.

    Attributes:
        diameter_mm: At 1/e² of the intensity. It may overfill the aperture.
        focal_mm: The objective's focal length: that of its tube lens over its magnification.
    """

    diameter_mm: float
    focal_mm: float
    wavelength_nm: float = 920.0

    def __post_init__(self) -> None:
        check_number("The beam's diameter in mm", self.diameter_mm, at_least=0.01, at_most=1e3)
        check_number("The focal length in mm", self.focal_mm, at_least=0.1, at_most=1e3)
        check_number("The wavelength in nm", self.wavelength_nm, at_least=100, at_most=1e4)

    @property
    def focus_um(self) -> float:
        """The two-photon FWHM if the aperture cut nothing off.

        The waist is `w = 2 λ f / (π D)`, and the squared intensity `exp(-4 r² / w²)` has a FWHM of
        `w √ln 2`.
        """
        waist_um = 2e-3 * self.wavelength_nm * self.focal_mm / (math.pi * self.diameter_mm)
        return waist_um * math.sqrt(math.log(2))


def beam_narrowing(length_um: float, round_focus_um: float) -> float:
    """Return how many times narrower on the slow axis a beam must be to focus to `length_um`.

    That is also the ratio of the focal lengths in the cylindrical telescope, first over second.
    """
    if check_number("The wanted length", length_um, above=0) <= round_focus_um:
        raise NoraError(
            f"The focus is already {round_focus_um:.3g} µm long, and narrowing the beam only "
            f"lengthens it; ask for more than {length_um:g} µm."
        )
    return length_um / round_focus_um
