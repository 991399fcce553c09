from dataclasses import replace

import numpy as np
import pytest

from nora.simulation.indicators import INDICATORS, add_subthreshold, bleach, respond


def response(indicator, times, rate_hz, seconds, slowing=1.0):
    trains = np.array([0, len(times)]), np.asarray(times, float)
    frames = round(seconds * rate_hz)
    return respond(indicator, trains, np.array([0]), np.array([slowing]), frames, rate_hz)[:, 0] - 1


# Peak ΔF/F, time to peak and half-decay time, as measured on NAOMi's code.
@pytest.mark.parametrize(
    ("name", "slowing", "spikes", "expected"),
    [
        ("naomi_gcamp6f", 1, 1, (0.08, 0.07, 1.31)),
        ("naomi_gcamp6f", 1, 5, (0.68, 0.13, 0.85)),
        ("naomi_gcamp6f", 1, 20, (9.2, 0.41, 0.46)),
        ("naomi_gcamp6f", 2, 5, (0.70, 0.14, 1.67)),
        ("naomi_gcamp6f", 4, 20, (11.1, 0.43, 1.77)),
        ("naomi_gcamp6s", 1, 1, (0.19, 0.10, 1.33)),
        ("naomi_gcamp6s", 1, 5, (1.28, 0.15, 1.01)),
        ("naomi_gcamp6s", 1, 20, (6.6, 0.42, 0.86)),
    ],
)
def test_gcamp6_responds_as_in_naomi(name, slowing, spikes, expected):
    trace = response(INDICATORS[name], 0.001 + 0.02 * np.arange(spikes), 100, 5, slowing)
    peak = trace.argmax()
    found = trace[peak], (peak + 1) / 100, np.argmax(trace[peak:] < trace[peak] / 2) / 100
    assert found == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("name", ["glutamate", "voltage", "voltage_dimming"])
def test_unbuffered_sensors_follow_a_difference_of_exponentials(name):
    indicator = INDICATORS[name]
    time = np.arange(1, 1001) / 10_000
    on, off = 1 / indicator.rise_s, indicator.clearance_hz
    sensed = on / (on - off) * (np.exp(-off * time) - np.exp(-on * time))
    expected = indicator.amplitude * sensed / (sensed + indicator.half_saturation)
    np.testing.assert_allclose(response(indicator, [0.0], 10_000, 0.1), expected, atol=0.002)


def test_small_transients_decay_at_clearance_over_buffering():
    indicator = replace(INDICATORS["naomi_gcamp6f"], influx=100.0)
    rate = indicator.clearance_hz / (111 + 200_000 * 290 / 340**2)
    trace = response(indicator, [0.0], 200, 1)
    assert np.log(trace[30] / trace[50]) * 10 == pytest.approx(rate, rel=0.02)


def shape_of(name, spikes=1):
    """Peak ΔF/F, and the time to peak and the half decay in ms."""
    trace = response(INDICATORS[name], 0.02 * np.arange(spikes), 4000, 3)
    peak = trace.argmax()
    return trace[peak], (peak + 1) / 4, np.argmax(trace[peak:] < trace[peak] / 2) / 4


# Mean responses to lone spikes in CASCADE's recordings with electrophysiology. A pair is the range
# over its data sets.
IN_VIVO = {
    "gcamp6f": ((0.06, 0.09), (16, 64), (52, 184)),
    "gcamp6s": ((0.07, 0.25), (244, 296), (280, 588)),
    "jgcamp7f": (0.32, 12, 128),
    "jgcamp8f": (0.43, 4, 40),
    "jgcamp8m": (0.65, 8, 68),
    "jgcamp8s": (1.52, 12, 144),
}


@pytest.mark.parametrize("name", IN_VIVO)
def test_one_spike_gives_the_response_measured_in_vivo(name):
    for found, measured in zip(shape_of(name), IN_VIVO[name], strict=True):
        low, high = measured if isinstance(measured, tuple) else (0.95 * measured, 1.05 * measured)
        assert low <= found <= high


@pytest.mark.parametrize("name", IN_VIVO)
def test_a_burst_decays_more_slowly_than_a_lone_spike(name):
    assert shape_of(name, spikes=10)[2] > 1.1 * shape_of(name)[2]


def test_bleaching_takes_its_share_each_minute_and_differs_among_sources():
    traces = np.full((600, 2000), 2, np.float32)
    bleach(traces, 0.25, 5, np.random.default_rng(0))
    assert np.median(traces[299]) == pytest.approx(2 * 0.75, rel=0.01)
    np.testing.assert_allclose(traces[599] / 2, (traces[299] / 2) ** 2, rtol=1e-5)
    assert traces[299].std() > 0.05


def test_spikes_before_the_recording_set_its_first_frames():
    late = response(INDICATORS["gcamp6f"], [0.011, 0.051], 30, 3)
    early = response(INDICATORS["gcamp6f"], [-0.989, -0.949], 30, 2)
    np.testing.assert_allclose(early, late[30:], atol=1e-6)


def test_subthreshold_voltage_has_its_std_and_is_shared_within_a_neuron():
    traces = np.zeros((3000, 3), np.float32)
    add_subthreshold(traces, 0.03, np.array([0, 1, 0]), 100, np.random.default_rng(0))
    assert traces.std() == pytest.approx(0.03, rel=0.06)
    np.testing.assert_allclose(np.corrcoef(traces.T)[0], [1, 0, 1], atol=0.08)
