"""Messages and progress, all on stderr so that stdout is left to results."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from nora.core.progress import Progress

_LOG_INTERVAL_S = 10.0


def say(message: str) -> None:
    """Print a message as plain text."""
    print(message, file=sys.stderr, flush=True)


@contextmanager
def show_progress() -> Iterator[Progress]:
    """Yield a `Progress` that draws bars on a terminal and prints plain lines elsewhere."""
    if not sys.stderr.isatty():
        yield _LogLines()
        return
    from rich import progress as rich_progress
    from rich.console import Console

    columns = (
        rich_progress.TextColumn("{task.description}", markup=False),
        rich_progress.BarColumn(),
        rich_progress.MofNCompleteColumn(),
        rich_progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with rich_progress.Progress(*columns, console=Console(stderr=True)) as bars:
        tasks: dict[str, rich_progress.TaskID] = {}

        def update(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage)
            bars.update(tasks[stage], completed=done, total=total)

        yield update


class _LogLines:
    def __init__(self) -> None:
        self._last_said: dict[str, float] = {}

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        last = self._last_said.get(stage)
        if last is None or done == total or now - last > _LOG_INTERVAL_S:
            self._last_said[stage] = now
            say(f"{stage}: {done}/{total}")
