"""Whether a reconstruction can be trusted, in plain words."""

from dataclasses import replace

import numpy as np

from nora.core.wording import counted
from nora.evaluation.comparison import (
    CONVENTIONAL,
    INTERPOLATION,
    RECONSTRUCTION,
    Evaluation,
    Subject,
)
from nora.evaluation.mismatch import find_mismatch
from nora.recovery.trust import rules
from nora.recovery.trust.causes import judge_warnings
from nora.recovery.trust.findings import MORE_DATA, Finding, Verdict, advise, overall_level
from nora.recovery.trust.limits import FIGURES, Level

_FEWEST_CELLS = 5
_LEAST_CEILING = 0.5
_LEAST_MATCH = 0.8
_CLEAR_DIFFERENCE = 0.02
_FULL_HEIGHT = 0.8

_HEADLINES: dict[Level, str] = {
    "good": "This reconstruction can be trusted.",
    "caution": "Use this reconstruction with care.",
    "bad": "Do not trust this reconstruction.",
    "unknown": "There is too little activity to judge this reconstruction.",
}
_ADVICE = {
    "good": "That holds for cells as active as those scored, in recordings like this one.",
    "caution": "Check that your analysis can bear the points marked below.",
}
_MORE_ACTIVITY = "Use a longer recording with clearly active cells."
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
        return rules.judge_record(source.record, source.scan)
    # The comparison with the truth outweighs a poor held-out check, but no fault of the input.
    warned = [
        finding if finding.is_cause else replace(finding, level="caution")
        for finding in judge_warnings(source.subject.warnings)[: rules.MOST_WARNINGS]
    ]
    faulty = any(finding.level == "bad" for finding in warned)
    if mismatch := find_mismatch(source, blame_movie=faulty):
        level = overall_level(mismatch, [mismatch, *warned])
        headline = _HEADLINES["bad"] if faulty else f"No verdict. {mismatch.answer}"
        advice = advise([mismatch, *warned] if faulty else [mismatch])
        return Verdict(level, headline, advice, (mismatch, *warned))
    decisive = _judge_traces(source)
    findings = [*_wrong_image(source), decisive]
    if decisive.level != "unknown":
        others = _invented(source), _missed(source), _heights(source), _pairs(source)
        findings += [finding for finding in (*others, _baseline(source)) if finding]
        findings += _few_cells(source)
    findings += warned
    level = overall_level(decisive, findings)
    headline, advice = _HEADLINES[level], f"{_ADVICE.get(level, '')} {advise(findings)}".strip()
    if level != "unknown" and not faulty:
        if [finding for finding in findings if finding.level == "bad"] == [_pairs(source)]:
            headline = "Do not trust the correlations between these cells."
        if level != "good":
            advice += _on_depth(source.reference.depth_motion_um)
        if level != "bad":
            advice += _on_heights(source.figures["transient_amplitude"])
    return Verdict(level, headline, advice, tuple(findings))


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


def _wrong_image(evaluation: Evaluation) -> list[Finding]:
    match = evaluation.scores[RECONSTRUCTION].match
    if match >= _LEAST_MATCH or np.ptp(evaluation.truth.mean_image) == 0:
        return []
    answer = f"No: it correlates with the true one at only {match:.2f}."
    cure = "Check the schedule, the blur and the tilt, and that motion was undone."
    return [Finding("Is the mean image right?", "caution", answer, cure, is_cause=True)]


