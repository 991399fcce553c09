"""What batches share: the model and the reference of their stretch."""

from dataclasses import dataclass

import numpy as np
import pytest

import nora
from nora.core.movie import FactoredMovie
from nora.estimators.interface import Estimate, Fit
from nora.estimators.method import Method, training_batches
from nora.pipeline import to_files
from nora.pipeline.settings import RunSettings
from nora.pipeline.to_files import Destination, reconstructed_to_files

BATCHES = {"batch_frames": 20, "overlap_frames": 0}
CALLS = []


@dataclass(frozen=True)
class Summing(Method):
    """Its movie is the sum of the first frames of the batches that it learned from."""

    motion = False

    def fit(self, scan, **_):
        raise AssertionError("a batch of a long scan has a model")

    stored_bytes = nora.Local.stored_bytes

    def training(self, scan, stretch, batches):
        return training_batches(scan, stretch)

    def learn(self, scans, reference, **_):
        starts = [int(scan.lines[0, 0, 0]) - 1 for scan in scans]
        CALLS.extend(("learn", start) for start in starts)
        return Estimate(arrays={"sum": np.array(sum(starts))})

    def apply(self, model, reference):
        def begin(scan):
            CALLS.append(("apply", int(scan.lines[0, 0, 0]) - 1))
            image = np.full((1, *scan.movie_shape[1:]), model.arrays["sum"])
            return lambda: Fit(FactoredMovie(np.ones((scan.frames, 1)), image))

        return begin


@pytest.fixture
def slow_scan(long_scan):
    """Two stretches of five batches, which each learn from their third."""
    CALLS.clear()
    return long_scan.replace(frame_rate_hz=1 / 3)


pytestmark = pytest.mark.filterwarnings("ignore::nora.NoraWarning")


def test_each_stretch_has_its_own_model_whatever_frames_are_wanted(slow_scan):
    movie = nora.reconstruct(slow_scan, Summing(), **BATCHES).movie
    np.testing.assert_array_equal(movie[:, 0, 0], np.repeat([40, 140], 100))
    CALLS.clear()
    part = nora.reconstruct(slow_scan, Summing(), output_frames=(185, 190), **BATCHES).movie
    assert CALLS == [("learn", 140), ("apply", 180)] and (part[:] == 140).all()


def test_a_model_is_kept_for_resuming_and_learned_again_if_damaged(slow_scan, tmp_path):
    def run(stop):
        CALLS.clear()
        nora.reconstruct(
            slow_scan, Summing(), output_frames=(0, stop), checkpoints=tmp_path, **BATCHES
        )
        return list(CALLS)

    assert run(20) == [("learn", 40), ("apply", 0)]
    assert run(40) == [("apply", 20)]
    [model] = tmp_path.glob("model-*.h5")
    model.write_bytes(model.read_bytes()[:-30])
    assert run(60) == [("learn", 40), ("apply", 40)]


def test_a_change_to_a_batch_that_was_learned_from_redoes_its_stretch(slow_scan, tmp_path):
    nora.reconstruct(slow_scan, Summing(), checkpoints=tmp_path, **BATCHES)
    lines = slow_scan.lines[:]
    lines[145, 1, 5] += 1
    CALLS.clear()
    nora.reconstruct(slow_scan.replace(lines=lines), Summing(), checkpoints=tmp_path, **BATCHES)
    assert [("learn", 140), *(("apply", start) for start in range(100, 200, 20))] == CALLS


@pytest.mark.parametrize(("name", "suggested"), [("movie.tif", True), ("movie.nora", False)])
def test_the_size_is_told_before_any_fit(slow_scan, tmp_path, monkeypatch, name, suggested):
    monkeypatch.setattr(to_files, "_HUGE_BYTES", 1e5)
    destination, settings = Destination([tmp_path / name]), RunSettings(batch_frames=150)
    with reconstructed_to_files([slow_scan], Summing(), destination, settings, notify=CALLS.append):
        assert ("about 0.31 MB. As movie.nora" in CALLS[0]) == suggested
        assert "will take about" in CALLS[0]
    assert [path.name for path in tmp_path.iterdir()] == [name]
