"""Whether registered lines bear out what was said of the scan: one field, its tilt and its blur."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nora.core.blur import Blur
from nora.core.records.diagnostic import Diagnostic
from nora.diagnostics.lines.blur import check_blur
from nora.diagnostics.lines.fields import check_fields
from nora.diagnostics.lines.tilt import check_tilt, check_tilt_on_reference
from nora.preprocess.placement import PlacedLines

_MOST_SAMPLES = 2_000_000
_RUNS = 4
_SMALLEST_SIDE = 24  # a smaller field holds too few cells for any of these statistics
_DETAIL_PX = 17  # a little wider than a soma, so that the high-pass filter keeps cells


def check_lines(
    lines: PlacedLines,
    blur: Blur,
    schedule_faults: Sequence[Diagnostic] = (),
    *,
    replace_blur: bool = True,
) -> tuple[Blur, list[Diagnostic]]:
    """Return the blur that may be undone, and the first fault that the lines show.

    Each fault mimics those that are sought after it, so `schedule_faults` are ranked here too.
    """
    if min(lines.height, lines.width, len(lines)) < _SMALLEST_SIDE:
        return blur, list(schedule_faults)
    lines = _sample(lines)
    detail = _detail(lines)
    if lines.spacing:
        # The other checks compare neighbouring rows, which fixed rows do not have.
        return blur, check_fields(detail) or check_tilt_on_reference(lines)
    found = check_fields(detail) or check_tilt(detail) or list(schedule_faults)
    return (blur, found) if found else check_blur(lines, blur, replace_blur)


def _sample(lines: PlacedLines) -> PlacedLines:
    """Return a few runs of lines from all through the scan."""
    length = max(_MOST_SAMPLES // lines.width, 8 * lines.height) // _RUNS
    if _RUNS * length >= len(lines):
        return lines
    starts = np.arange(_RUNS) * ((len(lines) - length) // (_RUNS - 1))
    return lines.select((starts[:, None] + np.arange(length)).ravel())


def _detail(lines: PlacedLines) -> PlacedLines:
    """High-pass filter along the lines, which removes the shading that all places share."""
    return lines.with_values(lines.values - ndimage.uniform_filter1d(lines.values, _DETAIL_PX))
