"""Runs that are cut short and repeated, in this process."""

import errno
import os
import shutil
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pytest

import nora
from nora.estimators.interpolation import Interpolation
from nora.pipeline.settings import RunSettings
from nora.pipeline.to_files import Destination, reconstructed_to_files

BATCHES = {"batch_frames": 60, "overlap_frames": 20}
STARTS = [0, 36, 72, 108, 144]

pytestmark = pytest.mark.filterwarnings("ignore:The finished batches are kept")


@pytest.fixture
def output(tmp_path):
    (tmp_path / "résultats du jour").mkdir()
    return tmp_path / "résultats du jour" / "my movie.tif"


@pytest.fixture
def method(watched, watch):
    return watched.Watched(watch.folder)


def write(scan, method, output, *, stop_after=None, **settings):
    def progress(stage, done, total):
        if stop_after and stage == "Reconstructing frames" and done >= stop_after:
            raise KeyboardInterrupt

    run = RunSettings(**BATCHES | settings)
    with reconstructed_to_files([scan], method, Destination([output]), run, progress):
        return nora.open_movie(output)[:]


def interrupt_after_two_batches(scan, method, output):
    with pytest.raises(KeyboardInterrupt), pytest.warns(nora.NoraWarning, match="carries on"):
        write(scan, method, output, stop_after=60)
    assert not output.exists()


def fresh(scan, **settings):
    return nora.reconstruct(scan, Interpolation(), **BATCHES | settings).movie[:]


def test_an_interrupted_run_carries_on_even_after_its_folder_is_moved(
    long_scan, method, watch, output
):
    interrupt_after_two_batches(long_scan, method, output)
    moved = output.parent.rename(output.parent.with_name("elsewhere")) / output.name
    np.testing.assert_array_equal(write(long_scan, method, moved), fresh(long_scan))
    assert watch.starts() == STARTS
    assert list(moved.parent.iterdir()) == [moved]


@pytest.mark.parametrize("full_at_file", [5, 6])
def test_a_run_carries_on_after_a_full_disk(
    long_scan, method, watch, output, monkeypatch, full_at_file
):
    files = iter(range(1, 99))

    def fsync(_):
        if next(files) == full_at_file:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(nora.NoraError, match="No space left"):
        patch.setattr(os, "fsync", fsync)
        write(long_scan, method, output)
    assert not output.exists()
    np.testing.assert_array_equal(write(long_scan, method, output), fresh(long_scan))
    assert watch.starts() == sorted([*STARTS, 72])


def test_a_changed_sample_redoes_its_batch_alone(long_scan, method, watch, output):
    interrupt_after_two_batches(long_scan, method, output)
    lines = long_scan.lines[:]
    lines[60, 1, 5] += 1
    changed = long_scan.replace(lines=lines)
    with pytest.warns(nora.NoraWarning, match="1 of the finished .* other input or settings"):
        np.testing.assert_array_equal(write(changed, method, output), fresh(changed))
    assert watch.starts() == sorted([*STARTS, 36])


@pytest.mark.parametrize("change", ["schedule", "blur", "method", "overlap"])
def test_batches_from_other_settings_are_never_mixed_in(long_scan, method, watch, output, change):
    interrupt_after_two_batches(long_scan, method, output)
    scan = {
        "schedule": long_scan.replace(rows=15 - long_scan.rows),
        "blur": long_scan.replace(blur=2),
    }.get(change, long_scan)
    method = replace(method, seed=int(change == "method"))
    settings = {"overlap": {"overlap_frames": 21}}.get(change, {})
    with pytest.warns(nora.NoraWarning, match="2 of the finished .* other input or settings"):
        movie = write(scan, method, output, **settings)
    np.testing.assert_array_equal(movie, fresh(scan, **settings))
    assert len(watch.starts()) == 2 + 5
    assert list(output.parent.iterdir()) == [output]


def test_finished_batches_serve_any_binning(long_scan, method, watch, output):
    interrupt_after_two_batches(long_scan, method, output)
    movie = write(long_scan, method, output, bin_frames=2)
    np.testing.assert_array_equal(movie, fresh(long_scan, bin_frames=2))
    assert watch.starts() == STARTS


def test_a_mistyped_setting_does_not_cost_the_finished_batches(long_scan, method, watch, output):
    interrupt_after_two_batches(long_scan, method, output)
    interrupt_after_two_batches(long_scan, replace(method, seed=1), output)
    with pytest.warns(nora.NoraWarning, match="other input or settings"):
        write(long_scan, method, output)
    assert watch.starts() == sorted([*STARTS, 0, 36])


@pytest.mark.parametrize("damaged", ["*.h5", "*.json"])
def test_a_damaged_batch_is_redone(long_scan, method, watch, output, damaged):
    interrupt_after_two_batches(long_scan, method, output)
    path = next(Destination([output]).checkpoints.glob(damaged))
    path.write_bytes(path.read_bytes()[:-4])
    np.testing.assert_array_equal(write(long_scan, method, output), fresh(long_scan))
    assert len(watch.starts()) == 6


def test_input_that_changes_during_the_run_stops_it(long_scan, output):
    @dataclass(frozen=True)
    class Meddling(Interpolation):
        def fit(self, scan, **_):
            long_scan.lines.array[150] += 1
            return super().fit(scan)

    with pytest.raises(nora.NoraError, match="input changed"):
        write(long_scan, Meddling(), output)
    assert not output.exists()


def test_free_space_is_checked_for_the_output_and_the_unfinished_batches(
    long_scan, method, watch, output, monkeypatch
):
    def leave_room_for(frames):
        free = SimpleNamespace(free=frames * 16 * 24 * 4)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: free)

    for settings, needed in (({"batch_frames": 200}, 200), ({}, 200 + 5 * 56)):
        leave_room_for(needed - 1)
        with pytest.raises(nora.NoraError, match="is free"):
            write(long_scan, method, output, **settings)
        assert not watch.starts() and not list(output.parent.iterdir())
    leave_room_for(200 + 5 * 56)
    interrupt_after_two_batches(long_scan, method, output)
    leave_room_for(200 + 3 * 56)
    write(long_scan, method, output)


def test_files_of_the_users_in_the_checkpoint_folder_are_left_alone(long_scan, method, output):
    note = Destination([output]).checkpoints / "notes.txt"
    note.parent.mkdir()
    note.write_text("mine", encoding="utf-8")
    write(long_scan, method, output)
    assert list(note.parent.iterdir()) == [note]


def test_python_carries_on_from_a_folder_of_checkpoints(long_scan, method, watch, tmp_path):
    first, second = (
        nora.reconstruct(long_scan, method, checkpoints=tmp_path / "batches", **BATCHES)
        for _ in range(2)
    )
    np.testing.assert_array_equal(first.movie, second.movie)
    assert watch.starts() == STARTS
