import json
from dataclasses import replace

import numpy as np
import pytest

import nora
from nora.core.records.cells import CellRecord
from nora.evaluation.cell_scores import score_cells
from nora.evaluation.responses import RESPONSE_FIGURES, SIZED
from nora.evaluation.verdicts.cells import judge_cells
from nora.evaluation.verdicts.responses import grade_responses
from nora.report.cells.page import write_cells_report
from nora.report.cells.summary import describe_cell_scores

FRAMES = 960


@pytest.fixture(scope="module")
def simulation():
    trials = {"directions": 8, "stimulus_s": 1.5, "blank_s": 1.5}
    field = {"size": 100, "thickness_um": 30, "speedup": 50, "motion": 0, "seed": 5}
    return nora.simulate(frames=FRAMES, frame_rate_hz=10, indicator="jgcamp8m", **field, **trials)


@pytest.fixture(scope="module")
def light(simulation):
    """`(cells, frames)`: each cell's own light, and all light, under its true profile."""
    truth = simulation.truth
    weights = truth.profiles.toarray() / truth.profiles.sum(axis=1)[:, None]
    everything = weights @ truth.movie[:].reshape(FRAMES, -1).T - truth.detector.dark_level
    # A cell's share is its coefficient, when the light is regressed on every distinct trace.
    traces = np.unique(truth.photons.activity.T, axis=0)
    shares = np.linalg.lstsq(traces.T.astype(float), everything.T)[0]
    place = (truth.traces[:, None] == traces).all(axis=2).argmax(axis=1)
    return shares[place, np.arange(len(place))][:, None] * truth.traces, everything


def record_of(simulation, raw, **series):
    truth, ones = simulation.truth, np.ones(len(raw))
    traces = np.nan_to_num(raw)
    flat = {"errors": 1 + 0 * traces, "events": 0 * traces, "neuropil": 0 * traces}
    return CellRecord(
        profiles=truth.profiles,
        mean_image=truth.mean_image,
        ids=np.arange(len(raw)),
        accepted=ones > 0,
        probability=ones,
        kinds=np.full(len(raw), "soma"),
        snr=ones,
        decay_frames=ones,
        series={"traces": traces, "raw": raw, "dff": traces} | flat | series,
    )


def figures_of(simulation, raw, **series):
    return score_cells(record_of(simulation, raw, **series), simulation).figures


def levels(figures):
    return {each.code: each.level for each in grade_responses(figures)}


def test_the_cells_own_light_scores_perfectly_though_frames_are_missing(simulation, light):
    missing = np.random.default_rng(0).random(light[0].shape) < 0.02
    figures = figures_of(simulation, np.where(missing, np.nan, light[0]))
    for group in SIZED:
        assert figures[f"{group}_cells"] >= 1
        assert figures[f"{group}_response"] == pytest.approx(1, abs=0.03)
    assert figures["trials"] == 32
    assert figures["tuning_r"] > 0.99
    assert figures["orientation_error_deg"] < 1
    assert figures["responders_found"] > 0.8
    assert figures["unresponsive_cells"] >= 10
    assert figures["false_responders"] < 0.1
    assert set(levels(figures).values()) == {"good"}


def test_raw_dff_is_preferred_and_is_over_all_the_light(simulation, light):
    own, everything = light
    rest = np.quantile(own, 0.1, axis=1, keepdims=True)
    resting = (everything - own).mean(axis=1, keepdims=True) + rest
    record = record_of(simulation, own, raw_dff=0.6 * (own - rest) / resting)
    scores = score_cells(record, simulation)
    assert scores.responses.series == "raw_dff"
    assert scores.figures["strong_response"] == pytest.approx(0.6, abs=0.03)
    sized = scores.responses.true_cells[np.isfinite(scores.responses.sizes)]
    share = 0.6 * np.median((rest / resting)[sized])
    assert scores.figures["share_of_true_dff"] == pytest.approx(share, rel=0.08)
    assert levels(scores.figures)["strong_responses"] == "bad"


