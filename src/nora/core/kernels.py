"""Compiling numerical kernels, and spreading them over threads.

Kernels release the GIL and run on a plain thread pool. Numba's own parallel layer is avoided,
since its fallback backend aborts when two Python threads enter it, as Dask's workers do.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar, cast

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller below finds it)
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Output = TypeVar("Output")

# Every fast-math flag except those that assume there is no NaN or infinity.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def kernel(function: Function) -> Function:
    """Compile `function` with Numba, cached on disk wherever a cache can be written."""
    return _compiled(function, {})


def bare_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, and so need not count references to its arrays."""
    return _compiled(function, {"_nrt": False})


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    options |= {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install folder nor the user's cache is writable
        return cast(Function, numba.njit(**options)(function))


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


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, so that its idle threads do not spin against those of our pool."""
    with _blas().limit(limits=1):
        yield


def thread_map(function: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
    """Apply `function` to each item, in order, with one BLAS thread under each of our threads."""
    work = list(items)
    threads = min(thread_count(), len(work))
    if threads <= 1:
        return [function(item) for item in work]
    pool = ThreadPoolExecutor(threads, initializer=_thread_limit.set, initargs=(1,))
    with one_blas_thread():
        try:
            return list(pool.map(function, work))
        finally:
            pool.shutdown(cancel_futures=True)


def spans(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
