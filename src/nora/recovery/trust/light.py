"""Whether a movie holds values that light could have given."""

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.movie import Movie

_FRAMES = 4
_MOST_SAMPLES = 500_000
_MOST_IMPOSSIBLE = 0.01
_MARGIN = 0.5


def light_doubts(movie: Movie, lines: Array, present: Array, blur: Blur) -> list[str]:
    """Return a sentence if the movie lies far outside the range of the scan's loaded `lines`.

    Undoing a blur may rightly raise a thin, bright thing as many times as the blur is wide. But
    nothing is much darker than the darkest sample, whatever the detector's offset.
    """
    frame, order = np.nonzero(present)
    if len(frame) == 0:
        return []
    step = 1 + len(frame) * lines.shape[2] // _MOST_SAMPLES
    recorded, total = lines[frame[::step], order[::step]], float(blur.kernel.sum())
    lowest, highest = float(recorded.min()), float(recorded.max())
    room = (highest - lowest) + 1e-3 * abs(highest)
    times = np.unique(frame[(2 * np.arange(_FRAMES) + 1) * len(frame) // (2 * _FRAMES)])
    shown = total * np.array([movie[int(time)] for time in times])
    ceiling = lowest + (1 + _MARGIN) * room * total / float(blur.kernel.max())
    possible = (shown >= lowest - _MARGIN * room) & (shown <= ceiling)
    if 1 - possible.mean() <= _MOST_IMPOSSIBLE:
        return []
    return [
        f"The movie runs from {shown.min() / total:.4g} to {shown.max() / total:.4g}, which no "
        f"light could give where the lines run from {lowest:.4g} to {highest:.4g}; check --blur, "
        "which is a FWHM in the recording's own rows."
    ]
