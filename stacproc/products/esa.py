"""ESA's CCI Biomass GeoTIFFs as entries (Product User Guide, Tables 3-2 and 5-1).

The name gives the layer and year, and the header gives the place: version 1 has 40° tiles, and
people crop files without renaming them.
"""

import re
from dataclasses import dataclass
from functools import partial
from itertools import combinations

from rasterio.io import DatasetReader

from stacproc.errors import InputError
from stacproc.grid import Grid
from stacproc.products import layout, stac
from stacproc.products.entry import Entry
from stacproc.products.layers import LAYERS
from stacproc.products.store import Store

# STACPROC is what `export --format cci-geotiff` writes.
_NAME = re.compile(
    r"(?:(?P<tile>[NS]\d\d[EW]\d{3})_)?(?P<maker>ESACCI|STACPROC)-BIOMASS-L4-AGB(?P<sd>_S[DE])? ?"
    r"-MERGED-(?P<metres>\d+)m(?:-(?P<year>\d{4}))?-fv(?P<version>\d[\w.]*?)\.tiff?",
    re.IGNORECASE,
)
_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?![\dm])")
_OFF_LATTICE = 0.2  # of a pixel


@dataclass(frozen=True)
class _EsaFile:
    path: str
    layer: str
    tile: str
    year: int | None  # None if each band is a year
    metres: int
    release: tuple[str, str]  # maker and version


def esa_entries(store: Store) -> list[Entry]:
    """An entry for each AGB file and year, at any depth. Of several resolutions, the finest."""
    files = [file for path in store.list() if (file := _parse(path))]
    finest = min((file.metres for file in files if file.layer == "agb"), default=None)
    files = [file for file in files if file.metres == finest]
    releases = sorted({" ".join(file.release) for file in files})
    if len(releases) > 1:
        raise InputError(
            f"{store.url} mixes releases ({', '.join(releases)}), whose maps cannot be compared. "
            "Keep each in a folder of its own."
        )
    groups = [group for group in _grouped(store, files) if "agb" in group]
    entries = [entry for found in store.each(partial(_entries, store), groups) for entry in found]
    _refuse_overlaps(entries)
    return entries


def _parse(path: str) -> _EsaFile | None:
    match = _NAME.fullmatch(path.rpartition("/")[2])
    if not match:
        return None
    return _EsaFile(
        path,
        layer="agb_sd" if match["sd"] else "agb",
        tile=(match["tile"] or "global").upper(),
        year=int(match["year"]) if match["year"] else None,
        metres=int(match["metres"]),
        release=(match["maker"].upper(), match["version"]),
    )


def _grouped(store: Store, files: list[_EsaFile]) -> list[dict[str, _EsaFile]]:
    """Each AGB file with its SD file, by layer."""
    groups: dict[tuple[str, int | None], dict[str, _EsaFile]] = {}
    for file in files:
        first = groups.setdefault((file.tile, file.year), {}).setdefault(file.layer, file)
        if first is not file:
            raise InputError(
                f"{store.url} holds one map twice, as {first.path} and {file.path}. Remove one."
            )
    return list(groups.values())


def _entries(store: Store, files: dict[str, _EsaFile]) -> list[Entry]:
    agb = files["agb"]
    layouts = set()
    for file in files.values():
        with store.open_raster(file.path) as raster:
            layouts.add((_grid(raster, file.path), _years(raster, file)))
    if len(layouts) > 1:
        raise InputError(f"{agb.path} and its SD file differ in extent or years. Crop both alike.")
    ((grid, years),) = layouts
    assets = {
        name: file.path
        for layer, file in files.items()
        for name in (layer, _asset_name(layer, years))
    }
    return [
        Entry(
            layout.item_id(agb.tile, [year]),
            layout.AGB,
            (year,),
            grid,
            assets,
            load=partial(_item, files, grid, year, years),
            band=band,
        )
        for band, year in enumerate(years, start=1)
    ]


def _grid(raster: DatasetReader, path: str) -> Grid:
    """The lattice that the header means: it gives 1/1125° as 0.00088888888888°, or shorter."""
    width, shear_x, west, shear_y, height, north = raster.transform[:6]
    per_degree = 1 / width
    if abs(per_degree / max(round(per_degree), 1) - 1) < 2e-4:
        per_degree = round(per_degree)
    column, row = (west + 180) * per_degree, (90 - north) * per_degree
    if (
        not (raster.crs and raster.crs.is_geographic)
        or (shear_x or shear_y)
        or abs(height / width + 1) > 2e-4
        or max(abs(column - round(column)), abs(row - round(row))) > _OFF_LATTICE
    ):
        raise InputError(
            f"{path} is not on CCI Biomass's grid of latitude and longitude, so it has been "
            "reprojected or shifted. Use the file as ESA gives it, or crop it by whole pixels."
        )
    return Grid(round(column), round(row), raster.width, raster.height, per_degree)


def _years(raster: DatasetReader, file: _EsaFile) -> tuple[int, ...]:
    """The year of each band: from the name, the bands' descriptions or the file's summary."""
    if file.year:
        return (file.year,)
    for text in (" ".join(filter(None, raster.descriptions)), raster.tags().get("summary", "")):
        years = tuple(map(int, _YEAR.findall(text)))
        if len(years) == len(set(years)) == raster.count:
            return years
    raise InputError(
        f"{file.path} does not say which year each band is. Put the years in the bands' "
        "descriptions, as with `rio edit-info --bidx 1 --description 2010`."
    )


def _refuse_overlaps(entries: list[Entry]) -> None:
    """A crop that was left beside its original, under another tile's name, for one."""
    for year in {entry.years for entry in entries}:
        for one, other in combinations([entry for entry in entries if entry.years == year], 2):
            if one.grid.per_degree == other.grid.per_degree and one.grid.overlap(other.grid):
                raise InputError(
                    f"{one.assets['agb']} and {other.assets['agb']} overlap. Remove one of them."
                )


def _item(files: dict[str, _EsaFile], grid: Grid, year: int, years: tuple[int, ...]) -> stac.Json:
    agb = files["agb"]
    maker, version = agb.release
    properties: stac.Json = {} if agb.year else {"stacproc:band": years.index(year) + 1}
    if maker == "ESACCI":
        properties["stacproc:credit"] = (
            f"Source data: CCI Biomass version {version}, © ESA Climate Change Initiative, "
            "Biomass project"
        )
    assets = {_asset_name(layer, years): _asset(file, years) for layer, file in files.items()}
    return stac.item(layout.AGB, layout.item_id(agb.tile, [year]), grid, [year], assets, properties)


def _asset_name(layer: str, years: tuple[int, ...]) -> str:
    """Under the layer's own name, a client would take a file's first band for every year."""
    return layer if len(years) == 1 else f"{layer}_by_year"


def _asset(file: _EsaFile, years: tuple[int, ...]) -> stac.Json:
    asset = stac.raster_asset(LAYERS[file.layer])
    asset |= {"href": layout.asset_href(file.path), "type": "image/tiff; application=geotiff"}
    if len(years) > 1:
        asset["bands"] = [asset["bands"][0] | {"name": f"{file.layer}_{year}"} for year in years]
        asset["raster:bands"] *= len(years)
    return asset
