"""ESA's CCI Biomass GeoTIFFs as entries (Product User Guide, Tables 3-2 and 5-1).

The name gives the layer and year, and the header gives the place: version 1 has 40° tiles, and
people crop files without renaming them.
"""

import re
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from affine import Affine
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
_CLIPPED_RIM = 0.9  # a raster that was clipped to an outline has this share of fill on its rim

ZEROS_KEPT = (
    "The map tags 0 as nodata, but its zeros were taken for land with no biomass. If they are "
    "gaps, its means are too low."
)
ZEROS_LEFT_OUT = (
    "The map tags 0 as nodata, so its zeros count as not mapped. Any treeless or cleared land "
    "among them is left out, which raises means and hides loss."
)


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


def credit_of(name: str) -> str | None:
    """The credit that goes with a file of this name, if it is one of ESA's."""
    file = _parse(name)
    if not file or file.release[0] != "ESACCI":
        return None
    return (
        f"Source data: CCI Biomass version {file.release[1]}, © ESA Climate Change Initiative, "
        "Biomass project"
    )


def is_sd(name: str) -> bool:
    """Whether this is the name of one of ESA's files of the SD."""
    return bool((file := _parse(name)) and file.layer == "agb_sd")


def is_clipped(raster: DatasetReader, band: int = 1) -> bool:
    """Whether zeros fill its top and bottom rows, as when it was cut to an outline."""
    windows = (((row, row + 1), (0, raster.width)) for row in (0, raster.height - 1))
    return all(np.mean(raster.read(band, window=one) == 0) > _CLIPPED_RIM for one in windows)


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
    layouts, facts = set(), {}
    for file in files.values():
        with store.open_raster(file.path) as raster:
            layouts.add((_grid(raster, file.path), _years(raster, file)))
            if file is agb and raster.nodata == 0:
                gaps = is_clipped(raster)
                facts = {
                    "zeros_are_gaps": gaps,
                    "warnings": [ZEROS_LEFT_OUT if gaps else ZEROS_KEPT],
                }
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
            facts=facts,
            band=band,
        )
        for band, year in enumerate(years, start=1)
    ]


def nearest_grid(transform: Affine, width: int, height: int) -> Grid | None:
    """The lattice that a header means: it gives 1/1125° as 0.00088888888888°, or shorter."""
    across, shear_x, west, shear_y, down, north = transform[:6]
    if shear_x or shear_y or across <= 0 or abs(down / across + 1) > 2e-4:
        return None
    per_degree = 1 / across
    if abs(per_degree / max(round(per_degree), 1) - 1) < 2e-4:
        per_degree = round(per_degree)
    column, row = (west + 180) * per_degree, (90 - north) * per_degree
    if max(abs(column - round(column)), abs(row - round(row))) > _OFF_LATTICE:
        return None
    return Grid(round(column), round(row), width, height, per_degree)


def _grid(raster: DatasetReader, path: str) -> Grid:
    grid = nearest_grid(raster.transform, raster.width, raster.height)
    if not (grid and raster.crs and raster.crs.is_geographic):
        raise InputError(
            f"{path} is not on CCI Biomass's grid of latitude and longitude, so it has been "
            "reprojected or shifted. `stats`, `validate` and `report` take the file itself in "
            "place of its folder. Others need it as ESA gives it, or cropped by whole pixels."
        )
    return grid


def years_in_summary(raster: DatasetReader) -> tuple[int, ...]:
    """The year of each band, where the file's summary lists them."""
    return _one_each(raster.tags().get("summary", ""), raster.count)


def _one_each(text: str, count: int) -> tuple[int, ...]:
    years = tuple(map(int, _YEAR.findall(text)))
    return years if len(years) == len(set(years)) == count else ()


def _years(raster: DatasetReader, file: _EsaFile) -> tuple[int, ...]:
    """The year of each band: from the name, the bands' descriptions or the file's summary."""
    if file.year:
        return (file.year,)
    described = _one_each(" ".join(filter(None, raster.descriptions)), raster.count)
    if years := described or years_in_summary(raster):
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
    properties: stac.Json = {} if agb.year else {"stacproc:band": years.index(year) + 1}
    if credit := credit_of(agb.path):
        properties["stacproc:credit"] = credit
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