def _judge_traces(evaluation: Evaluation) -> Finding:
    question, cells = "Do the traces follow the truth?", evaluation.scores[RECONSTRUCTION].trace_r
    if not len(cells):
        return Finding(
            question, "unknown", "The truth holds no active cell to compare.", _MORE_ACTIVITY
        )
    ceiling = float(evaluation.noise_ceiling.mean())
    if ceiling < _LEAST_CEILING:
        answer = (
            "The full recording is too noisy to tell: even perfect traces would correlate with it "
            f"at only {ceiling:.2f}."
        )
        return Finding(question, "unknown", answer, _MORE_ACTIVITY)
    poor = int(np.sum(cells < FIGURES["trace_r"].bad * evaluation.noise_ceiling))
    answer = f"They correlate at {cells.mean():.2f}, on average over {counted(len(cells), 'cell')}"
    if evaluation.reference.noisy:
        answer += f", where the recording's own noise allows {ceiling:.2f}"
    answer += f". {counted(poor, 'cell')} came out poorly." if poor else "."
    return Finding(
        question, FIGURES["trace_r"].grade(float(cells.mean()) / ceiling), answer, MORE_DATA
    )


def _invented(evaluation: Evaluation) -> Finding | None:
    found = evaluation.scores[RECONSTRUCTION].transients
    if found is None or not found.shown:
        return None
    count = len(found.invented)
    shown = counted(found.shown, "clear transient")
    answer = f"It shows {shown}, and the truth confirms "
    answer += f"all but {count} ({count / found.shown:.0%})." if count else "every one."
    return Finding(
        "Are its transients real?",
        FIGURES["invented_transients"].grade(count / found.shown),
        answer,
        MORE_DATA,
    )


def _missed(evaluation: Evaluation) -> Finding:
    question, found = "Are the true transients kept?", evaluation.scores[RECONSTRUCTION].transients
    if found is None or not found.true:
        return Finding(question, "unknown", "The true traces hold no clear transient.")
    share = found.missed / found.true
    verb = "is" if found.missed == 1 else "are"
    answer = f"{found.missed} of {found.true} ({share:.0%}) {verb} lost."
    return Finding(question, FIGURES["missed_transients"].grade(share), answer, MORE_DATA)


def _heights(evaluation: Evaluation) -> Finding | None:
    if (kept := evaluation.figures["transient_amplitude"]) is None:
        return None
    answer = f"A typical one keeps {max(kept, 0):.0%} of its height."
    level = FIGURES["transient_amplitude"].grade(kept)
    return Finding("Do they keep their height?", level, answer, MORE_DATA)


def _pairs(evaluation: Evaluation) -> Finding:
    question = "Are cell-to-cell correlations right?"
    error, bias = evaluation.figures["pair_error"], evaluation.figures["pair_bias"]
    if error is None or bias is None:
        return Finding(question, "unknown", "That takes at least two active cells.")
    answer = f"A pair's correlation is typically off by {error:.2f}"
    if conventional := evaluation.scores.get(CONVENTIONAL):
        answer += f" (a conventional scan's by {conventional.figures['pair_error']:.2f})"
    if abs(bias) >= _CLEAR_DIFFERENCE:
        answer += f", and on average {abs(bias):.2f} too {'high' if bias > 0 else 'low'}"
    answer += f". In one pair, a correlation below about {min(2 * error, 1):.2f} may be false."
    return Finding(question, FIGURES["pair_error"].grade(error), answer, MORE_DATA)


def _baseline(evaluation: Evaluation) -> Finding | None:
    if INTERPOLATION not in evaluation.scores:
        return None
    plain = evaluation.scores[INTERPOLATION].figures
    better, worse = [], []
    level: Level = "good"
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
                level = "caution"
    word = ("In part" if better else "No") if worse else "Yes" if better else ""
    sides = [
        f"{side} in {', '.join(figures)}"
        for side, figures in (("worse", worse), ("better", better))
        if figures
    ]
    answer = (
        f"{word}: it is {', and '.join(sides)}." if word else "It is about level on every count."
    )
    return Finding("Does it beat plain interpolation?", level, answer)


def _few_cells(evaluation: Evaluation) -> list[Finding]:
    cells = len(evaluation.cell_ids)
    answer = f"Hardly: all of this rests on {counted(cells, 'cell')}."
    return (
        [Finding("Is there enough to go by?", "caution", answer)] if cells < _FEWEST_CELLS else []
    )
