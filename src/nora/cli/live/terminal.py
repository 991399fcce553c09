"""The terminal during a live run: a status line, and Ctrl+C as the usual way to end."""

import math
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nora.cli.console import say

_LOG_INTERVAL_S = 10.0


class Terminal:
    """Rewrites one status line in place. A log gets that line only now and then."""

    def __init__(self) -> None:
        self._in_place, self._shown, self._logged = sys.stderr.isatty(), 0, -math.inf
        self._was_tracing = False

    def announce(self, message: str) -> None:
        self.close()
        say(message)

    def show(self, status: str) -> None:
        if self._in_place:
            status = status[: shutil.get_terminal_size().columns - 1]
            print(status.ljust(self._shown), end="\r", file=sys.stderr, flush=True)
            self._shown = len(status)
            return
        is_tracing = status.startswith("Frame")
        if is_tracing > self._was_tracing or time.monotonic() - self._logged >= _LOG_INTERVAL_S:
            self._logged, self._was_tracing = time.monotonic(), is_tracing
            say(status)

    def close(self) -> None:
        if self._shown:
            print(" " * self._shown, end="\r", file=sys.stderr, flush=True)
            self._shown = 0


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Yield whether the user has asked to stop, so that a run ends between two frames.

    A second request has its usual effect.
    """
    before = {kind: signal.getsignal(kind) for kind in (signal.SIGINT, signal.SIGTERM)}
    if threading.current_thread() is not threading.main_thread():
        before.clear()
    requests: list[int] = []

    def restore() -> None:
        for kind, handler in before.items():
            signal.signal(kind, handler)

    def note(kind: int, _: object) -> None:
        requests.append(kind)
        restore()

    for kind in before:
        signal.signal(kind, note)
    try:
        yield lambda: bool(requests)
    finally:
        restore()
