"""Where batches run: in this process, or in several on this machine."""

import multiprocessing
import os
import signal
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

from nora.core.compute.kernels import ahead, thread_count, use_threads
from nora.core.errors import NoraError, warn

Output = TypeVar("Output")

_ATTEMPTS = 3
# Windows delivers Ctrl-C only between waits.
_POLL_S = 0.5


@dataclass(frozen=True)
class Staged(Generic[Output]):
    """A task whose `start` returns the rest of it. An early one starts beside the one before."""

    start: Callable[[], Callable[[], Output]]
    is_early: bool = True

    def __call__(self) -> Output:
        return self.start()()


class Runner:
    """Runs tasks, which take no arguments, one after another in this process."""

    has_workers = False
    is_remote = False

    def run_all(self, tasks: Sequence[Callable[[], Output]]) -> Iterator[tuple[int, Output]]:
        """Yield each task's index and output, in the order in which they finish."""
        if not all(isinstance(task, Staged) and task.is_early for task in tasks):
            yield from enumerate(task() for task in tasks)
            return
        with closing(ahead(cast(Staged[Output], task).start() for task in tasks)) as started:
            for index in range(len(tasks)):
                yield index, next(started)()

    def run_one(self, task: Callable[[], Output]) -> Output:
        """Run a task that nothing else runs beside."""
        return task()

    def close(self) -> None:
        """Abandon any tasks that are still running."""


class ProcessRunner(Runner):
    """Runs tasks in worker processes, which divide this machine's cores between them.

    Each worker has a pool to itself, because the loss of one process breaks its whole pool.
    """

    has_workers = True

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._context = multiprocessing.get_context("spawn")
        self._lifeline, self._our_end = self._context.Pipe(duplex=False)
        self._idle: list[ProcessPoolExecutor] = []
        self._busy: dict[Future[Any], tuple[int, ProcessPoolExecutor]] = {}

    def run_all(self, tasks: Sequence[Callable[[], Output]]) -> Iterator[tuple[int, Output]]:
        threads = max(1, thread_count() // max(1, min(self._workers, len(tasks))))
        waiting = deque(range(len(tasks)))
        losses: Counter[int] = Counter()
        while waiting or self._busy:
            while waiting and len(self._busy) < self._workers:
                self._start(waiting[0], tasks[waiting[0]], threads)
                waiting.popleft()
            for future in wait(self._busy, _POLL_S, FIRST_COMPLETED).done:
                index, pool = self._busy.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    pool.shutdown()
                    losses[index] += 1
                    _report_loss(losses[index])
                    waiting.appendleft(index)
                else:
                    self._idle.append(pool)
                    yield index, future.result()

    def close(self) -> None:
        self._our_end.close()
        for pool in [*self._idle, *(pool for _, pool in self._busy.values())]:
            pool.shutdown(cancel_futures=True)
        self._lifeline.close()

    def _start(self, index: int, task: Callable[[], Output], threads: int) -> None:
        while True:
            pool = self._idle.pop() if self._idle else self._new_pool()
            try:
                self._busy[pool.submit(run_on_threads, task, threads)] = index, pool
                return
            except BrokenProcessPool:  # its worker was lost while it had nothing to do
                pool.shutdown()

    def _new_pool(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, self._context, _prepare_worker, (self._lifeline,))


def run_on_threads(task: Callable[[], Output], threads: int) -> Output:
    with use_threads(threads):
        return task()


def _report_loss(times: int) -> None:
    if times == _ATTEMPTS:
        raise NoraError(
            f"A worker was lost {times} times on one batch; use fewer workers or shorter batches "
            'if memory ran out, and in a script, start under if __name__ == "__main__".'
        )
    warn("A worker was lost, so its batch is being redone.")


def _prepare_worker(lifeline: Any) -> None:
    """Leave Ctrl-C to the parent, and end as soon as it closes its end of the pipe or is killed."""

    def end_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
