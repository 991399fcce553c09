"""Whether a movie holds values that light could have given."""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.movie import Movie
from nora.core.records.diagnostic import Diagnostic
from nora.core.scan import zero_missing_lines
from nora.diagnostics.rules import diagnose

_FRAMES = 4
_MOST_SAMPLES = 500_000
# Deblurring rings at sharp edges, so a few pixels may overshoot by some of the lines' range.
_MOST_IMPOSSIBLE = 0.01
_MARGIN = 0.5


@dataclass(frozen=True)
class LightRange:
    """The range of a scan's samples, some frames that have any, and the share that are zero."""

    lowest: float
    highest: float
    frames: list[int]
    zero_share: float


def light_range(lines: Array, present: Array) -> LightRange:
    """Measure `(frames, lines_per_frame, width)` lines, of which some must be `present`."""
    frame, order = np.nonzero(present)
    step = 1 + len(frame) * lines.shape[2] // _MOST_SAMPLES
    recorded, _ = zero_missing_lines(lines[frame[::step], order[::step]])
    times = np.unique(frame[(2 * np.arange(_FRAMES) + 1) * len(frame) // (2 * _FRAMES)])
    return LightRange(
        float(recorded.min()), float(recorded.max()), times.tolist(), float(np.mean(recorded == 0))
    )


def check_light(movie: Movie, light: LightRange, blur: Blur) -> list[Diagnostic]:
    """Report a movie that lies far outside the range of the scan's lines.

    Undoing a blur may rightly raise a thin, bright thing as many times as the blur is wide. But
    nothing is much darker than the darkest sample, whatever the detector's offset.
    """
    lowest, highest, total = light.lowest, light.highest, float(blur.kernel.sum())
    extent = (highest - lowest) + 1e-3 * abs(highest)
    shown = total * np.array([movie[frame] for frame in light.frames])
    ceiling = lowest + (1 + _MARGIN) * extent * total / float(blur.kernel.max())
    possible = (shown >= lowest - _MARGIN * extent) & (shown <= ceiling)
    if 1 - possible.mean() <= _MOST_IMPOSSIBLE:
        return []
    ends = {"movie_min": shown.min() / total, "movie_max": shown.max() / total}
    return [diagnose("impossible_light", **ends, lines_min=lowest, lines_max=highest)]
