"""Time `stacproc run` beside an odc-stac peer and the decode-only limit, on simulated inputs.

Run it from the checkout, on a quiet Linux machine: python benchmarks/speed.py
The first run writes about 4 GB into --data. Each figure is for a whole process, from start to exit.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

from tests.support.file_server import FileServer  # noqa: E402

DATES, MANY_DATES, TILES, TILE_DATES = 60, 600, 10, 12
LATENCY_S = 0.05
REMOTE_THREADS = 12  # for the peer and the limit, as for stacproc
TILE, YEAR, BOX = "N52E010", "2020", ("10", "51", "11", "52")
PARTS = ("disk", "http", "dates", "tiles", "years", "project", "help")
YEARS, FEW_DATES = range(2007, 2027), 4
PROJECT = (10.45, 51.47, 10.55, 51.535)  # about 5,000 ha
STACPROC = [sys.executable, "-m", "stacproc"]

Command = Callable[[Path], list[Any]]
"""Takes an empty folder to write to."""


@dataclass(frozen=True)
class Cost:
    """What one run took."""

    seconds: float
    cpu_seconds: float
    peak_mb: float
    requests: int
    fetched_mb: float
    output: str


def measure(command: Command, server: FileServer | None = None) -> Cost:
    if server:
        server.reset()
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        arguments = [str(argument) for argument in command(Path(folder))]
        start = time.perf_counter()
        process = subprocess.Popen(arguments, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        output = log.read()
    if process.returncode:
        sys.exit(f"{' '.join(arguments)} failed:\n{output}")
    traffic = (server.requests, server.bytes_sent / 1e6) if server else (0, 0.0)
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3, *traffic, output)


def compare(
    commands: dict[str, Command], repeats: int, server: FileServer | None = None
) -> dict[str, Cost]:
    """Each command's run of median time. They take turns, so that a busy spell hits all alike."""
    rounds = [
        {name: measure(run, server) for name, run in commands.items()} for _ in range(repeats)
    ]
    runs = {name: sorted((r[name] for r in rounds), key=lambda c: c.seconds) for name in commands}
    return {name: costs[(repeats - 1) // 2] for name, costs in runs.items()}


def data(function: str, *arguments: Any) -> Any:
    """Call speed_data in another process: a child's peak memory starts from its parent's."""
    with get_context("spawn").Pool(1) as pool:
        return pool.apply(_call_data, (function, *arguments))


def _call_data(function: str, *arguments: Any) -> Any:
    import speed_data

    return getattr(speed_data, function)(*arguments)


def ours(
    folder: Path, items: Path | str, tiles: tuple[str, ...] = (TILE,), method: str = "joint"
) -> Command:
    name = f"{Path(items).stem}{'-http' if '://' in str(items) else ''}.toml"
    profile = data("write_profile", folder / name, str(items))
    region = [word for tile in tiles for word in ("--tile", tile)]
    run = [*STACPROC, "run", "--catalog", profile, *region, "--year", YEAR, "--method", method]
    return lambda out: [*run, "--out", out]


def project(folder: Path, dates: int) -> Command:
    west, south, east, north = PROJECT
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    (aoi := folder / "project.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [ring]})
    )
    run = [*STACPROC, "map", "--profile", data("many_years", folder, range(2020, 2022), dates)]
    run += ["--aoi", aoi, "--year", "2020-2021", "--method", "joint", "--harmonize"]
    return lambda out: [*run, "--out", out / "project.tif"]


def contenders(folder: Path, dates: int, server: FileServer | None) -> dict[str, Command]:
    path = data("one_tile", folder, dates)
    items = f"{server.url}/{path.name}" if server else path
    threads = REMOTE_THREADS if server else os.cpu_count()
    peer, limit = ([sys.executable, HERE / f"speed_{name}.py"] for name in ("peer", "limit"))
    return {
        "joint": ours(folder, items),
        "cci": ours(folder, items, method="cci"),
        "peer": lambda out: [*peer, items, threads, out / "agb.tif", *BOX],
        "limit": lambda _: [*limit, items, threads, *BOX],
    }


def side_by_side(folder: Path, repeats: int, server: FileServer | None) -> Iterator[str]:
    costs = compare(contenders(folder, DATES, server), repeats, server)
    yield from table(costs)
    own, needed_mb = costs["joint"], int(costs["limit"].output) / 1e6
    yield f"\nPeer / joint: {costs['peer'].seconds / own.seconds:.2f}."
    yield f"joint / limit: {own.seconds / costs['limit'].seconds:.2f}."
    if server:
        yield f"Fetched / the tile's blocks ({needed_mb:.0f} MB): {own.fetched_mb / needed_mb:.2f}."


def scaling(commands: dict[str, Command], repeats: int) -> Iterator[str]:
    costs = compare(commands, repeats)
    yield from table(costs)
    few, many = costs.values()
    yield f"\nTime: {many.seconds / few.seconds:.1f} times."
    yield f"Peak memory: {many.peak_mb / few.peak_mb:.2f} times."


def table(costs: dict[str, Cost]) -> Iterator[str]:
    yield "| run | wall s | CPU s | peak MB | requests | fetched MB |"
    yield "|---|--:|--:|--:|--:|--:|"
    for name, cost in costs.items():
        traffic = f"{cost.requests} | {cost.fetched_mb:.0f}" if cost.requests else " | "
        times = f"{cost.seconds:.1f} | {cost.cpu_seconds:.1f}"
        yield f"| {name} | {times} | {cost.peak_mb:.0f} | {traffic} |"


def report(part: str, folder: Path, repeats: int) -> Iterator[str]:
    if part == "disk":
        yield f"\n### {DATES} dates from disk\n"
        yield from side_by_side(folder, repeats, None)
    elif part == "http":
        yield f"\n### {DATES} dates over HTTP, with {LATENCY_S * 1000:.0f} ms of latency\n"
        with FileServer(folder, latency=LATENCY_S) as server:
            yield from side_by_side(folder, repeats, server)
    elif part == "dates":
        yield "\n### Ten times the dates\n"
        lists = {f"{n} dates": data("one_tile", folder, n) for n in (DATES, MANY_DATES)}
        yield from scaling({name: ours(folder, items) for name, items in lists.items()}, 1)
    elif part == "tiles":
        yield f"\n### Ten times the tiles, of {TILE_DATES} dates at 80 m (peak: of one process)\n"
        items, names = data("many_tiles", folder, TILES, TILE_DATES)
        runs = {"1 tile": names[:1], f"{TILES} tiles": names}
        yield from scaling({name: ours(folder, items, tiles) for name, tiles in runs.items()}, 1)
    elif part == "years":
        yield f"\n### {len(YEARS)} years of {FEW_DATES} dates, apart and harmonised\n"
        run = [*STACPROC, "run", "--profile", data("many_years", folder, YEARS, FEW_DATES)]
        run += ["--tile", TILE, "--year", f"{YEARS[0]}-{YEARS[-1]}", "--method", "joint", "--out"]
        both = {"apart": lambda out: [*run, out], "together": lambda o: [*run, o, "--harmonize"]}
        yield from scaling(both, 1)
    elif part == "project":
        yield "\n### `map` of 5,000 ha and two years at 30 m\n"
        yield from scaling({f"{n} dates a year": project(folder, n) for n in (12, 120)}, 1)
    else:
        times = [measure(lambda _: [*STACPROC, "--help"]).seconds for _ in range(9)]
        yield f"\n`stacproc --help`: {statistics.median(times):.2f} s."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(tempfile.gettempdir()) / "stacproc-speed")
    parser.add_argument("--repeats", type=int, default=3, help="runs of which to take the median")
    parser.add_argument("--only", choices=PARTS, action="append", help="repeatable; default: all")
    options = parser.parse_args()
    options.data.mkdir(parents=True, exist_ok=True)
    # An installed package has its bytecode, whatever this environment says about writing it.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ["PYTHONPYCACHEPREFIX"] = str(options.data.resolve() / "bytecode")
    for command in contenders(options.data.resolve(), 4, None).values():
        measure(command)
    print(f"Simulated inputs, {os.cpu_count()} cores, the median of {options.repeats} runs.")
    for part in options.only or PARTS:
        for line in report(part, options.data.resolve(), options.repeats):
            print(line, flush=True)


if __name__ == "__main__":
    main()
