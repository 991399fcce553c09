"""The picture of the phase transition."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from nora.evaluation.phase_transition import RECOVERED_BELOW


def draw_phase_transition(measured: dict[str, Any]) -> Figure:
    """Draw what `measure_phase_transition` returned."""
    ranks, speedups = measured["ranks"], measured["speedups"]
    figure = Figure(figsize=(6.5, 4.8), layout="constrained")
    axes = figure.subplots()
    errors = np.array(measured["error"], float)
    cells = axes.imshow(errors, "Blues_r", LogNorm(1e-4, 1), origin="lower", aspect="auto")
    axes.set_facecolor("#e4e4e4")
    figure.colorbar(cells, label="relative error (grey: not tried)")
    tops = np.searchsorted(ranks, measured["highest_rank"], side="right") - 0.5
    borders = np.arange(len(speedups) + 1) - 0.5
    label = f"recovered to {RECOVERED_BELOW:.0%}"
    axes.stairs(tops, borders, baseline=None, color="#f4a22a", linewidth=2.5, label=label)
    counted = np.interp(measured["counting_rank"], ranks, range(len(ranks)), right=np.nan)
    axes.plot(counted, "o--", color="#d1352b", label="as many unknowns as samples")
    axes.set_xticks(range(len(speedups)), [f"{speedup:g}×" for speedup in speedups])
    axes.set_yticks(range(len(ranks)), [str(rank) for rank in ranks])
    axes.set(xlabel="speedup", ylabel="rank")
    axes.set_title(
        f"{measured['frames']} noiseless frames of {measured['height']} × {measured['width']}, "
        f"{measured['pattern']} lines"
    )
    axes.legend(loc="upper right", fontsize=9)
    return figure
