from dataclasses import replace

import numpy as np
import pytest

from nora.simulation.indicators import INDICATORS, add_subthreshold, respond


def response(indicator, times, rate_hz, seconds, slowing=1.0):
    trains = np.array([0, len(times)]), np.asarray(times, float)
    frames = round(seconds * rate_hz)
    return respond(indicator, trains, np.array([0]), np.array([slowing]), frames, rate_hz)[:, 0] - 1


# Peak ΔF/F, time to peak and half-decay time, as measured on NAOMi's code.
@pytest.mark.parametrize(
    ("name", "slowing", "spikes", "expected"),
    [
        ("gcamp6f", 1, 1, (0.08, 0.07, 1.31)),
        ("gcamp6f", 1, 5, (0.68, 0.13, 0.85)),
        ("gcamp6f", 1, 20, (9.2, 0.41, 0.46)),
        ("gcamp6f", 2, 5, (0.70, 0.14, 1.67)),
        ("gcamp6f", 4, 20, (11.1, 0.43, 1.77)),
        ("gcamp6s", 1, 1, (0.19, 0.10, 1.33)),
        ("gcamp6s", 1, 5, (1.28, 0.15, 1.01)),
        ("gcamp6s", 1, 20, (6.6, 0.42, 0.86)),
    ],
)
def test_gcamp6_responds_as_in_naomi(name, slowing, spikes, expected):
    trace = response(INDICATORS[name], 0.001 + 0.02 * np.arange(spikes), 100, 5, slowing)
    peak = trace.argmax()
    found = trace[peak], (peak + 1) / 100, np.argmax(trace[peak:] < trace[peak] / 2) / 100
    assert found == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("name", ["glutamate", "voltage"])
def test_unbuffered_sensors_follow_a_difference_of_exponentials(name):
    indicator = INDICATORS[name]
    time = np.arange(1, 1001) / 10_000
    on, off = 1 / indicator.rise_s, indicator.clearance_hz
    sensed = on / (on - off) * (np.exp(-off * time) - np.exp(-on * time))
    expected = indicator.amplitude * sensed / (sensed + indicator.half_saturation)
    np.testing.assert_allclose(response(indicator, [0.0], 10_000, 0.1), expected, atol=0.002)


@pytest.mark.parametrize("name", ["gcamp6f", "jgcamp8f"])
def test_small_transients_decay_at_clearance_over_buffering(name):
    indicator = replace(INDICATORS[name], influx=100.0)
    rate = indicator.clearance_hz / (111 + 200_000 * 290 / 340**2)
    trace = response(indicator, [0.0], 200, 1)
    assert np.log(trace[30] / trace[50]) * 10 == pytest.approx(rate, rel=0.02)


def test_jgcamp8f_half_rises_in_two_milliseconds():
    trace = response(INDICATORS["jgcamp8f"], [0.0], 10_000, 0.05)
    assert (np.argmax(trace > trace.max() / 2) + 1) / 10 == pytest.approx(2, abs=0.3)


def test_spikes_before_the_recording_set_its_first_frames():
    late = response(INDICATORS["gcamp6f"], [0.011, 0.051], 30, 3)
    early = response(INDICATORS["gcamp6f"], [-0.989, -0.949], 30, 2)
    np.testing.assert_allclose(early, late[30:], atol=1e-6)


def test_subthreshold_voltage_has_its_spread_and_is_shared_within_a_neuron():
    traces = np.zeros((3000, 3), np.float32)
    add_subthreshold(traces, 0.03, np.array([0, 1, 0]), 100, np.random.default_rng(0))
    assert traces.std() == pytest.approx(0.03, rel=0.06)
    np.testing.assert_allclose(np.corrcoef(traces.T)[0], [1, 0, 1], atol=0.08)
