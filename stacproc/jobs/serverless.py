"""The AWS Lambda handlers. The template in infra/ names them, so their names are kept."""

import json
import logging
import os
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from functools import cache
from typing import Any

from stacproc.errors import InputError, SourceError, StacprocError, require
from stacproc.jobs.job import Finished, Job
from stacproc.jobs.ledger import Note
from stacproc.jobs.runners.sqs import Queue
from stacproc.jobs.worker import execute
from stacproc.products.catalog import write_catalog
from stacproc.products.store import Store

_log = logging.getLogger(__name__)

_RESERVE_MS = 20_000  # to record a failure, before Lambda ends the function without a word
_SECRET_KEPT_S = 300  # a warm function so takes up a changed password soon
_KILLED = (
    "Lambda ended the job without a word, for lack of memory or time. Its log says which. Give "
    "the function more memory, or lower `max_dates`."
)


def handler(event: Mapping[str, Any], context: Any) -> dict[str, Any]:
    """Do the jobs in a batch of SQS messages, and name those that SQS should deliver again.

    One that cannot succeed goes straight to the queue in STACPROC_DEAD_LETTERS.
    """
    if secret := os.environ.get("STACPROC_SECRET"):
        os.environ.update(_variables_in(secret, time.time() // _SECRET_KEPT_S))
    failures = []
    for record in event["Records"]:
        end = _do(record["body"], context)
        if end.failure:
            _log.error("Message %s failed: %s", record["messageId"], end.failure)
            if not (end.lasting and _given_up(record["body"], is_recorded=bool(end.tile))):
                failures.append({"itemIdentifier": record["messageId"]})
    return {"batchItemFailures": failures}


def rebuild_handler(event: Mapping[str, Any], context: Any) -> dict[str, Any]:
    """Rebuild the catalog of the product at `event["product"]`."""
    maps, changes = write_catalog(Store(event["product"]))
    return {"maps": len(maps), "changes": len(changes)}


@cache
def _variables_in(secret: str, occasion: float) -> dict[str, str]:
    """The keys and values of a secret in AWS Secrets Manager."""
    client = require("botocore.session", "aws").Session().create_client("secretsmanager")
    try:
        pairs = json.loads(client.get_secret_value(SecretId=secret)["SecretString"]).items()
    except (ValueError, AttributeError, KeyError):
        raise InputError(
            f'The secret {secret} should be JSON, such as {{"EARTHDATA_USERNAME": "…"}}.'
        ) from None
    return {name: str(value) for name, value in pairs}


def _given_up(message: str, is_recorded: bool) -> bool:
    """Whether a failed message may be deleted, because its failure is kept elsewhere."""
    if not (url := os.environ.get("STACPROC_DEAD_LETTERS")):
        return is_recorded
    try:
        with closing(Queue(url)) as queue:
            queue.send_messages([message])
    except StacprocError as error:
        _log.error("%s", error)
        return False
    return True


def _do(message: str, context: Any) -> Finished:
    def watch_the_time(done: int, total: int) -> None:
        if context and context.get_remaining_time_in_millis() < _RESERVE_MS:
            raise SourceError(
                f"Lambda's time ran out after {done} of {total} images. Give the function more "
                "memory, which brings more cores, or run this tile without --queue."
            )

    try:
        job = Job.from_message(message)
    except InputError as error:
        return Finished("", str(error), lasting=True)
    if_killed = None
    if context:
        deadline = time.time() + context.get_remaining_time_in_millis() / 1000
        if_killed = Note("failed", job.run, job.settings_id, _KILLED, holds_from=deadline)
    end = execute(job, progress=watch_the_time, if_killed=if_killed)
    return replace(end, failure=end.failure and f"{end.tile}: {end.failure}")
