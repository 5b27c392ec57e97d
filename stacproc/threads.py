"""A threaded map that keeps its order and holds only a few results at a time."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Thing = TypeVar("Thing")
Result = TypeVar("Result")

A_CORE = threading.BoundedSemaphore(os.cpu_count() or 1)
"""Hold it for array work, and never while reading. Many threads may wait on a network, but more
of them computing than there are cores only evict each other's arrays from the cache."""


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
