"""What each vendor's software can scan, and the settings that make it do so."""

from typing import Literal, TypeAlias, get_args

from nora.acquisition.plan import Plan
from nora.acquisition.schedules import count_lines
from nora.core.errors import NoraError

Software: TypeAlias = Literal["scanimage", "thorimage", "bruker"]

# How the scan is obtained, from the least change to the most: the software's settings alone, its
# ROIs, one added voltage a frame, or the slow mirror's whole waveform.
Route: TypeAlias = Literal["settings", "roi", "offsets", "waveform"]

# The lines of a frame must be a multiple of this. Two make one period of the resonant mirror.
_LINES_STEP = {"scanimage": 2, "thorimage": 4, "bruker": 2}
_THORIMAGE_TALLEST_PIXEL = 10


def check_software(software: str) -> None:
    if software not in get_args(Software):
        raise NoraError(
            f"There is no software {software!r}; choose scanimage, thorimage or bruker."
        )


def count_allowed_lines(software: Software, height: int, speedup: float) -> int:
    """Return the lines per frame nearest to `speedup` that the software takes."""
    step = _LINES_STEP[software]
    count_lines(height, speedup)
    lines = min(max(int(height / speedup / step + 0.5), 1), height // step) * step
    if not lines:
        raise NoraError(f"The software scans at least {step} lines; give a larger --height.")
    if software == "thorimage" and height / lines > _THORIMAGE_TALLEST_PIXEL:
        if speedup > _THORIMAGE_TALLEST_PIXEL:
            raise NoraError(
                f"ThorImage's pixels are at most {_THORIMAGE_TALLEST_PIXEL} times as tall as they "
                f"are wide; give a --speedup of at most {_THORIMAGE_TALLEST_PIXEL}."
            )
        lines += step
    return lines


def can_shrink_ramp(software: Software) -> bool:
    """Whether the slow axis can be scaled freely, as a zigzag needs to stay inside the field."""
    return software == "scanimage"


def list_settings(
    software: Software, route: Route, plan: Plan, *, roi_path: str = "", mroi: bool = False
) -> list[str]:
    """Return what to type or set, in order, starting from the settings of the ordinary scan.

    Args:
        mroi: Whether the ordinary scan is made of ScanImage's ROIs.
    """
    lines, step = plan.lines_per_frame, _LINES_STEP[software]
    if lines % step and route == "waveform":
        speedup = plan.height / max(lines - lines % step, step)
        return [f"% The lines must be a multiple of {step}, as with --speedup {speedup:.5g}."]
    # A waveform of one's own takes the ramp's place, so only the count of lines matters to it.
    spacing = plan.speedup if route == "waveform" else plan.rows_per_line_period
    if route == "roi":
        quoted = roi_path.replace("'", "''")
        return [
            f"hSI.hRoiManager.roiGroupMroi = scanimage.mroi.RoiGroup.loadFromFile('{quoted}');",
            "hSI.hRoiManager.mroiEnable = true;",
            f"hSI.hScan2D.flybackTimePerFrame = {plan.scanner.flyback_ms / 1e3:.8g};",
            "hSI.hScan2D.flytoTimePerScanfield = hSI.hScan2D.flybackTimePerFrame;",
            "hSI.hScan2D.logAverageFactor = 1;",
        ]
    if software == "thorimage":
        return [f"Pixel Aspect Ratio X:Y = 1:{spacing:.4g}", f"Pixels in Y = {lines}"]
    if software == "bruker":
        return [
            f"Lines per frame = {lines}",
            f"yAspectExpansion = {spacing:.4g} (unconfirmed; the field must keep its height)",
        ]
    if mroi:
        return [
            "for roi = hSI.hRoiManager.roiGroupMroi.rois",
            f"    for field = roi.scanfields, field.pixelResolutionXY(2) = {lines}; end",
            "end",
            "hSI.hScan2D.logAverageFactor = 1;",
        ]
    # With either lock on, ScanImage would shrink the field along with the lines.
    typed = [
        "hSI.hRoiManager.forceSquarePixelation = false;",
        "hSI.hRoiManager.forceSquarePixels = false;",
        f"hSI.hRoiManager.linesPerFrame = {lines};",
    ]
    if route == "offsets":
        typed.append(
            "hSI.hRoiManager.scanAngleMultiplierSlow = hSI.hRoiManager.scanAngleMultiplierFast * "
            f"{lines * spacing:.7g} / hSI.hRoiManager.pixelsPerLine;"
        )
    return [*typed, "hSI.hScan2D.logAverageFactor = 1;"]
