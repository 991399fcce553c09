import numpy as np
import pytest

from nora.evaluation.forecast.spikes import Response, SampledSpikes, score_spikes

SECONDS = 60
SPIKES = np.arange(1, SECONDS - 1) + np.random.default_rng(0).uniform(0, 0.3, (4, SECONDS - 2))
SLOW = Response("jgcamp8s")


def binned(rate_hz, height=10, spikes=SPIKES):
    """Four cells whose lone spikes a perfect deconvolution puts in the next frame."""
    times = np.arange(0.004, SECONDS, 1 / rate_hz)
    counts = [np.bincount(np.searchsorted(times, own), minlength=len(times)) for own in spikes]
    return [SampledSpikes(height * n, times, own) for n, own in zip(counts, SPIKES, strict=True)]


@pytest.mark.parametrize("rate_hz", [10, 30])
def test_perfect_output_finds_every_spike_to_a_quarter_of_its_frame(rate_hz):
    scores = score_spikes(binned(rate_hz), SLOW, SECONDS, 0.1)
    assert (scores["spikes_found"], scores["spikes_false"]) == (1, 0)
    # An error spread evenly over one frame has this median size.
    assert scores["timing_ms"] == pytest.approx(1e3 / rate_hz / 4, rel=0.25)


def test_the_correlation_falls_with_a_delay_as_two_gaussians_overlap():
    on_time, late = (binned(250, spikes=SPIKES + delay) for delay in (0, 0.1))
    assert score_spikes(on_time, SLOW, SECONDS, 0.1)["spike_r"] > 0.99
    # One spike a second, smoothed by 50 ms, has this squared mean over its mean square.
    shared = 2 * np.sqrt(np.pi) * 0.05 * 58 / 60
    expected = (np.exp(-1) - shared) / (1 - shared)
    assert score_spikes(late, SLOW, SECONDS, 0.1)["spike_r"] == pytest.approx(expected, abs=0.02)


def test_no_truth_moves_the_threshold():
    faint = score_spikes(binned(100, height=2), SLOW, SECONDS, 0.1)
    assert faint["spike_r"] > 0.99 and faint["spikes_found"] == 0
    assert faint["spikes_false"] is faint["timing_ms"] is None
    invented = score_spikes(binned(100, spikes=np.c_[SPIKES, SPIKES + 0.5]), SLOW, SECONDS, 0.1)
    assert (invented["spikes_found"], invented["spikes_false"]) == (1, 0.5)


def test_a_spike_that_a_fast_scan_spreads_over_frames_is_one_detection():
    spread = (SPIKES[..., None] + [-0.004, 0, 0.004]).reshape(4, -1)
    assert score_spikes(binned(250, 1.5, spread), SLOW, SECONDS, 0.1)["spikes_found"] == 1


def test_lost_cells_score_nothing():
    scores = score_spikes(binned(30, height=0), SLOW, SECONDS, 0.1)
    assert scores["spike_r"] == scores["spikes_found"] == 0
