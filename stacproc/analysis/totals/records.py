"""The rows of `stats` for programs: as records, and as CSV."""

import csv
import shutil
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any

from stacproc.analysis.totals.rows import AreaStats
from stacproc.text import printable, spreadsheet_text

_CHUNK_BYTES = 2**20


def record(row: AreaStats) -> dict[str, Any]:
    """A row's fields, to ten digits."""
    return {
        name: float(f"{value:.10g}") if isinstance(value, float) else value
        for name, value in row.record().items()
    }


def write_csv(rows: Iterable[AreaStats], path: Path) -> None:
    """A table in which an unknown value is empty. It holds one row at a time."""
    with TemporaryFile("w+", encoding="utf-8", errors="replace", newline="") as text:
        writer = csv.writer(text)
        for number, row in enumerate(rows):
            fields = row.record()
            if not number:
                writer.writerow(fields)
            writer.writerow(
                [
                    f"{v:.10g}" if isinstance(v, float) else None if v is None else _cell(v)
                    for v in fields.values()
                ]
            )
        text.seek(0)
        is_ascii = all(chunk.isascii() for chunk in iter(lambda: text.read(_CHUNK_BYTES), ""))
        text.seek(0)
        # Excel needs the mark to see UTF-8, and some programs trip on it: only where it matters.
        with path.open("w", encoding="ascii" if is_ascii else "utf-8-sig", newline="") as file:
            shutil.copyfileobj(text, file)


def csv_bytes(rows: Iterable[AreaStats]) -> bytes:
    """The content of that table."""
    with TemporaryDirectory(prefix="stacproc-") as folder:
        write_csv(rows, path := Path(folder, "rows.csv"))
        return path.read_bytes()


@lru_cache(maxsize=1000)  # most texts are the same in every row
def _cell(value: str | int | tuple[str, ...]) -> str:
    return spreadsheet_text(printable(" ".join(value) if isinstance(value, tuple) else str(value)))
