import numpy as np
import pytest

import nora
from nora.simulation.gratings import draw_gratings
from nora.simulation.settings import ActivitySettings, StimulusSettings

FIELD = {"size": 48, "frames": 480, "frame_rate_hz": 10, "indicator": "jgcamp8m", "seed": 1}
TRIALS = {"directions": 4, "stimulus_s": 1, "blank_s": 2}


def shown(stimulus, frames):
    mask = np.zeros(frames, bool)
    for start, stop in stimulus.trial_frames:
        mask[start:stop] = True
    return mask


def test_bursts_follow_the_stated_tuning():
    activity = ActivitySettings(frames=60_000)
    has_soma = np.arange(1000) < 800
    stimulus, added = draw_gratings(
        StimulusSettings(directions=8), activity, has_soma, 0, np.random.default_rng(0)
    )
    assert stimulus.trial_frames[:2].tolist() == [[90, 150], [240, 300]]
    assert (np.sort(stimulus.trial_direction.reshape(-1, 8)) == np.arange(8)).all()
    assert stimulus.excited[has_soma].mean() == pytest.approx(0.45, abs=0.05)
    assert stimulus.suppressed.mean() == pytest.approx(0.1, abs=0.03)
    assert not stimulus.unresponsive[~has_soma].any()

    neuron, onset_s = (np.concatenate(part) for part in zip(*added, strict=True))
    trial, within_s = np.divmod(onset_s, 5)
    during = within_s >= 3
    rates = np.zeros((1000, 8))
    np.add.at(rates, (neuron[during], stimulus.trial_direction[trial[during].astype(int)]), 1 / 100)
    rates -= np.bincount(neuron[~during], minlength=1000)[:, None] / 1200
    assert not rates[stimulus.unresponsive].any()
    for kind in (stimulus.excited, stimulus.suppressed):
        assert rates[kind].mean() == pytest.approx(stimulus.tuning_hz[kind].mean(), rel=0.04)
    assert np.corrcoef(rates.ravel(), stimulus.tuning_hz.ravel())[0, 1] > 0.99


def test_a_tuning_curve_has_the_stated_width():
    settings = StimulusSettings(directions=72, tuned_share=1, suppressed_share=0)
    rng = np.random.default_rng(1)
    stimulus, _ = draw_gratings(settings, ActivitySettings(10_800), np.ones(200, bool), 0, rng)
    curves = np.array([np.roll(c, 18 - c.argmax())[:36] / c.max() for c in stimulus.tuning_hz])
    assert 5 * (curves > 0.5).sum(axis=1).mean() == pytest.approx(2 * 25, abs=2)


def test_only_responsive_cells_change_and_the_neuropil_responds():
    plain, driven = (nora.simulate(**FIELD, **extra).truth for extra in ({}, TRIALS))
    stimulus = driven.stimulus
    assert plain.stimulus is None
    changed = (driven.spikes != plain.spikes).any(axis=1)
    assert stimulus.unresponsive.sum() >= 3
    assert not changed[stimulus.unresponsive].any()
    assert changed[stimulus.excited | stimulus.suppressed].mean() > 0.9
    np.testing.assert_array_equal(driven.motion, plain.motion)

    on = shown(stimulus, 480)
    outside = driven.profiles.sum(axis=0) == 0
    for truth, (low, high) in ((plain, (0.96, 1.04)), (driven, (1.06, 1.3))):
        light = truth.movie[:].reshape(480, -1)[:, outside].mean(axis=1)
        assert low < light[on].mean() / light[~on].mean() < high


def test_without_a_stimulus_the_record_of_settings_names_none():
    settings = nora.simulate(size=12, frames=4).settings
    assert list(settings) == ["tissue", "activity", "optics", "movement", "detector", "scan"]
    assert len(settings["movement"]) == 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"directions": 8, "frames": 1000}, "takes 1,200 frames"),
        ({"stimulus_s": 1}, "no effect while directions is 0"),
        ({"breathing_um": 1}, "no effect while running_share is 0"),
        ({"directions": 1, "tuned_share": 0.95}, r"tuned_share \+ suppressed_share"),
        ({"directions": 2.5}, "whole number"),
    ],
)
def test_impossible_experiments_are_refused(settings, message):
    with pytest.raises(nora.NoraError, match=message):
        nora.simulate(size=12, **settings)


def test_a_specimen_keeps_its_stimulus(specimen):
    with pytest.raises(nora.NoraError, match="fixed for a specimen"):
        specimen.simulate(directions=2)
