from dataclasses import replace

import numpy as np
import pytest

import nora
from nora.evaluation.experiments import trial as trials
from nora.evaluation.experiments.bench import TrialRunner
from nora.evaluation.experiments.recipes import paper_method
from nora.evaluation.experiments.store import Store
from nora.evaluation.experiments.trial import Outcome, Recipe

TINY = {"size": 60, "frames": 48, "burst_rate_hz": 3.0}


@pytest.fixture
def measured(monkeypatch):
    """The trials that reach the bench, which only numbers them."""
    seen = []

    def measure(_, trial):
        seen.append(trial)
        return Outcome({"number": len(seen)}, {"frame": np.full(3, len(seen))})

    monkeypatch.setattr(TrialRunner, "measure", measure)
    return seen


def test_only_trials_that_can_differ_are_measured_apart(measured, tmp_path):
    outcomes = Store(tmp_path).outcomes(
        [
            trials.DEFAULT.with_settings(speedup=10),
            trials.DEFAULT.with_settings(speedup=10.0),
            trials.DEFAULT.with_settings(seed=1),
            trials.DEFAULT.with_settings(size=60),
            trials.CONVENTIONAL,
            trials.CONVENTIONAL.with_settings(speedup=20, psf_slow_um=8, rigid_motion=2),
            trials.CONVENTIONAL.with_settings(axial_motion=2),
        ]
    )
    assert [outcome.record["number"] for outcome in outcomes] == [1, 1, 2, 3, 4, 4, 5]


def test_a_stored_trial_is_used_again_unless_it_is_damaged(measured, tmp_path):
    [first] = Store(tmp_path).outcomes([trials.PROTOCOL])
    [again] = Store(tmp_path).outcomes([trials.PROTOCOL])
    assert again.record == first.record
    assert again.arrays["frame"].tolist() == [1, 1, 1]
    [path] = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-40])
    assert Store(tmp_path).outcomes([trials.PROTOCOL])[0].record["number"] == 2


def test_epsilon_is_a_share_of_the_noise_in_one_batch():
    rng = np.random.default_rng(0)
    rows = np.sort(rng.random((1000, 20)).argsort(axis=1)[:, :4], axis=1)
    scan = nora.Scan(rng.normal(100, 3, (1000, 4, 64)), rows, height=20)
    method = paper_method(Recipe("nuclear", epsilon=0.5, mu=0.1), scan)
    assert method.epsilon == pytest.approx(0.5 * 3 * np.sqrt(500 * 4 * 64), rel=0.03)
    assert method.mu == pytest.approx(0.1 * 0.168 / 3, rel=0.03)


def test_a_trial_scores_as_evaluate_does():
    trial = replace(trials.DEFAULT, median=True).with_settings(**TINY)
    outcome, simulation = TrialRunner().measure(trial), nora.simulate(**TINY)
    result = nora.reconstruct(simulation.scan)
    for median in (False, True):
        expected = nora.evaluate(result, simulation, baselines=False, median=median).figures
        for name, value in outcome.figures(median).items():
            assert value == pytest.approx(expected[name], abs=1e-3), name


def test_an_outcomes_pictures_keep_no_movie_alive():
    outcome = TrialRunner().measure(replace(trials.TRUE_MOVIE, pictures=True).with_settings(**TINY))
    assert "frame" in outcome.arrays
    assert all(array.base is None for array in outcome.arrays.values())


def test_a_field_without_active_cells_is_refused():
    with pytest.raises(nora.NoraError, match="another seed"):
        TrialRunner().measure(trials.TRUE_MOVIE.with_settings(size=24, frames=16, burst_rate_hz=0))
