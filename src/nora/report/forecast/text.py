"""The forecast's table and advice."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from nora.core.wording import counted
from nora.evaluation.cell_scores import RECOVERED_R
from nora.evaluation.forecast.comparison import GAINS, Outlook, best_nora, recommend
from nora.evaluation.forecast.rig import Rig
from nora.evaluation.forecast.spikes import MOST_FALSE
from nora.simulation.optics import relative_signal
from nora.simulation.settings import OpticsSettings

_WIDTH = 100
# The heading, what the figure is multiplied by, and its format.
COLUMNS = {
    "cells_recovered": ("Cells recovered, %", 100, ".0f"),
    "true_r": ("true_r", 1, ".2f"),
    "spikes_found": ("Spikes found, %", 100, ".0f"),
    "timing_ms": ("Timing, ms", 1, ".1f"),
}
_PHRASES = {
    "spikes_found": "finds {:.0%} of the spikes against {:.0%}",
    "true_r": "gives traces with a true_r of {:.2f} against {:.2f}",
    "cells_recovered": "recovers {:.0%} of the cells against {:.0%}",
    "timing_ms": "times spikes to {:.1f} ms against {:.1f}",
    "pair_error": "gets the correlations between cells right to {:.2f} against {:.2f}",
}


def describe_rig(rig: Rig, photons: float) -> str:
    return (
        f"{rig.indicator}, {counted(rig.fields, 'field')} of {rig.height} x {rig.width}, "
        f"{rig.line_rate_hz:,.0f} lines/s, {float(f'{photons:.2g}'):g} photons a pixel"
    )


def describe(
    rig: Rig, outlooks: Sequence[Outlook], simulated: Mapping[str, Any], command: str | None
) -> str:
    """Return the table, how it was measured, and the advice."""
    cells = "given as outlines" if simulated["given_cells"] else "found by nora cells"
    method = (
        f"Each entry is the mean +- standard deviation over {len(simulated['seeds'])} simulated "
        f"patches of still cortex, {simulated['patch_um']:g} um wide, scanned for "
        f"{simulated['seconds']:g} s with the timing and dwell time of the whole rig and at one "
        f"laser power: {simulated['cells']} active cells, {cells}, and {simulated['spikes']:,} "
        f"spikes. A recovered cell's trace correlates at {RECOVERED_R} with the truth; true_r is "
        f"that correlation, with 0 for a lost cell. Of the spikes detected, {MOST_FALSE:.0%} may "
        "be false. A crop's cells count against the whole field, and its other figures against its "
        "own strip."
    )
    parts = [
        describe_rig(rig, simulated["photons"]),
        _table(outlooks),
        *(textwrap.fill(each, _WIDTH) for each in (method, advise(rig, outlooks))),
    ]
    return "\n\n".join([*parts, command] if command else parts)


def advise(rig: Rig, outlooks: Sequence[Outlook]) -> str:
    """Say which choice to take, and why. The ordinary scan comes first, and its crop second."""
    ordinary, cropped = outlooks[:2]
    nora, best = best_nora(ordinary, outlooks), recommend(ordinary, outlooks)
    name = nora.choice.name
    if best is None:
        return (
            "No choice works on this rig: each gives under a quarter of the spikes and of the "
            "cells. It needs more photons, fewer or smaller fields, or a stronger indicator."
        )
    if best is cropped:
        return (
            f"Crop the ordinary scan to {cropped.choice.lines(rig)} rows, at "
            f"{cropped.frame_rate_hz:.3g} Hz. It finds {cropped.mean('spikes_found'):.0%} of the "
            f"spikes in that strip. Over the whole field the ordinary scan finds "
            f"{ordinary.mean('spikes_found'):.0%}, and {name} {nora.mean('spikes_found'):.0%}."
        )
    if best is nora:
        gains = nora.better_at(ordinary, (*GAINS, "timing_ms"))
        sentences = [
            f"Use {name}, at {nora.frame_rate_hz:.3g} Hz in place of {ordinary.frame_rate_hz:.3g}.",
            f"Compared with the ordinary scan, it {_compared(nora, ordinary, gains)}."
            if nora.against(ordinary) == "wins"
            else "The ordinary scan gives too little, but the gain is in doubt; try more seeds.",
            _lenses(nora),
        ]
    else:
        sentences = ["Keep the ordinary scan.", *_why_ordinary(ordinary, nora)]
    if cropped.better_at(best, ["spikes_found"]):
        sentences.append(
            f"If a strip of {cropped.choice.lines(rig)} rows holds enough cells, crop to it: there "
            f"an ordinary scan {_compared(cropped, best, ['spikes_found'])}."
        )
    return " ".join(sentences)


def _why_ordinary(ordinary: Outlook, nora: Outlook) -> list[str]:
    name, losses = nora.choice.name, ordinary.better_at(nora, (*GAINS, "pair_error"))
    if losses:
        reason = f"Compared with {name}, NORA's best here, it {_compared(ordinary, nora, losses)}."
    else:
        reason = "No NORA choice is clearly ahead of it in cells, traces or spikes found."
    gains = nora.better_at(ordinary, (*GAINS, "timing_ms"))
    if not gains:
        return [reason]
    return [reason, f"{name} {_compared(nora, ordinary, gains)}, if that is what you need."]


def _lenses(nora: Outlook) -> str:
    if nora.choice.lenses:
        return "It needs the cylindrical lenses, and their blur from nora calibrate."
    signal = relative_signal(OpticsSettings(equal="power"))
    return f"It needs no lenses, which leave {signal:.0%} of the light at equal power."


def _compared(first: Outlook, second: Outlook, names: Sequence[str]) -> str:
    *rest, last = (_PHRASES[name].format(first.mean(name), second.mean(name)) for name in names)
    return f"{', '.join(rest)}, and {last}" if rest else last


def _table(outlooks: Sequence[Outlook]) -> str:
    rows = [
        ["ScanChoice", "Hz", *(heading for heading, *_ in COLUMNS.values()), "Against ordinary"]
    ]
    for outlook in outlooks:
        row = [outlook.choice.name, f"{outlook.frame_rate_hz:.1f}"]
        for name, (_, scale, style) in COLUMNS.items():
            known = (each for each in (outlook.mean(name), outlook.std(name)) if each is not None)
            row.append(" +- ".join(format(scale * value, style) for value in known) or "-")
        rows.append([*row, outlook.against(outlooks[0]) if outlook.choice.kind == "nora" else ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
