"""Whether a reconstruction can be trusted, in plain words."""

from dataclasses import replace

import numpy as np

from nora.core.records.diagnostic import Diagnostic
from nora.diagnostics.limits import FIGURES
from nora.diagnostics.record import stored_findings
from nora.diagnostics.rules import diagnose
from nora.diagnostics.verdict import Finding, Verdict, advise
from nora.diagnostics.without_truth import judge_record
from nora.evaluation.comparison import (
    CONVENTIONAL,
    INTERPOLATION,
    RECONSTRUCTION,
    Evaluation,
    Subject,
)
from nora.evaluation.verdicts.mismatch import LEAST_CEILING, find_mismatch

FEWEST_CELLS = 5  # with fewer, one cell decides a mean
SCOPE = "That holds for cells as active as those scored, in recordings like this one."

_LEAST_MATCH = 0.8  # a blurred but right mean image still correlates above this
_CLEAR_DIFFERENCE = 0.02  # between correlations; a smaller one changes with the seed
_FULL_HEIGHT = 0.8  # lower peaks are owned up to, even where they count as good
_ADVICE = {"good": SCOPE, "caution": "Check that your analysis can bear the points marked below."}
# Each figure's words and style, and by how much two movies must differ in it.
_COMPARED = {
    "trace_r": ("trace correlation", ".2f", _CLEAR_DIFFERENCE),
    "invented_transients": ("invented transients", ".0%", 0.05),
    "missed_transients": ("missed transients", ".0%", 0.05),
    "transient_amplitude": ("transient height", ".0%", 0.1),
    "pair_error": ("error between cells", ".2f", _CLEAR_DIFFERENCE),
}


def judge(source: Evaluation | Subject) -> Verdict:
    """Judge by the truth where there is one, and otherwise by the held-out lines."""
    if isinstance(source, Subject):
        return judge_record(source.record, source.scan)
    # The comparison with the truth outweighs a poor held-out check, but no fault of the input.
    warned = [
        finding if finding.is_cause else replace(finding, level="caution")
        for finding in stored_findings(source.subject.record)
    ]
    faulty = any(finding.level == "bad" for finding in warned)
    if found := find_mismatch(source, blame_movie=faulty):
        mismatch = Finding.of(found)
        verdict = Verdict.of(mismatch, [mismatch, *warned], "movie", "truth")
        if faulty:
            return verdict
        return replace(
            verdict, headline=f"No verdict. {mismatch.answer}", advice=advise([mismatch])
        )
    traces = _traces(source)
    figures = [_wrong_image(source), traces]
    if traces.level != "unknown":
        figures += [
            f(source) for f in (_invented, _missed, _heights, _pairs, _baseline, _few_cells)
        ]
    findings = [*map(Finding.of, filter(None, figures)), *warned]
    verdict = Verdict.of(Finding.of(traces), findings, "movie", "truth")
    level, headline = verdict.level, verdict.headline
    advice = f"{_ADVICE.get(level, '')} {verdict.advice}".strip()
    if level != "unknown" and not faulty:
        if [finding.code for finding in findings if finding.level == "bad"] == ["pair_error"]:
            headline = "Do not trust the correlations between these cells."
        if level != "good":
            advice += _on_depth(source.reference.depth_motion_um)
        if level != "bad":
            advice += _on_heights(source.figures["transient_amplitude"])
    return replace(verdict, headline=headline, advice=advice)


def _on_heights(amplitude: float | None) -> str:
    if amplitude is None or amplitude >= _FULL_HEIGHT:
        return ""
    return f" Peaks keep only about {amplitude:.0%} of their height, so do not rely on their size."


def _on_depth(range_um: float) -> str:
    if not range_um:
        return ""
    return (
        f" Part of the error comes from the tissue's moving over {range_um:.2g} µm in depth, which "
        "no scan of one plane can undo, and which the conventional baseline is spared."
    )


