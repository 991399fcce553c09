"""The report's plots: traces, correlations, motion and row coverage."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nora.core.arrays import Array
from nora.core.scan import Scan
from nora.diagnostics.coverage import row_visits
from nora.evaluation.comparison import INTERPOLATION, RECONSTRUCTION
from nora.evaluation.metrics import pair_correlations
from nora.evaluation.scoring import TRUTH
from nora.report.material import Material
from nora.report.style import COLOURS, FLAGGED, INK, INVENTED, MUTED, new_figure

TRACE_FRAMES, NARROW_TRACE_FRAMES = 1200, 400
_MOST_POINTS = 4000
_SCHEDULE_FRAMES = 60


def draw_traces(material: Material, *, narrow: bool = False) -> Figure:
    figure = new_figure(0.9 + 0.3 * narrow + 0.62 * len(material.plotted), narrow)
    length = NARROW_TRACE_FRAMES if narrow else TRACE_FRAMES
    plot_traces(figure.subplots(), material, material.plotted, length=length)
    figure.legend(loc="outside upper left", ncols=2 if narrow else 5)
    return figure


def plot_traces(
    axes: Axes,
    material: Material,
    cells: Array,
    *,
    baseline: bool = True,
    length: int = TRACE_FRAMES,
) -> None:
    """Stack the cells' traces. Those of one cell share a scale, and each has its mean removed."""
    frames = material.busiest(length)
    window = slice(frames.start, frames.stop)
    times = time_axis(axes, np.array(frames), material.frame_rate_hz)
    widths = {TRUTH: 0.8, RECONSTRUCTION: 1.3} | ({INTERPOLATION: 0.6} if baseline else {})
    movies = {name: material.movies[name] for name in widths if name in material.movies}
    evaluation = material.evaluation
    for place, cell in enumerate(cells):
        traces = {name: shown.traces[cell, window] for name, shown in movies.items()}
        traces = {name: trace - trace.mean() for name, trace in traces.items()}
        main = np.array([trace for name, trace in traces.items() if name != INTERPOLATION])
        low, span = main.min(), np.ptp(main) or 1.0
        for name, trace in traces.items():
            axes.plot(
                times,
                0.9 * np.clip((trace - low) / span, -0.1, 1.1) - place,
                color=COLOURS[name],
                linewidth=widths[name],
                alpha=0.55 if name == INTERPOLATION else 0.9,
                zorder=1 if name == INTERPOLATION else 2,
                label=None if place else movies[name].label,
            )
        if evaluation is not None:
            score = evaluation.scores[RECONSTRUCTION].trace_r[cell]
            across = axes.get_yaxis_transform()
            axes.text(1.01, 0.3 - place, f"r = {score:.2f}", transform=across, color=MUTED)
    _mark_invented(axes, material, cells, frames, times)
    axes.set_yticks(0.35 - np.arange(len(cells)), [f"cell {material.cells.ids[c]}" for c in cells])
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.margins(x=0, y=0.02)
    shade_flagged(axes, material.flagged, material.frame_rate_hz)


def _mark_invented(
    axes: Axes, material: Material, cells: Array, frames: range, times: Array
) -> None:
    evaluation = material.evaluation
    if evaluation is None or not (found := evaluation.scores[RECONSTRUCTION].transients):
        return
    places = {
        cell: at for at, cell in enumerate(np.flatnonzero(evaluation.reference.active)[cells])
    }
    marks = [
        (times[frame - frames.start], 0.95 - places[cell])
        for cell, frame in found.invented.tolist()
        if cell in places and frame in frames
    ]
    if marks:
        axes.plot(*np.transpose(marks), "v", color=INVENTED, ms=5, label="Invented transient")


