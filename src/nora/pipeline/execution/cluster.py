"""Running batches on a Dask cluster whose workers see the same files as the client."""

import logging
import os
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from nora.core.compute.kernels import thread_count
from nora.core.errors import NoraError, import_extra, warn
from nora.core.version import __version__
from nora.pipeline.execution.runners import Output, Runner, run_on_threads

# Enough waiting tasks to keep every worker busy, and to make an adaptive cluster grow.
_TASKS_PER_THREAD = 2
_LEAST_TASKS = 8
_POLL_S = 0.1


class ClusterRunner(Runner):
    """Runs one task on each thread of each worker. Dask reruns the tasks of a worker that is lost.

    Args:
        address: The scheduler's, such as `tcp://host:8786`.
        folder: A folder that every worker must be able to see.
    """

    has_workers = True
    is_remote = True

    def __init__(self, address: str, folder: Path) -> None:
        self._distributed = import_extra("distributed", "cluster")
        self._address = address
        self._folder = folder
        # Made in two steps, since a client that failed to connect must still be closed, or it holds
        # up the interpreter's exit for a minute.
        self._client = object.__new__(self._distributed.Client)
        try:
            self._client.__init__(address, set_as_default=False)
        except KeyboardInterrupt:
            self.close()
            raise
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            with suppress(AttributeError):
                self.close()
            raise NoraError(
                f"Cannot reach a Dask scheduler at {address!r} ({error}); check that it is "
                "running, and give its address as tcp://HOST:PORT."
            ) from error
        if not self._client.nthreads():
            warn(f"The cluster at {address} has no workers yet; waiting for them.")

    def run_all(self, tasks: Sequence[Callable[[], Output]]) -> Iterator[tuple[int, Output]]:
        waiting = deque(range(len(tasks)))
        running: dict[Any, int] = {}
        while waiting or running:
            with self._explaining_failures():
                threads = sum(self._client.nthreads().values())
                while waiting and len(running) < max(_TASKS_PER_THREAD * threads, _LEAST_TASKS):
                    future = self._submit(tasks[waiting[0]])
                    running[future] = waiting.popleft()
                done = [future for future in running if future.done()]
                finished = [(running.pop(future), future.result()) for future in done]
            yield from finished
            if not finished:
                time.sleep(_POLL_S)

    def run_one(self, task: Callable[[], Output]) -> Output:
        [(_, output)] = self.run_all([task])
        return output

    def close(self) -> None:
        # A client that has lost its scheduler logs a traceback as it gives up.
        log = logging.getLogger("distributed.client")
        was_disabled, log.disabled = log.disabled, True
        try:
            self._client.close()
        finally:
            log.disabled = was_disabled

    def _submit(self, task: Callable[[], Output]) -> Any:
        checked = partial(_run_on_worker, task, __version__, self._folder)
        return self._client.submit(checked, key=f"nora-{uuid.uuid4().hex}")

    @contextmanager
    def _explaining_failures(self) -> Iterator[None]:
        try:
            yield
        except self._distributed.KilledWorker as error:
            raise NoraError(
                "Several workers were lost on one batch; give each thread more memory or time, or "
                "use shorter batches."
            ) from error
        except Exception as error:
            if isinstance(error, ImportError) or isinstance(error.__cause__, ImportError):
                raise NoraError(
                    f"The cluster lacks a module ({error.__cause__ or error}); start its scheduler "
                    "and workers from the environment that runs nora."
                ) from error
            if isinstance(error, CancelledError | OSError) or self._client.status != "running":
                raise NoraError(
                    f"Lost the Dask scheduler at {self._address}; start it again, then repeat this."
                ) from error
            raise


def _run_on_worker(task: Callable[[], Output], version: str, folder: Path) -> Output:
    if version != __version__:
        raise NoraError(
            f"A worker has NORA {__version__} and the client {version}; install the same on both."
        )
    if not folder.is_dir():
        raise NoraError(
            f"A worker cannot see {folder}; keep the input, the output and any checkpoints on a "
            "file system that every worker has under the same path."
        )
    # Dask counts one core for each of a worker's threads, unless the worker was given more.
    return run_on_threads(task, thread_count() if "NUMBA_NUM_THREADS" in os.environ else 1)
