"""Bytes, time, memory and Lambda's price for a tile-year of each built-in profile.

Simulated files are served on loopback as their providers are documented to, with speed.py's
latency. The Lambda handler maps them in a new process, into moto's S3.
Run it from the checkout: python -m benchmarks.providers [--data DIR]. It writes about 9 GB.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import stacproc
from benchmarks import speed
from tests.support.aws import Aws, moto_server
from tests.support.file_server import Buckets, Server
from tests.support.providers import loopback_profile
from tests.support.stac_server import Login, Signer, StacServer

PROFILES, YEARS = ("planetary-computer", "digital-earth-africa", "opera"), (2020, 2024, 2026)
MEMORY_MB, MB_PER_VCPU = 3008, 1769  # the template's default, and Lambda's rule
# List prices in US dollars, for x86 in us-east-1.
PER_GB_SECOND, PER_WRITE, PER_READ = 0.0000166667, 0.005e-3, 0.0004e-3

# The process reports its own peak: the kernel's figure for a child starts from its parent's.
HANDLE = """
import json, sys
from stacproc.jobs.serverless import handler
failures = handler(json.loads(sys.argv[1]), None)["batchItemFailures"]
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
sys.exit(len(failures))
"""


def _items(folder: Path) -> list[dict[str, Any]]:
    from benchmarks.providers_data import Publisher

    return Publisher(folder).items()


class Providers(ExitStack):
    """The servers, and the built-in profiles with their addresses."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        with get_context("spawn").Pool(1) as pool:
            items = json.dumps(pool.apply(_items, (folder,)))
        self._folder, slow = folder / "providers", {"latency": speed.LATENCY_S}
        self._signer = self.enter_context(Signer(**slow))
        login = self.enter_context(Login("me", "word", **slow))
        self._open, blobs, asf = (
            self.enter_context(Buckets(self._folder, guard, **slow))
            for guard in (None, self._signer.guard, login.guard)
        )
        items = items.replace('"BLOBS/', f'"{blobs.url}/').replace('"ASF/', f'"{asf.url}/')
        self._api = self.enter_context(StacServer(json.loads(items), page_size=250, **slow))
        self.servers: list[Server] = [self._signer, login, self._open, blobs, asf, self._api]
        (folder / "netrc").write_text("machine localhost login me password word")
        os.environ["NETRC"] = str(folder / "netrc")
        os.environ["STACPROC_CACHE_DIR"] = self.enter_context(tempfile.TemporaryDirectory())

    def profile(self, name: str, sound: bool) -> Path:
        changes = {
            "https://planetarycomputer.microsoft.com/api/stac/v1": self._api.url,
            "https://planetarycomputer.microsoft.com/api/sas/v1/token": self._signer.url,
            "https://explorer.digitalearth.africa/stac": self._api.url,
            "https://cmr.earthdata.nasa.gov/cloudstac/ASF": self._api.url,
            "sentinel-1-rtc": "sentinel-1-rtc" if sound else "unsound",
        }
        return loopback_profile(name, self._folder, changes, self._open.url)


def row(providers: Providers, aws: Aws, name: str, year: int, sound: bool = True) -> str:
    profile, region = providers.profile(name, sound), {"tile": speed.TILE, "year": year}
    start = time.perf_counter()
    planned = stacproc.plan(profile, **region).bytes / 1e6
    planning = time.perf_counter() - start
    bucket, queue = aws.new_bucket(), aws.new_queue()
    stacproc.run(profile, **region, out=f"s3://{bucket}", queue=queue)
    (message,) = aws.client("sqs").receive_message(QueueUrl=queue)["Messages"]
    event = json.dumps({"Records": [{"messageId": "1", "body": message["Body"]}]})
    aws.calls.clear()
    for server in providers.servers:
        server.reset()
    job = speed.measure(lambda _: [sys.executable, "-c", HANDLE, event])

    # S3 bills a listing as it does a write.
    writes = sum(call.method == "PUT" or call.path == f"/{bucket}" for call in aws.calls)
    billed = max(job.seconds, job.cpu_seconds * MB_PER_VCPU / MEMORY_MB)
    price = billed * MEMORY_MB / 1024 * PER_GB_SECOND
    price += writes * PER_WRITE + (len(aws.calls) - writes) * PER_READ
    (done,) = stacproc.status(f"s3://{bucket}").done
    cells = (
        f"{name}{'' if sound else ', overviews refused'} | {year} | {done.images_used}",
        f"{sum(server.requests for server in providers.servers):,}",
        f"{sum(server.bytes_sent for server in providers.servers) / 1e6:,.0f} | {planned:,.0f}",
        f"{job.seconds:.0f} | {int(job.output.split()[-1]) / 1e3:,.0f}",
        f"{price:.4f} | {planning:.0f}",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(tempfile.gettempdir()) / "stacproc-speed")
    parser.add_argument("--profile", choices=PROFILES, action="append", help="default: all")
    parser.add_argument("--year", type=int, choices=YEARS, action="append", help="default: all")
    given = parser.parse_args()
    given.data.mkdir(parents=True, exist_ok=True)
    with Providers(given.data.resolve()) as providers, moto_server() as aws:
        os.environ.update(aws.environment("benchmark") | aws.store_environment("benchmark"))
        os.environ.update(MALLOC_ARENA_MAX="1", MALLOC_MMAP_THRESHOLD_="4194304")  # as the image
        print("| profile | year | images | requests | fetched, MB | `plan`, MB | wall, s ", end="")
        print("| peak, MB | US$ | `plan`, s |\n|---|" + "--:|" * 9)
        for name in given.profile or PROFILES:
            for year in given.year or YEARS:
                print(row(providers, aws, name, year), flush=True)
        if not given.profile and not given.year:
            print(row(providers, aws, PROFILES[0], YEARS[0], sound=False))


if __name__ == "__main__":
    main()
