"""The forecast's table and advice."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from nora.core.wording import counted
from nora.evaluation.cell_scores import RECOVERED_R
from nora.evaluation.forecast.comparison import GAINS, Outlook, best_sparse, champions, recommend
from nora.evaluation.forecast.rig import Rig
from nora.evaluation.forecast.spikes import DETECTION_ERRORS
from nora.simulation.optics import relative_signal
from nora.simulation.settings import OpticsSettings

_WIDTH = 100
# The heading, what the figure is multiplied by, and its format.
COLUMNS = {
    "cells_recovered": ("Cells, %", 100, ".0f"),
    "true_r": ("true_r", 1, ".2f"),
    "spike_r": ("spike_r", 1, ".2f"),
    "spikes_found": ("Spikes, %", 100, ".0f"),
    "spikes_false": ("False, %", 100, ".0f"),
    "timing_ms": ("Timing, ms", 1, ".1f"),
}
_PHRASES = {
    "spike_r": "gives spikes with a spike_r of {:.2f} against {:.2f}",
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
    tissue = "moving" if rig.motion else "still"
    method = (
        f"Each entry is the mean +- standard deviation over {len(simulated['seeds'])} simulated "
        f"patches of {tissue} cortex, {simulated['patch_um']:g} um wide, scanned for "
        f"{simulated['seconds']:g} s with the timing and dwell time of the whole rig and at one "
        f"laser power: {simulated['cells']} active cells, {cells}, and {simulated['spikes']:,} "
        f"spikes. A cell counts if its trace correlates at {RECOVERED_R} with the truth; true_r is "
        "that correlation, with 0 for a lost cell. spike_r is the same for the deconvolved spikes. "
        f"Their peaks above {DETECTION_ERRORS:g} standard errors give the share of spikes found, "
        "the share of false detections and the timing. A crop's cells count against the whole "
        "field, and its other figures against its own strip. Fixed rows need only a setting. NORA "
        "is a comb, whose rows change in each frame."
    )
    parts = [
        describe_rig(rig, simulated["photons"]),
        _table(outlooks),
        *(textwrap.fill(each, _WIDTH) for each in (method, advise(rig, outlooks))),
    ]
    return "\n\n".join([*parts, command] if command else parts)


def by_change(outlooks: Sequence[Outlook]) -> list[Outlook]:
    """Return the choices from the least change of the microscope to the most."""
    return sorted(outlooks, key=lambda each: each.choice.change)


def advise(rig: Rig, outlooks: Sequence[Outlook]) -> str:
    """Say which choice to take, and why. The ordinary scan comes first, and its crop second."""
    ordinary, cropped = outlooks[:2]
    sparse, best = best_sparse(ordinary, outlooks), recommend(ordinary, outlooks)
    name = sparse.choice.name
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
            f"{ordinary.mean('spikes_found'):.0%}, and {name} {sparse.mean('spikes_found'):.0%}."
        )
    if best is sparse:
        rates = f"{sparse.frame_rate_hz:.3g} Hz in place of {ordinary.frame_rate_hz:.3g}"
        sentences = [
            f"Use {name}, at {rates}.",
            _why_sparse(ordinary, sparse),
            *_why_this_change(sparse, champions(ordinary, outlooks)),
        ]
    else:
        sentences = ["Keep the ordinary scan.", *_why_ordinary(ordinary, sparse)]
    if cropped.better_at(best, ["spike_r"]):
        sentences.append(
            f"If a strip of {cropped.choice.lines(rig)} rows holds enough cells, crop to it: there "
            f"an ordinary scan {_compared(cropped, best, ['spike_r'])}."
        )
    return " ".join(sentences)


def _why_sparse(ordinary: Outlook, sparse: Outlook) -> str:
    if sparse.against(ordinary) == "wins":
        gains = sparse.better_at(ordinary, (*GAINS, "timing_ms"))
        return f"Compared with the ordinary scan, it {_compared(sparse, ordinary, gains)}."
    reason = (
        "A faster scan beats the ordinary one"
        if ordinary.works
        else "The ordinary scan gives too little"
    )
    return f"{reason}, but the gain of this choice is in doubt; try more seeds."


def _why_ordinary(ordinary: Outlook, sparse: Outlook) -> list[str]:
    name, losses = sparse.choice.name, ordinary.better_at(sparse, (*GAINS, "pair_error"))
    if losses:
        reason = f"Compared with {name}, it {_compared(ordinary, sparse, losses)}."
    else:
        reason = "Neither fixed rows nor a comb is clearly ahead of it in cells, traces or spikes."
    gains = sparse.better_at(ordinary, (*GAINS, "timing_ms"))
    if not gains:
        return [reason]
    return [reason, f"Scanning {name} {_compared(sparse, ordinary, gains)}, if you need that."]


def _why_this_change(best: Outlook, rivals: Sequence[Outlook]) -> list[str]:
    """Say why the microscope must change this much, and no more."""
    by_kind = {each.choice.kind: each for each in rivals if not each.choice.lenses}
    if best.choice.kind == "fixed":
        comb = by_kind["nora"]
        return [
            "It needs only a change of settings.",
            f"The best comb, {comb.choice.name}, is not clearly better: it "
            f"{_compared(comb, best, ['cells_recovered', 'true_r'])}.",
        ]
    sentences = []
    if (fixed := by_kind.get("fixed")) and (gains := best.better_at(fixed)):
        sentences.append(
            f"Compared with {fixed.choice.name}, which would need only a change of settings, it "
            f"{_compared(best, fixed, gains)}."
        )
    if best.choice.lenses:
        return [*sentences, "It needs the cylindrical lenses, and their blur from nora calibrate."]
    signal = relative_signal(OpticsSettings(equal="power"))
    return [
        *sentences,
        f"It needs no lenses, which leave {signal:.0%} of the light at equal power.",
    ]


def _compared(first: Outlook, second: Outlook, names: Sequence[str]) -> str:
    *rest, last = (_PHRASES[name].format(first.mean(name), second.mean(name)) for name in names)
    return f"{', '.join(rest)}, and {last}" if rest else last


def _table(outlooks: Sequence[Outlook]) -> str:
    rows = [["Choice", "Hz", *(heading for heading, *_ in COLUMNS.values()), "Vs ordinary"]]
    for outlook in by_change(outlooks):
        row = [outlook.choice.name, f"{outlook.frame_rate_hz:.1f}"]
        for name, (_, scale, style) in COLUMNS.items():
            known = (each for each in (outlook.mean(name), outlook.std(name)) if each is not None)
            row.append("+-".join(format(scale * value, style) for value in known) or "-")
        rows.append([*row, outlook.against(outlooks[0]) if outlook.choice.is_sparse else ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
