"""The tab that follows a running `nora live`: its picture, its motion and chosen traces."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QFormLayout, QLineEdit, QPushButton, QWidget

from nora.core.arrays import Array
from nora.core.wording import counted, listed
from nora.io.live.messages import Info
from nora.viewer.envelope import Envelope
from nora.viewer.feed import Feed, Recent
from nora.viewer.layers import REJECTED, contrast_limits, line_style, path_segments
from nora.viewer.window import canvas
from nora.viewer.window.tasks import Tasks, plain_label
from nora.viewer.window.traces import OTHERS, StackedPlots, add_curve

_REDRAW_MS = 100
_FIRST_CHOSEN = 3
_SETTLING_PICTURES = 20  # the first ones lack rows, so the contrast follows them for a while
_MARK_PX = 5.0
_BINS = 1000
_TURN = np.linspace(0, 2 * np.pi, 13)
_RING = _MARK_PX * np.column_stack([np.sin(_TURN), np.cos(_TURN)])
_MOTION = {"rows": "#6fe9ff", "columns": "#ffa23e"}


class LivePlot(StackedPlots):
    def __init__(self) -> None:
        super().__init__(["ΔF/F", "Motion (px)"])
        self.traces = [add_curve(self.plots[0], colour) for colour in OTHERS]
        self.motion = [add_curve(self.plots[1], colour) for colour in _MOTION.values()]
        self.plots[1].setLimits(minYRange=2)
        for plot in self.plots:
            plot.setMouseEnabled(x=False, y=False)

    def draw(self, recent: Recent, ids: list[int], rate_hz: float | None) -> None:
        names = {f"cell {number}": colour for number, colour in zip(ids, OTHERS, strict=False)}
        self.show_key(names | _MOTION)
        self.label_time(rate_hz)
        for curves, table in ((self.traces, recent.dff), (self.motion, recent.shifts)):
            for place, curve in enumerate(curves):
                values = table[:, place] if place < table.shape[1] else np.zeros(0)
                frames, extremes = Envelope(values).line(0, len(values), _BINS)
                shown = np.isfinite(extremes).any()
                times = (recent.first_frame + frames) / (rate_hz or 1.0)
                curve.setData(*((times, extremes) if shown else ([], [])))


class LiveTab(QWidget):
    """`reveal` is called to bring `plot` on screen."""

    def __init__(
        self, viewer: Any, tasks: Tasks, plot: LivePlot, reveal: Callable[[], None]
    ) -> None:
        super().__init__()
        self._viewer, self._tasks, self._plot, self._reveal = viewer, tasks, plot, reveal
        self._feed: Feed | None = None
        self._drawn: dict[str, Any] = {}
        self._pictures = 0
        self.picture: Any = None
        self.marks: Any = None
        self.address = QLineEdit(placeholderText="5556 or tcp://HOST:PORT")
        self.cells = QLineEdit(placeholderText="ids, or click cells")
        self.button, self.status = QPushButton("Follow"), plain_label()
        form = QFormLayout(self)
        form.addRow(plain_label("Give the address that nora live publishes on."))
        form.addRow("Address", self.address)
        form.addRow(self.button)
        form.addRow("Cells", self.cells)
        form.addRow(self.status)
        self.button.clicked.connect(
            tasks.guarded(lambda: self.stop() if self._feed else self.follow())
        )
        self.address.returnPressed.connect(tasks.guarded(self.follow))
        self._timer = QTimer(self, interval=_REDRAW_MS)
        self._timer.timeout.connect(tasks.guarded(self._redraw))
        viewer.mouse_drag_callbacks.append(self._on_press)

    @property
    def chosen(self) -> list[int]:
        numbers = dict.fromkeys(map(int, re.findall(r"\d{1,18}", self.cells.text())))
        return list(numbers)[-len(OTHERS) :]

    def follow(self) -> None:
        self.stop()
        self._feed, self._drawn = Feed(self.address.text().strip()), {}
        self._pictures = 0
        self._tasks.say("")
        self.button.setText("Stop following")
        self.status.setText("Waiting for nora live.")
        self._reveal()
        self._timer.start()

    def stop(self) -> None:
        self._timer.stop()
        self.button.setText("Follow")
        if self._feed is not None:
            self._feed.close()
            self._feed = None
            self.status.setText("Not following.")

    def _is_new(self, part: str, state: object) -> bool:
        is_new, self._drawn[part] = self._drawn.get(part) != state, state
        return is_new

    def _redraw(self) -> None:
        if (feed := self._feed) is None:
            return
        if feed.failure:
            self.stop()
            self._tasks.say(feed.failure, is_error=True)
            return
        if (info := feed.info) is None:
            return
        if self._is_new("info", info) and not self.chosen:
            self.cells.setText(" ".join(map(str, info.ids[:_FIRST_CHOSEN])))
        chosen = self.chosen
        if (picture := feed.picture) is not None and self._is_new("picture", picture):
            self._show_picture(picture.image)
        if info.ids and self._is_new("marks", (info, chosen)):
            self._mark(info, chosen)
        if self._is_new("plot", (feed.messages, chosen)):
            self._plot.draw(feed.recent(chosen), chosen, info.frame_rate_hz)
            self._plot.heading.setText(state := _describe(feed, info, chosen))
            self.status.setText(state)

    def _show_picture(self, image: Array) -> None:
        layers = self._viewer.layers
        self._pictures += 1
        if self.picture in layers:
            self.picture.data = image
            if self._pictures <= _SETTLING_PICTURES:
                self.picture.reset_contrast_limits_range()
                self.picture.contrast_limits = contrast_limits(image)
            return
        self.picture = self._viewer.add_image(
            image, name="live", contrast_limits=contrast_limits(image)
        )
        if self.marks in layers:
            layers.move(layers.index(self.picture), layers.index(self.marks))
        self._viewer.reset_view()

    def _mark(self, info: Info, chosen: list[int]) -> None:
        centres = np.nan_to_num(np.array(info.centres, float).reshape(-1, 2))
        segments = np.concatenate([path_segments(centre + _RING) for centre in centres])
        own = {number: pg.mkColor(c).getRgbF() for number, c in zip(chosen, OTHERS, strict=False)}
        colours = [own.get(number, (*REJECTED[:3], 0.35)) for number in info.ids]
        if self.marks not in self._viewer.layers:
            self.marks = self._viewer.add_vectors(segments, **line_style("live cells"))
        canvas.show_segments(self.marks, segments, np.repeat(colours, len(_RING) - 1, axis=0))

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        info = self._feed.info if self._feed else None
        if not (
            info and info.ids and self.marks in viewer.layers and canvas.is_free(viewer, event)
        ):
            return
        distances = np.hypot(
            *(np.array(info.centres, float) - canvas.pixel_under(self.marks, event)).T
        )
        has_moved = False
        for has_moved in canvas.until_release(event):  # noqa: B007
            yield
        if not has_moved and (distances <= 1.5 * _MARK_PX).any():
            number, chosen = info.ids[int(np.nanargmin(distances))], self.chosen
            chosen = [each for each in chosen if each != number] + [number] * (number not in chosen)
            self.cells.setText(" ".join(map(str, chosen[-len(OTHERS) :])))


def _describe(feed: Feed, info: Info, chosen: list[int]) -> str:
    said = ["The run has ended."] if feed.has_ended else []
    if not info.ids:
        said.append("The cells are not known yet.")
    elif unknown := [number for number in chosen if number not in info.ids]:
        said.append(f"There is no cell {listed(unknown)}.")
    if (latest := feed.latest) is not None:
        said.append(f"Frame {latest.frame:,}, {counted(len(info.ids), 'cell')}.")
        said += ["The tissue is lost."] * latest.lost + ["The lines are dark."] * latest.dark
        said += ["Results are late."] * latest.late
    if feed.missed:
        said.append(f"Missed {counted(feed.missed, 'frame')}.")
    return " ".join(said)
