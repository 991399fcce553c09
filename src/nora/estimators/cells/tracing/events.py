"""Event detection: the rises of a trace that stand out from its noise."""

import numpy as np

from nora.core.arrays import Array
from nora.core.checks import check_number
from nora.core.compute.kernels import bare_kernel, inner_kernel

# The threshold in standard errors, for decays of 3 and 25 frames. Five keeps Gaussian noise out of
# a long recording. A slow transient is measured so well that other light and motion limit it, and
# not photons, so it needs more.
_SIGMAS_BY_DECAY = np.log([3.0, 25.0]), (5.0, 8.0)
# An event must also exceed the trace's own error, which is large where few lines cross the cell.
_LOCAL_SIGMAS = 3.0
# Innovations are smoothed by a Gaussian of this share of the decay time. A wider one would join the
# spikes of a burst, and a narrower one would split a rise.
_WINDOW_PER_DECAY = 1 / 20
# An event sums the innovations within this many sigmas of its peak, which hold 99% of a Gaussian.
_REACH = 2.5
# In sigmas. The Gaussian's taps beyond are negligible.
_SMOOTHING_REACH = 4.0


def check_event_threshold(threshold: float | None) -> float | None:
    if threshold is None:
        return None
    return check_number("The events' threshold", threshold, above=0, at_most=1e6)


def least_event(
    error: Array, clutter: Array, threshold: float | None, decays: Array | None = None
) -> Array:
    """Return the `(cells,)` least size of an event, in units of the trace.

    Args:
        error, clutter: The standard error of one innovation, and the neuropil's standard deviation.
        threshold: In standard errors, if the user has set it.
        decays: In frames. Live tracing gives none, and so gets the lowest threshold.
    """
    log_decays, sigmas = _SIGMAS_BY_DECAY
    factor = sigmas[0] if decays is None else np.interp(np.log(decays), log_decays, sigmas)
    return np.asarray((threshold or factor) * np.hypot(error, clutter))


def leniency(threshold: float | None) -> float:
    """Return the factor on an event's other tests, which would else undo a low `threshold`."""
    return 1.0 if threshold is None else min(threshold / _SIGMAS_BY_DECAY[1][0], 1.0)


def find_events(fast: Array, errors: Array, others: Array, decays: Array, least: Array) -> Array:
    """Return the size of each clear rise at its frame, and 0 elsewhere.

    Args:
        fast, errors: `(cells, frames)`, traces without their baselines, and their standard errors.
        others: `(kinds, cells, frames)`, other light at the same place. A rise must also exceed
            what these change by meanwhile, so each is weighted by how much of it may leak.
        decays, least: `(cells,)`, the decay times in frames and the `least_event`.
    """
    events, innovations = np.zeros(fast.shape, np.float32), np.zeros(fast.shape)
    innovations[:, 1:] = fast[:, 1:] - np.exp(-1 / decays)[:, None] * fast[:, :-1]
    # The lines do not fix a rise's exact frame, so the fit spreads it over several.
    sigmas = np.maximum(decays * _WINDOW_PER_DECAY, 0.5)
    margin = int(_SMOOTHING_REACH * sigmas.max(initial=0) + 0.5)
    mirrored = np.pad(innovations, [(0, 0), (margin, margin)], "symmetric")
    active = np.flatnonzero(fast.max(axis=1) >= least)
    _find(active, mirrored, errors, others, sigmas, least, np.empty(fast.shape[1]), events)
    return events


@bare_kernel
def _find(
    cells: Array,
    mirrored: Array,
    errors: Array,
    others: Array,
    sigmas: Array,
    least: Array,
    rate: Array,
    events: Array,
) -> None:
    """Test the peak of the smoothed innovations between each trough and the next.

    An event lies at the frame by which half of its size has accumulated.
    """
    frames = len(rate)
    margin = (mirrored.shape[1] - frames) // 2
    for cell in cells:
        innovations, sigma = mirrored[cell, margin:], sigmas[cell]
        _smooth(mirrored[cell], margin, sigma, rate)
        first, peak, total, reach = 0, 0, 0.0, int(_REACH * sigma)
        for t in range(1, frames + 1):
            total, peak = total + innovations[t - 1], t - 1 if rate[t - 1] > rate[peak] else peak
            if t < frames and not (t < frames - 1 and rate[t - 1] >= rate[t] < rate[t + 1]):
                continue
            if total >= least[cell]:
                start, stop = max(first, peak - reach), min(t, peak + reach + 1)
                needed, size, error = least[cell], 0.0, np.inf
                before, after = max(start - 1, 0), min(peak + reach, frames - 1)
                for kind in range(len(others)):
                    needed += abs(others[kind, cell, after] - others[kind, cell, before])
                for frame in range(start, stop):
                    size, error = size + innovations[frame], min(error, errors[cell, frame])
                if size >= max(needed, _LOCAL_SIGMAS * error):
                    active = innovations[start]
                    while active < size / 2 and start + 1 < stop:
                        start, active = start + 1, active + innovations[start + 1]
                    events[cell, start] = size
            first, peak, total = t, t, 0.0


@inner_kernel
def _smooth(mirrored: Array, margin: int, sigma: float, rate: Array) -> None:
    for t in range(len(rate)):
        rate[t] = mirrored[margin + t]
    for lag in range(1, int(_SMOOTHING_REACH * sigma + 0.5) + 1):
        weight = np.exp(-0.5 * lag * lag / (sigma * sigma))
        earlier, later = mirrored[margin - lag :], mirrored[margin + lag :]
        for t in range(len(rate)):
            rate[t] += weight * (earlier[t] + later[t])
