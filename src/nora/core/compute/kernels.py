"""Compiling numerical kernels, and spreading them over threads.

Kernels release the GIL and run on a plain thread pool. Numba's own parallel layer is avoided,
since its fallback backend aborts when two Python threads enter it, as Dask's workers do.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ContextDecorator, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import islice
from typing import Any, TypeVar, cast

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller below finds it)
from threadpoolctl import ThreadpoolController

from nora.core.compute.kernel_cache import PackageCache

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Output = TypeVar("Output")

# Every fast-math flag except those that assume there is no NaN or infinity.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def kernel(function: Function) -> Function:
    """Compile `function` with Numba, cached on disk wherever a cache can be written."""
    return _compiled(function, {})


def bare_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, and so need not count references to its arrays."""
    return _compiled(function, {"_nrt": False})


def inner_kernel(function: Function) -> Function:
    """Compile a bare kernel that only kernels call. Python must not: that would crash it.

    It is built into each caller, and spared the compilation of a way in from Python.
    """
    options: Any = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    options |= _OPTIONS
    compiled: Any = numba.njit(**options)(function)
    with suppress(RuntimeError):  # neither the install folder nor the user's cache is writable
        compiled._cache = PackageCache(function)
    return cast(Function, compiled)


def thread_count() -> int:
    """Threads to use: the `use_threads` limit, else `NUMBA_NUM_THREADS`, else every core."""
    from_environment = os.environ.get("NUMBA_NUM_THREADS", "")
    if limit := _thread_limit.get():
        return limit
    if from_environment.isdigit() and int(from_environment) > 0:
        return int(from_environment)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _blas() -> Any:
    return ThreadpoolController()


@contextmanager
def use_threads(count: int) -> Iterator[None]:
    """Hold kernels and BLAS to `count` threads."""
    token = _thread_limit.set(count)
    try:
        with _blas().limit(limits=count):
            yield
    finally:
        _thread_limit.reset(token)


class _OneBlasThread(ContextDecorator):
    """Counts its users, since the limit holds for the whole process and threads may overlap."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _blas().limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


def one_blas_thread() -> _OneBlasThread:
    """Keep BLAS to one thread, so that its idle threads do not spin against those of our pool."""
    return _ONE_BLAS_THREAD


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """Threads start as they are needed, and then stay. A forked process has none of them."""
    return ThreadPoolExecutor(size, "nora", _thread_limit.set, (1,))


def thread_map(function: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
    """Apply `function` to each item, in order, with one BLAS thread under each of our threads."""
    work = list(items)
    threads = min(thread_count(), len(work))
    if threads <= 1:
        return [function(item) for item in work]
    waiting, outputs = deque(range(len(work))), dict[int, Output]()

    def take_turns() -> None:
        try:
            while (index := _next_of(waiting)) is not None:
                outputs[index] = function(work[index])
        finally:
            waiting.clear()

    pool = _pool(os.getpid(), max(thread_count(), os.cpu_count() or 1))
    with one_blas_thread():
        others = [pool.submit(take_turns) for _ in range(threads - 1)]
        token = _thread_limit.set(1)
        try:
            take_turns()
        finally:
            _thread_limit.reset(token)
            others = [other for other in others if not other.cancel()]
            wait(others)
    for other in others:
        other.result()
    return [outputs[index] for index in range(len(work))]


def _next_of(waiting: deque[int]) -> int | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


def ahead(items: Iterable[Item]) -> Generator[Item, None, None]:
    """Yield `items`. While one is in use, the next is made on half of the threads.

    That fills the cores wherever either is held to one. An item's error is raised in its turn.
    """
    if thread_count() == 1:
        yield from items
        return
    context, remaining = copy_context(), iter(items)

    def take() -> list[Item]:
        return context.run(list, islice(remaining, 1))

    with one_blas_thread(), ThreadPoolExecutor(1, "nora-ahead") as pool:
        taken = take()
        context.run(_thread_limit.set, thread_count() // 2)
        while taken:
            following = pool.submit(take)
            yield taken.pop()
            taken = following.result()


def spans(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
