"""A process that does jobs: messages go down its stdin, and events come up its stdout.

`multiprocessing` would not do. It imports the caller's script again, which then needs a
`__main__` guard; one worker that runs out of memory breaks a whole pool; and its workers outlive
a parent that is killed.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from queue import SimpleQueue

from stacproc.errors import SourceError
from stacproc.jobs.job import Event, Finished, ImagesRead, Job
from stacproc.jobs.worker import execute, record_failure

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class WorkerProcess:
    """The parent's end. The process starts with its first job, and again if it dies."""

    def __init__(self, threads: int) -> None:
        self._threads, self._stopped = threads, False
        self._process: subprocess.Popen[str] | None = None
        self._lock = threading.Lock()

    def do(self, job: Job, report: Callable[[Event], None]) -> None:
        """Have one job done, and report its events."""
        with self._lock:
            if self._stopped:
                return
            process = self._process = self._process or self._start()
        with suppress(OSError, ValueError):  # a pipe is broken or closed: the process has ended
            print(job.to_message(), file=process.stdin, flush=True)
            for line in process.stdout or ():
                fields = json.loads(line)
                if "failure" in fields:
                    return report(Finished(**fields))
                report(ImagesRead(**fields))
        self._end()
        if not self._stopped:
            cause = (
                f"The worker process died (exit code {process.returncode}). If it ran out of "
                "memory, run again with fewer --workers."
            )
            report(record_failure(job, SourceError(cause)))

    def stop(self) -> None:
        """End the process now. Publishing is safe to cut off at any moment."""
        self._stopped = True
        self._end()

    def _start(self) -> "subprocess.Popen[str]":
        limits = dict.fromkeys(_THREAD_LIMITS, str(self._threads))
        # With a heap for each reading thread, a job's peak memory about doubles.
        limits["MALLOC_ARENA_MAX"] = str(max(self._threads // 2, 1))
        # It keeps freed memory for the next image, as the command does.
        limits |= {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**28)}
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(self._threads)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**limits, **os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,  # Ctrl-C goes to the parent alone, which then stops this
        )

    def _end(self) -> None:
        with self._lock:
            process, self._process = self._process, None
            if process:
                with suppress(OSError), process:  # leaving the block closes the pipes, and waits
                    process.kill()


def _main(threads: int) -> None:
    events = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # so that nothing that a library prints is taken for an event
    lock = threading.Lock()

    def report(event: Event) -> None:
        with lock:
            print(json.dumps(asdict(event)), file=events, flush=True)

    def reading(tile: str, done: int, total: int) -> None:
        report(ImagesRead(tile, done, total))

    messages: SimpleQueue[str] = SimpleQueue()
    threading.Thread(target=_listen, args=(messages,), daemon=True).start()
    while True:
        job = Job.from_message(messages.get())
        report(execute(job, threads, partial(reading, job.tile.id)))


def _listen(messages: "SimpleQueue[str]") -> None:
    for line in sys.stdin:
        messages.put(line)
    os._exit(0)  # the parent has gone, perhaps by kill -9


if __name__ == "__main__":
    _main(int(sys.argv[1]))
