"""The picture of a sweep."""

from collections import Counter

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from nora.evaluation.experiments.sweeps import SweepResult
from nora.report.experiments.style import method_colour
from nora.report.experiments.tables import figure_title, value_label
from nora.report.style import WIDTH_IN


def draw_sweep(swept: SweepResult) -> Figure:
    """Draw a panel for each figure, with the values evenly spaced."""
    sweep = swept.sweep
    figure = Figure((WIDTH_IN, 3.5))
    panels = figure.subplots(1, len(sweep.figures))
    for axes, name in zip(panels, sweep.figures, strict=True):
        drawn: Counter[str] = Counter()
        for label in sweep.series:
            colour = method_colour(label)
            style = "s--" if drawn[colour] else "o-"
            drawn[colour] += 1
            curve = np.array(swept.figure(label, name), float)
            axes.plot(curve, style, color=colour, markersize=4, label=label, clip_on=False)
        axes.set_xticks(range(len(sweep.values)), [value_label(value) for value in sweep.values])
        axes.set(title=figure_title(name), xlabel=sweep.setting)
        axes.set_ylim(bottom=min(0, axes.dataLim.ymin))
        axes.grid(axis="y", alpha=0.25)
        if name.endswith("_transients"):
            axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.suptitle(sweep.title, x=0.005, ha="left")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower left", ncols=3)
    return figure
