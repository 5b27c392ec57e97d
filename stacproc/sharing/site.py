"""The viewer, its tiles and the STAC catalog as plain files, for any static host.

index.html, static/            the page, as `serve` has it
viewer/product.json            its layers, and under "site" the items
viewer/files.json              what the export wrote, and the next may delete
viewer/values/ITEM/ROW_COLUMN  a block of the item's layers, for clicks: float32, deflated
viewer/styles/LAYER_PERIOD.qml
tiles/LAYER/PERIOD/Z/X/Y.png
catalog.json, agb/, data/      a product like any other
"""

import uuid
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from morecantile import Tile
from rio_tiler.constants import WEB_MERCATOR_TMS

from stacproc.analysis.export.extract import Extract
from stacproc.analysis.export.style import qml
from stacproc.analysis.totals.caveats import Caveat
from stacproc.analysis.zonal.polygons import THREADS
from stacproc.errors import InputError
from stacproc.grid import Bounds, blocks
from stacproc.products import layout
from stacproc.products.catalog import write_catalog
from stacproc.products.entry import Entry
from stacproc.products.product import Product, read_asset
from stacproc.products.store import Store, json_bytes
from stacproc.server.contents import Contents, drawn_as
from stacproc.server.tiles.routes import Tiles
from stacproc.server.viewer import answers
from stacproc.server.viewer.routes import PAGE_FILES
from stacproc.sharing.site_folder import DESCRIPTION, SiteFolder, item_assets
from stacproc.text import without_local_paths
from stacproc.threads import stream

_BLOCK = 225  # pixels a side, so a click fetches about 100 kB for each item
_CHEAP_ZOOM = 6  # tiles are few up to here, so coarse cells get two more zooms for true edges
_MOST_TILES = 500_000
_EDGE = 1e-7  # degrees: the page asks for no tile that reaches less far into a box

_SiteFile = tuple[str, bytes]


class _Copy(NamedTuple):
    """An item as the site has it."""

    entry: Entry
    path: str
    item: bytes
    assets: list[str]


