"""The plot of a cell's trace, with a cursor on the frame that the canvas shows."""

from collections.abc import Callable, Container, Mapping, Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QGridLayout, QLabel, QWidget

from nora.core.arrays import Array
from nora.core.records.cells import CellRecord
from nora.core.records.series import SERIES, Mark, drawn_as, series_of
from nora.viewer.envelope import Envelope, ThinnedPoints
from nora.viewer.window.tasks import plain_label

OTHERS = "#ff8ad8", "#7ee787", "#ffd23f", "#b9a0ff", "#ff7b72", "#79c0ff"
_TRACE, _BAND, _RAW, _EVENT, _LOWER = "#6fe9ff", "#1f5a6b", "#9aa4b2", "#ffa23e", "#b9a0ff"
_KEY = {"trace": _TRACE, "± 2 errors": "#3f8fa5", "raw": _RAW, "events": _EVENT}
_MOST_POINTS = 2000
_FEWEST_FRAMES = 8


class StackedPlots(QWidget):
    """A heading and a key, over two plots that share their time axis."""

    def __init__(self, labels: Sequence[str], picker: QWidget | None = None) -> None:
        super().__init__()
        self.heading, self._key, self.area = plain_label(), QLabel(), pg.GraphicsLayoutWidget()
        self.area.setMinimumHeight(190)
        self.area.setBackground("#14171c")
        self.area.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.area.ci.setContentsMargins(2, 6, 8, 2)
        self.area.ci.setSpacing(8)
        self.plots = [self.area.addPlot(row, 0, enableMenu=False) for row in range(2)]
        for plot, label in zip(self.plots, labels, strict=True):
            plot.setLabel("left", label)
            plot.getAxis("left").setWidth(62)
            for side in ("left", "bottom"):
                plot.getAxis(side).enableAutoSIPrefix(False)
            plot.setMouseEnabled(x=True, y=False)
            plot.hideButtons()
        self.area.ci.layout.setRowStretchFactor(0, 3)
        self.area.ci.layout.setRowStretchFactor(1, 2)
        self.plots[0].hideAxis("bottom")
        self.plots[1].setXLink(self.plots[0])
        layout = QGridLayout(self)
        layout.setContentsMargins(6, 0, 6, 0)
        layout.setVerticalSpacing(2)
        layout.addWidget(self.heading, 0, 0, 1, 2)
        layout.addWidget(self._key, 1, 0)
        if picker is not None:
            layout.addWidget(picker, 1, 1)
        layout.addWidget(self.area, 2, 0, 1, 2)
        layout.setColumnStretch(0, 1)
        layout.setRowStretch(2, 1)

    def show_key(self, colours: Mapping[str, str]) -> None:
        spans = (f'<span style="color:{colour}">{name}</span>' for name, colour in colours.items())
        self._key.setText(" &nbsp; ".join(spans))

    def label_time(self, rate_hz: float | None) -> None:
        self.plots[1].setLabel("bottom", "Time (s)" if rate_hz else "Frame")


def add_curve(plot: Any, colour: str, connect: str = "finite") -> Any:
    plot.addItem(curve := pg.PlotCurveItem(pen=pg.mkPen(colour), connect=connect))
    return curve