def _wrong_image(evaluation: Evaluation) -> Diagnostic | None:
    match = evaluation.scores[RECONSTRUCTION].match
    if match >= _LEAST_MATCH or np.ptp(evaluation.truth.mean_image) == 0:
        return None
    return diagnose("wrong_mean_image", r=match)


def _traces(evaluation: Evaluation) -> Diagnostic:
    r = evaluation.scores[RECONSTRUCTION].trace_r
    if not len(r):
        return diagnose("no_true_traces")
    ceiling = float(evaluation.noise_ceiling.mean())
    if ceiling < LEAST_CEILING:
        return diagnose("noisy_truth", ceiling=ceiling)
    return diagnose(
        "traces",
        r=r.mean(),
        share_of_ceiling=float(r.mean()) / ceiling,
        cells=len(r),
        ceiling=ceiling if evaluation.reference.noisy else None,
        poor=np.sum(r < FIGURES["trace_r"].bad * evaluation.noise_ceiling) or None,
    )


def _invented(evaluation: Evaluation) -> Diagnostic | None:
    found = evaluation.scores[RECONSTRUCTION].transients
    if found is None or not found.shown:
        return None
    count = len(found.invented)
    outcome: dict[str, object] = {"invented": count} if count else {"none": ""}
    return diagnose("invented_transients", shown=found.shown, share=count / found.shown, **outcome)


def _missed(evaluation: Evaluation) -> Diagnostic:
    found = evaluation.scores[RECONSTRUCTION].transients
    if found is None or not found.true:
        return diagnose("no_true_transients")
    share, verb = found.missed / found.true, "is" if found.missed == 1 else "are"
    return diagnose(
        "missed_transients", missed=found.missed, true=found.true, share=share, verb=verb
    )


def _heights(evaluation: Evaluation) -> Diagnostic | None:
    kept = evaluation.figures["transient_amplitude"]
    return None if kept is None else diagnose("transient_height", kept=max(kept, 0))


def _pairs(evaluation: Evaluation) -> Diagnostic:
    error, bias = evaluation.figures["pair_error"], evaluation.figures["pair_bias"]
    if error is None or bias is None:
        return diagnose("no_pairs")
    conventional = evaluation.scores.get(CONVENTIONAL)
    return diagnose(
        "pair_error",
        error=error,
        false_below=min(2 * error, 1),
        conventional=conventional and conventional.figures["pair_error"],
        bias=abs(bias) if abs(bias) >= _CLEAR_DIFFERENCE else None,
        direction="high" if bias > 0 else "low",
    )


def _baseline(evaluation: Evaluation) -> Diagnostic | None:
    if INTERPOLATION not in evaluation.scores:
        return None
    plain = evaluation.scores[INTERPOLATION].figures
    better, worse = [], []
    code = "beats_interpolation"
    for name, (words, style, margin) in _COMPARED.items():
        ours, theirs, limit = evaluation.figures[name], plain[name], FIGURES[name]
        if ours is None or theirs is None:
            continue
        lead = (ours - theirs) * (1 if limit.good > limit.bad else -1)
        if name == "transient_amplitude":
            lead = abs(theirs - 1) - abs(ours - 1)
        figures = f"{words} ({ours:{style}} against {theirs:{style}})"
        if lead > margin:
            better.append(figures)
        elif lead < -margin:
            worse.append(figures)
            if name == "trace_r" or limit.grade(ours) != "good":
                code = "loses_to_interpolation"
    word = ("In part" if better else "No") if worse else "Yes" if better else ""
    sides = [
        f"{side} in {', '.join(figures)}"
        for side, figures in (("worse", worse), ("better", better))
        if figures
    ]
    answer = f"{word}: it is {', and '.join(sides)}" if word else "It is about level on every count"
    return diagnose(code, comparison=answer)


def _few_cells(evaluation: Evaluation) -> Diagnostic | None:
    cells = len(evaluation.cell_ids)
    return diagnose("few_true_cells", cells=cells) if cells < FEWEST_CELLS else None
