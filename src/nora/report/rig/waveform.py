"""The picture of a plan's waveform."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from nora.acquisition.waveform import Waveform

_COMMAND, _RECORDED, _LIMIT = "#555555", "#2a9df4", "#d1352b"
_FRAMES_SHOWN, _LINES_SHOWN, _SCHEDULE_SHOWN = 3, 5, 60


def draw_waveform(waveform: Waveform) -> Figure:
    """Draw the first frames of the command, its first lines close up, and the rows it scans."""
    plan, drive = waveform.plan, waveform.drive
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplot_mosaic([["frames", "frames"], ["lines", "rows"]])

    _draw_command(axes["frames"], waveform, _FRAMES_SHOWN if plan.fields == 1 else 1)
    for limit in (-drive.max_volts, drive.max_volts) if drive.max_volts else ():
        axes["frames"].axhline(limit, color=_LIMIT, linestyle="--", linewidth=0.8)
    fields = f", {plan.fields} fields" if plan.fields > 1 else ""
    axes["frames"].set_title(
        f"{plan.mirror.capitalize()} at {plan.frame_rate_hz:.1f} Hz{fields}: "
        f"{plan.lines_per_frame} of {plan.height} rows, tilt {plan.tilt:.3g} rows"
    )

    _draw_command(axes["lines"], waveform, 1)
    shown = min(_LINES_SHOWN, plan.lines_per_frame)
    volts = waveform.line_volts[0, :shown]
    margin = 0.6 * plan.speedup * abs(drive.volts_per_row)
    axes["lines"].set(
        title="The first lines",
        xlim=(0, shown * 1e3 / plan.scanner.line_rate_hz),
        ylim=(volts.min() - margin, volts.max() + margin),
    )
    axes["lines"].legend(frameon=False)

    frames = np.arange(min(_SCHEDULE_SHOWN, plan.frames))
    rows = plan.rows[frames % len(plan.rows)]
    axes["rows"].plot(frames, rows, "_", color=_RECORDED, markersize=5, markeredgewidth=1.5)
    last_row = min(plan.height, max(5 * plan.speedup, 30))
    axes["rows"].set(title="The first rows", xlabel="frame", ylabel="row", ylim=(last_row, -1))
    return figure


def _draw_command(axes: Axes, waveform: Waveform, frames: int) -> None:
    volts = waveform.volts[:frames]
    starts = np.arange(len(volts))[:, None] / waveform.plan.frame_rate_hz
    times = starts + np.arange(volts.shape[1]) / waveform.drive.sample_rate_hz
    line_times = waveform.line_times_s[:frames] + starts[:, :, None]
    lines = np.stack([1e3 * line_times, waveform.line_volts[:frames]], axis=-1).reshape(-1, 2, 2)
    axes.add_collection(
        LineCollection(list(lines), colors=_RECORDED, linewidths=4, label="line recorded")
    )
    axes.step(
        1e3 * times.ravel(), volts.ravel(), where="post", color=_COMMAND, lw=0.8, label="command"
    )
    axes.set(xlabel="time (ms)", ylabel="slow mirror (V)")
