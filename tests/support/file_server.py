"""A loopback file server that takes range requests, counts them, and fails on demand."""

import json
import random
import re
import socket
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

DROP = "drop"  # close the connection without an answer
CUT = "cut"  # close it halfway through the body
HANG = "hang"  # never answer
PASSING_FAULTS = (503, 429, DROP, CUT)


@dataclass
class Request:
    method: str
    path: str
    query: dict
    headers: object
    body: bytes = b""


@dataclass
class Reply:
    status: int = 200
    body: bytes = b""
    headers: dict = field(default_factory=dict)

    @classmethod
    def json(cls, document, status=200):
        return cls(status, json.dumps(document).encode(), {"Content-Type": "application/json"})


class Server:
    """A context manager that answers on 127.0.0.1 with `answer`.

    A share `fault_rate` of the requests meets one of `faults`: a status or Reply, DROP, CUT, HANG.
    `sabotage` is a function of a request that may return one too. Every request is in `log`.
    """

    def __init__(self, latency=0.0, fault_rate=0.0, faults=PASSING_FAULTS, seed=0):
        self.latency, self.fault_rate, self.faults = latency, fault_rate, faults
        self.sabotage = lambda request: None
        self.reset()
        self._random, self._lock = random.Random(seed), threading.Lock()
        self._closing = threading.Event()
        self._server = _QuietServer(("127.0.0.1", 0), _Handler)
        self._server.owner = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()

    @property
    def requests(self):
        return len(self.log)

    def reset(self):
        """Start counting again."""
        self.log, self.bytes_sent, self.faults_made = [], 0, 0
        self.bytes_of = Counter()  # by path

    def fail_next(self, *faults, where=""):
        """Meet the next requests whose path holds `where` with these, in turn. None lets one by."""
        queue = list(faults)
        self.sabotage = lambda request: queue.pop(0) if queue and where in request.path else None

    def answer(self, request):
        raise NotImplementedError

    def _fault_for(self, request):
        with self._lock:
            self.log.append(request)
            fault = self.sabotage(request)
            if fault is None and self._random.random() < self.fault_rate:
                fault = self._random.choice(self.faults)
            self.faults_made += fault is not None
            return fault


class FileServer(Server):
    """Serves a folder. `guard` is a function of a request that may return a refusal."""

    def __init__(self, folder, guard=None, **options):
        super().__init__(**options)
        self.folder, self.guard = Path(folder), guard or (lambda request: None)

    def answer(self, request):
        if refusal := self.guard(request):
            return refusal
        path = self.folder / request.path.lstrip("/")
        if ".." in path.parts or not path.is_file():
            return Reply(404)
        size = path.stat().st_size
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))
        if request.method == "HEAD":
            return Reply(200, b"", {"Content-Length": size, "Accept-Ranges": "bytes"})
        if not wanted:
            return Reply(200, path.read_bytes())
        first, last = int(wanted[1]), min(int(wanted[2] or size), size - 1)
        if first >= size:
            return Reply(416, b"", {"Content-Range": f"bytes */{size}"})
        with path.open("rb") as file:
            file.seek(first)
            body = file.read(last - first + 1)
        return Reply(206, body, {"Content-Range": f"bytes {first}-{last}/{size}"})


class Buckets(FileServer):
    """As an anonymous S3 endpoint: each folder at the top is a bucket, which can be listed."""

    page_size = 1000

    def answer(self, request):
        if "list-type" not in request.query:
            return super().answer(request)
        bucket = self.folder / request.path.strip("/")
        within, _, start = request.query["prefix"].rpartition("/")
        keys = sorted(f"{within}/{path.name}" for path in (bucket / within).glob(f"{start}*"))
        keys = [key for key in keys if key > request.query.get("start-after", "")]
        listed = "".join(f"<Contents><Key>{key}</Key></Contents>" for key in keys[: self.page_size])
        more = f"<IsTruncated>{str(len(keys) > self.page_size).lower()}</IsTruncated>"
        space = "http://s3.amazonaws.com/doc/2006-03-01/"
        return Reply(
            200, f'<ListBucketResult xmlns="{space}">{more}{listed}</ListBucketResult>'.encode()
        )


class _QuietServer(ThreadingHTTPServer):
    request_queue_size = 256


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):  # clients hang up on bodies that they do not need
            super().handle()

    def do_GET(self):
        owner, url = self.server.owner, urlsplit(self.path)
        if owner._closing.is_set():  # a kept-alive connection outlives its server
            return self._hang_up()
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        query = dict(parse_qsl(url.query))
        request = Request(self.command, unquote(url.path), query, self.headers, body)
        fault = owner._fault_for(request)
        time.sleep(owner.latency)
        if fault == HANG:
            owner._closing.wait()
        if fault in (DROP, HANG):
            return self._hang_up()
        reply = Reply(fault) if isinstance(fault, int) else fault
        return self._send(reply if isinstance(reply, Reply) else owner.answer(request), fault)

    do_HEAD = do_POST = do_GET

    def _send(self, reply, fault):
        self.send_response(reply.status)
        for name, value in {"Content-Length": len(reply.body), **reply.headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        body = b"" if self.command == "HEAD" else reply.body
        body = body[: len(body) // 2] if fault == CUT else body
        with self.server.owner._lock:
            self.server.owner.bytes_sent += len(body)
            self.server.owner.bytes_of[unquote(urlsplit(self.path).path)] += len(body)
        self.wfile.write(body)
        if fault == CUT:
            self._hang_up()

    def _hang_up(self):
        self.close_connection = True
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)

    def log_message(self, *_):
        pass
