"""The paper's kinds of figure: frames with insets, traces, and histograms of correlations."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle
from matplotlib.ticker import MaxNLocator

from nora.core.arrays import Array
from nora.evaluation.experiments import paper
from nora.evaluation.experiments.paper import MOVING, SPEEDUPS, STILL, Row
from nora.evaluation.experiments.trial import Outcome
from nora.evaluation.metrics import pair_correlations, standardise
from nora.report.clip import GAMMA
from nora.report.experiments.style import method_colour
from nora.report.images import show_image
from nora.report.style import INK, MUTED

Measured: TypeAlias = Mapping[Row, Outcome]

_TRUTH = Row(STILL, paper.TRUTH)
_INSET_SHARE = 0.15
_CELLS_SHOWN = 7
_MARK = "#ffd23f"


def draw_frames(measured: Measured, tissue: str) -> Figure:
    """Draw the busiest frame of each movie, unfiltered and on one scale of grey."""
    truth = measured[_TRUTH].arrays
    index, size = int(truth["frame_index"]), len(truth["frame"])
    side = max(round(_INSET_SHARE * size), 16)
    strongest = _strongest_first(measured)
    centre = truth["centres"][strongest[truth["activity"][strongest, index].argmax()]]
    top, left = np.clip(np.rint(centre - side / 2), 0, size - side).astype(int)
    low, high = np.quantile(truth["frame"], [0.001, 0.9995])
    figure = Figure((13, 7.1))
    for axes, row in zip(figure.subplots(2, 4).flat, _grid(tissue), strict=True):
        frame = measured[row].arrays["frame"]
        show_image(axes, frame, (low, high), _pixel_size_um(measured))
        axes.add_patch(Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color=_MARK))
        inset = axes.inset_axes((0.0 if left > size / 2 else 0.58, 0.58, 0.42, 0.42))
        crop = frame[top : top + side, left : left + side]
        inset.imshow(crop, "gray", PowerNorm(GAMMA, low, high, clip=True), interpolation="nearest")
        inset.set(xticks=[], yticks=[])
        inset.spines[:].set(visible=True, color=_MARK)
        axes.set_title(row.label)
    figure.suptitle(f"Frame {index}, {tissue} tissue", x=0.005, ha="left")
    return figure


def draw_cells(measured: Measured) -> Figure:
    """Draw standard deviations after the median filter, with rings on the cells of the traces."""
    rows = [_TRUTH] + [
        Row(tissue, method, SPEEDUPS[0])
        for method in (paper.PROTOCOL, paper.DEFAULT)
        for tissue in (STILL, MOVING)
    ]
    rows.insert(3, Row(MOVING, paper.CONVENTIONAL))
    truth, pixel_size_um = measured[_TRUTH].arrays, _pixel_size_um(measured)
    limits = 0.0, float(np.quantile(truth["deviation"], 0.999))
    figure = Figure((12, 8.7))
    for axes, row in zip(figure.subplots(2, 3).flat, rows, strict=True):
        show_image(axes, measured[row].arrays["deviation"], limits, pixel_size_um, "magma")
        axes.set_title(row.label if row == _TRUTH else f"{row.label}, {row.tissue}")
        for number, (y, x) in enumerate(truth["centres"][_shown_cells(measured)], 1):
            axes.add_patch(Circle((x, y), 11 / pixel_size_um, fill=False, color="white", lw=0.8))
            place = x, y - 12 / pixel_size_um
            axes.annotate(str(number), place, color="white", ha="center").set_in_layout(False)
    figure.suptitle("Standard deviation over time, after the median filter", x=0.005, ha="left")
    return figure


def draw_traces(measured: Measured, tissue: str) -> Figure:
    """Draw cells from the strongest to the weakest, each trace scaled to unit variance."""
    cells, truth = _shown_cells(measured), measured[_TRUTH]
    activity = standardise(truth.arrays["activity"][cells])
    times = np.arange(activity.shape[1]) / truth.record["simulation"]["activity"]["frame_rate_hz"]
    spans = np.ptp(activity, axis=1, keepdims=True) / 0.75
    levels = -np.arange(len(cells))[:, None] - activity.min(axis=1, keepdims=True) / spans
    figure = Figure((14, 9))
    panels = figure.subplots(2, 4, sharex=True, sharey=True)
    for axes, row in zip(panels.flat, _grid(tissue), strict=True):
        arrays, kind = measured[row].arrays, _traced(row)
        traces = standardise(arrays[f"{kind}_traces"][cells])
        axes.plot(times, (traces / spans + levels).T, color=method_colour(row.method), lw=0.9)
        axes.plot(times, (activity / spans + levels).T, color=INK, lw=0.6)
        for place, score in enumerate(arrays[f"{kind}_true_r"][cells]):
            across = axes.get_yaxis_transform()
            axes.text(1.01, 0.2 - place, f"{score:.2f}", transform=across, color=MUTED)
        axes.set_yticks(0.3 - np.arange(len(cells)), [str(n + 1) for n in range(len(cells))])
        axes.set_title(row.label)
        axes.margins(x=0, y=0.01)
    figure.supxlabel("Time (s)", size="medium")
    figure.suptitle(
        f"Traces in {tissue} tissue, with each cell's own activity in black and their correlation. "
        "Only the paper's protocol is filtered.",
        x=0.005,
        ha="left",
    )
    return figure


def draw_correlations(measured: Measured) -> Figure:
    """Draw histograms of the paper's measure, and of the error in correlations between cells."""
    figure = Figure((11, 10))
    panels = figure.subplots(4, len(SPEEDUPS), sharex="row", sharey="row")
    true_pairs = pair_correlations(measured[_TRUTH].arrays["plain_traces"])
    for tissue, each_row, pairs_row in zip((STILL, MOVING), panels[:2], panels[2:], strict=True):
        for speedup, each, pairs in zip(SPEEDUPS, each_row, pairs_row, strict=True):
            rows = [Row(tissue, method, speedup) for method in (paper.PROTOCOL, paper.DEFAULT)]
            full_scans = (Row(tissue, name) for name in (paper.CONVENTIONAL, paper.UNREGISTERED))
            for row in (*(scan for scan in full_scans if scan in measured), *rows):
                arrays, kind = measured[row].arrays, _traced(row)
                scores = arrays[f"{kind}_true_r"]
                errors = pair_correlations(arrays[f"{kind}_traces"]) - true_pairs
                _histogram(each, scores, np.linspace(-0.2, 1, 25), row, f"{scores.mean():.2f}")
                rms = f"{np.sqrt(np.mean(errors**2)):.2f}"
                _histogram(pairs, errors, np.linspace(-1, 1, 41), row, rms)
            each.set(title=f"{speedup}×, {tissue}", xlabel="Correlation with the cell's activity")
            pairs.set(title=f"{speedup}×, {tissue}", xlabel="Error in two cells' correlation")
            pairs.set_xticks([-1, -0.5, 0, 0.5, 1])
            for axes, summary in ((each, "mean"), (pairs, "RMS")):
                axes.margins(y=0.55)  # room for the legend
                axes.legend(title=summary, loc="upper left", fontsize=7.5, alignment="left")
                axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        each_row[0].set_ylabel("Cells")
        pairs_row[0].set_ylabel("Pairs")
    return figure


