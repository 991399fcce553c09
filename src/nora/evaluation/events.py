"""Transients that a trace invents or misses, and how well it shows known spikes."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from nora.core.arrays import Array

_SIGMA_PER_MAD = 1.4826
# Gaussian noise exceeds this in one frame of 30,000.
_TRANSIENT_SIGMAS = 4.0
# A transient must also be large for its cell, or a noise-free reference would set no threshold.
_SHARE_OF_LARGEST = 0.3
# Confirmation is lenient in height and in time, so that a shrunken or slightly late transient is
# neither invented nor missed. Lost height is scored as `amplitude`.
_CONFIRMING_SHARE = 1 / 3
_TOLERANCE_FRAMES = 3
# 20 s at 30 Hz, which is long beside a transient and short beside bleaching.
_BASELINE_FRAMES = 600
# 3 s at 30 Hz, which is twice the half decay of the slowest simulated indicator.
_LONGEST_RESPONSE_FRAMES = 96
# Noise alone has a skewness near 0, so only a clearly negative one counts as dimming.
_DIMMING_SKEW = -0.3


def trace_polarity(traces: Array) -> int:
    """Return -1 if the transients of `(cells, frames)` traces go down, and otherwise 1."""
    if not len(traces):
        return 1
    changes = _above_baseline(traces).astype(np.float64)
    skews = np.mean(changes**3, axis=1) / (np.mean(changes**2, axis=1) ** 1.5 + 1e-300)
    return -1 if skews.mean() < _DIMMING_SKEW else 1


def find_peaks(values: Array, spacing: int, height: float) -> Array:
    """Return the indices that reach `height`, and are the maximum within `spacing` samples."""
    highest = ndimage.maximum_filter1d(values, 2 * spacing + 1, mode="nearest")
    rising = np.diff(values, prepend=-np.inf) > 0
    return np.flatnonzero((values == highest) & rising & (values >= height))


@dataclass(frozen=True)
class Transients:
    """How the clear transients of some traces and of their reference confirm each other.

    Attributes:
        shown: Transients in the traces.
        invented: `(count, 2)` as (cell, frame): those under which the reference stays low.
        true: Transients in the reference.
        missed: Those under which the traces stay low.
        amplitude: The median height of the traces at a true transient, as a share of its own.
    """

    shown: int
    invented: Array
    true: int
    missed: int
    amplitude: float | None


def compare_transients(traces: Array, reference: Array, active: Array) -> Transients:
    """Compare `(cells, frames)` traces with a reference in the same units.

    A transient is a stretch above the baseline by four times its own and the reference's noise,
    and by 30% of the cell's largest true transient. The other trace confirms it by reaching a third
    of its height within three frames of its peak. Cells that are not `active` have no transient
    to set a threshold, and take at least the median threshold of those that are.
    """
    estimated, true = _above_baseline(traces), _above_baseline(reference)
    noise = _robust_std(np.diff(true, axis=1)) / np.sqrt(2)
    # A reconstruction's noise may be smooth, so differences would understate it. Its lower quartile
    # and its error against the reference each give an upper bound.
    from_quartile = -_SIGMA_PER_MAD * np.quantile(estimated, 0.25, 1)
    own_noise = np.minimum(from_quartile, _robust_std(estimated - true))
    thresholds = np.maximum(_TRANSIENT_SIGMAS * noise, _SHARE_OF_LARGEST * true.max(axis=1))
    thresholds = np.where(active, thresholds, np.maximum(thresholds, np.median(thresholds[active])))
    shown, missed, invented, kept = 0, 0, [], []
    for cell, threshold in enumerate(thresholds):
        clear = max(threshold, _TRANSIENT_SIGMAS * own_noise[cell])
        peaks, confirmed = _confirm(estimated[cell], true[cell], clear)
        shown += len(peaks)
        invented += [(cell, frame) for frame in peaks[~confirmed]]
        peaks, confirmed = _confirm(true[cell], estimated[cell], threshold)
        missed += int(np.sum(~confirmed))
        kept += list(estimated[cell, peaks] / true[cell, peaks])
    amplitude = float(np.median(kept)) if kept else None
    places = np.array(invented, np.int64).reshape(-1, 2)
    return Transients(shown, places, len(kept), missed, amplitude)


def _above_baseline(traces: Array) -> Array:
    """Subtract a slow median, so that bleaching is no transient."""
    frames = traces.shape[1]
    parts = np.array_split(np.arange(frames), max(1, frames // _BASELINE_FRAMES))
    middles = [part.mean() for part in parts]
    levels = np.array([np.median(traces[:, part], axis=1) for part in parts]).T
    baselines = [np.interp(np.arange(frames), middles, level) for level in levels]
    return np.asarray(traces - np.array(baselines, np.float32))


def _robust_std(rows: Array) -> Array:
    """Return each row's standard deviation about zero, from its median absolute value."""
    return np.asarray(_SIGMA_PER_MAD * np.median(np.abs(rows), axis=1))


