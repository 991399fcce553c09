import numpy as np
import pytest

import nora
from nora.core.movie import ArrayMovie
from nora.diagnostics.coverage import row_visits
from nora.diagnostics.limits import EVIDENCE
from nora.evaluation.comparison import Subject
from nora.evaluation.verdicts.movie import judge


def verdict_on(tissue, traces):
    movie = tissue.clean + np.tensordot((traces - tissue.traces).T, tissue.masks, 1)
    verdict = judge(nora.evaluate(movie, tissue.noisy, profiles=tissue.masks))
    return verdict, [finding.question for finding in verdict.findings if finding.level == "bad"]


def test_a_faithful_movie_is_trusted(tissue):
    assert verdict_on(tissue, tissue.traces)[0].level == "good"


def test_lowered_peaks_are_owned_up_to_and_count(tissue):
    assert "Peaks keep only about 75%" in verdict_on(tissue, 0.75 * tissue.traces)[0].advice
    assert verdict_on(tissue, 0.5 * tissue.traces)[0].level == "caution"
    assert verdict_on(tissue, 0.38 * tissue.traces)[1] == ["Do they keep their height?"]


def test_interpolation_is_compared_on_every_question(tissue):
    """The traces correlate as well as interpolation's, but lose transients that it keeps."""
    traces = tissue.traces.copy()
    for trace, spikes in zip(traces[:6], tissue.spikes, strict=False):
        trace[spikes.argmax() :][:25] *= 0.28
    movie = tissue.clean + np.tensordot((traces - tissue.traces).T, tissue.masks, 1)
    scan = nora.subsample(tissue.noisy, 3)
    verdict = judge(nora.evaluate(movie, tissue.noisy, scan=scan, profiles=tissue.masks))
    [baseline] = [item for item in verdict.findings if "interpolation" in item.question]
    assert baseline.level == "caution"
    assert "worse in missed transients (17% against 0%)" in baseline.answer


# As release 7a8520b wrote them.
OUT_OF_STEP = (
    "In the batch of frames 0:500: The lines fit the schedule better if frame t takes the rows of "
    "t+1, so the scan cannot support this reconstruction; check that the schedule starts at the "
    "recording's first frame, and check the tilt."
)
TOO_SPARSE = (
    "The scan cannot support this reconstruction: it predicts only 12% of the activity on held-out "
    "lines; check the schedule, or lower the speedup."
)


def test_a_truth_softens_no_fault_of_the_input_and_the_advice_follows_the_cause(tissue):
    def both(*warnings):
        halved = ArrayMovie((tissue.clean + tissue.clean.mean(axis=0)) / 2)
        subject = Subject(halved, record={"warnings": list(warnings)})
        return judge(subject), judge(nora.evaluate(subject, tissue.noisy, profiles=tissue.masks))

    for verdict in both(TOO_SPARSE, OUT_OF_STEP):
        assert verdict.level == "bad"
        assert verdict.advice.startswith("Check that the schedule starts")
        assert "light" not in verdict.advice
    alone, compared = both(TOO_SPARSE)
    assert (alone.level, compared.level) == ("bad", "caution")
    assert "more lines" in alone.advice


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda full: full.transpose(0, 2, 1), "transposed"),
        (lambda full: full[:, ::-1], "flipped top to bottom"),
        (lambda full: np.roll(full, (30, 30), (1, 2)), "other tissue"),
        (lambda full: np.roll(full, 122, 0), "other activity"),
    ],
)
def test_a_wrong_truth_is_named(tissue, change, named):
    scan = nora.subsample(tissue.noisy, 6)
    verdict = judge(nora.evaluate(tissue.clean, change(tissue.noisy), scan=scan))
    assert verdict.level == "unknown"
    assert named in verdict.headline
    assert "lines" not in verdict.advice


def test_arrays_that_look_swapped_get_no_verdict(tissue):
    verdict = judge(nora.evaluate(tissue.noisy, tissue.clean, profiles=tissue.masks))
    assert (verdict.level, "swapped" in verdict.headline) == ("unknown", True)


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
    assert judge(nora.evaluate(silent[::-1], silent)).level == "unknown"
    assert judge(nora.evaluate(silent[::-1], silent, profiles=tissue.masks)).level == "unknown"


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
        (11, 20, {"details": {"transient_evidence": 2 * EVIDENCE.good}}, "good"),
        (11, 20, {"details": {"transient_evidence": 0.9 * EVIDENCE.good}}, "caution"),
        (11, 20, {"details": {"transient_evidence": 0.9 * EVIDENCE.bad}}, "bad"),
        (11, 20, {"warnings": ["60 of the 72 rows are never scanned, so they are dark."]}, "bad"),
        (11, 20, {"scan": {"frames": 300}, "details": {"activity_decay_frames": 10}}, "good"),
        (11, 20, {"scan": {"frames": 300}, "details": {"activity_decay_frames": 30}}, "caution"),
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
    assert scan.row_spacing == 3  # evenly spread, they are fixed rows, which leave no part out
    uneven = scan.replace(rows=np.tile([1, 2, 3, 10, 13], (200, 1)))
    assert judge(Subject(uneven.lines, uneven)).level == "bad"
    visits = row_visits(scan.replace(tilt=3))
    assert visits.sum() == 1000
    assert visits.min() > 0
