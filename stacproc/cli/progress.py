"""What a run shows: bars on stderr while it works, and a summary when it ends."""

import shlex
import sys
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from stacproc.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

    from stacproc.jobs.results import RunProgress, RunResult
    from stacproc.jobs.status import Status, TileYear

_TILE_BARS = 8
_LINES_IN_A_LOG = 100
_WARNINGS = 10


@contextmanager
def progress_bars() -> Iterator[Callable[["RunProgress"], None]]:
    """A `progress` callback for `run`: bars on a terminal, and a few plain lines in a log."""
    if not sys.stderr.isatty():
        yield _LogLines().show
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, refresh_per_second=4) as bars:
        yield _Bars(bars).show


class _Bars:
    def __init__(self, bars: "Progress") -> None:
        self._bars = bars
        self._whole = bars.add_task("Preparing", total=None)
        self._tiles: dict[str, TaskID] = {}

    def show(self, now: "RunProgress") -> None:
        title = f"Tiles ({now.tiles_failed:,} failed)" if now.tiles_failed else "Tiles"
        self._bars.update(
            self._whole, description=title, completed=now.tiles_done, total=now.tiles_total
        )
        for tile in self._tiles.keys() - now.images.keys():
            self._bars.remove_task(self._tiles.pop(tile))
        for tile, (done, total) in list(now.images.items())[:_TILE_BARS]:
            if tile not in self._tiles:
                self._tiles[tile] = self._bars.add_task(f"  {tile} images")
            self._bars.update(self._tiles[tile], completed=done, total=total)


class _LogLines:
    def __init__(self) -> None:
        self._shown = -1

    def show(self, now: "RunProgress") -> None:
        step = now.tiles_done * _LINES_IN_A_LOG // now.tiles_total
        if step > self._shown:
            self._shown = step
            failed = f", {now.tiles_failed:,} failed" if now.tiles_failed else ""
            print(f"Tiles: {now.tiles_done:,} of {now.tiles_total:,}{failed}", file=sys.stderr)


def print_summary(result: "RunResult", overwrote: bool = False) -> None:
    """The results on stdout, and warnings and failures on stderr."""
    earlier = f" ({result.skipped:,} skipped, as finished earlier)" if result.skipped else ""
    rows = {"Tile-years": _counts(result) + earlier}
    if result.done:
        rows["Images used"] = f"{result.images_used:,}"
        rows["Mean AGB"] = ", ".join(f"{v:.1f} Mg/ha in {y}" for y, v in result.mean_agb.items())
    if result.level:
        rows["Level"] = result.level
    if result.changes:
        rows["Change maps"] = f"{len(result.changes):,}"
    rows["Catalog"] = f"{result.out}/catalog.json"
    for label, value in rows.items():
        print(printable(f"{label:<13}{value}"))
    for sentence in result.regional_fit:
        print(printable(sentence))
    if result.pending:
        print(f"Queued. To follow the jobs: stacproc status {shlex.quote(result.out)}")
    sys.stdout.flush()

    complaints = [f"Warning: {warning}" for warning in result.warnings[:_WARNINGS]]
    if len(result.warnings) > _WARNINGS:
        more = len(result.warnings) - _WARNINGS
        complaints.append(f"{more:,} more warnings are in `stacproc status --json`.")
    for cause, names in _by_cause(result.failed).items():
        complaints.append(f"Failed: {', '.join(names)}: {cause}")
    if result.failed:
        again = "run again without --overwrite" if overwrote else "run again"
        complaints.append(f"The rest is kept. Once the cause is gone, {again} to do what failed.")
    for line in complaints:
        print(printable(line), file=sys.stderr)


def print_status(status: "Status") -> None:
    """The tile-years of each state, and the cause of each failure."""
    print(f"Tile-years: {_counts(status)}")
    for state in ("done", "empty", "pending"):
        if rows := getattr(status, state):
            print(f"\n{state.capitalize()}\n{_wrapped(map(_name, rows))}")
    for cause, names in _by_cause(status.failed).items():
        print(f"\nFailed: {printable(cause)}\n{_wrapped(names)}")


def _counts(status: "Status") -> str:
    states = ("done", "empty", "failed", "pending")
    counts = {state: len(getattr(status, state)) for state in states}
    return ", ".join(f"{n:,} {state}" for state, n in counts.items() if n or state == "done")


def _by_cause(failed: Iterable["TileYear"]) -> dict[str, list[str]]:
    names = defaultdict(list)
    for row in failed:
        names[row.cause or ""].append(_name(row))
    return names


def _name(row: "TileYear") -> str:
    return printable(f"{row.tile}_{row.year}")


def _wrapped(names: Iterable[str]) -> str:
    return textwrap.fill(" ".join(names), 80, initial_indent="  ", subsequent_indent="  ")