def _histogram(axes: Axes, values: Array, edges: Array, row: Row, summary: str) -> None:
    counts, _ = np.histogram(np.clip(values, edges[0], edges[-1]), edges)
    filled = row.method == paper.CONVENTIONAL
    axes.stairs(
        counts,
        edges,
        fill=filled,
        color=method_colour(row.method),
        alpha=0.5 if filled else 1,
        linewidth=0 if filled else 1.5,
        label=f"{row.method} {summary}",
    )


def _grid(tissue: str) -> list[Row]:
    """Return two rows of movies: the paper's comparison, and the default's."""
    first = Row(tissue, paper.UNREGISTERED) if tissue == MOVING else Row(tissue, paper.CONVENTIONAL)
    second = Row(tissue, paper.CONVENTIONAL) if tissue == MOVING else _TRUTH
    return [
        first,
        *(Row(tissue, paper.PROTOCOL, speedup) for speedup in SPEEDUPS),
        second,
        *(Row(tissue, paper.DEFAULT, speedup) for speedup in SPEEDUPS),
    ]


def _traced(row: Row) -> str:
    return "filtered" if row.method == paper.PROTOCOL else "plain"


def _strongest_first(measured: Measured) -> Array:
    return np.argsort(-measured[_TRUTH].arrays["plain_traces"].std(axis=1), kind="stable")


def _shown_cells(measured: Measured) -> Array:
    """Return the middle cell of each of several equal groups, by strength in the true movie."""
    order = _strongest_first(measured)
    groups = np.array_split(order, min(_CELLS_SHOWN, len(order)))
    return np.array([group[len(group) // 2] for group in groups])


def _pixel_size_um(measured: Measured) -> float:
    return float(measured[_TRUTH].record["simulation"]["tissue"]["pixel_size_um"])
