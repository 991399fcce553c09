"""Whether the cells' responses to a stimulus can be trusted."""

from collections.abc import Iterator, Mapping

from scipy import stats

from nora.core.records.diagnostic import Diagnostic
from nora.diagnostics.limits import RESPONSE_SIZE
from nora.diagnostics.rules import diagnose
from nora.evaluation.responses import P_VALUE, SIZED

# A fault counts only if noise and chance would give it less often than this. Otherwise a perfect
# method would fail in a small field, where one false responder is a tenth of the cells.
_CHANCE = 0.05
_STANDARD_ERRORS = float(stats.norm.isf(_CHANCE / 2))


def grade_responses(figures: Mapping[str, float | None]) -> Iterator[Diagnostic]:
    """Grade those of `responses.RESPONSE_FIGURES` that are defined."""
    for group in SIZED:
        size, noise = figures[f"{group}_response"], figures[f"{group}_response_error"]
        if size is not None and noise is not None:
            if (error := abs(size - 1)) <= _STANDARD_ERRORS * noise:
                error = min(error, RESPONSE_SIZE.bad)  # noise may explain it, so it is not bad
            values = {"size": size, "noise": noise, "cells": figures[f"{group}_cells"]}
            yield diagnose(f"{group}_responses", **values, error=error)
    if (r := figures["tuning_r"]) is not None:
        yield diagnose("tuning", r=r, turn_deg=figures["orientation_error_deg"])
    cells, share = int(figures["unresponsive_cells"] or 0), figures["false_responders"]
    if share is not None:
        tuned_share = figures["falsely_tuned"]
        responding, tuned = round(share * cells), round((tuned_share or 0) * cells)
        invented = round((figures["responses_invented"] or 0) * cells)
        # Each of the two tests has its own chance to err.
        is_chance = stats.binom.sf(invented - 1, cells, 2 * P_VALUE) > _CHANCE
        yield diagnose(
            "false_responders",
            responding=responding,
            tuned=None if tuned_share is None else tuned,
            cells=cells,
            p=P_VALUE,
            share=0.0 if is_chance else invented / cells,
        )
