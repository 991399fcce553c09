"""A calibration, in words."""

from typing import Any

from nora.report.rig.plan_text import labelled


def describe_calibration(result: dict[str, Any]) -> str:
    """Describe the figures that `nora calibrate --json` prints."""
    rows = _describe_beads(result) if "beads" in result else []
    if "volts_per_row" in result:
        shift = (
            "{shift_rows:.2f} rows and {shift_columns:.2f} columns, correlating {correlation:.2f}"
        )
        rows += [
            ("The beam moved by", shift.format(**result)),
            ("For nora plan", f"--volts-per-row {result['volts_per_row']:.5g}"),
        ]
    if "lens_ratio" in result:
        ratio = result["lens_ratio"]
        to = f", to {result['narrowed_beam_mm']:.3g} mm," if "narrowed_beam_mm" in result else ""
        rows += [
            (
                "Beam",
                f"narrow the round beam {ratio:.2f} times{to} on the slow axis for a focus "
                f"{result['length_um']:g} um long",
            ),
            ("Lenses", f"focal lengths {ratio:.2f} : 1, such as {50 * ratio:.0f} mm then 50 mm"),
        ]
        if not to:
            rows.append(("", "If the beam overfills the objective, give --beam-mm: it needs more."))
    return labelled(rows)


def _describe_beads(result: dict[str, Any]) -> list[tuple[str, str]]:
    left_out = "".join(f", {count} {why}" for why, count in result["left_out"].items())
    scatter = f"; widths scatter by {result['scatter']:.1%}" if result["beads"] > 1 else ""
    rows = [
        ("Beads", f"{result['beads']} used{left_out}{scatter}"),
        ("Slow FWHM", _width(result["slow_px"], "px", result["slow_um"])),
        ("Fast FWHM", _width(result["fast_px"], "px", result["fast_um"])),
    ]
    if result["axial_planes"]:
        rows.append(("Axial FWHM", _width(result["axial_planes"], "planes", result["axial_um"])))
    if other := result.get("conventional"):
        rows.append(("Conventional", _width(other["slow_px"], "px", other["slow_um"])))
    blur = _width(result["fwhm_px"], "px", result["fwhm_um"])
    beyond = "the conventional focus" if other else "a round focus as wide as the fast axis"
    zoom = "this zoom; for another, give --scan-pixel-size"
    if result["scan_pixel_um"]:
        zoom = f"{result['scan_pixel_um']:g} um a row"
    return [
        *rows,
        ("Blur", f"{blur}, added to {beyond}"),
        ("Reconstruct with", f"--blur {result['fwhm_px']:.2f}   (at {zoom})"),
    ]


def _width(samples: float, unit: str, microns: float | None) -> str:
    return f"{samples:.2f} {unit}" + ("" if microns is None else f" = {microns:.2f} um")
