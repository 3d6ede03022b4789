"""Run GIL-free kernels on several cores, safely under `fork` and from several threads.

numba's own parallel back ends are not safe under both, so kernels stay serial and are handed
parts of the work from here.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREAD_VARIABLES = ("GIBBSFIELD_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
_GRAINS_A_CALL = 64  # a grain takes about a millisecond
_this_thread = threading.local()


def thread_count() -> int:
    """Threads to use: the first of the usual variables that is set, or else every core."""
    if getattr(_this_thread, "is_worker", False):
        return 1
    for name in _THREAD_VARIABLES:
        setting = os.environ.get(name, "")
        if setting.isdigit() and int(setting) > 0:
            return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _mark_worker() -> None:
    _this_thread.is_worker = True


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    # Keyed by process, as a forked child inherits the pool but none of its threads.
    return ThreadPoolExecutor(workers, "gibbsfield", _mark_worker)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`[function(item) for item in items]` on the thread pool; nested calls run serially."""
    work = list(items)
    workers = thread_count()
    if workers == 1 or len(work) <= 1:
        return [function(item) for item in work]
    results: list[Any] = [None] * len(work)
    waiting = deque(enumerate(work))

    def take_items() -> None:
        try:
            while True:
                try:
                    index, item = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            waiting.clear()  # so that a failure stops the others

    # The caller works too: if it slept, the system would often wake both helpers on its core.
    pool = _pool(os.getpid(), workers - 1)
    helpers = [pool.submit(take_items) for _ in range(min(workers, len(work)) - 1)]
    _this_thread.is_worker = True
    try:
        take_items()
    finally:
        _this_thread.is_worker = False
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def in_ranges(function: Callable[..., Any], size: int, *arguments: Any, grain: int = 1) -> None:
    """Call `function(start, stop, *arguments)` over `range(size)`, in ranges on the threads.

    No range is shorter than `grain`. The result must not depend on where the ranges are cut.
    """
    parts = min(thread_count(), size // max(grain, 1))
    if grain > 1:
        parts *= 1 + size // (_GRAINS_A_CALL * grain * max(parts, 1))  # so that Ctrl-C is seen
    if parts <= 1:
        function(0, size, *arguments)
        return
    cuts = [size * part // parts for part in range(parts + 1)]
    thread_map(lambda span: function(*span, *arguments), pairwise(cuts))


class _BlasLimit:
    """BLAS has one thread setting for the whole process, so its users are counted."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limiter: Any = None
        self.controller: Any = None


@cache
def _blas_limit(process: int) -> _BlasLimit:
    return _BlasLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, so that its rounding does not depend on the number of cores."""
    limit = _blas_limit(os.getpid())
    with limit.lock:
        if limit.controller is None:
            import scipy.linalg  # noqa: F401  (the controller sees only loaded libraries)

            limit.controller = ThreadpoolController()
        if limit.users == 0:
            limit.limiter = limit.controller.limit(limits=1, user_api="blas")
        limit.users += 1
    try:
        yield
    finally:
        with limit.lock:
            limit.users -= 1
            if limit.users == 0:
                limit.limiter.restore_original_limits()
