"""The indicator's rise and decay, estimated once for a recording from its clearest cells."""

from functools import cache

import numpy as np

from nora.core.arrays import Array
from nora.estimators.cells.activity.deconvolution import Kinetics, log_evidence

# The rise times that are tried, as shares of the decay time of the AR(1) fit.
_RISE_SHARES = 0.0, 0.02, 0.04, 0.07, 0.11, 0.16, 0.22, 0.3, 0.4
# An AR(1) fit takes the rise and the bursts for part of the decay, so the decay is refitted too.
_DECAY_SHARES = 1.2 ** np.arange(-6, 4)
# The two exponentials cancel as they near each other.
_LONGEST_RISE = 0.7
# A burst looks like one spike with a slower rise, and a rise that is too slow puts spikes early. So
# the shortest rise is taken whose log evidence is within this of the best, for each cell.
_TOLERANCE = 5.0


def fit_kinetics(values: Array, precision: Array, decay_frames: float) -> Kinetics:
    """Return the kinetics that explain up to sixteen traces, given as for `deconvolve`.

    The evidence has a ridge along which a longer rise goes with a shorter decay. The search follows
    it from no rise and `decay_frames`, until the evidence has plainly fallen.
    """

    def kinetics_of(share: float, place: int) -> Kinetics:
        decay = decay_frames * float(_DECAY_SHARES[place])
        return Kinetics(decay, min(share * decay_frames, _LONGEST_RISE * decay))

    @cache
    def evidence(share: float, place: int) -> float:
        is_tried = 0 <= place < len(_DECAY_SHARES)
        return log_evidence(values, precision, kinetics_of(share, place)) if is_tried else -np.inf

    ridge: dict[Kinetics, float] = {}
    place, tolerance = int(np.argmin(np.abs(_DECAY_SHARES - 1))), _TOLERANCE * len(values)
    # A rise within a fifth of a frame cannot be told from none.
    for share in (share for share in _RISE_SHARES if not 0 < share * decay_frames < 0.2):
        for step in (-1,) if ridge else (-1, 1):
            while evidence(share, place + step) > evidence(share, place):
                place += step
        ridge[kinetics_of(share, place)] = evidence(share, place)
        if evidence(share, place) < max(ridge.values()) - tolerance:
            break
    return next(each for each, found in ridge.items() if found >= max(ridge.values()) - tolerance)
