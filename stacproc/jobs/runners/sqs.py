"""Sending jobs to an SQS queue, one message for each tile."""

import re
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import urlsplit

from stacproc.errors import InputError, SourceError, require
from stacproc.jobs.job import Job

MAX_BYTES = 256 * 1024  # of a message and of a batch: SQS's lowest limit for a default queue
_MAX_BATCH = 10
_ATTEMPTS = 4
_SENDERS = 8


class Queue:
    """A queue that has been found to exist, reached with the usual AWS credentials."""

    def __init__(self, url: str) -> None:
        sessions = require("botocore.session", "aws")
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or parts.path.count("/") < 2:
            raise InputError(
                f"{url!r} is not a queue's URL. Give --queue as https://sqs.REGION.amazonaws.com/"
                "ACCOUNT/NAME."
            )
        self.url = url
        named = re.search(r"(?:^|\.)sqs\.([a-z0-9-]+)\.", parts.hostname or "")
        on_aws = (parts.hostname or "").endswith((".amazonaws.com", ".amazonaws.com.cn"))
        with self._explained():
            session = sessions.Session()
            region = named[1] if named else session.get_config_variable("region")
            self._client = session.create_client(
                "sqs",
                region_name=region or "us-east-1",
                endpoint_url=None if on_aws else f"{parts.scheme}://{parts.netloc}",
            )
            self._client.get_queue_attributes(QueueUrl=url, AttributeNames=["QueueArn"])

    def send(self, jobs: Sequence[Job]) -> None:
        """Send every job, or raise."""
        self.send_messages([job.to_message() for job in jobs])

    def send_messages(self, messages: Sequence[str]) -> None:
        """As `send`, for jobs that are messages already."""
        longest = max(map(len, messages))
        if longest > MAX_BYTES:
            raise InputError(
                f"A job message would be {longest // 1024} KiB, and the limit is "
                f"{MAX_BYTES // 1024}. Shorten the profile's lists, or ask for fewer years at once."
            )
        size = min(_MAX_BATCH, MAX_BYTES // longest)
        batches = (messages[start : start + size] for start in range(0, len(messages), size))
        with self._explained(), ThreadPoolExecutor(_SENDERS) as pool:
            list(pool.map(self._send_batch, batches))

    def close(self) -> None:
        """Close the connections."""
        self._client.close()

    def _send_batch(self, messages: Sequence[str]) -> None:
        """SQS answers 200 even when it has refused a part of a batch."""
        entries = [{"Id": str(id), "MessageBody": body} for id, body in enumerate(messages)]
        for attempt in range(_ATTEMPTS):
            time.sleep(0.2 * (2**attempt - 1))
            answer = self._client.send_message_batch(QueueUrl=self.url, Entries=entries)
            refused = {failure["Id"]: failure["Code"] for failure in answer.get("Failed", ())}
            entries = [entry for entry in entries if entry["Id"] in refused]
            if not entries:
                return
        codes = ", ".join(set(refused.values()))
        raise SourceError(f"The queue refused some jobs ({codes}). Run again to send them.")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from botocore.exceptions import BotoCoreError, ClientError, ConnectionError, HTTPClientError

        try:
            yield
        except (ConnectionError, HTTPClientError) as error:
            raise SourceError(f"Cannot reach the queue {self.url}: {error}") from error
        except (BotoCoreError, ClientError) as error:
            raise InputError(
                f"Cannot use the queue {self.url}: {str(error).rstrip('.')}. "
                "Check --queue and the AWS credentials."
            ) from error
