"""The use of threads: a map that keeps its order, and BLAS that keeps its last digits."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits

Thing = TypeVar("Thing")
Result = TypeVar("Result")

A_CORE = threading.BoundedSemaphore(os.cpu_count() or 1)
"""Hold it for array work, and never while reading. Many threads may wait on a network, but more
of them computing than there are cores only evict each other's arrays from the cache."""


class _OneBlasThread:
    """A matrix product's rounding depends on BLAS's threads, and a map's pixels must not.

    The limit is the whole process's, so it lasts until the last of its users has left.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits = threadpool_limits(1, "blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.restore_original_limits()


ONE_BLAS_THREAD = _OneBlasThread()


def started(function: Callable[[int], Result], threads: int) -> Callable[[int], Result]:
    """`function` on threads of its own, which begin now on the indices from 0, one each.

    Such a result, or its error, is handed over once. Later calls go to the same threads, because
    GDAL keeps its connections and coordinate systems for each thread.
    """
    pool = ThreadPoolExecutor(max(threads, 1), thread_name_prefix="stacproc-read")
    first = {index: pool.submit(function, index) for index in range(threads)}
    return lambda index: (first.pop(index, None) or pool.submit(function, index)).result()


def stream(
    function: Callable[[Thing], Result], things: Iterable[Thing], threads: int
) -> Iterator[Result]:
    """Yield `function(thing)` for each thing, in order, working on `threads` of them at once.

    Two more results than threads wait at most. After an error no further thing is started.
    """
    if threads <= 1:
        yield from map(function, things)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="stacproc-read")
    waiting: deque[Future[Result]] = deque()
    try:
        for thing in things:
            waiting.append(pool.submit(function, thing))
            if len(waiting) >= threads + 2:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
