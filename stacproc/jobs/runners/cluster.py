"""Running jobs on a dask.distributed cluster: one independent task for each tile."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

from stacproc.errors import InputError, SourceError, require
from stacproc.jobs.job import Event, Finished, Job
from stacproc.jobs.worker import execute_message, record_failure

_TASKS_PER_SUBMISSION = 500


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """The user's own client, which stays open, or one of the scheduler at an address."""
    distributed = require("distributed", "cluster")
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running" or scheduler.asynchronous:
            raise InputError("The Dask client is closed or asynchronous. Give one that is running.")
        yield scheduler
        return
    address = getattr(scheduler, "scheduler_address", scheduler)  # a cluster has one
    if not isinstance(address, str):
        raise InputError("`scheduler` is a Dask Client, or an address such as tcp://host:8786.")
    try:
        distributed.comm.resolve_address(address)  # a client hangs on a malformed address
        client = distributed.Client(address, set_as_default=False, name="stacproc")
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check --scheduler."
        ) from error
    with closing(client):
        yield client


def run_on_cluster(jobs: Sequence[Job], client: Any) -> Generator[Event, None, None]:
    """Do jobs on a cluster. Dask gives the tasks of a worker that dies to another."""
    distributed = require("distributed", "cluster")
    by_key = {f"stacproc-{job.tile.id}-{job.run}": job for job in jobs}
    futures = client.map(
        execute_message,
        [job.to_message() for job in jobs],
        key=list(by_key),
        batch_size=_TASKS_PER_SUBMISSION,
        threads=1,  # a task has one of its worker's threads
    )
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            yield _result(future, by_key[future.key])
    finally:  # the client may be the user's, and outlive this run
        if client.status == "running" and (left := [one for one in futures if not one.done()]):
            with suppress(OSError):
                client.cancel(left)


def _result(future: Any, job: Job) -> Finished:
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    try:
        return future.result()
    except FutureCancelledError as error:
        raise SourceError(
            "The Dask scheduler was lost, or cancelled the tasks. Run again to resume."
        ) from error
    except KilledWorker:
        cause = "Every Dask worker that took this tile died. Give each thread 1.5 GB of memory."
        return record_failure(job, SourceError(cause))
    except Exception as error:  # such as a worker that lacks stacproc
        return record_failure(job, error)
