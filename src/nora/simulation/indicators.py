"""Indicators: from spikes to fluorescence.

One model serves calcium, glutamate and voltage. With `c` the signal's excess over its resting
level, and `l` a low-pass copy that models the sensor's lag:

    capacity = 1 + fixed_buffer + saturable_buffer * Kd / (rest + c + Kd)**2
    dc/dt = (influx * spikes(t) - clearance_hz * c / (1 + c / pump_saturation)) / capacity
    dl/dt = (c - l) / rise_s

Fluorescence is a Hill function of `s = rest + sensed_share * l`. docs/simulator.md says which
constants have a source and which are assumed.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import kernel, spans, thread_map

# NAOMi's step of integration. An indicator that rises faster gets a shorter one.
_LONGEST_STEP_S = 0.01
# NAOMi's dissociation constant for the indicator as a calcium buffer.
_BUFFER_KD_NM = 290.0
# The correlation time of subthreshold voltage: a typical membrane time constant.
_MEMBRANE_TAU_S = 0.02
# The excess of calcium that a few spikes leave. It only sets the length of the burn-in.
_EXCESS_AFTER_BURST_NM = 100.0
# Assumed. If all sources bleached at one rate, a single gain would undo it.
_BLEACHING_LOG_STD = 0.3


@dataclass(frozen=True)
class Indicator:
    """Fluorescence is `1 + amplitude * s**hill / (s**hill + half_saturation**hill)`.

    Attributes:
        amplitude: Negative for an indicator that dims.
        half_saturation, hill: The Hill curve's midpoint, in the signal's units, and its exponent.
        rise_s: The time constant with which the sensed signal `s` follows the true one.
        sensed_share: The share of the signal's excess over `rest` that is sensed.
        clearance_hz: Clearance in a soma, before buffering slows it.
        rest, influx: The signal at rest, and what a spike adds before buffering; nM for calcium.
        fixed_buffer, saturable_buffer: The cell's own buffering ratio, and the indicator's
            concentration in nM.
        pump_saturation: The excess at which clearance falls to half, so that bursts linger.
        process_slowing: How much slower than somata the dendrites and the axons clear.
        membrane: Whether it lies in the membrane and not in the cytoplasm.
        process_brightness: Of dendrites and axons, relative to a calcium indicator's.
        subthreshold: Standard deviation of the ΔF/F that does not come from spikes.
        brightness: Fluorescence at rest. By default it follows from the Hill curve.
    """

    amplitude: float
    half_saturation: float
    hill: float
    rise_s: float
    sensed_share: float
    clearance_hz: float
    rest: float = 50.0
    influx: float = 7600.0
    fixed_buffer: float = 110.0
    saturable_buffer: float = 200_000.0
    pump_saturation: float = math.inf
    process_slowing: tuple[float, float] = (2.0, 4.0)
    membrane: bool = False
    process_brightness: float = 1.0
    subthreshold: float = 0.0
    brightness: float | None = None

    def fluorescence(self, sensed: Array | float) -> Array:
        bound = (np.asarray(sensed) / self.half_saturation) ** self.hill
        return np.asarray(1 + self.amplitude * bound / (1 + bound))

    @property
    def resting_fluorescence(self) -> float:
        return float(self.fluorescence(self.rest))

    @property
    def resting_brightness(self) -> float:
        return self.brightness or self.resting_fluorescence

    @property
    def polarity(self) -> int:
        """1 if activity brightens it, and -1 if it dims it."""
        return 1 if self.amplitude > 0 else -1

    @property
    def slowest_decay_s(self) -> float:
        """The slowest time constant: that of an axon near rest, or after a burst."""
        buffered = self.saturable_buffer * _BUFFER_KD_NM / (self.rest + _BUFFER_KD_NM) ** 2
        slowing = max(self.process_slowing) * (1 + _EXCESS_AFTER_BURST_NM / self.pump_saturation)
        return (1 + self.fixed_buffer + buffered) * slowing / self.clearance_hz


# The template for membrane sensors, whose signal is in units of one spike.
_UNBUFFERED = Indicator(
    amplitude=1.0,
    half_saturation=1.0,
    hill=1.0,
    rise_s=1.0,
    sensed_share=1.0,
    clearance_hz=1.0,
    rest=0.0,
    influx=1.0,
    fixed_buffer=0.0,
    saturable_buffer=0.0,
    process_slowing=(1.0, 1.0),
    membrane=True,
)

# NAOMi's Hill curve and extrusion rate. The lag and the sensed share stand in for its kernel, and
# reproduce its responses to 1, 5 and 20 spikes.
_NAOMI_GCAMP6F = Indicator(25.2, 290.0, 2.7, rise_s=0.015, sensed_share=0.61, clearance_hz=292.3)
# Assumed: a spike gives a ΔF/F of 0.5, which falls by half in 3 ms.
_VOLTAGE = replace(
    _UNBUFFERED,
    amplitude=2.0,
    half_saturation=2.0,
    rise_s=0.0005,
    clearance_hz=330.0,
    process_brightness=0.2,
    subthreshold=0.03,
)


def _fitted_in_vivo(
    hill_curve: tuple[float, float, float], rise_s: float, clearance_hz: float, influx: float
) -> Indicator:
    """Return a calcium indicator whose lag, clearance and influx fit single spikes in vivo.

    The fitted values include buffering, so the buffers are 0. `hill_curve` is the amplitude, the
    half saturation in nM, and the exponent. The pump's saturation and jGCaMP8m's Hill curve were
    chosen so that recorded spike trains give transients as large as those recorded with them.
    Processes and resting brightness were not measured, so they are the same for all of these.
    """
    return Indicator(
        *hill_curve,
        rise_s=rise_s,
        sensed_share=1.0,
        clearance_hz=clearance_hz,
        influx=influx,
        fixed_buffer=0.0,
        saturable_buffer=0.0,
        pump_saturation=50.0,
        process_slowing=(1.0, 1.0),
        brightness=_NAOMI_GCAMP6F.resting_brightness,
    )


INDICATORS = {
    "gcamp6f": _fitted_in_vivo((25.2, 290.0, 2.7), 0.0165, 5.78, 9.3),
    "gcamp6s": _fitted_in_vivo((27.2, 147.0, 2.45), 0.153, 2.29, 9.65),
    "jgcamp7f": _fitted_in_vivo((30.2, 174.0, 2.3), 0.00277, 5.99, 11.4),
    "jgcamp8f": _fitted_in_vivo((78.8, 334.0, 2.08), 0.00094, 20.0, 16.3),
    "jgcamp8m": _fitted_in_vivo((45.7, 200.0, 1.92), 0.00191, 12.9, 23.1),
    "jgcamp8s": _fitted_in_vivo((49.5, 150.0, 2.2), 0.00258, 6.92, 40.0),
    "glutamate": replace(
        _UNBUFFERED, amplitude=4.0, half_saturation=3.0, rise_s=0.002, clearance_hz=33.0
    ),
    "voltage": _VOLTAGE,
    "voltage_dimming": replace(_VOLTAGE, amplitude=-0.8, half_saturation=1.0, subthreshold=0.02),
    "naomi_gcamp6f": _NAOMI_GCAMP6F,
    "naomi_gcamp6s": Indicator(
        27.2, 147.0, 2.45, rise_s=0.022, sensed_share=0.51, clearance_hz=299.1
    ),
}


class _SpikeSteps(NamedTuple):
    """Source `n` spikes during the integration steps `steps[first[n]:last[n]]`."""

    steps: Array
    first: Array
    last: Array


class _Kinetics(NamedTuple):
    """An `Indicator`'s constants, in the form that the integrator takes.

    Attributes:
        lag_gain: The share of its gap to the signal that the sensor closes in one step.
        pump_load: One over `pump_saturation`, and so 0 for a linear pump.
    """

    rest: float
    influx: float
    fixed_buffer: float
    saturable_buffer: float
    lag_gain: float
    pump_load: float


def respond(
    indicator: Indicator,
    trains: tuple[Array, Array],
    neuron: Array,
    slowing: Array,
    frames: int,
    frame_rate_hz: float,
) -> Array:
    """Return `(frames, sources)` fluorescence over its resting value, at the end of each frame.

    Args:
        trains: `(starts, times)`; neuron `n` spikes at `times[starts[n]:starts[n + 1]]`, in seconds
            and in order. Spikes before 0 set the state in which the recording starts.
        neuron, slowing: `(sources,)`, each source's neuron, and the divisor of its clearance.
    """
    starts, times = trains
    substeps = math.ceil(1 / (frame_rate_hz * min(_LONGEST_STEP_S, indicator.rise_s)))
    step_s = 1 / (frame_rate_hz * substeps)
    spike_steps = np.floor(times / step_s).astype(np.int64)
    traces = np.empty((frames, len(neuron)), np.float32)
    kinetics = _Kinetics(
        indicator.rest,
        indicator.influx,
        indicator.fixed_buffer,
        indicator.saturable_buffer,
        lag_gain=-math.expm1(-step_s / indicator.rise_s),
        pump_load=1 / indicator.pump_saturation,
    )

    def integrate_span(span: slice) -> None:
        excess = np.empty((span.stop - span.start, frames))
        spikes = _SpikeSteps(
            spike_steps,
            first=starts[neuron[span]].astype(np.int64),
            last=starts[neuron[span] + 1].astype(np.int64),
        )
        clearance = indicator.clearance_hz * step_s / slowing[span]
        _integrate(spikes, kinetics, clearance, substeps, excess)
        sensed = (indicator.rest + indicator.sensed_share * excess).astype(np.float32)
        traces[:, span] = indicator.fluorescence(sensed).T / indicator.resting_fluorescence

    thread_map(integrate_span, spans(len(neuron), 256))
    return traces


def add_subthreshold(
    traces: Array, std: float, neuron: Array, frame_rate_hz: float, rng: np.random.Generator
) -> None:
    """Add to `traces` a stationary AR(1) fluctuation that all sources of a neuron share."""
    ar_coefficient = math.exp(-1 / (frame_rate_hz * _MEMBRANE_TAU_S))
    level = rng.standard_normal(neuron.max() + 1)
    for frame in traces:
        frame += std * level[neuron]
        innovation = math.sqrt(1 - ar_coefficient**2) * rng.standard_normal(len(level))
        level = ar_coefficient * level + innovation


def bleach(traces: Array, loss: float, frame_rate_hz: float, rng: np.random.Generator) -> None:
    """Multiply `(frames, sources)` traces by exponential decays, in place.

    The rates are log-normal, and the median source loses the share `loss` in a minute.
    """
    rate_hz = -math.log1p(-loss) / 60 * rng.lognormal(0, _BLEACHING_LOG_STD, traces.shape[1])
    for frames in spans(len(traces), 256):
        elapsed_s = (np.arange(frames.start, frames.stop) + 1) / frame_rate_hz
        traces[frames] *= np.exp(-np.outer(elapsed_s, rate_hz))


@kernel
def _integrate(
    spikes: _SpikeSteps, kinetics: _Kinetics, clearance: Array, substeps: int, out: Array
) -> None:
    """Fill `(sources, frames)` with the lagged excess `l`, in `substeps` steps for each frame.

    `clearance` is each source's rate per step, before buffering.
    """
    spike_steps, first, last = spikes
    rest, influx, fixed_buffer, saturable_buffer, lag_gain, pump_load = kinetics
    for source in range(len(out)):
        spike = first[source]
        step = min(spike_steps[spike], 0) if spike < last[source] else 0
        excess = lagged = 0.0
        for frame in range(out.shape[1]):
            while step < (frame + 1) * substeps:
                buffered = saturable_buffer * _BUFFER_KD_NM / (rest + excess + _BUFFER_KD_NM) ** 2
                per_capacity = 1 / (1 + fixed_buffer + buffered)
                while spike < last[source] and spike_steps[spike] <= step:
                    excess += influx * per_capacity
                    spike += 1
                # The trapezoidal rule: second order, and no exponential in the inner loop.
                half = 0.5 * clearance[source] * per_capacity / (1 + pump_load * excess)
                midway = excess / (1 + half)
                lagged += lag_gain * (midway - lagged)
                excess = midway * (1 - half)
                if excess < 1e-12 and lagged < 1e-12:  # subnormal numbers are very slow
                    excess = lagged = 0.0
                step += 1
            out[source, frame] = lagged