def draw_correlations(material: Material, *, narrow: bool = False) -> Figure:
    """Draw how each cell agrees with the truth and how pairs do, or pairs alone without one."""
    figure = new_figure((6.2 if narrow else 3.5) if material.evaluation else 2.4, narrow)
    pairs = pair_correlations(material.movies[RECONSTRUCTION].traces)
    if material.evaluation is None:
        axes = figure.subplots()
        axes.hist(pairs, np.linspace(-1, 1, 41).tolist(), color=COLOURS[RECONSTRUCTION])
        axes.set(xlabel="Correlation between two cells", ylabel="Pairs", xlim=(-1, 1))
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        return figure
    each, between = figure.subplots(2) if narrow else figure.subplots(1, 2, width_ratios=[1.7, 1])
    scores = material.evaluation.scores
    lowest = min(0.0, np.floor(10 * min(score.trace_r.min() for score in scores.values())) / 10)
    each.hist(
        [np.minimum(score.trace_r, 1) for score in scores.values()],
        np.linspace(lowest, 1, round(10 * (1 - lowest)) + 1).tolist(),
        color=[COLOURS[name] for name in scores],
        label=[
            f"{material.movies[name].label}, mean {score.trace_r.mean():.2f}"
            for name, score in scores.items()
        ],
    )
    each.set(title="Each cell against the truth", xlabel="Correlation", ylabel="Cells")
    each.yaxis.set_major_locator(MaxNLocator(integer=True))
    each.margins(y=0.5 if narrow else 0.3)
    each.legend(loc="upper left")
    true_pairs = pair_correlations(material.best.traces)
    step = -(-max(len(pairs), 1) // (5 * _MOST_POINTS))
    ends = min(-0.3, pairs.min(initial=0) - 0.05, true_pairs.min(initial=0) - 0.05), 1
    between.plot(ends, ends, color=MUTED, linewidth=0.8)
    between.scatter(
        true_pairs[::step],
        pairs[::step],
        s=12 if len(pairs) < 500 else 3,
        color=COLOURS[RECONSTRUCTION],
        alpha=0.6 if len(pairs) < 5000 else 0.25,
        linewidths=0,
    )
    between.set(title="Each pair of cells", xlim=ends, ylim=ends, aspect="equal")
    between.locator_params(nbins=5)
    between.set(xlabel="True correlation", ylabel="In the reconstruction")
    return figure


def draw_motion(material: Material, *, narrow: bool = False) -> Figure:
    reference = material.evaluation.reference if material.evaluation else None
    figure = new_figure(3.2, narrow)
    plot_motion(
        panels := figure.subplots(2, sharex=True, sharey=True),
        material.subject.shifts,
        material.frame_rate_hz and material.frame_rate_hz * material.bin_frames,
        known=reference.motion if reference else None,
        known_label="In the full recording" if reference and reference.noisy else "True",
    )
    for axes in panels:
        rate = material.frame_rate_hz or 1 / material.bin_frames
        shade_flagged(axes, material.flagged, rate, label=axes is panels[0])
    figure.legend(loc="outside upper left", ncols=2 if narrow else 3, columnspacing=1)
    return figure


def plot_motion(
    panels: Sequence[Axes],
    tracked: Array | None,
    rate_hz: float | None,
    *,
    first_frame: int = 0,
    known: Array | None = None,
    known_label: str = "True",
) -> None:
    """Draw `(frames, 2)` shifts about their mean, on one panel for rows and one for columns."""
    curves = (known_label, known, INK, 1.6), ("Tracked", tracked, COLOURS[RECONSTRUCTION], 0.9)
    for label, shifts, colour, width in curves:
        if shifts is None:
            continue
        for axes, trace in zip(panels, (shifts - shifts.mean(axis=0)).T, strict=True):
            frames = _extremes(trace)
            times = time_axis(panels[1], first_frame + frames, rate_hz)
            name = label if axes is panels[0] else None
            axes.plot(times, trace[frames], color=colour, linewidth=width, label=name)
    for axes, name in zip(panels, ("Rows (px)", "Columns (px)"), strict=True):
        low, high = axes.get_ylim()
        axes.set(ylabel=name, ylim=(min(low, -1), max(high, 1)))
        axes.margins(x=0)


def shade_flagged(axes: Axes, runs: Array, rate_hz: float | None, *, label: bool = True) -> None:
    """Shade the `(count, 2)` runs of frames that lie within the time axis, as it now stands."""
    left, right = axes.get_xlim()
    times = (runs - 0.5) / (rate_hz or 1)
    times = times[(times[:, 1] > left) & (times[:, 0] < right)]
    if len(times):
        axes.broken_barh(
            [(start, stop - start) for start, stop in times],
            (0, 1),
            transform=axes.get_xaxis_transform(),
            color=FLAGGED,
            alpha=0.45,
            linewidth=0.5,  # so that one frame shows in an hour
            zorder=0.5,
            label="Flagged" if label else None,
        )
        axes.set_xlim(left, right)


def _extremes(trace: Array) -> Array:
    """Return few enough frames to draw, keeping each stretch's lowest and highest."""
    if len(trace) <= _MOST_POINTS:
        return np.arange(len(trace))
    parts = np.array_split(np.arange(len(trace)), _MOST_POINTS // 2)
    return np.unique([part[[trace[part].argmin(), trace[part].argmax()]] for part in parts])


def draw_coverage(scan: Scan, *, narrow: bool = False) -> Figure:
    figure = new_figure(2.7, narrow)
    schedule, totals = figure.subplots(1, 2, sharey=True, width_ratios=[1.7, 1])
    rows = scan.rows[: _SCHEDULE_FRAMES // (3 if narrow else 1)]
    frames = np.indices(rows.shape)[0]
    colour = COLOURS[RECONSTRUCTION]
    schedule.hlines(rows.ravel(), frames.ravel() - 0.45, frames.ravel() + 0.45, colour, lw=0.8)
    schedule.set(title="The first frames' lines", xlabel="Frame", ylabel="Row")
    schedule.set(xlim=(-0.5, len(rows) - 0.5), ylim=(scan.height - 0.5, -0.5))
    edges = np.arange(scan.height + 1) - 0.5
    totals.stairs(row_visits(scan), edges, orientation="horizontal", fill=True, color="#9cc5ee")
    totals.set(title="All frames" if narrow else "Visits to each row", xlabel="Visits")
    return figure


def time_axis(axes: Axes, frames: Array, rate_hz: float | None) -> Array:
    """Label the axis, and return where the frames lie on it."""
    axes.set_xlabel("Time (s)" if rate_hz else "Frame")
    return frames / (rate_hz or 1)
