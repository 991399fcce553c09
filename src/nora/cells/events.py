"""The rises of a trace that stand out of its noise."""

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array

# A slow rise is measured so well that other light and motion limit it, and not photons.
_SIGMAS_BY_DECAY = np.log([3.0, 25.0]), (5.0, 8.0)
_LOCAL_SIGMAS = 3.0
_WINDOW_PER_DECAY = 1 / 20
_REACH = 2.5


def find_events(fast: Array, errors: Array, others: Array, decay: float, noise: float) -> Array:
    """Return the size of each clear rise at its frame, and 0 elsewhere.

    Args:
        fast, errors: `(frames,)`, a course without its baseline, and its standard error.
        others: `(kinds, frames)`, other light at the same place. A rise must also exceed what
            these change by meanwhile, so each is weighted by how much of it may leak.
        noise: The standard error of the size of a lone rise.
    """
    events = np.zeros(len(fast), np.float32)
    least = noise * np.interp(np.log(decay), *_SIGMAS_BY_DECAY)
    if fast.max() < least:
        return events
    kicks = np.r_[0, fast[1:] - np.exp(-1 / decay) * fast[:-1]]
    # The lines leave a rise's frame in doubt, so the fit spreads it over several.
    spread = max(decay * _WINDOW_PER_DECAY, 0.5)
    rate, reach = ndimage.gaussian_filter1d(kicks, spread), int(_REACH * spread)
    troughs = np.flatnonzero((rate[1:-1] <= rate[:-2]) & (rate[1:-1] < rate[2:])) + 1
    edges, totals = np.r_[0, troughs, len(fast)], np.r_[0, np.cumsum(kicks)]
    for part in np.flatnonzero(np.diff(totals[edges]) >= least):
        start, stop = edges[part : part + 2]
        peak = start + int(rate[start:stop].argmax())
        start, stop = max(start, peak - reach), min(stop, peak + reach + 1)
        size = totals[stop] - totals[start]
        leak = np.abs(
            others[:, min(peak + reach, len(fast) - 1)] - others[:, max(start - 1, 0)]
        ).sum()
        if size >= max(least + leak, _LOCAL_SIGMAS * errors[start:stop].min()):
            risen = totals[start + 1 : stop + 1] - totals[start]
            events[start + np.argmax(risen >= size / 2)] = size
    return events
