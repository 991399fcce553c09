"""Measuring the blur on beads, and the slow mirror's scale."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from nora.acquisition.beads import Psf, measure_psf
from nora.acquisition.offsets import measure_volts_per_row
from nora.acquisition.optics import BeadScale, added_blur, check_orientation
from nora.core.checks import check_number
from nora.core.errors import NoraError
from nora.core.movie import as_movie, as_numbers
from nora.io.access.reading import AnyPath
from nora.io.files.blur import write_blur
from nora.io.movies import open_stack

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns.

    Attributes:
        figures: What `nora calibrate --json` prints, such as `slow_um` and `fast_um`.
        round_focus_um: The conventional focus's FWHM, if the beads' scale is known.
    """

    figures: dict[str, Any]
    settings: dict[str, Any]
    psfs: dict[str, Psf]
    round_focus_um: float | None

    @property
    def blur(self) -> float:
        """The FWHM that the lenses add, in the recording's rows."""
        return float(self.figures["fwhm_px"])

    def plot(self) -> "Figure":
        """Draw the beads with their fits."""
        from nora.report.rig.beads import draw_beads

        return draw_beads(self.psfs)

    def save(self, path: AnyPath, *, overwrite: bool = False) -> None:
        """Write the blur file, which `--blur` and `open_scan` take."""
        record = self.figures | {"settings": self.settings}
        write_blur(self.blur, check_blur_name(path), record=record, overwrite=overwrite)

    def __repr__(self) -> str:
        return f"<Calibration on {self.figures['beads']} beads: blur {self.blur:.2f}>"


def check_blur_name(path: AnyPath) -> Path:
    if Path(path).suffix.lower() != ".json":
        raise NoraError(f"The blur file is JSON; end {path} with .json.")
    return Path(path)


def calibrate(
    beads: AnyPath | ArrayLike,
    *,
    conventional: AnyPath | ArrayLike | None = None,
    pixel_size_um: float | None = None,
    scan_pixel_size_um: float | None = None,
    z_step_um: float | None = None,
    bead_um: float = 0.0,
    **reading: Any,
) -> Calibration:
    """Measure the focus on beads, as `nora calibrate` does.

    Args:
        beads: An image, repeated frames or a z-stack, through the cylindrical lenses.
        conventional: Beads without the lenses. By default, the width along the fast axis stands
            for the conventional focus.
        pixel_size_um: The bead image's. From the file by default.
        scan_pixel_size_um: The distance between the recording's rows. **Needed if the beads were
            taken at another zoom.**
        z_step_um: The distance between planes, for the axial width.
        bead_um: The beads' diameter, which is taken out of the widths.
        reading: `channel`, `dataset` and `axes`, as for `open_movie`.
    """
    psf, stored_um = _measure(beads, reading)
    check_orientation(psf)
    psfs = {"Beads": psf}
    scale = BeadScale(stored_um if pixel_size_um is None else pixel_size_um, z_step_um, bead_um)
    result: dict[str, Any] = {"beads": len(psf.beads), "left_out": dict(psf.reasons)}
    result |= scale.widths(psf) | {"scatter": psf.scatter, "angle_deg": psf.median("angle_deg")}
    round_px = result["fast_px"]
    if conventional is not None:
        psfs["Conventional"], other_um = _measure(conventional, reading)
        zoom = other_um / stored_um if other_um and stored_um else 1.0
        other = BeadScale(scale.pixel_um and scale.pixel_um * zoom, z_step_um, bead_um)
        result["conventional"] = other.widths(psfs["Conventional"])
        round_px = result["conventional"]["slow_px"] * zoom
    result["fwhm_px"] = added_blur(result["slow_px"], round_px)
    result["fwhm_um"] = scale.pixel_um and result["fwhm_px"] * scale.pixel_um
    result["scan_pixel_um"] = scan_pixel_size_um
    if scan_pixel_size_um is not None:
        if scale.pixel_um is None:
            raise NoraError("--scan-pixel-size needs the beads' scale; give --pixel-size too.")
        check_number("--scan-pixel-size", scan_pixel_size_um, at_least=1e-3)
        result["fwhm_px"] = result["fwhm_um"] / scan_pixel_size_um
    inputs = {"input": beads, "conventional": conventional}
    named = {name: path if _is_path(path) else None for name, path in inputs.items()}
    settings = named | asdict(scale) | reading
    return Calibration(result, settings, psfs, scale.pixel_um and round_px * scale.pixel_um)


def calibrate_mirror(
    still: AnyPath, shifted: AnyPath, step_volts: float, **reading: Any
) -> dict[str, float]:
    """Return the volts per row from two ordinary recordings, each averaged over its frames."""
    first, second = (open_stack(path, **reading).mean() for path in (still, shifted))
    return measure_volts_per_row(first, second, step_volts)


def _is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _measure(source: Any, reading: dict[str, Any]) -> tuple[Psf, float | None]:
    if _is_path(source):
        planes = open_stack(source, **reading)
        return measure_psf(planes[:], str(source)), planes.pixel_size_um
    name = "The array of beads"
    stack = as_movie(np.array(as_numbers(source, name), ndmin=3), name)
    return measure_psf(stack[:], name.lower()), getattr(source, "pixel_size_um", None)