@pytest.mark.parametrize("sign", [1, -1])
def test_neuropil_that_is_left_in_or_overdone_makes_false_responders(simulation, light, sign):
    own, everything = light
    figures = figures_of(simulation, own + sign * 0.7 * (everything - own))
    assert figures["false_responders"] > 0.5
    assert sign * figures["false_response"] > 0.02
    assert sign * (figures["weak_response"] - figures["strong_response"]) > 0.05
    assert sign * figures["selectivity_bias"] < 0
    assert levels(figures)["false_responders"] == "bad"


def test_the_wrong_directions_show_in_the_tuning(simulation, light):
    stimulus = simulation.truth.stimulus
    trials = light[0].reshape(-1, 4, 8, 30)
    order = stimulus.trial_direction.reshape(4, 8)
    turned = np.take_along_axis(order.argsort(axis=1), (order + 1) % 8, axis=1)
    raw = np.take_along_axis(trials, turned[None, :, :, None], axis=2).reshape(-1, FRAMES)
    figures = figures_of(simulation, raw)
    assert figures["orientation_error_deg"] == pytest.approx(45, abs=0.1)
    assert levels(figures)["tuning"] == "bad"


def test_a_tuned_neighbours_light_makes_cells_falsely_tuned(simulation, light):
    stimulus = simulation.truth.stimulus
    best = np.repeat(stimulus.trial_direction == 3, 30) & (np.arange(FRAMES) % 30 >= 15)
    figures = figures_of(simulation, light[0] + best * light[1].mean(axis=1, keepdims=True))
    assert figures["falsely_tuned"] > 0.8


def test_noise_gives_the_stated_error_and_few_false_responders(simulation, light):
    rng, level = np.random.default_rng(1), 0.3 * light[1].mean(axis=1, keepdims=True)
    runs = [
        figures_of(simulation, light[0] + level * rng.normal(size=light[0].shape)) for _ in range(8)
    ]
    sizes, errors = (
        np.array([run[name] for run in runs]) for name in ("weak_response", "weak_response_error")
    )
    assert 0.4 < sizes.std(ddof=1) / errors.mean() < 2
    assert np.mean([run["false_responders"] for run in runs]) < 0.04


@pytest.mark.parametrize(
    ("size", "noise", "level"), [(0.9, 0.01, "good"), (0.5, 0.3, "caution"), (0.5, 0.1, "bad")]
)
def test_a_wrong_size_is_bad_only_if_noise_cannot_explain_it(size, noise, level):
    figures = {"weak_response": size, "weak_response_error": noise, "weak_cells": 2}
    assert levels(dict.fromkeys(RESPONSE_FIGURES) | figures) == {"weak_responses": level}


def test_one_false_responder_among_few_cells_may_be_chance():
    figures = dict.fromkeys(RESPONSE_FIGURES) | {"unresponsive_cells": 10, "false_responders": 0.2}
    assert levels(figures | {"responses_invented": 0.1}) == {"false_responders": "good"}
    assert levels(figures | {"responses_invented": 0.2}) == {"false_responders": "bad"}


@pytest.mark.parametrize(("start", "stop", "trials"), [(100, 700, 19), (0, 200, None)])
def test_a_part_of_the_recording_is_scored_on_its_whole_trials(
    simulation, light, start, stop, trials
):
    record = replace(record_of(simulation, light[0][:, start:stop]), first_frame=start)
    figures = score_cells(record, simulation).figures
    assert figures["trials"] == trials
    assert figures["strong_response"] == (trials and pytest.approx(1, abs=0.001))


def test_the_responses_reach_the_text_the_json_and_the_report(simulation, light, tmp_path):
    record = record_of(simulation, light[0])
    scores = score_cells(record, simulation)
    text = describe_cell_scores(scores, judge_cells(record, scores))
    assert "Do weak responses keep their size?" in text
    assert "False responders" in text
    stored = json.loads(json.dumps(scores.to_dict(), allow_nan=False))
    assert stored["responses"]["group"].count("weak") == stored["weak_cells"]
    write_cells_report(tmp_path / "report.html", record, scores=scores)
    assert "Responses to the gratings" in (tmp_path / "report.html").read_text("utf-8")
