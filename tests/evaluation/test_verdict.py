import numpy as np
import pytest

import nora
from nora.evaluation.comparison import Subject
from nora.evaluation.verdict import judge, row_visits


def verdict_on(tissue, traces):
    movie = tissue.clean + np.tensordot((traces - tissue.traces).T, tissue.masks, 1)
    verdict = judge(nora.evaluate(movie, tissue.noisy, profiles=tissue.masks))
    return verdict, [finding.question for finding in verdict.findings if finding.level == "bad"]


def test_a_faithful_movie_is_trusted(tissue):
    assert verdict_on(tissue, tissue.traces)[0].level == "good"


def test_lowered_peaks_are_owned_up_to(tissue):
    assert "Peaks keep only about 60%" in verdict_on(tissue, 0.6 * tissue.traces)[0].advice


def test_a_still_movie_is_refused(tissue):
    verdict, failed = verdict_on(tissue, 0 * tissue.traces)
    assert verdict.headline == "Do not trust this reconstruction."
    assert "Are the true transients kept?" in failed


def test_invented_transients_are_refused_although_the_traces_correlate(tissue):
    traces = tissue.traces.copy()
    for cell, trace in enumerate(traces):
        quiet = np.flatnonzero(np.convolve(trace > 1, np.ones(15), "same") == 0)
        trace[quiet[(7 * cell) % len(quiet)]] += 20
    verdict, failed = verdict_on(tissue, traces)
    assert (verdict.level, failed) == ("bad", ["Are its transients real?"])


def test_false_synchrony_is_refused_although_the_traces_correlate(tissue):
    verdict, failed = verdict_on(tissue, tissue.traces + 1.3 * tissue.traces.mean(axis=0))
    assert failed == ["Are cell-to-cell correlations right?"]
    assert verdict.level == "bad"
    assert "correlations" in verdict.headline


def test_a_silent_truth_gives_no_verdict(tissue):
    silent = tissue.noisy - tissue.clean + tissue.clean[0]
    assert judge(nora.evaluate(silent, silent)).level == "unknown"
    assert judge(nora.evaluate(silent, silent, profiles=tissue.masks)).level == "unknown"


@pytest.mark.parametrize(
    ("error", "mean_image_error", "more", "level"),
    [
        (11, 20, {}, "good"),
        (15, 20, {}, "caution"),
        (19, 20, {}, "bad"),
        (10, 10, {}, "unknown"),
        (12, 10, {}, "bad"),
        (19, 20, {"details": {"batches": [{"decay_frames": 0.8}]}}, "unknown"),
        (11, 20, {"warnings": ["Tracking was lost."]}, "caution"),
        (11, 20, {"warnings": ["The scan cannot support this reconstruction."]}, "bad"),
        (11, 20, {"check": None}, "unknown"),
        (11, 20, {"check": {"lines": "many"}}, "unknown"),
    ],
)
def test_without_a_truth_the_held_out_lines_decide(tissue, error, mean_image_error, more, level):
    check = {"lines": 50, "error": error, "mean_image_error": mean_image_error, "noise_floor": 10}
    scan = nora.subsample(tissue.noisy, 6)
    verdict = judge(Subject(scan.lines, scan, record={"check": check} | more))
    assert verdict.level == level
    assert "can be trusted" not in verdict.headline


def test_rows_that_are_never_scanned_are_refused_unless_tilt_covers_them():
    scan = nora.Scan(np.ones((200, 5, 8)), np.tile([1, 4, 7, 10, 13], (200, 1)), 15)
    assert judge(Subject(scan.lines, scan)).level == "bad"
    visits = row_visits(scan.replace(tilt=3))
    assert visits.sum() == 1000
    assert visits.min() > 0
