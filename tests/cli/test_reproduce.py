import json

import pytest
from matplotlib.image import imread

from nora.evaluation.experiments.bench import TrialRunner


def watch_trials(monkeypatch, interrupt_after=None):
    measured = []

    def measure(bench, trial, real=TrialRunner.measure):
        if len(measured) == interrupt_after:
            measured.append("interrupted")
            raise KeyboardInterrupt
        measured.append(trial)
        return real(bench, trial)

    monkeypatch.setattr(TrialRunner, "measure", measure)
    return measured


def assert_pictures_drawn(folder, page, count):
    pictures = list(folder.glob("*.png"))
    assert len(pictures) == count
    for picture in pictures:
        assert f"({picture.name})" in page
        assert imread(picture)[..., :3].std() > 0.05


def test_the_quick_experiments_carry_on_after_an_interruption(run_nora, tmp_path, monkeypatch):
    folder = tmp_path / "new" / "results"
    measured = watch_trials(monkeypatch, interrupt_after=3)
    assert run_nora("reproduce", folder, "--quick").status == 130
    assert [path.name for path in folder.iterdir()] == ["trials"]

    ran = run_nora("reproduce", folder, "--quick")
    assert ran.status == 0
    record = json.loads((folder / "paper.json").read_text())
    trials = {(each["tissue"], each["method"], each["speedup"]): each for each in record["trials"]}
    assert len(trials) == len(measured) - 1 == 16
    assert (record["seed"], record["quick"]) == (0, True)
    assert record["phase_transition"]["highest_rank"][0] > 0

    def plain(*row):
        return trials[row]["plain"]

    assert plain("still", "True movie", None)["trace_r"] == pytest.approx(1)
    registered = plain("moving", "Conventional", None)["trace_r"]
    assert registered > plain("moving", "Conventional, unregistered", None)["trace_r"] + 0.1
    for speedup in (10, 15, 20):
        ours, theirs = (trials["moving", m, speedup] for m in ("NORA default", "Paper's protocol"))
        assert ours["plain"]["trace_r"] > theirs["filtered"]["trace_r"]
        assert ours["tracking_error_px"] < 1.5
        assert theirs["simulation"]["scan"]["pattern"] == "random"

    page = (folder / "paper.md").read_text(encoding="utf-8")
    assert ran.out.strip() in page
    assert f"{ours['plain']['true_r']:.2f} ({ours['filtered']['true_r']:.2f})" in page
    assert_pictures_drawn(folder, page, 7)

    again = run_nora("reproduce", folder, "--quick", "--seed", 1)
    assert again.status == 2
    assert "--overwrite" in again.err
    assert len(measured) == 17
    assert (folder / "paper.md").read_text(encoding="utf-8") == page


def test_the_quick_sweeps_vary_what_they_name(run_nora, tmp_path):
    assert run_nora("reproduce", tmp_path, "--quick", "--sweeps").status == 0
    trials = json.loads((tmp_path / "sweeps.json").read_text())["trials"]

    def ends(sweep, series, figure):
        along = [each for each in trials if (each["sweep"], each["series"]) == (sweep, series)]
        return [each["plain"][figure] for each in along]

    dim, bright = ends("photons", "Conventional", "psnr_db")
    assert bright > dim + 3  # bleed-through grows with the signal, and caps the gain
    still, moved = ends("lateral", "Conventional", "trace_r")
    assert still == moved
    still, moved = ends("lateral", "Conventional, unregistered", "image_error")
    assert moved > 2 * still
    still, moved = ends("axial", "Conventional", "image_error")
    assert moved > still
    bright, dim = (
        ends("psf", f"Paper's protocol, equal {equal}", "psnr_db")
        for equal in ("excitation", "power")
    )
    assert bright[0] == dim[0]
    assert bright[1] > dim[1]
    page = (tmp_path / "sweeps.md").read_text(encoding="utf-8")
    assert "NORA default, at 40: Each row was scanned only" in page
    assert_pictures_drawn(tmp_path, page, 9)


def test_mistakes_are_named_before_any_work(run_nora, tmp_path):
    (tmp_path / "taken").touch()
    ran = run_nora("reproduce", tmp_path / "taken")
    assert (ran.status, "Cannot use the folder" in ran.err) == (2, True)
    ran = run_nora("reproduce", tmp_path / "new", "--seed=-1")
    assert (ran.status, "seed" in ran.err) == (2, True)
    assert not (tmp_path / "new").exists()
