"""Whether cells and their traces can be trusted, in plain words, by the limits of a movie."""

from dataclasses import replace

import numpy as np

from nora.core.records.cells import CellRecord
from nora.core.records.diagnostic import Diagnostic, Level
from nora.diagnostics.limits import FIGURES
from nora.diagnostics.record import stored_findings
from nora.diagnostics.rules import GIVE_CELLS, MORE_DATA, diagnose
from nora.diagnostics.verdict import Finding, Verdict, advise
from nora.diagnostics.without_truth import judge_record
from nora.evaluation.cell_scores import CellScores
from nora.evaluation.verdicts.movie import FEWEST_CELLS, SCOPE
from nora.evaluation.verdicts.responses import grade_responses


def judge_cells(record: CellRecord, scores: CellScores | None = None) -> Verdict:
    """Judge by the truth where there are scores, and otherwise by the held-out lines."""
    if scores is None:
        verdict = judge_record(record.provenance, product="cells")
        if record.accepted.any():
            return verdict
        listed = Finding.of(diagnose("no_cells", sources=len(record))), *verdict.findings
        level: Level = "bad" if verdict.level == "bad" else "unknown"
        advice = advise(listed) or MORE_DATA
        if not any(each.is_cause and each.level == "bad" for each in listed):
            advice += f" {GIVE_CELLS}"
        return Verdict(level, "No cell was found.", advice, listed)
    findings = [Finding.of(figure, "cells") for figure in _figures(scores)]
    findings += [each for each in stored_findings(record.provenance, "cells") if each.is_cause]
    verdict = Verdict.of(findings[0], findings, "cells", "truth")
    return replace(verdict, advice=SCOPE) if verdict.level == "good" else verdict


def _figures(scores: CellScores) -> list[Diagnostic]:
    """Grade the figures that are defined, starting with whether the cells were found."""
    figures, matched = scores.figures, scores.r[scores.partners >= 0]
    found = [diagnose("no_true_cells")]
    if figures["cells"]:
        counts = {name: figures[name] for name in ("matched", "cells", "precision")}
        found = [diagnose("cells_matched", **counts, missed=np.mean(scores.partners < 0))]
    if (r := figures["own_r"]) is not None:
        poor = np.sum(matched < FIGURES["trace_r"].bad) or None
        found.append(diagnose("traces", r=r, share_of_ceiling=r, cells=len(matched), poor=poor))
    if (peak := figures["peak"]) is not None:
        found.append(diagnose("peak_height", kept=max(peak, 0)))
    if (share := figures["within_two_errors"]) is not None:
        found.append(diagnose("error_coverage", share=share))
    if (share := figures["events_invented"]) is not None:
        counts = {"invented": len(scores.invented), "events": figures["events"]}
        found.append(
            diagnose("invented_events", **counts, share=share, found=figures["events_found"])
        )
    if (error := figures["pair_error"]) is not None:
        found.append(diagnose("pair_error", error=error, false_below=min(2 * error, 1)))
    found += grade_responses(figures)
    if 0 < len(matched) < FEWEST_CELLS:
        found.append(
            diagnose("few_true_cells", cells=len(matched), advice="Simulate a larger field.")
        )
    return found
