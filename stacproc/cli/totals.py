"""The rows of `stats` in a terminal and in a file."""

import json
import posixpath
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TextIO

from rich.cells import cell_len

from stacproc.analysis.totals import AreaStats, records, tables
from stacproc.cli.scores import made_from
from stacproc.products.store import Store


def on_standard_errors(row: AreaStats) -> str:
    """For a table whose `_se` columns could be taken for the whole error."""
    lacking = row.total_agb_mg is not None and row.total_agb_systematic_mg is None
    return "A map's standard errors (_se) leave out regional bias. " + (
        "These maps do not state it, so their intervals leave it out too."
        if lacking
        else "Report the intervals (_low, _high), which hold it."
    )


def write(rows: Iterable[AreaStats], out: str | None, as_json: TextIO | None) -> str | None:
    """Write the rows as they come: to a CSV file, whose place it gives, as JSON, or both."""
    rows = _printed(rows, as_json) if as_json else rows
    if out is None:
        for _ in rows:
            pass
        return None
    folder, name = posixpath.split(out)
    store = Store(folder or ".")
    with TemporaryDirectory(prefix="stacproc-") as scratch:
        records.write_csv(rows, Path(scratch, "rows.csv"))
        store.write(name, Path(scratch, "rows.csv"))
    return store.href(name)


def _printed(rows: Iterable[AreaStats], stream: TextIO) -> Iterator[AreaStats]:
    for number, row in enumerate(rows):
        fields = json.dumps(records.record(row), separators=(",\n    ", ": "))[1:-1]
        stream.write(f"{',' if number else '['}\n  {{\n    {fields}\n  }}")
        yield row
    stream.write("\n]\n")


def report(rows: Sequence[AreaStats]) -> str:
    """Tables for a terminal, each figure with its interval, and then the notes."""
    parts = [_table(lines) for lines in tables.tables(rows).values()]
    notes = [*tables.notes(rows), made_from(tables.audit(rows))]
    wrapped = (
        textwrap.fill(note, 100, break_long_words=False, break_on_hyphens=False) for note in notes
    )
    return "\n\n".join([*parts, "\n".join(wrapped)])


def _table(lines: list[dict[str, str]]) -> str:
    """Padded by hand: a terminal's width must never cut a number short."""
    cells = [list(lines[0]), *(list(line.values()) for line in lines)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([name + " " * (widths[0] - cell_len(name)), *map(str.rjust, numbers, widths[1:])])
        for name, *numbers in cells
    )
