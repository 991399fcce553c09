import numpy as np
import pytest

import nora
from nora.simulation.timed import TimedSpecimen

SETTINGS = {"size": 32, "frames": 100, "frame_rate_hz": 200, "indicator": "jgcamp8f", "seed": 1}
SETTINGS |= {"burst_rate_hz": 8, "equal": "power", "thickness_um": 40}


@pytest.fixture(scope="module")
def timed():
    return TimedSpecimen(**SETTINGS, motion=0)


@pytest.mark.parametrize("oblong", [False, True])
def test_each_line_is_that_of_a_whole_scan_at_its_own_moment(timed, noiseless, oblong):
    whole = nora.Specimen(**SETTINGS)
    scanned = whole.simulate(speedup=1, **noiseless).scan.lines if oblong else None
    movie = (scanned or whole.conventional(**noiseless))[:]
    rng = np.random.default_rng(0)
    rows, ticks = rng.integers(32, size=(30, 5)), rng.integers(100, size=(30, 5))
    photons = timed.photons(rows, (ticks + rng.uniform(0.6, 1.4, ticks.shape)) / 200, oblong=oblong)
    counts = photons * 100 * (1500 / 120) ** 2 * (100 / 0.533)
    np.testing.assert_allclose(counts, movie[ticks, rows], rtol=0.02)
    assert not np.allclose(counts, movie[ticks - 1, rows], rtol=0.05)


def test_tilted_lines_on_moving_tissue_are_those_of_the_plain_simulator(noiseless):
    rigid = {"motion": 1, "line_motion": 0, "shear_motion": 0}
    plain = nora.Specimen(**SETTINGS).simulate(
        speedup=4, ramp=True, **noiseless | rigid | {"axial_motion": 0}
    )
    scan, times = plain.scan, np.arange(1, 101)[:, None] / 200 + 1e-4 * np.arange(8)
    photons = TimedSpecimen(**SETTINGS).photons(scan.rows, times, oblong=True, tilt=scan.tilt)
    assert np.ptp(plain.truth.motion) > 2
    counts = photons * 100 * (1500 / 120) ** 2 * (100 / 0.533)
    np.testing.assert_allclose(counts, scan.lines[:], rtol=0.02)


def test_spike_times_are_those_that_the_truth_counts(timed):
    spikes = timed.truth.spikes
    assert spikes.any()
    for cell, counts in enumerate(spikes):
        assert np.histogram(timed.spike_times(cell), 100, (0, 0.5))[0].tolist() == counts.tolist()
