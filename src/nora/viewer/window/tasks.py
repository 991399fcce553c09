"""Long work off the main thread, with its progress and its messages."""

import threading
import traceback
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QGridLayout, QLabel, QProgressBar, QPushButton, QTextEdit, QWidget

from nora.core.errors import NoraError
from nora.core.progress import Progress

_POLL_MS = 50
_STEPS = 1000
_ERROR_STYLE = "color: #ff7b72"


class Cancelled(BaseException):
    """Raised by a task's `progress`. It passes the handlers that reword a reader's failures."""


def plain_label(text: str = "") -> Any:
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    return label


def sentence(error: Exception) -> str:
    if isinstance(error, NoraError):
        return str(error)
    if isinstance(error, MemoryError):
        return "This needs more memory than is free; close other programs, or use fewer frames."
    traceback.print_exception(error)
    return f"NORA failed with {type(error).__name__} ({error}); the terminal has the details."


class _Task(threading.Thread):
    def __init__(self, title: str, work: Callable[[Progress], Any], then: Callable[[Any], None]):
        super().__init__(daemon=True)
        self.title, self._work, self.then = title, work, then
        self.place = title, 0, 0
        self.is_cancelled = False
        self.outcome: Any = None

    def run(self) -> None:
        try:
            self.outcome = self._work(self._progress)
        except (Cancelled, Exception) as error:
            self.outcome = error

    def _progress(self, stage: str, done: int, total: int) -> None:
        if self.is_cancelled:
            raise Cancelled
        self.place = stage, done, total


class Tasks(QWidget):
    """Runs one task at a time, and shows the panel's progress and messages."""

    def __init__(self) -> None:
        super().__init__()
        self._task: _Task | None = None
        self.stage, self.bar, self.cancel_button = (
            plain_label(),
            QProgressBar(),
            QPushButton("Cancel"),
        )
        self.bar.setRange(0, _STEPS)
        self.message = QTextEdit(readOnly=True, minimumHeight=50)
        self.message.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.cancel_button.clicked.connect(self.cancel)
        self._timer = QTimer(self, interval=_POLL_MS)
        self._timer.timeout.connect(self._poll)
        layout = QGridLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.stage, 0, 0, 1, 2)
        layout.addWidget(self.bar, 1, 0)
        layout.addWidget(self.cancel_button, 1, 1)
        layout.addWidget(self.message, 2, 0, 1, 2)
        self._show_progress(False)

    @property
    def running(self) -> str | None:
        """The title of the task under way."""
        return self._task.title if self._task else None

    def say(self, text: str, *, is_error: bool = False) -> None:
        self.message.setStyleSheet(_ERROR_STYLE if is_error else "")
        self.message.setPlainText(text)

    def guarded(self, action: Callable[[], object]) -> Callable[..., None]:
        """Return a slot that shows the action's failure as a sentence."""

        def slot(*_: object) -> None:
            try:
                action()
            except Exception as error:
                self.say(sentence(error), is_error=True)

        return slot

    def check_idle(self) -> None:
        if self.running:
            raise NoraError(f"{self.running} is under way; wait for it, or cancel it.")

    def start(
        self, title: str, work: Callable[[Progress], Any], then: Callable[[Any], None]
    ) -> None:
        """Call `work` on a thread, and `then` with its result on this one."""
        self.check_idle()
        self.say("")
        self._task = _Task(title, work, then)
        self._task.start()
        self._timer.start()
        self._show_progress(True)
        self._poll()

    def cancel(self) -> None:
        if self._task is not None:
            self._task.is_cancelled = True

    def abandon(self) -> None:
        """Cancel, and wait until the work has cleared away its scratch files."""
        self.cancel()
        self._timer.stop()
        if self._task is not None:
            self._task.join()
            self._task = None
            self._show_progress(False)

    def _poll(self) -> None:
        if (task := self._task) is None:
            return
        if task.is_alive():
            stage, done, total = task.place
            stage = stage if stage == task.title else f"{task.title}: {stage.lower()}"
            self.stage.setText("Cancelling after this step" if task.is_cancelled else stage)
            self.bar.setValue(round(_STEPS * done / max(total, 1)))
            return
        self._task = None
        self._timer.stop()
        self._show_progress(False)
        if isinstance(task.outcome, Cancelled):
            self.say(f"{task.title} was cancelled.")
        elif isinstance(task.outcome, Exception):
            self.say(sentence(task.outcome), is_error=True)
        else:
            self.guarded(lambda: task.then(task.outcome))()

    def _show_progress(self, is_shown: bool) -> None:
        for widget in (self.stage, self.bar, self.cancel_button):
            widget.setVisible(is_shown)
