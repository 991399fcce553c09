"""The forecast's choices, side by side."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from nora.evaluation.forecast.comparison import Outlook
from nora.evaluation.forecast.rig import ScanChoice
from nora.report.forecast.text import COLUMNS, by_change
from nora.report.style import COLOURS, INK, MUTED, WIDTH_IN, report_style

FIXED_COLOUR = "#2f9e73"
_TITLES = {
    "cells_recovered": "Cells recovered\n% of the whole field's",
    "true_r": "Traces\ntrue_r",
    "spike_r": "Spikes\nspike_r",
    "timing_ms": "Timing error\nms; less is better",
}


def draw_forecast(title: str, outlooks: Sequence[Outlook], best: Outlook | None) -> Figure:
    """Draw a bar for each choice and figure, with a dot for each seed."""
    outlooks = by_change(outlooks)
    with report_style():
        figure = Figure(figsize=(WIDTH_IN, 1.5 + 0.32 * len(outlooks)))
        figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
        panels = figure.subplots(1, len(_TITLES), sharey=True)
        for panel, name in zip(panels, _TITLES, strict=True):
            scale = COLUMNS[name][1]
            for place, outlook in enumerate(outlooks):
                values = scale * outlook.by_seed[name]
                if (mean := outlook.mean(name)) is None:
                    panel.text(0, place, " too few spikes", color=MUTED, va="center")
                    continue
                panel.barh(place, scale * mean, 0.7, color=_colour(outlook.choice))
                panel.plot(values, np.full(len(values), place), ".", color=INK, clip_on=False)
            if (ordinary := outlooks[0].mean(name)) is not None:
                panel.axvline(scale * ordinary, color=MUTED, linewidth=0.8, linestyle=":")
            panel.set_title(_TITLES[name])
            if name == "timing_ms":
                panel.set_xlim(left=0)
            else:
                ticks = scale * np.linspace(0, 1, 5)
                panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            panel.tick_params(axis="y", length=0, labelcolor=INK)
        labels = [f"{each.choice.name}, {each.frame_rate_hz:.3g} Hz" for each in outlooks]
        panels[0].set_yticks(range(len(outlooks)), labels)
        panels[0].set_ylim(len(outlooks) - 0.5, -0.5)
        for label, outlook in zip(panels[0].get_yticklabels(), outlooks, strict=True):
            label.set_fontweight("bold" if outlook is best else "normal")
        advice = "The recommended choice is in bold." if best else "No choice works."
        note = f"Bars are means, dots are seeds, and the dotted line is the ordinary scan. {advice}"
        figure.supxlabel(note, x=0.01, ha="left", fontsize=9, color=MUTED)
    return figure


def _colour(choice: ScanChoice) -> str:
    if choice.kind == "fixed":
        return FIXED_COLOUR
    if choice.kind == "nora":
        return "#8fc1f0" if choice.lenses else COLOURS["reconstruction"]
    return COLOURS["conventional" if choice.kind == "ordinary" else "interpolation"]
