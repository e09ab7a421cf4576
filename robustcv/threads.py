"""The library's thread pool.

Kernels release the GIL and work on blocks whose size does not depend on the thread count.
Results come back in block order, so any number of threads gives the same bits. Unlike Numba's
``prange``, this is safe to call from several threads, from inside itself, and after ``fork``.
"""

import contextlib
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from types import ModuleType
from typing import Any, TypeVar

from robustcv.checks import whole_number

Item = TypeVar("Item")
Result = TypeVar("Result")

_cap: int | None = None
_pool: ThreadPoolExecutor | None = None
_lock = threading.Lock()
_blas: Any = None  # threadpoolctl's handle on the BLAS libraries that are loaded
_blas_has_scipy = False
_blas_holders = 0  # calls that are inside `serial_blas`
_undo_blas_limit: Callable[[], None] | None = None


def thread_count() -> int:
    """Return how many threads the library uses."""
    if _cap is not None:
        return _cap
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def set_threads(n: int | None) -> None:
    """Cap the threads of robustcv, OpenCV and BLAS at `n`. None uses every core again."""
    global _cap, _pool
    cap = None if n is None else whole_number(n, "the number of threads", 1)
    with _lock:
        _cap, _pool = cap, None  # the old pool's threads end once their work is done
        _limit_blas()
    if "cv2" in sys.modules:
        sys.modules["cv2"].setNumThreads(thread_count())


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS at one thread, as a context or a decorator: its sums change with its threads.

    Work is then shared out by `parallel_map`. The limit is the process's, and is lifted when the
    last holder leaves.
    """
    global _blas_holders
    with _lock:
        _blas_holders += 1
        if _blas_holders == 1:
            _limit_blas()
    try:
        yield
    finally:
        with _lock:
            _blas_holders = max(_blas_holders - 1, 0)  # a fork resets the count
            if _blas_holders == 0:
                _limit_blas()


def _limit_blas() -> None:
    global _blas, _blas_has_scipy, _undo_blas_limit
    import threadpoolctl

    # From 3.8 it lets one thread alone set OpenBLAS's limit. Our lock already orders the calls.
    if hasattr(threadpoolctl.OpenBLASController, "clear_controlling_thread"):
        threadpoolctl.OpenBLASController.clear_controlling_thread(force=True)
    limit = 1 if _blas_holders else _cap
    known = _blas is not None and _blas_has_scipy == ("scipy.linalg" in sys.modules)
    if known and all(library.num_threads == limit for library in _blas.lib_controllers):
        return  # setting it anew would take a tenth of the time of a laser scan's odometry
    if _undo_blas_limit is not None:
        _undo_blas_limit()
    # Looking for the libraries takes milliseconds. SciPy brings a BLAS of its own.
    if not known:
        _blas_has_scipy = "scipy.linalg" in sys.modules
        _blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    _undo_blas_limit = _blas.limit(limits=limit).restore_original_limits if limit else None


def cap_opencv(cv2: ModuleType) -> None:
    """Apply a cap that was set before OpenCV was imported."""
    if _cap is not None:
        cv2.setNumThreads(_cap)


def spans(count: int, size: int) -> list[tuple[int, int]]:
    """Split ``range(count)`` into (start, stop) pairs of at most `size`."""
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return ``[function(item) for item in items]``, computed on the pool and this thread.

    If calls raise, no more are started and the error of the earliest item is raised.
    """
    work = list(items)
    helpers = len(work) > 1 and min(thread_count(), len(work)) - 1
    if helpers < 1:
        return [function(item) for item in work]
    results: list[Any] = [None] * len(work)
    errors: dict[int, BaseException] = {}
    turns = itertools.count()

    def drain() -> None:
        while not errors and (index := next(turns)) < len(work):
            try:
                results[index] = function(work[index])
            except BaseException as error:
                errors[index] = error

    pool = _shared_pool()
    futures = [pool.submit(drain) for _ in range(helpers)]
    drain()
    # Waiting only for helpers that have started is what makes nested calls safe.
    wait([future for future in futures if not future.cancel()])
    if errors:
        interrupts = (error for error in errors.values() if not isinstance(error, Exception))
        raise next(interrupts, errors[min(errors)])
    return results


def in_background(function: Callable[..., Result], *arguments: object) -> Future[Result]:
    """Start a call on the pool, and do not wait for it."""
    return _shared_pool().submit(function, *arguments)


def _shared_pool() -> ThreadPoolExecutor:
    global _pool
    with _lock:
        if _pool is None:
            _pool = ThreadPoolExecutor(max(1, thread_count() - 1), "robustcv")
        return _pool


def _forget_pool() -> None:
    global _pool, _lock, _blas_holders
    _pool, _lock, _blas_holders = None, threading.Lock(), 0


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)
