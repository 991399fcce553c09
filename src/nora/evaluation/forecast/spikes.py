"""Finding spikes in traces of any frame rate, by one rule and on one clock."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from nora.core.arrays import Array
from nora.simulation.indicators import INDICATORS, respond

MOST_FALSE = 0.1

_RESPONSE_HZ, _RESPONSE_S = 4000, 8
_CLOCKS_HZ = 250.0, 500.0, 1000.0
_TICKS_IN_WIDTH = 20
# The smoothing that is tried, as shares of the width of a spike's response.
_SMOOTHING = 1 / 16, 1 / 8, 1 / 4, 1 / 2
_NEARLY_BEST = 0.95


class Response:
    """What one spike does to an indicator.

    Attributes:
        width_s: The time for which it stays above half its peak.
        decay_s: The time constant of its fall.
        clock_hz: A rate that resolves it.
    """

    def __init__(self, indicator: str) -> None:
        model, first = INDICATORS[indicator], np.zeros(1, int)
        trains = np.array([0, 1]), np.zeros(1)
        trace = respond(model, trains, first, np.ones(1), _RESPONSE_HZ * _RESPONSE_S, _RESPONSE_HZ)
        self.polarity = model.polarity
        self._shape = shape = model.polarity * (trace[:, 0].astype(np.float64) - 1)
        high = np.flatnonzero(shape > shape.max() / 2)
        self.width_s = len(high) / _RESPONSE_HZ
        self.decay_s = float(high[-1] - shape.argmax()) / _RESPONSE_HZ / np.log(2)
        fine = [rate for rate in _CLOCKS_HZ if rate * self.width_s >= _TICKS_IN_WIDTH]
        self.clock_hz = min(fine, default=max(_CLOCKS_HZ))

    def lag_s(self, period_s: float) -> float:
        """Return how long after a spike its rise is seen, on average, at this frame period."""
        earlier = np.r_[np.zeros(round(period_s * _RESPONSE_HZ)), self._shape][: len(self._shape)]
        rise = self._shape - np.exp(-period_s / self.decay_s) * earlier
        # The faint tail is only what an exponential leaves of the fall.
        rise[rise < 0.1 * rise.max()] = 0
        return float(np.average(np.arange(1, len(rise) + 1), weights=rise)) / _RESPONSE_HZ


@dataclass(frozen=True)
class Course:
    """A cell's trace in units of its noise, the even times of its samples, and its true spikes."""

    trace: Array
    times_s: Array
    spikes_s: Array


def find_spikes(courses: Sequence[Course], response: Response, tolerance_s: float) -> Array:
    """Return, for each spike that is found, the seconds from it to the nearest detection.

    A detection is a peak in the smoothed rises of a trace. It is true if a spike lies within
    `tolerance_s`, and it finds all spikes that do. The truth picks the threshold, which all cells
    share, as the lowest at which `MOST_FALSE` of the detections are false. It picks the smoothing
    too, as the least that finds nearly as many spikes as any. So no scan suffers from the tuning.
    """
    if not courses:
        return np.empty(0)
    rises = [_rises(course, response) for course in courses]
    found = []
    for share in _SMOOTHING:
        peaks = [_peaks(rise, share * response.width_s, response.clock_hz) for rise in rises]
        threshold = _threshold(peaks, courses, tolerance_s)
        misses = [
            _distances(course.spikes_s, times[heights >= threshold])
            for course, (times, heights) in zip(courses, peaks, strict=True)
        ]
        found.append(np.concatenate([miss[miss <= tolerance_s] for miss in misses]))
    most = max(map(len, found))
    return next(errors for errors in found if len(errors) >= _NEARLY_BEST * most)


def _rises(course: Course, response: Response) -> Array:
    """Return what each sample adds to the decayed one before it, at each tick from time 0."""
    trace, times = response.polarity * course.trace, course.times_s
    period_s = times[1] - times[0]
    rises = trace[1:] - np.exp(-period_s / response.decay_s) * trace[:-1]
    ticks = np.arange(0, times[-1], 1 / response.clock_hz)
    when = times[1:] - response.lag_s(period_s)
    return np.asarray(np.interp(ticks, when, rises - np.median(rises), left=0, right=0))


def _peaks(rises: Array, sigma_s: float, clock_hz: float) -> tuple[Array, Array]:
    sigma = sigma_s * clock_hz
    window = signal.windows.gaussian(2 * int(4 * sigma) + 1, sigma)
    smooth = signal.oaconvolve(rises, window, "same")
    # The transform's rounding must not make peaks in a flat trace.
    peaks, _ = signal.find_peaks(smooth, height=1e-6 * np.abs(smooth).max())
    return peaks / clock_hz, smooth[peaks]


def _threshold(
    peaks: Sequence[tuple[Array, Array]], courses: Sequence[Course], tolerance_s: float
) -> float:
    heights = np.concatenate([heights for _, heights in peaks])
    pairs = zip(peaks, courses, strict=True)
    misses = np.concatenate([_distances(times, course.spikes_s) for (times, _), course in pairs])
    order = np.argsort(-heights)
    false = np.cumsum(misses[order] > tolerance_s)
    allowed = heights[order][false <= MOST_FALSE * np.arange(1, len(order) + 1)]
    return float(allowed.min(initial=np.inf))


def _distances(times: Array, others: Array) -> Array:
    """Return how far each of `times` is from the nearest of `others`, which are sorted."""
    padded = np.r_[-np.inf, others, np.inf]
    after = np.searchsorted(padded, times)
    return np.asarray(np.minimum(padded[after] - times, times - padded[after - 1]))
