"""The viewer, its tiles and the STAC catalog as plain files, for any static host.

index.html, static/            the page, as `serve` has it
viewer/product.json            its layers, and under "site" the items
viewer/values/ITEM/ROW_COLUMN  a block of the item's layers, for clicks: float32, deflated
viewer/styles/LAYER_PERIOD.qml
tiles/LAYER/PERIOD/Z/X/Y.png
catalog.json, agb/, data/      a product like any other
"""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from morecantile import Tile
from rio_tiler.constants import WEB_MERCATOR_TMS

from stacproc.analysis.export.extract import Extract
from stacproc.analysis.export.style import qml
from stacproc.analysis.zonal.polygons import THREADS
from stacproc.errors import InputError
from stacproc.grid import Bounds, blocks
from stacproc.products import layout
from stacproc.products.catalog import check_writable, write_catalog
from stacproc.products.entry import Entry
from stacproc.products.product import Product, read_asset
from stacproc.products.store import Store, json_bytes
from stacproc.server.contents import Contents, drawn_as
from stacproc.server.tiles.routes import Tiles
from stacproc.server.viewer import answers
from stacproc.server.viewer.routes import PAGE_FILES
from stacproc.text import without_local_paths
from stacproc.threads import stream

_DESCRIPTION = "viewer/product.json"
_OWN_FOLDERS = (*layout.COLLECTIONS, layout.DATA, "tiles", "viewer")
_BLOCK = 225  # pixels a side, so a click fetches about 100 kB for each item
_CHEAP_ZOOM = 6  # tiles are few up to here, so coarse cells get two more zooms for true edges
_MOST_TILES = 500_000
_EDGE = 1e-7  # degrees: the page asks for no tile that reaches less far into a box

_SiteFile = tuple[str, bytes]


def write_site(extract: Extract, out: str) -> list[str]:
    """The site of the items that reach into the area. It replaces an earlier one at `out`."""
    store, product = Store(out), _chosen(extract)
    _check_place(store, product.store)
    contents = Contents(product)
    entries = product.all_entries()
    boxes = sorted({entry.bounds for entry in entries})
    zoom = max(contents.pixel_zoom, min(contents.pixel_zoom + 2, _CHEAP_ZOOM))
    description = answers.description(contents)
    drawn = [(one["name"], period) for one in description["layers"] for period in one["periods"]]
    places = _tiles_over(boxes, zoom, _MOST_TILES // len(drawn))
    items = [_listed(product, entry) for entry in entries]
    description["site"] = {"zoom": zoom, "boxes": boxes, "block": _BLOCK, "items": items}

    written = {_DESCRIPTION}
    if not store.exists(_DESCRIPTION):
        store.write_json(_DESCRIPTION, {})  # so that an export which is cut short can be repeated

    def write(files: Iterator[_SiteFile]) -> None:
        for path, content in files:
            store.write(path, content)
            written.add(path)

    tiles = Tiles(contents)
    work = [_item_files(product.store, entry) for entry in entries]
    work += [_tile_files(tiles, drawn, place) for place in places]
    list(stream(write, work, THREADS if store.is_local else 4 * THREADS))
    write(_page_files(contents))
    store.write_json(_DESCRIPTION, description)
    stale = (path for folder in _OWN_FOLDERS for path in store.list(folder) if path not in written)
    list(store.each(store.delete, [*stale, layout.ABOUT]))
    product.about.save(store)
    write_catalog(store)
    return [store.href("index.html")]


def _chosen(extract: Extract) -> Product:
    """The extract's maps, and the changes between them."""
    ids = {entry.id for entry in extract.entries}
    changes = [
        entry
        for entry in extract.product.entries(layout.CHANGE)
        if all(layout.item_id(layout.place_of(entry.id), [year]) in ids for year in entry.years)
    ]
    return Product(extract.product.store, extract.entries + changes)


def _check_place(store: Store, source: Store) -> None:
    check_writable(store)
    inner = f"{store.url}/".removeprefix(f"{source.url}/").partition("/")[0]
    is_taken = store.exists("index.html") or store.exists(layout.CATALOG)
    is_taken = is_taken or any(map(store.list, _OWN_FOLDERS))
    overlaps = f"{source.url}/".startswith(f"{store.url}/") or inner in _OWN_FOLDERS
    if overlaps or (is_taken and not store.exists(_DESCRIPTION)):
        raise InputError(f"{store.url} holds other files. Give the site a folder of its own.")


def _tiles_over(boxes: Sequence[Bounds], last_zoom: int, most: int) -> list[Tile]:
    tiles: set[Tile] = set()
    for west, south, east, north in boxes:
        box = west + _EDGE / 2, south + _EDGE / 2, east - _EDGE / 2, north - _EDGE / 2
        for tile in WEB_MERCATOR_TMS.tiles(*box, range(last_zoom + 1), truncate=True):
            tiles.add(tile)
            if len(tiles) > most:
                raise InputError(
                    f"The site would have over {_MOST_TILES:,} map tiles. Narrow it with --aoi or "
                    "--year, or `aggregate` first."
                )
    return sorted(tiles, key=lambda tile: (tile.z, tile.x, tile.y))


def _tile_files(tiles: Tiles, drawn: Sequence[tuple[str, str]], tile: Tile) -> Iterator[_SiteFile]:
    for layer, period in drawn:
        path = f"tiles/{layer}/{period}/{tile.z}/{tile.x}/{tile.y}.png"
        yield path, tiles.png(layer, period, tile, None, None)[0]


def _listed(product: Product, entry: Entry) -> dict[str, Any]:
    grid, layers = entry.grid, answers.pixel_layers(entry)
    return answers.about_item(product, entry) | {
        "grid": [grid.column, grid.row, grid.width, grid.height],
        "files": {name: entry.assets[name] for name in layers},
        "band": entry.band,
    }


def _item_files(source: Store, entry: Entry) -> Iterator[_SiteFile]:
    """An item's files in the site: its assets, the pixel values for clicks, and its JSON.

    The calibration record is left out, because it may name local files.
    """
    item = entry.item
    item["assets"].pop("calibration", None)
    item["properties"] = without_local_paths(item["properties"])
    path = layout.item_path(entry.collection, entry.id)
    own = layout.data_folder(entry.id, entry.years)
    for asset in {layout.asset_path(path, one["href"]) for one in item["assets"].values()}:
        if entry.collection == layout.AGB or asset.startswith(own):  # and not the later year's
            yield asset, source.read(asset)
    layers, grid = answers.pixel_layers(entry), entry.grid
    for part in blocks(grid, 5 * _BLOCK):
        values = np.array([read_asset(source, entry, name, part) for name in layers], "<f4")
        for block in blocks(part, _BLOCK):
            name = f"{(block.row - grid.row) // _BLOCK}_{(block.column - grid.column) // _BLOCK}"
            content = values[:, *part.slices(block)].tobytes()
            yield f"viewer/values/{entry.id}/{name}", zlib.compress(content, 3)
    yield path, json_bytes(item)


def _page_files(contents: Contents) -> Iterator[_SiteFile]:
    for name, file in PAGE_FILES.items():
        yield name if name == "index.html" else f"static/{name}", file.read_bytes()
    for name, periods in contents.periods.items():
        for period in periods:
            yield f"viewer/styles/{name}_{period}.qml", qml(drawn_as(name, period)) or b""
