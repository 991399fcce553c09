"""Results on stdout, and messages and progress on stderr."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from nora.core.progress import Progress

_LOG_INTERVAL_S = 10.0


def say(message: str) -> None:
    """Print a message as plain text."""
    print(message, file=sys.stderr, flush=True)


def answer(text: str) -> None:
    """Print a result. What a Windows pipe's code page lacks, such as Greek, is escaped."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def answer_json(record: object) -> None:
    """Print a result for a program to read."""
    print(json.dumps(record, indent=2))


@contextmanager
def show_progress() -> Iterator[Progress]:
    """Yield a `Progress` that draws bars on a terminal and prints plain lines elsewhere.

    A stage whose name ends in "frames" also shows frames per second.
    """
    if not sys.stderr.isatty():
        yield _LogLines()
        return
    from rich import progress as rich_progress
    from rich.console import Console

    columns = (
        rich_progress.TextColumn("{task.description}", markup=False),
        rich_progress.BarColumn(),
        rich_progress.MofNCompleteColumn(),
        rich_progress.TimeElapsedColumn(),
        rich_progress.TextColumn("{task.fields[pace]}", markup=False),
    )
    with rich_progress.Progress(*columns, console=Console(stderr=True)) as bars:
        tasks: dict[str, rich_progress.TaskID] = {}
        pace = _Pace()

        def update(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, pace="")
            bars.update(tasks[stage], completed=done, total=total, pace=pace(stage, done, total))

        yield update


class _Pace:
    """Rate and time left since a stage's first report, so that resumed work does not count."""

    def __init__(self) -> None:
        self._began: dict[str, tuple[float, int]] = {}

    def __call__(self, stage: str, done: int, total: int) -> str:
        now = time.monotonic()
        began, done_before = self._began.setdefault(stage, (now, done))
        if done <= done_before or now <= began:
            self._began[stage] = now, done
            return ""
        rate = (done - done_before) / (now - began)
        parts = [f"{rate:.1f} frames/s"] if stage.endswith("frames") else []
        if done < total:
            parts.append(f"{timedelta(seconds=round((total - done) / rate))} left")
        return ", ".join(parts)


class _LogLines:
    def __init__(self) -> None:
        self._last_said: dict[str, float] = {}
        self._pace = _Pace()

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        last = self._last_said.get(stage)
        pace = self._pace(stage, done, total)
        if last is None or done == total or now - last > _LOG_INTERVAL_S:
            self._last_said[stage] = now
            say(f"{stage}: {done}/{total}" + (f" ({pace})" if pace else ""))
