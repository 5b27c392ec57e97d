"""What the viewer asks of a product: its layers, and one pixel's history."""

import math
from dataclasses import asdict

import numpy as np
import shapely
from shapely.affinity import translate
from shapely.geometry import mapping

from stacproc.errors import InputError
from stacproc.grid import METRES_PER_DEGREE, Grid, locate, wrapped
from stacproc.products import layout
from stacproc.products.entry import Entry
from stacproc.products.layers import CHANGE_ITEM_LAYERS, LAYERS, LOSS_YEAR
from stacproc.products.origins import unlike
from stacproc.products.product import Product, read_asset
from stacproc.products.stac import Json
from stacproc.science.codes import FLAG_MEANINGS
from stacproc.server.contents import Contents, drawn_as, extent, period_of

_LABELS = {
    "agb": "AGB",
    "agb_sd": "SD",
    "gsv": "Volume",
    "gsv_sd": "Volume SD",
    "agb_bias": "Bias",
    "change": "Change",
    "change_sd": "Change SD",
    "change_qf": "Flag",
    LOSS_YEAR: "Cleared",
}
"""The viewer's layers, by the words on their buttons."""
_QUALITIES = {code.value: code.title for code in LAYERS["change_qf"].classes}


def description(contents: Contents) -> Json:
    """The product's name, place and layers."""
    product = contents.product
    entries = product.all_entries()
    if not entries:
        raise InputError("Nothing is mapped yet. Reload this page when the run has ended.")
    places = {entry.grid.bounds for entry in entries}
    outlines = {(entry.grid.bounds, entry.bounds): entry for entry in entries}.values()
    footprint = shapely.union_all([_beside(entry, contents.middle) for entry in outlines]).simplify(
        0
    )
    pixel_m = float(f"{METRES_PER_DEGREE / product.per_degree:.1g}")
    size = f"{pixel_m:g} m" if pixel_m < 1000 else f"{1 / product.per_degree:.3g}°"
    return {
        "name": product.name,
        "title": product.about.title,
        "summary": f"{len(places):,} {'tile' if len(places) == 1 else 'tiles'} at {size}",
        "credit": contents.credit,
        "bounds": extent(entries),
        "footprint": mapping(footprint),
        "per_degree": product.per_degree,
        "flags": {int(flag): words for flag, words in FLAG_MEANINGS.items()},
        "qualities": _QUALITIES,
        "max_zoom": contents.max_zoom,
        "warnings": {period: contents.warnings(period) for period in set(map(period_of, entries))},
        "layers": [
            _layer(name, contents.periods[name]) | {"label": label}
            for name, label in _LABELS.items()
            if name in contents.periods
        ],
    }


def _beside(entry: Entry, around: float) -> shapely.Geometry:
    """An entry's outline, on the copy of the world that the viewer opens on."""
    middle = (entry.bounds[0] + entry.bounds[2]) / 2
    return translate(entry.outline, round(wrapped(middle, around) - middle))


def _layer(name: str, periods: list[str]) -> Json:
    layer, classes = LAYERS[name], {one: drawn_as(name, one).classes for one in periods}
    return {
        "name": layer.name,
        "title": layer.title,
        "unit": (layer.unit or "").replace("m3", "m³"),
        "range": layer.display_range,
        "colours": layer.colours,
        "classes": [asdict(code) for code in classes[periods[-1]]] or None,
        "classes_in": {one: list(map(asdict, codes)) for one, codes in classes.items() if codes},
        "periods": periods,
    }


def pixel(product: Product, longitude: float, latitude: float) -> Json:
    """Every year and every change at a point, as the files have them."""
    n = product.per_degree
    row, column = locate(np.array(wrapped(longitude)), np.array(latitude), n)
    cell = Grid(int(column), int(row), 1, 1, n)

    def records(collection: str) -> list[Json]:
        entries = [
            e for e in product.entries(collection, None, cell.bounds) if cell.overlap(e.grid)
        ]
        found = product.store.each(lambda entry: _record(product, entry, cell), entries)
        return list(found)

    return {"years": records(layout.AGB), "changes": records(layout.CHANGE)}


def pixel_layers(entry: Entry) -> list[str]:
    """The layers of an item that a click shows."""
    names = (*_LABELS, "retrieval_flags", "l_weight", "observations")
    is_change = entry.collection == layout.CHANGE
    return [n for n in names if n in entry.assets and (n in CHANGE_ITEM_LAYERS) == is_change]


def about_item(product: Product, entry: Entry) -> Json:
    """What a click shows of an item, beside its values."""
    maps = (e for y in entry.years for e in product.entries(layout.AGB, y, entry.grid.bounds))
    return {"item": entry.id, "period": period_of(entry), "unlike": unlike(maps)}


def _record(product: Product, entry: Entry, cell: Grid) -> Json:
    read = {n: read_asset(product.store, entry, n, cell).item() for n in pixel_layers(entry)}
    values = {name: value for name, value in read.items() if math.isfinite(value)}
    bits = int(values.get("retrieval_flags", 0))
    in_words = {
        "flags": [words for flag, words in FLAG_MEANINGS.items() if bits & flag],
        "quality": _QUALITIES.get(int(values.get("change_qf", -1))),
        "calibrated": "calibration" in entry.assets,
    }
    return values | about_item(product, entry) | in_words
