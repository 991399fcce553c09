"""A comb made of ScanImage's ROIs: copies of a field, each shifted by part of the lines' spacing.

ScanImage scans the copies in turn and stores them on one page, so a page is one period of the comb.
"""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.raster import RoiComb
from nora.io.access.atomic import atomic_output
from nora.io.access.reading import AnyPath
from nora.io.formats.scanimage.header import Header
from nora.io.formats.scanimage.setup import ScanArea, ScanSetup, mroi_areas, read_timing

# An ROI's name comes back in the recording's header. It carries the grid of the ordinary image,
# which the angles give only if that image's pixels were exactly square.
_NAME = "NORA comb on {height} rows with lines {spacing:.7g} apart"
_NAMED_GRID = re.compile(r"NORA comb on (\d+) rows with lines (\d+\.?\d*) apart")
# A zigzag's offsets range over two spacings. ROIs that lie further apart are other fields.
_WIDEST_SHIFT_SPACINGS = 2.5
# Angles that agree to this share of a pixel or a spacing are the same. Headers round to ten digits.
_SAME = 1e-3


def check_roi_name(path: AnyPath) -> Path:
    """Refuse a name that ScanImage's dialogue would not list."""
    if Path(path).suffix.lower() != ".roi":
        raise NoraError(f"{path} is no name for ScanImage's ROI group; end it with .roi.")
    return Path(path)


def make_roi_group(setup: ScanSetup, rows: Array, spacing: float) -> dict[str, Any]:
    """Return the ROI group that scans one period of a comb over each of the setup's rectangles.

    Args:
        rows: `(period, lines_per_frame)`, on the grid of the rectangles.
        spacing: The rows from one line to the next.
    """
    height, lines = setup.areas[0].lines, rows.shape[1]
    name, rois = _NAME.format(height=height, spacing=spacing), []
    for shift in rows.mean(axis=1) - (height - 1) / 2:
        for area in setup.areas:
            pitch = area.size_deg[1] / height
            centre = area.centre_deg + shift * pitch * area.slow_axis
            size = np.array([area.size_deg[0], lines * spacing * pitch])
            _check_range(setup, centre[1], size[1] * abs(area.slow_axis[1]))
            roi = {"ver": 1, "classname": "scanimage.mroi.Roi", "name": name, **area.depth}
            rois.append(roi | {"scanfields": _scanfield(area, centre, size, lines)})
    group = {"ver": 1, "classname": "scanimage.mroi.RoiGroup", "name": "NORA comb"}
    return group | {"rois": rois}


def write_roi_group(group: dict[str, Any], path: AnyPath, *, overwrite: bool = False) -> None:
    with atomic_output(check_roi_name(path), overwrite=overwrite) as draft:
        draft.write_text(json.dumps(group, indent=2) + "\n", encoding="ascii")


def find_comb(header: Header, planes: int) -> RoiComb | None:
    """Return the comb that the header's ROIs make, or None if they are ordinary fields.

    The rows come from the recorded angles, since ScanImage moves an ROI that is out of range.
    """
    areas = mroi_areas(header)
    if len(areas) < 2 or not (fields := _count_fields(areas)):
        return None
    first, lines = areas[0], areas[0].lines
    shifts = np.array([_shift(areas[at % fields], area) for at, area in enumerate(areas)])
    shifts = shifts.reshape(-1, fields)
    shifts -= (shifts.max(axis=0) + shifts.min(axis=0)) / 2
    # The offsets are evenly spread, so they stand for a range that is one step wider.
    span = lines - 1 + np.ptp(shifts) * len(shifts) / (len(shifts) - 1)
    spacing = first.size_deg[1] / lines / (first.size_deg[0] / first.width)
    height = max(round(max(span, lines) * spacing), lines)
    named = _NAMED_GRID.match(first.name)
    if named and (lines - 1 + np.ptp(shifts)) * float(named[2]) <= int(named[1]):
        height, spacing = int(named[1]), float(named[2])
    rows = (shifts.reshape(-1, 1) + np.arange(lines) - (lines - 1) / 2) * spacing + (height - 1) / 2
    timing = read_timing(header)
    rate = timing.get("line_rate_hz")
    fill = 1 - timing["dead_time_us"] * 1e-6 * rate if "dead_time_us" in timing else 0
    return RoiComb(
        rows.clip(-0.5, height - 0.5),
        height,
        fields,
        fill * spacing,
        timing["bidirectional"],
        rate,
        (timing.get("fly_to_ms", 0), timing.get("flyback_ms", 0)),
        int(header.number("hScan2D.logAverageFactor", "hResScan.logAverageFactor", default=1)),
        planes,
    )


def _count_fields(areas: list[ScanArea]) -> int:
    """Return how many fields take turns, each in several shifted copies, or 0 if none do."""
    if len({(area.width, area.lines) for area in areas}) > 1:
        return 0
    fields = next((at for at, area in enumerate(areas) if at and _is_copy(areas[0], area)), 0)
    if not fields or len(areas) % fields:
        return 0
    return fields if all(_is_copy(areas[at % fields], a) for at, a in enumerate(areas)) else 0


def _is_copy(area: ScanArea, other: ScanArea) -> bool:
    """Whether `other` is the same rectangle in its plane, moved a little along the slow axis."""
    step = other.centre_deg - area.centre_deg
    sideways = np.linalg.norm(step - (step @ area.slow_axis) * area.slow_axis)
    is_discrete = area.depth["discretePlaneMode"] or other.depth["discretePlaneMode"]
    return bool(
        np.allclose(area.size_deg, other.size_deg, rtol=_SAME)
        and sideways <= _SAME * area.size_deg[0] / area.width
        and abs(_shift(area, other)) <= _WIDEST_SHIFT_SPACINGS
        and not (is_discrete and area.depth != other.depth)
    )


def _shift(area: ScanArea, other: ScanArea) -> float:
    """Return how far `other` lies below `area`, in spacings of its lines."""
    below_deg = (other.centre_deg - area.centre_deg) @ area.slow_axis
    return float(below_deg * area.lines / area.size_deg[1])


def _scanfield(area: ScanArea, centre: Array, size: Array, lines: int) -> dict[str, Any]:
    axes = np.column_stack([area.slow_axis[::-1] * [1, -1], area.slow_axis]) * size
    return {
        "ver": 1,
        "classname": "scanimage.mroi.scanfield.fields.RotatedRectangle",
        "name": "",
        "centerXY": centre.tolist(),
        "sizeXY": size.tolist(),
        "rotationDegrees": area.rotation_deg,
        "enable": 1,
        "pixelResolutionXY": [area.width, lines],
        "affine": [*np.column_stack([axes, centre - axes.sum(axis=1) / 2]).tolist(), [0, 0, 1]],
    }


def _check_range(setup: ScanSetup, centre_deg: float, size_deg: float) -> None:
    if setup.range_deg is None:
        return
    lowest, highest = setup.range_deg
    if (over := max(lowest - centre_deg, centre_deg - highest) + size_deg / 2) > 0:
        raise NoraError(
            f"The comb passes the slow mirror's range by {over:.2g} degrees, and ScanImage would "
            "move it back in silence; zoom in a little, and give that recording as --like."
        )