class TracePlot(StackedPlots):
    """Draws only what is in view, and at most a few points for each pixel.

    Args:
        seek: Is told the time that the user moves the cursor to.

    Attributes:
        picker: Chooses the series of the lower plot, from the next `show_cells` on.
    """

    def __init__(self, seek: Callable[[float], None]) -> None:
        picker = QComboBox()
        picker.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        picker.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        super().__init__(["Cell", ""], picker)
        self.picker = picker
        self._offer_series(SERIES)
        upper, lower = self.plots
        self.band = add_curve(upper, _BAND, "pairs")
        self.raw = pg.ScatterPlotItem(size=2.5, pen=None, brush=_RAW)
        upper.addItem(self.raw)
        self.events = add_curve(upper, _EVENT, "pairs")
        self._others = [add_curve(upper, colour) for colour in OTHERS]
        self.trace, self.lower = add_curve(upper, _TRACE), add_curve(lower, _LOWER)
        self.show_key(_KEY)
        self.cursors = [pg.InfiniteLine(movable=True, pen="w") for _ in self.plots]
        for plot, cursor in zip(self.plots, self.cursors, strict=True):
            plot.disableAutoRange()
            plot.addItem(cursor)
            cursor.sigDragged.connect(lambda line: seek(line.value()))
        self._seek = seek
        self._extent: tuple[float, float, int] | None = None
        self._lines: list[tuple[Any, Envelope]] = []
        upper.vb.sigXRangeChanged.connect(self._redraw)
        upper.vb.sigResized.connect(self._redraw)
        upper.scene().sigMouseClicked.connect(self._clicked)

    def show_cells(self, cells: CellRecord, rows: Sequence[int]) -> list[float]:
        """Show one cell whole and others' traces. Return how each of those correlates with it."""
        self.clear()
        marks: tuple[Mark, ...] = "line", "points", "band", "ticks"
        names = [drawn_as(mark, cells.series).name for mark in marks]
        trace, raw, errors, events, lower = (
            _read(cells, name, rows[0]) for name in (*names, self._offer_series(cells.series))
        )
        others = [_read(cells, names[0], row) for row in rows[1 : 1 + len(OTHERS)]]
        # Each cell rests at its own level, which would set the scale.
        others = [other - np.median(other) + np.median(trace) for other in others]
        self._band, self._raw = Envelope(trace - 2 * errors, trace + 2 * errors), ThinnedPoints(raw)
        self._events = Envelope(np.abs(events))
        curves = [self.trace, self.lower, *self._others]
        self._lines = list(zip(curves, map(Envelope, [trace, lower, *others]), strict=False))

        # A line that grazes a cell gives a wild raw value, and a dark frame a wide band.
        margin, crossed = 2 * np.median(errors), raw[np.isfinite(raw)]
        ends = [
            end(each)
            for each in (trace - margin, trace + margin, *others)
            for end in (np.min, np.max)
        ]
        low, high = _span(np.r_[ends, np.quantile(crossed, [0.03, 0.97]) if len(crossed) else ()])
        self._ticks = low - 0.12 * (high - low), low - 0.02 * (high - low)
        self.plots[0].setYRange(self._ticks[0], high, padding=0.02)
        self.plots[1].setYRange(*_span(lower))

        step = 1 / (cells.frame_rate_hz or 1.0)
        if self._extent != (extent := (cells.first_frame * step, step, cells.frames)):
            self._extent = start, _, frames = extent
            self.label_time(cells.frame_rate_hz)
            stop = start + max(frames - 1, _FEWEST_FRAMES) * step
            for plot in self.plots:
                plot.setLimits(xMin=start, xMax=stop, minXRange=_FEWEST_FRAMES * step)
            self.plots[0].setXRange(start, stop, padding=0)
        self._redraw()
        with np.errstate(invalid="ignore", divide="ignore"):
            return [float(np.corrcoef(trace, other)[0, 1]) for other in others]

    def clear(self) -> None:
        self._lines = []
        for item in (self.band, self.raw, self.events, self.trace, self.lower, *self._others):
            item.setData([], [])

    def move_cursor(self, time: float) -> None:
        """Put the cursor at a time, and turn the page if that is out of view."""
        for cursor in self.cursors:
            cursor.setValue(time)
        left, right = self.plots[0].viewRange()[0]
        if self._lines and not left <= time <= right:
            self.plots[0].vb.translateBy(x=time - left - 0.1 * (right - left))

    def _offer_series(self, held: Container[str]) -> str:
        """List the series in the picker, keep the choice if it is among them, and return it."""
        names, chosen = [series.name for series in series_of(held)], self.picker.currentText()
        series = SERIES[chosen] if chosen in names else drawn_as("below", held)
        self.picker.clear()
        self.picker.addItems(names)
        self.picker.setCurrentText(series.name)
        self.picker.setToolTip(f"The lower plot. {series.meaning}.")
        self.plots[1].setLabel("left", series.label)
        return series.name

    def _clicked(self, event: Any) -> None:
        if self._lines and event.button() == Qt.MouseButton.LeftButton:
            self._seek(self.plots[0].vb.mapSceneToView(event.scenePos()).x())

    def _redraw(self, *_: object) -> None:
        if not self._lines or self._extent is None:
            return
        origin, step, _frames = self._extent
        start, stop = ((end - origin) / step for end in self.plots[0].viewRange()[0])
        pixels = max(int(self.plots[0].vb.width() * self.devicePixelRatioF()), 100)
        for curve, envelope in self._lines:
            frames, values = envelope.line(start, stop, 2 * pixels)
            curve.setData(origin + step * frames, values)
        frames, values = self._raw.within(start, stop, _MOST_POINTS)
        self.raw.setData(origin + step * frames, values)
        frames, _low, sizes = self._events.within(start, stop, 2 * pixels)
        marked = origin + step * frames[sizes > 0]
        self.events.setData(np.repeat(marked, 2), np.tile(self._ticks, len(marked)))
        # Qt fills a jagged shape slowly, so the band is an upright line for each pixel.
        frames, low, high = self._band.within(start, stop, 2 * pixels)
        if len(frames):
            columns = np.linspace(start, stop, pixels + pixels // 8)
            sides = np.column_stack([np.interp(columns, frames, side) for side in (low, high)])
            self.band.setData(origin + step * np.repeat(columns, 2), sides.ravel())


def _read(cells: CellRecord, name: str, row: int) -> Array:
    return np.asarray(cells.series[name][row : row + 1, :][0])


def _span(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    return low, high if high > low else low + 1
