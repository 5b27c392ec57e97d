"""Field plots."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Self, Union

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import Geod

from stacproc.errors import InputError
from stacproc.inputs.plots import parsing
from stacproc.inputs.plots.columns import ROLES, parse_named
from stacproc.inputs.plots.design import DESIGN_ROLES, read_design
from stacproc.inputs.plots.finding import find_table, read_table
from stacproc.inputs.plots.positions import read_positions
from stacproc.inputs.plots.quality import QUALITY_ROLES, leave_out_poor_shots
from stacproc.inputs.plots.sheets import frame_sheet
from stacproc.inputs.plots.table import POSITION_ROLES, LeftOutRow, Table, summarise
from stacproc.science.arrays import Floats, Integers, Mask

if TYPE_CHECKING:
    from pandas import DataFrame

PlotsLike = Union[str, os.PathLike[str], "DataFrame"]

MAX_VALUE = 5000  # Mg/ha or m³/ha: about the most that any stand holds, and below the fill 9999
_MAX_MEDIAN = 1500
_MAX_UNSTATED_AREA_HA = 50
_ROLES = (
    *POSITION_ROLES,
    "agb",
    "agb_sd",
    "gsv",
    "year",
    "area",
    "name",
    *DESIGN_ROLES,
    *QUALITY_ROLES,
)


@dataclass(frozen=True, eq=False)
class Plots:
    """One entry per usable plot in each array. NaN means unknown."""

    longitude: Floats
    latitude: Floats
    agb: Floats
    """Mg/ha."""
    gsv: Floats
    """m³/ha. Read in place of `agb` where that was asked for."""
    agb_sd: Floats
    year: Floats
    area_ha: Floats
    names: NDArray[np.object_]
    geometries: NDArray[np.object_]
    """A polygon in EPSG:4326, or None for a point."""
    plot: NDArray[np.object_]
    """Rows with one label are visits to one plot. Each label is "" where the table has none."""
    cluster: NDArray[np.object_]
    """Plots with one label are one sample unit."""
    stratum: NDArray[np.object_]
    weight: Floats
    """The area that a plot stands for, or any multiple of it."""
    rows: Integers
    left_out: tuple[LeftOutRow, ...]
    columns: dict[str, str]
    """The column that was taken for each role."""
    notes: tuple[str, ...]
    """What the user should know of how the file was read."""
    reading: str = ""
    """The column and the unit that were taken, in a sentence."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def value(self) -> Floats:
        """Whichever of `agb` and `gsv` was read."""
        return np.fmax(self.agb, self.gsv)

    def only(self, which: Mask | Integers) -> Self:
        """Some of these plots."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: each for name, each in values.items() if isinstance(each, np.ndarray)}
        return replace(self, **{name: each[which] for name, each in arrays.items()})  # type: ignore[arg-type]

    def sorted_from_west(self) -> Self:
        """In an order that does not depend on the file's."""
        return self.only(np.lexsort((self.value, self.year, self.latitude, self.longitude)))

    def without(self, which: Mask, reason: str) -> Self:
        """These plots, with those in `which` moved to `left_out`."""
        dropped = (LeftOutRow(int(row), reason) for row in self.rows[which])
        return replace(self.only(~which), left_out=tuple(sorted((*self.left_out, *dropped))))


