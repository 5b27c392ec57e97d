"""What a user asks of a product: its years, and the window that holds them."""

import math
from collections.abc import Iterable
from typing import Any

from rasterio.windows import Window

from stacproc.errors import InputError
from stacproc.grid import Grid, enclosing
from stacproc.products.entry import Entry
from stacproc.products.product import Product
from stacproc.years import YearsLike, listed_years


def chosen_years(product: Product, year: YearsLike | None) -> list[int]:
    """The years asked for, or else all, in order. A year that the product lacks is refused."""
    if not product.years:
        raise InputError(f"{product.location} holds no map yet. See `stacproc status`.")
    if year is None:
        return product.years
    asked = listed_years(year)
    held = ", ".join(map(str, product.years))
    if not asked:
        raise InputError(f"Give a year: the product has {held}.")
    for one in asked:
        if one not in product.years:
            raise InputError(f"The product has no map of {one!r}. It has {held}.")
    return [one for one in product.years if one in asked]


def cells_per_degree(resolution: float) -> float:
    """0.008333 means 1/120°, and taken at its word would drift off that lattice."""
    whole = max(round(1 / resolution), 1)
    return whole if math.isclose(whole * resolution, 1, rel_tol=2e-4) else 1 / resolution


def first_property(product: Product, name: str) -> Any:
    """A property that all of a product's maps share, or None."""
    return next((entry.item["properties"].get(name) for entry in product.entries()), None)


def bias_models(product: Product) -> dict[int, dict[str, Any]]:
    """By year, the report of the model that corrected its maps. Empty if none did."""
    items = {year: product.entries(years=year)[0].item for year in product.years}
    reports = {year: item["properties"].get("stacproc:bias_model") for year, item in items.items()}
    return {year: report for year, report in reports.items() if report}


def extent(product: Product, years: Iterable[int]) -> Grid:
    """The narrowest window that holds the maps of these years. It may pass 180° E."""
    grids = [entry.grid for year in years for entry in product.entries(years=year)]
    return enclosing(grids)


def missing_sd(entries: Iterable[Entry]) -> tuple[str, ...]:
    """A note on the maps that have no SD file, if there are any."""
    ids = [entry.id for entry in entries if "agb_sd" not in entry.assets]
    if not ids:
        return ()
    more = f" and {len(ids) - 1} more" if ids[1:] else ""
    return (f"There is no SD file for {ids[0]}{more}, so errors and flags are unknown there.",)


def part_of(grid: Grid, window: Window) -> Grid:
    """The pixels of `grid` that a window into its arrays selects."""
    column, row = grid.column + window.col_off, grid.row + window.row_off
    return Grid(column, row, window.width, window.height, grid.per_degree)