def _confirm(trace: Array, other: Array, threshold: float) -> tuple[Array, Array]:
    """Return the peak of each transient in `trace`, and whether `other` confirms it."""
    # A transient lasts until it has fallen to half the threshold, so noise cannot split it.
    high = np.flatnonzero(trace > threshold / 2)
    runs = np.split(high, np.flatnonzero(np.diff(high) > 1) + 1) if len(high) else []
    peaks = np.array([run[trace[run].argmax()] for run in runs], np.int64)
    peaks = peaks[trace[peaks] >= threshold] if threshold > 0 else peaks[:0]
    nearby = ndimage.maximum_filter1d(other, 2 * _TOLERANCE_FRAMES + 1)
    return peaks, nearby[peaks] >= _CONFIRMING_SHARE * trace[peaks]


@dataclass(frozen=True)
class Detection:
    """Bursts of spikes found in traces, at the threshold that gives the best F1.

    Attributes:
        events: How many bursts there are.
        timing_error: The RMS error in frames of the onsets of the short bursts that were found.
        timing_bias: Their mean error. Smoothing in time can make it negative, which is early.
    """

    events: int
    precision: float
    recall: float
    f1: float
    timing_error: float | None
    timing_bias: float | None


class SpikeDetector:
    """Detects bursts with a step filter that is matched to the indicator's time scale.

    Args:
        spikes: `(cells, frames)` counts, with at least one spike.
        true_traces: The cells' noise-free fluorescence. It gives the indicator's time scale, and
            the time at which a perfect recording would show each burst.

    Attributes:
        width: Half the width of a spike's response, in frames. It is the length of the step, the
            gap that separates bursts, and how far a detection may lie from its burst.
    """

    def __init__(self, spikes: Array, true_traces: Array) -> None:
        response = _spike_response(spikes, true_traces)
        self.width = max(1, int(np.sum(response > response.max() / 2)) // 2)
        self._delay = delay = min(int(response.argmax()), self.width)
        self._bursts = []
        for train, steps in zip(spikes, self._steps(true_traces), strict=True):
            times = np.flatnonzero(train)
            groups = np.split(times, np.flatnonzero(np.diff(times) > 2 * self.width) + 1)
            ends = [(group[0], group[-1] + delay) for group in groups if len(group)]
            self._bursts.append(
                [(first, last, first + steps[first : last + 1].argmax()) for first, last in ends]
            )

    def score(self, traces: Array) -> Detection:
        """Score `(cells, frames)` traces, with one threshold in units of each cell's noise."""
        found: list[tuple[float, bool, float]] = []  # strength, whether true, timing error
        for steps, bursts in zip(self._steps(traces), self._bursts, strict=True):
            # The median absolute deviation, with a floor for a trace that is mostly flat.
            scale = np.median(np.abs(steps - np.median(steps))) + 0.1 * steps.std()
            peaks = find_peaks(steps, self.width, np.finfo(float).tiny)
            unclaimed = np.ones(len(peaks), bool)
            for first, last, onset in bursts:
                near = unclaimed & (peaks >= first - self.width) & (peaks <= last + self.width)
                if near.any():
                    best = peaks[near][steps[peaks[near]].argmax()]
                    # A long burst has several steps, and so no one time.
                    error = best - onset if last - first <= self.width + self._delay else np.nan
                    found.append((steps[best] / scale, True, error))
                    unclaimed &= ~near
            found += [(step / scale, False, np.nan) for step in steps[peaks[unclaimed]]]
        events = sum(map(len, self._bursts))
        found.sort(key=lambda each: -each[0])
        hits = np.cumsum([true for _, true, _ in found])
        if not hits.any():
            return Detection(events, 0.0, 0.0, 0.0, None, None)
        f1 = 2 * hits / (events + np.arange(1, len(hits) + 1))
        kept = int(f1.argmax()) + 1
        errors = np.array([error for _, _, error in found[:kept] if not np.isnan(error)])
        return Detection(
            events,
            precision=float(hits[kept - 1] / kept),
            recall=float(hits[kept - 1] / events),
            f1=float(f1.max()),
            timing_error=float(np.sqrt(np.mean(errors**2))) if len(errors) else None,
            timing_bias=float(errors.mean()) if len(errors) else None,
        )

    def _steps(self, traces: Array) -> Array:
        """Apply the step filter: the mean of `width` frames from each on, less the mean before."""
        before = max(self.width, 3)
        taps = np.r_[np.full(before, -1 / before), np.full(self.width, 1 / self.width)]
        centred = traces - np.median(traces, axis=1, keepdims=True).astype(np.float64)
        origin = before - len(taps) // 2
        return np.asarray(ndimage.correlate1d(centred, taps, axis=1, origin=origin, mode="reflect"))


def _spike_response(spikes: Array, traces: Array) -> Array:
    """Return the impulse response from spikes to traces, by the Wiener-Hopf equations."""
    frames = spikes.shape[1]
    train, trace = (both - both.mean(axis=1, keepdims=True) for both in (spikes, traces))
    lags = range(max(1, min(_LONGEST_RESPONSE_FRAMES, frames // 4)))
    autocovariance = np.array([np.sum(train[:, : frames - lag] * train[:, lag:]) for lag in lags])
    cross_covariance = np.array([np.sum(train[:, : frames - lag] * trace[:, lag:]) for lag in lags])
    return np.asarray(linalg.lstsq(linalg.toeplitz(autocovariance), cross_covariance)[0])
