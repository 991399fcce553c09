"""Whether registered lines bear out what was said of the scan: one field, its tilt and its blur."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from nora.core.blur import Blur
from nora.recovery.placement import PlacedLines
from nora.recovery.trust.lines.blur import bound_blur
from nora.recovery.trust.lines.fields import field_doubts
from nora.recovery.trust.lines.tilt import tilt_doubts

_MOST_SAMPLES = 2_000_000
_RUNS = 4
_SMALLEST_SIDE = 24
_DETAIL_PX = 17


def check_lines(
    lines: PlacedLines, blur: Blur, schedule_doubts: Sequence[str] = ()
) -> tuple[Blur, list[str]]:
    """Return the blur that may be undone, and a sentence on the first fault that the lines show.

    One fault mimics those that are sought after it, so `schedule_doubts` take their turn here too.
    """
    if min(lines.height, lines.width, len(lines)) < _SMALLEST_SIDE:
        return blur, list(schedule_doubts)
    lines = _sample(lines)
    detail = _detail(lines)
    found = field_doubts(detail) or tilt_doubts(detail) or list(schedule_doubts)
    return (blur, found) if found else bound_blur(lines, blur)


def _sample(lines: PlacedLines) -> PlacedLines:
    """Return a few runs of lines from all through the scan."""
    length = max(_MOST_SAMPLES // lines.width, 8 * lines.height) // _RUNS
    if _RUNS * length >= len(lines):
        return lines
    starts = np.arange(_RUNS) * ((len(lines) - length) // (_RUNS - 1))
    return lines.select((starts[:, None] + np.arange(length)).ravel())


def _detail(lines: PlacedLines) -> PlacedLines:
    """Keep what tells one place from another, without the shading that all of them share."""
    return lines.with_values(lines.values - ndimage.uniform_filter1d(lines.values, _DETAIL_PX))
