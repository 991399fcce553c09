"""Whether cells and their traces can be trusted, in plain words, by the limits of a movie."""

import numpy as np

from nora.core.cells import CellRecord
from nora.core.wording import counted
from nora.evaluation.cell_scores import CellScores
from nora.recovery.trust.causes import judge_warnings
from nora.recovery.trust.findings import MORE_DATA, Finding, Verdict, advise, overall_level
from nora.recovery.trust.limits import FIGURES, Level, Limit
from nora.recovery.trust.rules import MOST_WARNINGS, judge_record

_COVERED = Limit(0.85, 0.7)
_FEWEST_CELLS = 5
_GIVE_CELLS = "If you know where the cells lie, give them with --profiles."
_HEADLINES: dict[Level, str] = {
    "good": "These cells can be trusted.",
    "caution": "Use these cells with care.",
    "bad": "Do not trust these cells.",
    "unknown": "There is too little activity to judge these cells.",
}
_SCOPE = "That holds for cells as active as those scored, in recordings like this one."


def judge_cells(record: CellRecord, scores: CellScores | None = None) -> Verdict:
    """Judge by the truth where there are scores, and otherwise by the held-out lines."""
    if scores is None:
        verdict = judge_record(record.provenance, what="these cells")
        if record.accepted.any():
            return verdict
        answer = f"None was accepted, of {counted(len(record), 'source')}."
        findings = Finding("Were cells found?", "unknown", answer), *verdict.findings
        advice = f"{advise(findings) or MORE_DATA} {_GIVE_CELLS}"
        level: Level = "bad" if verdict.level == "bad" else "unknown"
        return Verdict(level, "No cell was found.", advice, findings)
    decisive = _found(scores)
    judges = _traces, _heights, _errors, _events, _pairs, _few_cells
    findings = (decisive, *filter(None, (judge(scores) for judge in judges)))
    causes = [finding for finding in judge_warnings(list(record.warnings)) if finding.is_cause]
    findings += tuple(causes[:MOST_WARNINGS])
    level = overall_level(decisive, findings)
    return Verdict(
        level, _HEADLINES[level], _SCOPE if level == "good" else advise(findings), findings
    )


def _found(scores: CellScores) -> Finding:
    question, figures = "Are the active cells there?", scores.figures
    if not figures["cells"]:
        cure = "Use a longer recording with clearly active cells."
        return Finding(question, "unknown", "The truth holds no active cell to compare.", cure)
    answer = f"{figures['matched']} of {figures['cells']} have a profile that matches."
    if figures["precision"] is not None:
        answer += (
            f" Of the accepted cells, {figures['precision']:.0%} are true somata or dendrites."
        )
    missed = float(np.mean(scores.partners < 0))
    return Finding(question, FIGURES["missed_transients"].grade(missed), answer, _GIVE_CELLS)


def _traces(scores: CellScores) -> Finding | None:
    if (r := scores.figures["own_r"]) is None:
        return None
    limit, matched = FIGURES["trace_r"], scores.r[scores.partners >= 0]
    answer = f"They correlate at {r:.2f}, on average over {counted(len(matched), 'cell')}."
    if poor := int(np.sum(matched < limit.bad)):
        answer += f" {counted(poor, 'cell')} came out poorly."
    return Finding("Do the traces follow the truth?", limit.grade(r), answer, MORE_DATA)


def _heights(scores: CellScores) -> Finding | None:
    if (peak := scores.figures["peak"]) is None:
        return None
    answer = f"A cell's largest one typically keeps {max(peak, 0):.0%}."
    level = FIGURES["transient_amplitude"].grade(peak)
    return Finding("Do transients keep their height?", level, answer, "Take sizes from raw.")


def _errors(scores: CellScores) -> Finding | None:
    if (share := scores.figures["within_two_errors"]) is None:
        return None
    answer = f"The truth lies within two errors in {share:.0%} of the frames, where 95% is right."
    cure = "Take the errors as lower bounds."
    return Finding("Are the errors large enough?", _COVERED.grade(share), answer, cure)


def _events(scores: CellScores) -> Finding | None:
    figures = scores.figures
    if (invented := figures["events_invented"]) is None:
        return None
    answer = (
        f"{len(scores.invented):,} of {figures['events']:,} ({invented:.0%}) have no spike near."
    )
    if figures["events_found"] is not None:
        answer += f" They mark {figures['events_found']:.0%} of the bursts of spikes."
    level = FIGURES["invented_transients"].grade(invented)
    return Finding("Are the events real?", level, answer, MORE_DATA)


def _pairs(scores: CellScores) -> Finding | None:
    if (error := scores.figures["pair_error"]) is None:
        return None
    answer = (
        f"A pair's correlation is typically off by {error:.2f}. In one pair, a correlation below "
        f"about {min(2 * error, 1):.2f} may be false."
    )
    level = FIGURES["pair_error"].grade(error)
    return Finding("Are cell-to-cell correlations right?", level, answer, MORE_DATA)


def _few_cells(scores: CellScores) -> Finding | None:
    if not 0 < (cells := int(np.sum(scores.partners >= 0))) < _FEWEST_CELLS:
        return None
    answer = f"Hardly: all of this rests on {counted(cells, 'cell')}."
    return Finding("Is there enough to go by?", "caution", answer, "Simulate a larger field.")
