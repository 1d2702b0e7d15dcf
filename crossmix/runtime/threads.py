"""Our thread pool, and keeping BLAS's threads out of its way."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  SciPy's own BLAS must be loaded before the controller looks.
from threadpoolctl import ThreadpoolController

from crossmix.runtime.memory import explaining_memory_errors
from crossmix.runtime.progress import advance

T = TypeVar("T")

# The current pool, or None for no extra threads, and the number of threads.
_pool: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar("pool", default=(None, 1))


@cache
def _blas_libraries() -> list[Any]:
    """Return a controller for each BLAS library that was loaded at the first call."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _BlasLimits:
    """The limits on BLAS's threads that are now requested, and the libraries' original settings.

    A process has only one setting, so overlapping fits share it and the last to end restores it.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.requests: list[int] = []
        self.original: list[int] = []

    def apply(self) -> None:
        """Set each library to the latest request, capped by its original setting, or restore it."""
        for library, original in zip(_blas_libraries(), self.original, strict=False):
            if original > 1:
                library.set_num_threads(min([original, *self.requests[-1:]]))


_blas = _BlasLimits()


def _forget_parent_threads() -> None:
    """In a forked child, drop the parent's limits on BLAS and restore the original settings."""
    global _blas
    if _blas.requests:
        _blas.requests = []
        _blas.apply()
    _blas = _BlasLimits()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_parent_threads)


def hold_during_forks(lock: Any) -> None:
    """Make a fork wait for this lock. In the child, no other thread would ever release it."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Let BLAS use at most ``count`` threads within the ``with`` block."""
    limits = _blas
    with limits.lock:
        if not limits.requests:
            limits.original = [library.get_num_threads() for library in _blas_libraries()]
        limits.requests.append(count)
        limits.apply()
    try:
        yield
    finally:
        with limits.lock:
            limits.requests.remove(count)
            limits.apply()


def _available_cores() -> int:
    """Return the number of cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def thread_pool(threads: int | None) -> Iterator[None]:
    """Let ``ordered_map`` use this many threads within the ``with`` block, or all cores for None.

    Meanwhile BLAS gets one thread, and memory errors are explained. No thread outlives the block,
    so forking is safe.
    """
    if threads is None:
        threads = _available_cores()
    elif not isinstance(threads, Integral) or threads < 1:
        raise ValueError(f"threads must be a positive whole number or None, not {threads!r}.")
    pool = ThreadPoolExecutor(threads, "crossmix") if threads > 1 else None
    token = _pool.set((pool, int(threads)))
    try:
        with blas_threads(1), explaining_memory_errors():
            yield
    finally:
        _pool.reset(token)
        if pool is not None:
            pool.shutdown(cancel_futures=True)


def thread_count() -> int:
    """Return the number of threads of the enclosing ``thread_pool``, or one if there is none."""
    return _pool.get()[1]


def ordered_map(function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """Yield ``function(item)`` for each item in order, computed by the current thread pool.

    Only about one result for each thread is held at once. Each advances the progress bar.
    """
    pool, threads = _pool.get()
    if pool is None or (isinstance(items, list | range) and len(items) < 2):
        for item in items:
            yield function(item)
            advance()
        return
    pending: deque[Future[T]] = deque()
    for item in items:
        pending.append(pool.submit(function, item))
        if len(pending) > threads:
            yield pending.popleft().result()
            advance()
    while pending:
        yield pending.popleft().result()
        advance()
