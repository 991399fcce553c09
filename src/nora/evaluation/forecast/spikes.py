"""Scoring the product's deconvolved spikes at any frame rate, on one clock and by fixed rules."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from nora.core.arrays import Array
from nora.evaluation.metrics import correlate_rows
from nora.simulation.indicators import INDICATORS, respond

# A detection must be this many standard errors of its cell's trace high. No truth tunes it.
DETECTION_ERRORS = 3.0

# Fine enough for a voltage spike, and long enough for the slowest calcium indicator.
_RESPONSE_HZ, _RESPONSE_S = 4000, 8
# The truth runs on the slowest of these clocks that resolves a spike's response into 20 ticks.
_CLOCKS_HZ = 250.0, 500.0, 1000.0
_TICKS_IN_WIDTH = 20
# Spike rates are compared after a Gaussian of this standard deviation, the usual one for calcium,
# or of half a spike's response if that is briefer.
_RATE_SIGMA_S = 0.05
# A fast scan spreads one spike over several frames. They are summed over this share of a response.
_GATHERED_SHARE = 1 / 8
_FEWEST_TIMED = 5  # spikes; fewer give no usable timing error


class Response:
    """An indicator's response to one spike.

    Attributes:
        width_s: The time for which it stays above half its peak.
        clock_hz: A rate that resolves it.
    """

    def __init__(self, indicator: str) -> None:
        model, first = INDICATORS[indicator], np.zeros(1, int)
        trains = np.array([0, 1]), np.zeros(1)
        trace = respond(model, trains, first, np.ones(1), _RESPONSE_HZ * _RESPONSE_S, _RESPONSE_HZ)
        self.polarity = model.polarity
        shape = model.polarity * (trace[:, 0].astype(np.float64) - 1)
        high = np.flatnonzero(shape > shape.max() / 2)
        self.width_s = len(high) / _RESPONSE_HZ
        fine = [rate for rate in _CLOCKS_HZ if rate * self.width_s >= _TICKS_IN_WIDTH]
        self.clock_hz = min(fine, default=max(_CLOCKS_HZ))


@dataclass(frozen=True)
class SampledSpikes:
    """One cell's deconvolved activity, with its true spikes.

    Attributes:
        heights: `(frames,)`, of the transient that starts in each frame, in standard errors of the
            trace. A cell that was not found has zeros.
        times_s: `(frames,)`, the evenly spaced times of the samples.
        spikes_s: `(spikes,)`, in order.
    """

    heights: Array
    times_s: Array
    spikes_s: Array


def score_spikes(
    cells: Sequence[SampledSpikes], response: Response, seconds: float, tolerance_s: float
) -> dict[str, float | None]:
    """Return `spike_r`, `spikes_found`, `spikes_false` and `timing_ms`, as `Outlook` explains them.

    A detection is a peak above `DETECTION_ERRORS`. It is true if a spike lies within `tolerance_s`,
    and it finds all spikes that do.
    """
    edges = np.arange(round(seconds * response.clock_hz) + 1) / response.clock_hz
    inferred = np.array([_on_clock(cell, edges, response) for cell in cells])
    true = np.array([np.histogram(cell.spikes_s, edges)[0] for cell in cells], float)
    sigma = min(_RATE_SIGMA_S, response.width_s / 2) * response.clock_hz
    r = correlate_rows(*(ndimage.gaussian_filter1d(each, sigma) for each in (inferred, true)))
    misses, strays = [], []
    for cell, activity in zip(cells, inferred, strict=True):
        detections = _detect(activity, _window_s(cell, response), response)
        misses.append(_distances(cell.spikes_s, detections))
        strays.append(_distances(detections, cell.spikes_s))
    errors, false = np.concatenate(misses), np.concatenate(strays) > tolerance_s
    found = errors[errors <= tolerance_s]
    return {
        "spike_r": float(r.mean()),
        "spikes_found": len(found) / len(errors),
        "spikes_false": float(false.mean()) if len(false) else None,
        "timing_ms": 1e3 * float(np.median(found)) if len(found) >= _FEWEST_TIMED else None,
    }


def _window_s(cell: SampledSpikes, response: Response) -> float:
    """Return how long before a sample the spikes that it shows may have come."""
    return float(min(cell.times_s[1] - cell.times_s[0], response.width_s))


def _on_clock(cell: SampledSpikes, edges: Array, response: Response) -> Array:
    """Spread each frame's activity evenly over its window, and sum it between the `edges`."""
    starts = cell.times_s - (1 - 1e-9) * _window_s(cell, response)
    after = np.cumsum(cell.heights, dtype=np.float64)
    knots = np.column_stack([starts, cell.times_s]).ravel()
    return np.diff(np.interp(edges, knots, np.column_stack([after - cell.heights, after]).ravel()))


def _detect(activity: Array, window_s: float, response: Response) -> Array:
    """Return the times of the peaks of the activity, summed under a Gaussian of height 1."""
    sigma = max(_GATHERED_SHARE * response.width_s, window_s / 2) * response.clock_hz
    summed = (
        ndimage.gaussian_filter1d(activity, sigma, mode="constant") * np.sqrt(2 * np.pi) * sigma
    )
    return np.asarray((signal.find_peaks(summed, DETECTION_ERRORS)[0] + 0.5) / response.clock_hz)


def _distances(times: Array, others: Array) -> Array:
    """Return how far each of `times` is from the nearest of `others`, which are sorted."""
    padded = np.r_[-np.inf, others, np.inf]
    after = np.searchsorted(padded, times)
    return np.asarray(np.minimum(padded[after] - times, times - padded[after - 1]))
