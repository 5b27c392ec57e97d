"""Running jobs on this machine: one in this process, several in a process each."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue

from stacproc.jobs.job import Event, ImagesRead, Job
from stacproc.jobs.runners.process import WorkerProcess
from stacproc.jobs.worker import execute

Report = Callable[[Event], None]

_JOB_BYTES = 1_500_000_000
_WAKE_S = 0.2


class _Stopped(BaseException):
    """Ends a job that nobody waits for. It is no Exception, so it is not recorded as a failure."""


class _ThisProcess:
    """Does jobs as a `WorkerProcess` does, without the cost of starting one."""

    def __init__(self, threads: int | None) -> None:
        self._threads, self._stopped = threads, False

    def do(self, job: Job, report: Report) -> None:
        def progress(done: int, total: int) -> None:
            if self._stopped:
                raise _Stopped
            report(ImagesRead(job.tile.id, done, total))

        report(execute(job, self._threads, progress))

    def stop(self) -> None:
        self._stopped = True


def run_locally(jobs: Sequence[Job], workers: int | None) -> Generator[Event, None, None]:
    """Do jobs on `workers` cores, by default all. Closing the generator stops them.

    The calling thread only waits, so Ctrl-C reaches it even while GDAL waits on a server.
    """
    cores = workers or _usable_cores()
    count = min(cores, len(jobs), workers or _jobs_that_fit())
    if jobs[0].out.startswith("memory://"):  # no other process could see it
        count = 1
    slots = [
        WorkerProcess(cores // count) if count > 1 else _ThisProcess(workers) for _ in range(count)
    ]
    waiting = deque(jobs)
    events: SimpleQueue[Event | BaseException | None] = SimpleQueue()
    try:
        for slot in slots:
            threading.Thread(target=_serve, args=(slot, waiting, events), daemon=True).start()
        for _ in slots:
            while (event := _awaited(events)) is not None:
                if isinstance(event, BaseException):
                    raise event
                yield event
    finally:
        waiting.clear()
        for slot in slots:
            slot.stop()


def _awaited(events: "SimpleQueue[Event | BaseException | None]") -> Event | BaseException | None:
    """An endless wait would miss a Ctrl-C that came just before it, or to another thread."""
    while True:
        with suppress(Empty):
            return events.get(timeout=_WAKE_S)


def _serve(
    slot: WorkerProcess | _ThisProcess,
    waiting: deque[Job],
    events: "SimpleQueue[Event | BaseException | None]",
) -> None:
    """Do jobs until none waits, then say so with None."""
    try:
        while job := _next(waiting):
            slot.do(job, events.put)
    except BaseException as error:
        events.put(error)
    events.put(None)


def _next(waiting: deque[Job]) -> Job | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _jobs_that_fit() -> int:
    """Where memory allows fewer processes than there are cores, each gets more threads."""
    try:
        return max(1, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // _JOB_BYTES)
    except (AttributeError, OSError, ValueError):  # Windows has no sysconf
        return _usable_cores()


def _usable_cores() -> int:
    """A batch system may allow fewer than the machine has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