def write_site(extract: Extract, out: str) -> list[str]:
    """The site of the items that reach into the area. It replaces an earlier one at `out`."""
    store, product = Store(out), _chosen(extract)
    contents = Contents(product)
    entries = product.all_entries()
    boxes = sorted({entry.bounds for entry in entries})
    zoom = max(contents.pixel_zoom, min(contents.pixel_zoom + 2, _CHEAP_ZOOM))
    description = answers.description(contents)
    description["warnings"] = {k: _for_visitors(v) for k, v in description["warnings"].items()}
    drawn = [(one["name"], period) for one in description["layers"] for period in one["periods"]]
    places = _tiles_over(boxes, zoom, _MOST_TILES // len(drawn))
    items = [_listed(product, entry) for entry in entries]
    # Each address that the page asks for ends in this, since hosts let browsers keep old answers.
    edition = uuid.uuid4().hex[:8]
    site = {"zoom": zoom, "boxes": boxes, "block": _BLOCK, "items": items, "edition": edition}

    page = dict(_page_files(contents))
    copied = [_copied(entry) for entry in entries]
    planned = {*page, *(path for one in copied for path in (one.path, *one.assets))}
    folder, written = SiteFolder(store, product.store, planned), set[str]()

    def write(files: Iterable[_SiteFile]) -> None:
        for path, content in files:
            store.write(path, content)
            written.add(path)

    tiles = Tiles(contents)
    work = [_item_files(product.store, one) for one in copied]
    work += [_tile_files(tiles, drawn, place) for place in places]
    list(stream(write, work, THREADS if store.is_local else 4 * THREADS))
    write(page.items())
    store.write_json(DESCRIPTION, description | {"site": site})
    folder.clear(written)
    product.about.save(store)
    write_catalog(store)
    return [store.href("index.html")]


def _for_visitors(warnings: Iterable[str]) -> list[str]:
    """Without the advice, which is for whoever makes the maps."""
    return [Caveat.of(warning).finding for warning in warnings]


def _chosen(extract: Extract) -> Product:
    """The extract's maps, and the changes between them."""
    ids = {entry.id for entry in extract.entries}
    changes = [
        entry
        for entry in extract.product.entries(layout.CHANGE)
        if all(layout.item_id(layout.place_of(entry.id), [year]) in ids for year in entry.years)
    ]
    return Product(extract.product.store, extract.entries + changes)


def _tiles_over(boxes: Sequence[Bounds], last_zoom: int, most: int) -> list[Tile]:
    tiles: set[Tile] = set()
    for west, south, east, north in boxes:
        box = west + _EDGE / 2, south + _EDGE / 2, east - _EDGE / 2, north - _EDGE / 2
        for tile in WEB_MERCATOR_TMS.tiles(*box, range(last_zoom + 1), truncate=True):
            tiles.add(tile)
            if len(tiles) > most:
                raise InputError(
                    f"The site would have over {_MOST_TILES:,} map tiles. Export a smaller area "
                    "or fewer years, or a coarser `aggregate`."
                )
    return sorted(tiles, key=lambda tile: (tile.z, tile.x, tile.y))


def _tile_files(tiles: Tiles, drawn: Sequence[tuple[str, str]], tile: Tile) -> Iterator[_SiteFile]:
    for layer, period in drawn:
        path = f"tiles/{layer}/{period}/{tile.z}/{tile.x}/{tile.y}.png"
        yield path, tiles.png(layer, period, tile, None, None)[0]


def _listed(product: Product, entry: Entry) -> dict[str, Any]:
    grid, layers = entry.grid, answers.pixel_layers(entry)
    about = answers.about_item(product, entry)
    return about | {
        "grid": [grid.column, grid.row, grid.width, grid.height],
        "files": {name: entry.assets[name] for name in layers},
        "band": entry.band,
        "unlike": _for_visitors(about["unlike"]),
    }


def _copied(entry: Entry) -> _Copy:
    """The calibration record is left out, because it may name local files."""
    item, path = entry.item, layout.item_path(entry.collection, entry.id)
    item["assets"].pop("calibration", None)
    item["properties"] = without_local_paths(item["properties"])
    own = layout.data_folder(entry.id, entry.years)
    assets = [
        asset
        for asset in sorted(item_assets(path, item))
        if entry.collection == layout.AGB or asset.startswith(own)  # and not the later year's
    ]
    return _Copy(entry, path, json_bytes(item), assets)


def _item_files(source: Store, copy: _Copy) -> Iterator[_SiteFile]:
    """An item's files in the site: its assets, the pixel values for clicks, and its JSON."""
    entry = copy.entry
    for asset in copy.assets:
        yield asset, source.read(asset)
    layers, grid = answers.pixel_layers(entry), entry.grid
    for part in blocks(grid, 5 * _BLOCK):
        values = np.array([read_asset(source, entry, name, part) for name in layers], "<f4")
        for block in blocks(part, _BLOCK):
            name = f"{(block.row - grid.row) // _BLOCK}_{(block.column - grid.column) // _BLOCK}"
            content = values[:, *part.slices(block)].tobytes()
            yield f"viewer/values/{entry.id}/{name}", zlib.compress(content, 3)
    yield copy.path, copy.item


def _page_files(contents: Contents) -> Iterator[_SiteFile]:
    """The scripts' folder is named by their content, so that no browser mixes two releases'."""
    files = {name: file.read_bytes() for name, file in sorted(PAGE_FILES.items())}
    folder = f"static/{zlib.crc32(b''.join(files.values())):08x}/"
    index = files.pop("index.html").replace(b'"static/', f'"{folder}'.encode())
    yield from ((folder + name, content) for name, content in files.items())
    yield "index.html", index
    for name, periods in contents.periods.items():
        for period in periods:
            yield f"viewer/styles/{name}_{period}.qml", qml(drawn_as(name, period)) or b""
