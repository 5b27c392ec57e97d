"""Commands that look at the inputs: plan and catalogs."""

import json
from collections import Counter
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any

import typer

import stacproc
from stacproc.cli.app import (
    AoiLayerOption,
    AoiOption,
    BboxOption,
    CatalogOption,
    JsonOption,
    TilesOption,
    YearsOption,
    command,
)
from stacproc.cli.startup import prepare_for_mapping
from stacproc.text import printable

if TYPE_CHECKING:
    from stacproc.jobs.plan.command import Found, Plan, PlannedTile
    from stacproc.jobs.plan.understanding import Understood

_MOST_LEFT_OUT = 10
_LONGEST_NAME = 30


@command("plan --profile stacproc-demo/simulated/profile.toml", "--bbox 9 49 10 50 --year 2021")
def plan(
    catalog: CatalogOption,
    year: YearsOption,
    tile: TilesOption = None,
    bbox: BboxOption = None,
    aoi: AoiOption = None,
    aoi_layer: AoiLayerOption = None,
    method: Annotated[
        str, typer.Option(metavar="cci|joint|globbiomass|casino", help="That of the run.")
    ] = "cci",
    as_json: JsonOption = False,
) -> None:
    """Show what a run would find, miss and fetch, and how it would understand each input."""
    prepare_for_mapping()
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bars:
        task = bars.add_task("Searching", total=None)
        result = stacproc.plan(
            catalog,
            year=year,
            tile=tile,
            bbox=bbox,
            aoi=aoi,
            aoi_layer=aoi_layer,
            method=method,
            progress=lambda done, total: bars.update(task, completed=done, total=total),
        )
    if as_json:
        typer.echo(json.dumps(result, indent=2, default=_fields))
    else:
        typer.echo("\n".join([*_table(result), "", *_inputs(result), *_summary(result)]))
    for warning in result.warnings:
        typer.echo(f"Warning: {warning}", err=True)


@command("catalogs planetary-computer")
def catalogs(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Print this one, to save and edit.")
    ] = None,
) -> None:
    """List the built-in profiles, or print one."""
    profiles = stacproc.catalogs(name)
    if name is not None:
        typer.echo(profiles[0].text.encode(), nl=False)  # TOML is UTF-8, whatever the console is
        return
    width = max(len(profile.name) for profile in profiles)
    for profile in profiles:
        typer.echo(f"{profile.name:{width}}  {profile.description}")


def _fields(value: Any) -> dict[str, Any]:
    """`asdict` would copy every value, which takes seconds for 10,000 tiles."""
    return {field.name: getattr(value, field.name) for field in fields(value)}


def _table(result: "Plan") -> list[str]:
    """Plain columns, because Rich takes a minute over 10,000 rows."""

    every = (name for row in result.tiles for name in (*row.found, *row.missing))
    sections = sorted(dict.fromkeys(every), key=lambda name: not name.endswith("_band"))
    rows = [["tile", "year", *map(printable, sections), "to read"]]
    rows += [_cells(row, sections) for row in result.tiles]
    return _columns(rows)


def _columns(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _cells(row: "PlannedTile", sections: list[str]) -> list[str]:
    found = [_found(row.found[name]) if name in row.found else "missing" for name in sections]
    return [row.tile, str(row.year), *found, "empty" if row.empty else _size(row.bytes)]


def _found(found: "Found") -> str:
    if found.images is not None:
        return _count(found.images, "image")
    return f"of {found.year}" if found.year else "found"


def _inputs(result: "Plan") -> list[str]:
    if not result.inputs:
        return []
    rows = [["input", "file", "band", "read as", "year", "fill", "values"]]
    rows += [list(map(printable, _understanding(one))) for one in result.inputs]
    return [f"As understood in a sample of {result.sampled}:", *_columns(rows), ""]


def _understanding(one: "Understood") -> list[str]:
    scaling = f" × {one.scale:.4g}" * (one.scale != 1) + f" {one.offset:+g}" * bool(one.offset)
    values = ", ".join(f"{name} {share:.0%}" for name, share in one.classes.items())
    if one.values:
        in_db = one.section.endswith("_band") and one.asset != "angle"
        values = "{:.4g} to {:.4g}".format(*one.values) + " dB" * in_db
    return [
        one.section if one.asset == "data" else f"{one.section} {one.asset}",
        _shortened(one.file.replace("\\", "/").rpartition("/")[2]),
        f"{one.band} {_shortened(one.description)}".strip(),
        one.unit + (f" (stored{scaling})" if scaling else ""),
        str(one.year or "-"),
        ", ".join(f"{fill:g}" for fill in one.fills) or "-",
        values or "-",
    ]


def _shortened(text: str) -> str:
    half = _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"


def _summary(result: "Plan") -> list[str]:
    to_map = [row for row in result.tiles if not row.empty]
    lines = [f"{_count(len(to_map), 'tile-year')} to map, reading about {_size(result.bytes)}."]
    if empty := len(result.tiles) - len(to_map):
        lines.append(f"{_count(empty, 'tile-year')} with no radar would be skipped as empty.")
    missing = Counter(name for row in to_map for name in row.missing)
    lines += [
        f"[{name}] is missing in {number:,} of those to map." for name, number in missing.items()
    ]
    left_out = list(dict.fromkeys(left for row in result.tiles for left in row.left_out))
    lines += [f"Left out {left.id}: {left.reason}" for left in left_out[:_MOST_LEFT_OUT]]
    if len(left_out) > _MOST_LEFT_OUT:
        lines.append(f"{len(left_out) - _MOST_LEFT_OUT:,} more are left out. --json lists them.")
    return [printable(line) for line in lines]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _size(number: int) -> str:
    units = ((10**12, "TB"), (10**9, "GB"), (10**6, "MB"))
    scale, unit = next((pair for pair in units if number >= pair[0]), (1000, "kB"))
    return f"{number / scale:.{1 if number < 10 * scale else 0}f} {unit}"
