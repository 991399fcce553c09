"""Finding spikes in traces of any frame rate, by one rule and on one clock."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from nora.core.arrays import Array
from nora.simulation.indicators import INDICATORS, respond

# The false discovery rate at which all choices are compared.
MOST_FALSE = 0.1

# Fine enough for a voltage spike, and long enough for the slowest calcium indicator.
_RESPONSE_HZ, _RESPONSE_S = 4000, 8
# The truth runs on the slowest of these clocks that resolves a spike's response into 20 ticks.
_CLOCKS_HZ = 250.0, 500.0, 1000.0
_TICKS_IN_WIDTH = 20
# The smoothing that is tried, as shares of the width of a spike's response.
_SMOOTHING = 1 / 16, 1 / 8, 1 / 4, 1 / 2
# Less smoothing times spikes better, so it is preferred if it finds this share of the most.
_NEARLY_BEST = 0.95


class Response:
    """An indicator's response to one spike.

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
        """Return the mean delay from a spike to its innovations, at this frame period."""
        earlier = np.r_[np.zeros(round(period_s * _RESPONSE_HZ)), self._shape][: len(self._shape)]
        innovation = self._shape - np.exp(-period_s / self.decay_s) * earlier
        # The decay is not exactly exponential, which leaves a faint tail that would bias the mean.
        innovation[innovation < 0.1 * innovation.max()] = 0
        return (
            float(np.average(np.arange(1, len(innovation) + 1), weights=innovation)) / _RESPONSE_HZ
        )


@dataclass(frozen=True)
class SampledTrace:
    """One cell's sampled trace, with its true spikes.

    Attributes:
        trace: `(frames,)`, in units of its noise.
        times_s: `(frames,)`, the evenly spaced times of the samples.
        spikes_s: `(spikes,)`, in order.
    """

    trace: Array
    times_s: Array
    spikes_s: Array


def find_spikes(cells: Sequence[SampledTrace], response: Response, tolerance_s: float) -> Array:
    """Return, for each spike that is found, the seconds from it to the nearest detection.

    A detection is a peak in a trace's smoothed AR(1) innovations. It is true if a spike lies within
    `tolerance_s`, and it finds all spikes that do. All cells share one threshold, the lowest at
    which at most `MOST_FALSE` of the detections are false. The smoothing is the least that finds
    nearly as many spikes as any. Both are tuned on the truth, so that no scan suffers from a poor
    setting.
    """
    if not cells:
        return np.empty(0)
    innovations = [_innovations(cell, response) for cell in cells]
    found = []
    for share in _SMOOTHING:
        peaks = [
            _peaks(innovation, share * response.width_s, response.clock_hz)
            for innovation in innovations
        ]
        threshold = _threshold(peaks, cells, tolerance_s)
        distances = [
            _distances(cell.spikes_s, times[heights >= threshold])
            for cell, (times, heights) in zip(cells, peaks, strict=True)
        ]
        found.append(np.concatenate([distance[distance <= tolerance_s] for distance in distances]))
    most = max(map(len, found))
    return next(errors for errors in found if len(errors) >= _NEARLY_BEST * most)


def _innovations(cell: SampledTrace, response: Response) -> Array:
    """Return the trace's AR(1) innovations, interpolated onto the fine clock from time 0."""
    trace, times = response.polarity * cell.trace, cell.times_s
    period_s = times[1] - times[0]
    innovations = trace[1:] - np.exp(-period_s / response.decay_s) * trace[:-1]
    ticks = np.arange(0, times[-1], 1 / response.clock_hz)
    when = times[1:] - response.lag_s(period_s)
    return np.asarray(np.interp(ticks, when, innovations - np.median(innovations), left=0, right=0))


def _peaks(innovations: Array, sigma_s: float, clock_hz: float) -> tuple[Array, Array]:
    sigma = sigma_s * clock_hz
    window = signal.windows.gaussian(2 * int(4 * sigma) + 1, sigma)
    smooth = signal.oaconvolve(innovations, window, "same")
    # The FFT's rounding errors must not make peaks in a flat trace.
    peaks, _ = signal.find_peaks(smooth, height=1e-6 * np.abs(smooth).max())
    return peaks / clock_hz, smooth[peaks]


def _threshold(
    peaks: Sequence[tuple[Array, Array]], cells: Sequence[SampledTrace], tolerance_s: float
) -> float:
    """Return the lowest height at which the false discovery rate is at most `MOST_FALSE`."""
    heights = np.concatenate([heights for _, heights in peaks])
    pairs = zip(peaks, cells, strict=True)
    distances = np.concatenate([_distances(times, cell.spikes_s) for (times, _), cell in pairs])
    order = np.argsort(-heights)
    false = np.cumsum(distances[order] > tolerance_s)
    allowed = heights[order][false <= MOST_FALSE * np.arange(1, len(order) + 1)]
    return float(allowed.min(initial=np.inf))


def _distances(times: Array, others: Array) -> Array:
    """Return how far each of `times` is from the nearest of `others`, which are sorted."""
    padded = np.r_[-np.inf, others, np.inf]
    after = np.searchsorted(padded, times)
    return np.asarray(np.minimum(padded[after] - times, times - padded[after - 1]))
