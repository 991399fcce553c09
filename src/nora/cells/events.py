"""The rises of a trace that stand out of its noise."""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array

_SIGMAS = 4.5
_LOCAL_SIGMAS = 3.0
_WINDOW_PER_DECAY = 1 / 20
_REACH = 2.5


def find_events(fast: Array, errors: Array, decay: float, noise: float) -> Array:
    """Return the size of each clear rise at its frame, and 0 elsewhere.

    Args:
        fast, errors: `(frames,)`, a course without its baseline, and its standard error.
        noise: The standard error of the size of a lone rise.
    """
    events = np.zeros(len(fast), np.float32)
    if fast.max() < _SIGMAS * noise:
        return events
    kicks = np.r_[0, fast[1:] - np.exp(-1 / decay) * fast[:-1]]
    # The lines leave a rise's frame in doubt, so the fit spreads it over several.
    spread = max(decay * _WINDOW_PER_DECAY, 0.5)
    rate, reach = ndimage.gaussian_filter1d(kicks, spread), int(_REACH * spread)
    troughs = np.flatnonzero((rate[1:-1] <= rate[:-2]) & (rate[1:-1] < rate[2:])) + 1
    edges, totals = np.r_[0, troughs, len(fast)], np.r_[0, np.cumsum(kicks)]
    for part in np.flatnonzero(np.diff(totals[edges]) >= _SIGMAS * noise):
        start, stop = edges[part : part + 2]
        peak = start + int(rate[start:stop].argmax())
        start, stop = max(start, peak - reach), min(stop, peak + reach + 1)
        size = totals[stop] - totals[start]
        if size >= max(_SIGMAS * noise, _LOCAL_SIGMAS * errors[start:stop].min()):
            risen = totals[start + 1 : stop + 1] - totals[start]
            events[start + np.argmax(risen >= size / 2)] = size
    return events
