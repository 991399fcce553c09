"""Spike trains, as bursts that propagate among neighbours.

Burst onsets are a Hawkes process, drawn exactly as a branching process. Each burst triggers
`branching_ratio` further ones on average, in the neurons that its own is linked to. The settings
call that ratio `coupling`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from nora.core.arrays import Array

# NAOMi's small-world network: each neuron's nearest neighbours, with some links rewired at random.
_LINKS = 10
_REWIRED = 0.3
# The mean delay of a triggered burst. It is short beside a calcium transient, so linked cells
# correlate.
_DELAY_S = 0.05
# The least and the mean interval within a burst: NAOMi's time step, and the 50 ms of its bursts.
_REFRACTORY_S = 0.01
_INTERVAL_S = 0.05
# Spikes in a burst are geometric, apart from a few long bursts with a Pareto tail. Those are rare,
# but through the indicator's nonlinearity they hold most of the variance. The sizes were calibrated
# against NAOMi (benchmarks/simulator_realism.py).
_MEAN_SHORT_BURST = 1.5
# Long runs are rare, but through the indicator's nonlinearity they hold most of the variance.
_LONG_SHARE = 0.03
_SHORTEST_LONG_BURST = 5.0
_LONG_PARETO_SHAPE = 2.0
_LONGEST_BURST = 40
# Twice the longest burst, so that bursts which began earlier run on into the span.
_BURN_IN_S = 4.0
# Assumed. Evoked rates are log-normal over neurons, so a tenth respond at under 0.36 of the median
# and a tenth at over 2.8 times it. The cap, in medians, keeps a rare giant from filling the memory.
_EVOKED_LOG_STD = 0.8
_STRONGEST_EVOKED = 5.0


class Bursts(NamedTuple):
    """Each burst's neuron, and its onset in seconds."""

    neuron: Array
    onset_s: Array


@dataclass(frozen=True)
class Spikes:
    """Neuron `n` spikes at `times[starts[n]:starts[n + 1]]`, in seconds and in order."""

    starts: Array
    times: Array

    def counts(self, neurons: Array, frames: int, frame_rate_hz: float) -> Array:
        """Return `(neurons, frames)`, the spikes during each frame."""
        counts = np.zeros((len(neurons), frames), np.uint16)
        for row, neuron in zip(counts, neurons, strict=True):
            times = self.times[self.starts[neuron] : self.starts[neuron + 1]]
            frame = (times[times >= 0] * frame_rate_hz).astype(int)
            row[:] = np.bincount(frame, minlength=frames)[:frames]
        return counts


def draw_spikes(
    positions_um: Array,
    span_s: tuple[float, float],
    burst_rate_hz: float,
    branching_ratio: float,
    rng: np.random.Generator,
) -> Spikes:
    """Return stationary spike trains over `span_s`, for neurons at `(neurons, 3)` positions."""
    count = len(positions_um)
    start, stop = span_s[0] - _BURN_IN_S, span_s[1]
    links = _link_neighbours(positions_um, rng)
    # Rates are exponential over neurons, as in NAOMi. Triggered bursts make up the rest.
    spontaneous_hz = rng.exponential(burst_rate_hz * (1 - branching_ratio), count)
    neuron = np.repeat(np.arange(count), rng.poisson(spontaneous_hz * (stop - start)))
    onset = rng.uniform(start, stop, len(neuron))
    generations = [(neuron, onset)]
    while len(neuron):
        parent = np.repeat(np.arange(len(neuron)), rng.poisson(branching_ratio, len(neuron)))
        neuron = links[neuron[parent], rng.integers(links.shape[1], size=len(parent))]
        onset = onset[parent] + rng.exponential(_DELAY_S, len(parent))
        generations.append((neuron, onset))
    neuron, onset = (np.concatenate(part) for part in zip(*generations, strict=True))

    burst, delay = _fill_bursts(len(neuron), rng)
    return _as_trains(neuron[burst], onset[burst] + delay, count, span_s)


def draw_evoked_rates(median_hz: float, neurons: int, rng: np.random.Generator) -> Array:
    """Return `(neurons,)`, the rate of bursts that its best stimulus would add to each."""
    return median_hz * np.minimum(rng.lognormal(0, _EVOKED_LOG_STD, neurons), _STRONGEST_EVOKED)


def poisson_bursts(rates_hz: Array, spans_s: Array, rng: np.random.Generator) -> Bursts:
    """Return bursts at `(neurons, spans)` rates, within `(spans, 2)` starts and stops."""
    counts = rng.poisson(rates_hz * np.diff(spans_s).T)
    neuron, span = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(spans_s))
    return Bursts(neuron, rng.uniform(spans_s[span, 0], spans_s[span, 1]))


def add_bursts(
    spikes: Spikes, added: Sequence[Bursts], span_s: tuple[float, float], rng: np.random.Generator
) -> Spikes:
    """Return `spikes` with those of further bursts. A neuron that gets none is unchanged."""
    count = len(spikes.starts) - 1
    neuron, onset = (np.concatenate(part) for part in zip(*added, strict=True))
    burst, delay = _fill_bursts(len(neuron), rng)
    neuron = np.r_[np.repeat(np.arange(count), np.diff(spikes.starts)), neuron[burst]]
    return _as_trains(neuron, np.r_[spikes.times, onset[burst] + delay], count, span_s)


def _as_trains(neuron: Array, times: Array, count: int, span_s: tuple[float, float]) -> Spikes:
    """Sort the spikes within `span_s`, and drop those that follow another too closely."""
    kept = (times >= span_s[0]) & (times < span_s[1])
    neuron, times = neuron[kept], times[kept]
    order = np.lexsort((times, neuron))
    neuron, times = neuron[order], times[order]
    kept = (np.diff(times, prepend=-np.inf) >= _REFRACTORY_S) | (np.diff(neuron, prepend=-1) > 0)
    return Spikes(np.searchsorted(neuron[kept], np.arange(count + 1)), times[kept])


def _link_neighbours(positions_um: Array, rng: np.random.Generator) -> Array:
    """Return `(neurons, links)`, the neurons in which each can trigger a burst."""
    count = len(positions_um)
    nearest = range(2, min(_LINKS + 1, count) + 1) if count > 1 else [1]
    links = KDTree(positions_um).query(positions_um, list(nearest))[1]
    anywhere = rng.integers(count, size=links.shape)
    return np.asarray(np.where(rng.random(links.shape) < _REWIRED, anywhere, links))


def _fill_bursts(bursts: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return each spike's burst, and its delay from the burst's onset."""
    pareto = 1 + rng.pareto(_LONG_PARETO_SHAPE, bursts)
    long = np.minimum(_SHORTEST_LONG_BURST * pareto, _LONGEST_BURST)
    short = rng.geometric(1 / _MEAN_SHORT_BURST, bursts)
    sizes = np.where(rng.random(bursts) < _LONG_SHARE, long.astype(int), short)
    burst = np.repeat(np.arange(bursts), sizes)
    elapsed = np.cumsum(_REFRACTORY_S + rng.gamma(3, (_INTERVAL_S - _REFRACTORY_S) / 3, len(burst)))
    return burst, elapsed - elapsed[np.cumsum(sizes) - sizes][burst]
