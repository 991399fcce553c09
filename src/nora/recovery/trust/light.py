"""Whether a movie holds values that light could have given."""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.movie import Movie
from nora.core.scan import zero_missing_lines

_FRAMES = 4
_MOST_SAMPLES = 500_000
_MOST_IMPOSSIBLE = 0.01
_MARGIN = 0.5


@dataclass(frozen=True)
class Light:
    """The range of a scan's samples, and some frames that have any."""

    lowest: float
    highest: float
    frames: list[int]


def light_of(lines: Array, present: Array) -> Light:
    """Measure `(frames, lines_per_frame, width)` lines, of which some must be `present`."""
    frame, order = np.nonzero(present)
    step = 1 + len(frame) * lines.shape[2] // _MOST_SAMPLES
    recorded, _ = zero_missing_lines(lines[frame[::step], order[::step]])
    times = np.unique(frame[(2 * np.arange(_FRAMES) + 1) * len(frame) // (2 * _FRAMES)])
    return Light(float(recorded.min()), float(recorded.max()), times.tolist())


def light_doubts(movie: Movie, light: Light, blur: Blur) -> list[str]:
    """Return a sentence if the movie lies far outside the range of the scan's lines.

    Undoing a blur may rightly raise a thin, bright thing as many times as the blur is wide. But
    nothing is much darker than the darkest sample, whatever the detector's offset.
    """
    lowest, highest, total = light.lowest, light.highest, float(blur.kernel.sum())
    room = (highest - lowest) + 1e-3 * abs(highest)
    shown = total * np.array([movie[frame] for frame in light.frames])
    ceiling = lowest + (1 + _MARGIN) * room * total / float(blur.kernel.max())
    possible = (shown >= lowest - _MARGIN * room) & (shown <= ceiling)
    if 1 - possible.mean() <= _MOST_IMPOSSIBLE:
        return []
    return [
        f"The movie runs from {shown.min() / total:.4g} to {shown.max() / total:.4g}, which no "
        f"light could give where the lines run from {lowest:.4g} to {highest:.4g}; check --blur, "
        "which is a FWHM in the recording's own rows."
    ]
