import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import nora
from nora.io.files.simulation import is_simulation_file

VERSION_1 = Path(__file__).parents[1] / "data" / "simulation_v1.h5"
EXPERIMENT = VERSION_1.with_name("simulation_v1_experiment.h5")


@pytest.fixture
def copy(tmp_path):
    return shutil.copy(VERSION_1, tmp_path / "sim.h5")


def test_a_file_of_version_1_opens():
    made = nora.open_simulation(VERSION_1)
    truth = made.truth
    assert made.scan.rows.tolist() == [[0], [2], [1]]
    assert made.settings["tissue"]["seed"] == truth.seed == 4
    # Two sources at 1.5 and 3 light a 2 x 2 grid, which is interpolated to 3 x 3.
    photons = np.array([[12, 9, 6], [9, 18, 27], [6, 27, 48]])
    np.testing.assert_allclose(truth.movie[2], 10 * 0.5 * photons + 7)
    assert truth.conventional[:].mean() == pytest.approx(truth.movie[:].mean(), rel=0.2)
    np.testing.assert_allclose(truth.profiles.toarray(), [[40, 30, 20, 20, 15, 10, 0, 0, 0]])
    assert truth.traces.tolist() == [[1, 2, 1.5]]
    assert truth.spikes.tolist() == [[0, 1, 0]]
    assert truth.scored.tolist() == truth.visible.tolist() == [True]
    assert truth.motion.tolist() == [[0.5, -1], [0, 0], [-0.5, 1]]
    assert truth.axial_motion_um.tolist() == [0, 0.5, 0]
    assert truth.stimulus is truth.running is None


def test_a_file_with_a_stimulus_and_running_opens():
    truth = nora.open_simulation(EXPERIMENT).truth
    assert {name: values.tolist() for name, values in vars(truth.stimulus).items()} == {
        "directions_deg": [90],
        "trial_frames": [[1, 3]],
        "trial_direction": [0],
        "tuning_hz": [[2.5]],
    }
    assert truth.running.speed.tolist() == [0, 0.5, 1]
    assert truth.running.driven.tolist() == [False]


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("stimulus/trial_frames", [[1, 4]], "leave the recording"),
        ("stimulus/trial_direction", [1], "do not match"),
        ("running/speed", [0.0], "wrong shape"),
    ],
)
def test_a_damaged_experiment_is_refused(tmp_path, name, values, message):
    copy = shutil.copy(EXPERIMENT, tmp_path / "sim.h5")
    with h5py.File(copy, "r+") as file:
        del file["truth"][name]
        file["truth"][name] = values
    with pytest.raises(nora.NoraError, match=message):
        nora.open_simulation(copy)


def test_a_simulation_survives_the_file(tmp_path):
    made = nora.simulate(size=32, frames=20, equal="power", offset=30, seed=2)
    nora.save_simulation(made, tmp_path / "sim.h5")
    stored = nora.open_simulation(tmp_path / "sim.h5")
    assert is_simulation_file(tmp_path / "sim.h5")
    assert stored.settings == made.settings
    assert stored.truth.detector == made.truth.detector
    np.testing.assert_array_equal(nora.open_scan(tmp_path / "sim.h5").lines, made.scan.lines)
    np.testing.assert_allclose(stored.truth.movie, made.truth.movie, rtol=1e-3)
    np.testing.assert_allclose(
        stored.truth.profiles.toarray(), made.truth.profiles.toarray(), rtol=1e-3
    )
    for name in ("traces", "spikes", "visible", "scored", "motion", "axial_motion_um"):
        np.testing.assert_array_equal(getattr(stored.truth, name), getattr(made.truth, name))


@pytest.mark.parametrize("group", ["/", "truth"])
def test_a_newer_version_says_to_upgrade(copy, group):
    with h5py.File(copy, "r+") as file:
        file[group].attrs["format_version"] = 2
    with pytest.raises(nora.NoraError, match=r"version 2.*pip install --upgrade"):
        nora.open_simulation(copy)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("truth/layers/0/indices", [0, 0, 1, 99], "points outside its matrix"),
        ("truth/motion", np.zeros((2, 2)), "wrong shape"),
        ("truth/activity", np.full((3, 2), np.nan), "NaN"),
        ("truth/spikes", None, "Cannot read"),
        ("truth", None, "scan without a truth"),
    ],
)
def test_a_damaged_truth_is_refused(copy, name, values, message):
    with h5py.File(copy, "r+") as file:
        del file[name]
        if values is not None:
            file[name] = values
    assert is_simulation_file(copy) == (name != "truth")
    with pytest.raises(nora.NoraError, match=message):
        nora.open_simulation(copy)