def read_plots(
    path: PlotsLike,
    crs: str | None = None,
    *,
    column: str | Sequence[str] | None = None,
    sheet: str | None = None,
    quantity: str = "agb",
) -> Plots:
    """Read plots from a CSV, xlsx or vector file, or from a DataFrame or GeoDataFrame.

    `column` holds "role=name" pairs for columns that are not recognised, `sheet` chooses a
    worksheet or layer, and `quantity` is "agb" or "gsv". A row that cannot be used is listed in
    `left_out`. A file that could be read in two ways, or has no usable row, is an InputError.
    """
    named = parse_named(column, _ROLES)
    if isinstance(path, str | os.PathLike):
        table = read_table(Path(path).expanduser(), [quantity], named, sheet)
    else:
        table = find_table(type(path).__name__, [frame_sheet(path)], [quantity], named)
    where = read_positions(table, crs, "--plots-crs")
    leave_out_poor_shots(table)
    measured = _measured(table, quantity)
    kept = table.kept
    if not kept.any():
        raise InputError(
            f"{table.file} has no usable plot: {'; '.join(summarise(table.left_out))}."
        )
    unknown = np.full(len(kept), np.nan)
    outline_ha = np.array([_area_ha(polygon) for polygon in where.polygons])
    area_ha = np.where(np.isnan(outline_ha), table.optional("area", _areas), outline_ha)
    agb_sd = table.optional("agb_sd", _errors) if quantity == "agb" else unknown
    years = table.optional("year", _years)
    _note_repeats(table, np.column_stack([where.longitude, where.latitude, np.nan_to_num(years)]))
    design = read_design(table, where, years, measured)
    return Plots(
        longitude=where.longitude[kept],
        latitude=where.latitude[kept],
        agb=(measured if quantity == "agb" else unknown)[kept],
        gsv=(measured if quantity == "gsv" else unknown)[kept],
        agb_sd=agb_sd[kept],
        year=years[kept],
        area_ha=area_ha[kept],
        names=_names(table)[kept],
        geometries=where.polygons[kept],
        plot=design.plot[kept],
        cluster=design.cluster[kept],
        stratum=design.stratum[kept],
        weight=design.weight[kept],
        rows=np.array(table.numbers)[kept],
        left_out=table.left_out,
        columns=table.used,
        notes=tuple(table.notes),
        reading=table.reading(quantity),
    )


def _measured(table: Table, role: str) -> Floats:
    values, title = table.values(role), ROLES[role].title
    blank = np.array([not parsing.clean(cell) for cell in table.cells(role)])
    table.leave_out(blank, f"with no {title}")
    table.leave_out(np.isnan(values), f"whose {title} is not a number")
    table.leave_out(values < 0, f"with a negative {title}, taken for a fill value")
    usable = values[table.kept & (values != 9999)]
    if usable.size and np.median(usable) > _MAX_MEDIAN:
        example = "agb_kg_ha" if role == "agb" else "gsv_ft3_acre"
        raise InputError(
            f"The median of {table.used[role]!r} in {table.file} is {np.median(usable):.0f}, too "
            f"high for Mg/ha or m³/ha. {table.mend_unit(role, example)}"
        )
    table.leave_out(values > MAX_VALUE, f"with {title} above {MAX_VALUE}")
    return values


def _note_repeats(table: Table, places: Floats) -> None:
    usable = places[table.kept]
    if repeats := len(usable) - len(np.unique(usable, axis=0)):
        table.notes.append(
            f"{repeats} of {len(usable)} rows have the position and year of an earlier one. "
            "Remove them if they are copies, or single trees."
        )


def _years(table: Table) -> Floats:
    column = table.cells("year")
    years = np.array([parsing.year(cell) for cell in column], dtype=float)
    unread = np.isnan(years) & table.kept & [bool(parsing.clean(cell)) for cell in column]
    if unread.any():
        table.notes.append(
            f"{unread.sum()} cells of {table.used['year']!r} hold no four-digit year, such as "
            f"{column[unread.argmax()]!r}. Those plots' years are unknown."
        )
    return years


def _areas(table: Table) -> Floats:
    areas = table.values("area")
    areas[areas <= 0] = np.nan
    if table.unit("area") is None and (areas > _MAX_UNSTATED_AREA_HA).any():
        raise InputError(f"{table.used['area']!r} may be in m² or ha: call it area_m2 or area_ha.")
    return areas


def _errors(table: Table) -> Floats:
    errors = table.values("agb_sd")
    if table.unit("agb_sd") is None:
        errors *= table.unit("agb") or 1
    return np.where((errors >= 0) & (errors <= MAX_VALUE), errors, np.nan)


def _names(table: Table) -> NDArray[np.object_]:
    try:
        column = table.cells("name") if table.has("name") else [None] * len(table.rows)
    except InputError:
        column = [None] * len(table.rows)
    names = ["" if cell is None else str(cell).strip() for cell in column]
    return np.array(
        [name or f"row {row}" for name, row in zip(names, table.numbers, strict=True)], dtype=object
    )


def _area_ha(polygon: shapely.Geometry | None) -> float:
    if polygon is None:
        return np.nan
    square_metres, _ = Geod(ellps="WGS84").geometry_area_perimeter(shapely.orient_polygons(polygon))
    return abs(square_metres) / 1e4
