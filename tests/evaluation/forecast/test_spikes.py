import numpy as np
import pytest

from nora.evaluation.forecast.spikes import Response, SampledTrace, find_spikes
from nora.simulation.indicators import INDICATORS, respond

SECONDS = 60


def sampled_traces(indicator, rate_hz, noise, signal=1):
    """Four cells with lone spikes about a second apart, sampled at `rate_hz`."""
    rng = np.random.default_rng(0)
    spikes = np.arange(1, SECONDS - 1) + rng.uniform(0, 0.3, (4, SECONDS - 2))
    trains = np.arange(5) * spikes.shape[1], spikes.ravel()
    true = respond(INDICATORS[indicator], trains, np.arange(4), np.ones(4), 1000 * SECONDS, 1000)
    times = np.arange(0.004, SECONDS, 1 / rate_hz)
    traces = signal * true[np.rint(1000 * times).astype(int) - 1].T
    traces = traces + noise * rng.standard_normal(traces.shape)
    return [SampledTrace(trace, times, own) for trace, own in zip(traces, spikes, strict=True)]


@pytest.mark.parametrize("rate_hz", [10, 30])
def test_a_clean_slow_scan_finds_every_spike_to_a_quarter_of_its_frame(rate_hz):
    errors = find_spikes(sampled_traces("jgcamp8s", rate_hz, 0.001), Response("jgcamp8s"), 0.1)
    assert len(errors) == 4 * 58
    # An error spread evenly over one frame has this median size.
    assert np.median(errors) == pytest.approx(1 / rate_hz / 4, rel=0.25)


@pytest.mark.parametrize("indicator", ["voltage", "voltage_dimming"])
def test_a_slow_scan_catches_only_the_brief_spikes_that_it_meets(indicator):
    response = Response(indicator)
    slow, fast = (
        find_spikes(sampled_traces(indicator, hz, 0.03), response, 0.02) for hz in (30, 500)
    )
    assert len(fast) > 0.98 * 232 and np.median(fast) < 0.001
    assert 0.1 < len(slow) / 232 < 0.25  # about 5 ms of each 33


@pytest.mark.parametrize("noise", [0, 1])
def test_traces_without_signal_find_next_to_nothing(noise):
    found = find_spikes(sampled_traces("jgcamp8m", 100, noise, signal=0), Response("jgcamp8m"), 0.1)
    assert len(found) <= 2 * noise
