import json
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

import nora
from nora.evaluation.forecast.rig import Rig, ScanChoice, plan_command
from nora.evaluation.forecast.trial import Bench

# At 2 Hz an ordinary scan steps over most of jGCaMP8m's transients. Coarse pixels keep it quick.
RIG = {"height": 240, "width": 240, "pixel_size_um": 2, "fields": 32, "photons": 20}
RIG |= {"flyback_ms": 0.5, "burst_rate_hz": 1}
RUN = {"speedups": [4], "seconds": 20, "seeds": 2}
FLAGS = "--height 240 --width 240 --pixel-size 2 --fields 32 --photons 20 --flyback-ms 0.5"
FLAGS += " --burst-rate 1 --speedups 4 --seconds 20 --seeds 2"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("scans")


@pytest.fixture(scope="module")
def result(folder):
    return nora.forecast(folder=folder, **RUN, **RIG)


@pytest.fixture
def asked(monkeypatch, tmp_path):
    """Simulate nothing, and collect the trials that would have been."""
    trials = []

    def measure(_, trial):
        trials.append(trial)
        return {"cells": 5, "spikes": 50, "photons": trial.rig.photons, "spikes_found": 0.1}

    monkeypatch.setattr(Bench, "measure", measure)
    monkeypatch.chdir(tmp_path)
    return trials


def test_fixed_rows_match_the_comb_on_many_fields_and_the_command_plans_them(
    result, run_nora, asked
):
    ordinary, cropped, plain, lenses, fixed = result.to_dict()["choices"]
    assert (fixed["name"], fixed["standing"], plain["standing"]) == (
        "fixed rows 4x",
        "wins",
        "wins",
    )
    assert result.recommended == "fixed rows 4x"
    for faster in (plain, fixed):
        assert faster["true_r"]["mean"] > ordinary["true_r"]["mean"] + 0.1
        assert faster["spike_r"]["mean"] > ordinary["spike_r"]["mean"]
        assert faster["timing_ms"]["mean"] < ordinary["timing_ms"]["mean"]
    assert plain["true_r"]["mean"] > lenses["true_r"]["mean"]
    assert 0 < cropped["cells_recovered"]["mean"] <= 1 / 4
    plan = json.loads(run_nora(*shlex.split(result.command)[1:], "--json").out)
    assert plan["pattern"] == "fixed"
    assert plan["frame_rate"] == fixed["frame_rate"] == plain["frame_rate"] == cropped["frame_rate"]
    assert plan["conventional_frame_rate"] / 32 == pytest.approx(ordinary["frame_rate"])


def test_a_combs_command_plans_it(run_nora, asked):
    command = plan_command(Rig(fields=4), ScanChoice("nora", 8))
    plan = json.loads(run_nora(*shlex.split(command)[1:], "--json").out)
    assert (plan["pattern"], plan["mirror"], plan["frame_rate"]) == ("comb", "ramp", 49.5)


def test_the_command_gives_the_same_from_kept_scans_and_keeps_old_plots(
    result, folder, run_nora, asked
):
    arguments = "forecast", *FLAGS.split(), "--folder", folder, "--workers", 1
    ran = run_nora(*arguments)
    assert ran.out.strip() == str(result) and "Simulating scans: 10/10" in ran.err
    record = json.loads(run_nora(*arguments, "--json").out)
    assert record == result.to_dict() | {"plot": "forecast-2.png"}
    assert not asked
    assert Path("forecast.png").read_bytes() == Path("forecast-2.png").read_bytes()


def test_a_pilot_sets_the_field_and_the_photons(run_nora, asked):
    rng = np.random.default_rng(0)
    light = rng.uniform(1, 7, (96, 4)).repeat(16, axis=1)
    np.save("pilot.npy", 30 * rng.poisson(light, (60, 96, 64)))
    ran = run_nora("forecast", "--pilot", "pilot.npy", "--axes", "tyx", "--workers", 1)
    rig = asked[0].rig
    assert (rig.height, rig.width, len(asked)) == (96, 64, 33)
    assert rig.photons == pytest.approx(1.23 * 4, rel=0.1)
    assert "No choice works" in ran.out and "nora plan" not in ran.out


def test_the_example_advises_on_each_number_of_planes(asked, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["forecast.py", "20", "2", "6"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples/forecast.py"), run_name="__main__")
    assert {(trial.rig.fields, trial.seconds) for trial in asked} == {(2, 20), (6, 20)}
    assert "6 planes: No choice works" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--indicator rcamp", "choose one of gcamp6f"),
        ("--photons 3 --power 50", "give only one"),
        ("--photons 0", "must be at least 0.01"),
        ("--speedups 1,4", "speedup must be above 1"),
        ("--speedups 64", "at most 40"),
        ("--speedups fast", "numbers with commas"),
        ("--motion 9", "at most 4"),
        ("--seeds 1", "at least 2"),
        ("--height 32", "too few cells"),
        ("--fields 100 --seconds 10", "takes 3 frames in 10 s"),
        ("--dead-time-us 70", "leaves nothing"),
        ("--channel 1", "give --pilot"),
        ("-o plot.txt", "no format for a plot"),
    ],
)
def test_a_mistake_is_named_before_any_work(run_nora, asked, flags, message):
    ran = run_nora("forecast", *flags.split())
    assert ran.status == 2 and message in ran.err and not asked


def test_python_names_a_misspelt_setting():
    with pytest.raises(nora.NoraError, match="did you mean power_mw"):
        nora.forecast(power=50)
