"""The indicator's rise and decay, estimated once for a recording from its clearest cells."""

from functools import cache
from itertools import pairwise

import numpy as np

from nora.core.arrays import Array
from nora.estimators.cells.activity.deconvolution import (
    Kinetics,
    deconvolve,
    log_evidence,
    transient_information,
)

# The rise times that are tried, as shares of the decay time of the AR(1) fit.
_RISE_SHARES = 0.0, 0.02, 0.04, 0.07, 0.11, 0.16, 0.22, 0.3, 0.4
# A rise of under this many frames cannot be told from none.
_SHORTEST_RISE = 0.2
# An AR(1) fit takes the rise and the bursts for part of the decay, so the decay is refitted too.
_DECAY_SHARES = 1.2 ** np.arange(-6, 4)
# As a share of the decay. The two exponentials cancel as they near each other.
_LONGEST_RISE = 0.7
# A burst looks like one spike with a slower rise, and a rise that is too slow puts spikes early. So
# a longer rise must gain this much log evidence, for each clear spike and each unit of its share.
# On five simulated indicators at 30 to 240 Hz, 1 slowed the fast ones, and 4 hurried GCaMP6s.
_LEAST_GAIN = 2.5
_CLEAR_SIGMAS = 3.0


def fit_kinetics(values: Array, precision: Array, decay_frames: float) -> Kinetics:
    """Return the kinetics that explain up to sixteen traces, given as for `deconvolve`.

    The evidence has a ridge along which a longer rise goes with a shorter decay. The search follows
    it from no rise and `decay_frames`, for as long as it climbs steeply.
    """

    def kinetics_of(share: float, place: int) -> Kinetics:
        decay = decay_frames * float(_DECAY_SHARES[place])
        return Kinetics(decay, min(share * decay_frames, _LONGEST_RISE * decay))

    @cache
    def evidence(share: float, place: int) -> float:
        is_tried = 0 <= place < len(_DECAY_SHARES)
        return log_evidence(values, precision, kinetics_of(share, place)) if is_tried else -np.inf

    def climb(share: float, place: int) -> int:
        for step in (-1,) if share else (-1, 1):
            while evidence(share, place + step) > evidence(share, place):
                place += step
        return place

    plain = Kinetics(decay_frames)
    squares = deconvolve(values, precision, plain) ** 2 * transient_information(precision, plain)
    clear = float(np.minimum(squares / _CLEAR_SIGMAS**2, 1).sum())
    shares = [share for share in _RISE_SHARES if not 0 < share * decay_frames < _SHORTEST_RISE]
    place = climb(0.0, int(np.argmin(np.abs(_DECAY_SHARES - 1))))
    for share, longer in pairwise(shares):
        further = climb(longer, place)
        gain = evidence(longer, further) - evidence(share, place)
        if gain <= _LEAST_GAIN * (clear + len(values)) * (longer - share):
            return kinetics_of(share, place)
        place = further
    return kinetics_of(shares[-1], place)
