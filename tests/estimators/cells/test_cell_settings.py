import numpy as np
import pytest

import nora


@pytest.fixture(scope="module")
def scan(painted):
    return nora.subsample(painted.record(painted.paint()), 8).replace(frame_rate_hz=30)


def test_a_diameter_and_a_decay_replace_the_measured_ones(scan):
    cells = nora.find_cells(scan, diameter_px=13, decay_s=0.6)
    assert cells.provenance["details"]["diameter_px"] == 13
    assert cells.provenance["settings"]["decay_s"] == 0.6
    np.testing.assert_allclose(cells.decay_frames, 18)
    assert cells.accepted.sum() == 5


def test_the_acceptance_threshold_applies_to_the_probability(scan):
    threshold = np.sort(nora.find_cells(scan).probability)[-2]
    assert nora.find_cells(scan, acceptance=threshold - 1e-9).accepted.sum() == 2


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"diameter_px": 1}, "diameter"),
        ({"diameter_px": 100}, "does not fit"),
        ({"decay_s": 700}, "time in seconds"),
        ({"decay_s": "slow"}, "decay time"),
        ({"neuropil_share": 70}, "share"),
        ({"acceptance": 50}, "acceptance"),
    ],
)
def test_a_setting_out_of_range_is_named(scan, setting, cause):
    with pytest.raises(nora.NoraError, match=cause):
        nora.find_cells(scan, **setting)


def test_a_decay_in_seconds_needs_the_frame_rate(scan):
    with pytest.raises(nora.NoraError, match="frame rate is unknown"):
        nora.find_cells(scan.replace(frame_rate_hz=None), decay_s=1)
