"""Rasters of AGB, or a Dataset, as a product on their own grid."""

import glob
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import shapely
from affine import Affine
from numpy.typing import NDArray

from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Bounds, Grid, enclosing
from stacproc.inputs.access.hrefs import absolute, is_remote, shown
from stacproc.inputs.metadata import roles
from stacproc.inputs.reading.raster import Lattice
from stacproc.products import esa, layout
from stacproc.products.about import About
from stacproc.products.datasets import dataset_bands
from stacproc.products.entry import Entry
from stacproc.products.frames import Frame, RasterFrame
from stacproc.products.product import Product, Years
from stacproc.products.raster_files import MapBand, Reading, file_bands, stated_facts
from stacproc.products.store import Store

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Files: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
MapsLike: TypeAlias = Union[Files, "Dataset", "DataArray"]

_SUFFIXES = (".tif", ".tiff", ".cog", ".gtiff")  # of a URL that is a raster, and not a product
_COARSE = 20  # pixels of 100 m: a larger pixel is the mean of a landscape, and not of a stand
_ON_THE_LATTICE = 1e-3  # of a pixel
_ALIGNED = 0.02
_NO_WRAP = 1e9  # pixels to the degree, at which no window is taken to go round the globe


def open_maps(given: MapsLike, sd: MapsLike | None, years: list[int], reading: Reading) -> Product:
    """A product, or else rasters. Of `years`, one may date a raster that has no year."""
    if isinstance(given, list | tuple) and len(given) == 1:
        given = given[0]
    if isinstance(given, str | os.PathLike) and not _is_raster(os.fspath(given)):
        for name, value in {"sd": sd or None, **vars(reading)}.items():
            if value is not None:
                raise InputError(f"--{name} is for a raster, and {given} is a folder of maps.")
        return Product.open(given)
    if reading.scale is not None and not 0 < reading.scale < math.inf:
        raise InputError(f"--scale is above 0, such as 0.1, not {reading.scale:g}.")
    maps, errors = _listed(given, years), _listed(sd, years)
    if not maps:
        raise InputError("Give a product, or rasters of AGB.")
    named = [one for one in maps if isinstance(one, str) and roles.says(Path(one).name, "sd")]
    if named and len(named) < len(maps):  # as from a shell's *.tif
        maps, errors = [one for one in maps if one not in named], [*dict.fromkeys(errors + named)]
    bands = [band for one in maps for band in _bands(one, "agb", reading, 1)]
    if errors:
        bands = [band for band in bands if band.layer != "agb_sd"]
        bands += [b for one in errors for b in _bands(one, "agb_sd", reading, bands[0].scale)]
    places = [shown(one) if isinstance(one, str) else type(one).__name__ for one in maps]
    return RasterProduct(", ".join(places), _dated(bands, years))


def _is_raster(href: str) -> bool:
    if "://" in href and not href.startswith("file:"):
        path, query = href.partition("?")[::2]  # a product's URL has no query
        return bool(query) or path.lower().endswith(_SUFFIXES)
    file = Path(absolute(href, Path.cwd()))
    if file.is_dir() or file.name == layout.CATALOG:
        return False
    return file.is_file() or file.suffix.lower() in (*_SUFFIXES, ".nc", ".vrt") or "*" in file.name


def _listed(given: MapsLike | None, years: list[int]) -> list[Any]:
    """Each file or array. A path may hold {year}, and a local one wildcards."""
    if hasattr(given, "dims"):
        return [given]
    found: list[str] = []
    for one in [given] if isinstance(given, str | os.PathLike) else given or ():
        if not isinstance(one, str | os.PathLike):
            raise InputError(f"A map is a path, a URL or a Dataset, not a {type(one).__name__}.")
        href = absolute(os.fspath(one), Path.cwd())
        if is_remote(href):
            found += [href.replace("{year}", str(year)) for year in years] or [href]
        elif Path(href).exists():
            found.append(href)
        else:  # every year that there is, so that none's figures depend on those asked for
            pattern = href.replace("{year}", "[12][0-9][0-9][0-9]")
            found += sorted(glob.glob(pattern)) or [href]  # noqa: PTH207
    return list(dict.fromkeys(found))


def _bands(given: Any, layer: str, reading: Reading, agb_scale: float) -> list[MapBand]:
    if isinstance(given, str):
        return file_bands(given, layer, reading, agb_scale)
    return list(dataset_bands(given, layer, reading))


def _dated(bands: Sequence[MapBand], asked: list[int]) -> list[MapBand]:
    """Each band with one year. An undated SD is of the map's year, if that has only one."""

    def dated(band: MapBand, otherwise: Sequence[int]) -> MapBand:
        years = [year for year in band.years if year in asked] or band.years or otherwise
        if not band.years and len(years) != 1:
            raise InputError(
                f"{band.name} does not say which year it is of. Ask for one year, put the "
                f"year in the file's name, or describe its band like {band.layer}_2020."
            )
        return replace(band, years=(years[0],))

    maps = [dated(band, asked) for band in bands if band.layer == "agb"]
    years = sorted({band.years[0] for band in maps})
    errors = [dated(band, years) for band in bands if band.layer == "agb_sd"]
    if errors and not any(band.years[0] in years for band in errors):
        raise InputError(f"{errors[0].name} is the SD of {errors[0].years[0]}, which has no map.")
    return [*maps, *errors, *(band for band in bands if band.layer not in ("agb", "agb_sd"))]


class RasterProduct(Product):
    """An entry for each band of AGB. It has no store, so nothing is published from it."""

    is_raster = True

    def __init__(self, location: str, bands: Sequence[MapBand]) -> None:
        frame, grids = _framed(bands)
        self._location, self._bands = location, list(zip(bands, grids, strict=True))
        maps = [(band, grid) for band, grid in self._bands if band.layer == "agb"]
        _refuse_repeats(maps)
        with_sd = {band.years for band in bands if band.layer == "agb_sd"}
        entries = [_entry(k, *one, one[0].years in with_sd) for k, one in enumerate(maps)]
        super().__init__(Store("."), entries)
        self.frame, self.is_coarse = frame, max(frame.spacing) > _COARSE
        self.notes = tuple(dict.fromkeys(note for band in bands for note in band.notes))
        tags = bands[0].tags  # another maker's title is seldom that of the map
        is_ours = "stacproc" in tags or tags.get("creator_name") == "stacproc"
        self.about = About(**{n: str(tags[n]) for n in vars(About()) if is_ours and n in tags})

    @property
    def location(self) -> str:
        return self._location

    @property
    def name(self) -> str:
        return self._bands[0][0].name

    def reaches(self, bounds: Bounds) -> bool:
        (box,) = self.frame.place([shapely.box(*bounds)])
        return not box.is_empty and bool(self.entries(bounds=box.bounds))

    def read(self, layer: str, years: Years, grid: Grid) -> NDArray[np.float32]:
        """A layer with no year, such as `loss_year`, is of any."""
        mosaic, wanted = np.full(grid.shape, np.nan, np.float32), np.atleast_1d(years).tolist()
        for band, whole in self._bands:
            if band.layer == layer and sorted(band.years) in ([], wanted):
                for part, where in self.overlaps(grid, whole):
                    values = band.read(*whole.slices(part))
                    np.copyto(mosaic[where], values, where=~np.isnan(values))
        return mosaic


def _entry(number: int, band: MapBand, grid: Grid, has_sd: bool) -> Entry:
    facts = stated_facts(band.tags, band.years[0])
    facts["warnings"] = [*facts.get("warnings", ()), *band.warnings]
    properties = {f"stacproc:{name}": value for name, value in facts.items()}
    properties["stacproc:credit"] = band.tags.get("acknowledgement") or band.tags.get("credit")
    assets = dict.fromkeys(["agb", "agb_sd"][: 1 + has_sd], band.name)
    name = layout.item_id(str(number), band.years)
    return Entry(
        name, layout.AGB, band.years, grid, assets, lambda: {"properties": properties}, facts
    )


def _framed(bands: Sequence[MapBand]) -> tuple[Frame, list[Grid]]:
    """The frame of all the bands, and each one's window of it."""
    on_the_globe = [grid for band in bands if (grid := _on_the_lattice(band))]
    if len(on_the_globe) == len(bands) and len({grid.per_degree for grid in on_the_globe}) == 1:
        return Frame(on_the_globe[0].per_degree), on_the_globe
    first = bands[0].lattice
    windows = [_window(band, bands[0]) for band in bands]
    whole = enclosing(windows)
    corner = first.transform @ Affine.translation(whole.column, whole.row)
    frame = RasterFrame(Lattice(first.wkt, first.crs, corner, whole.width, whole.height))
    right, down = frame.grid.column - whole.column, frame.grid.row - whole.row
    return frame, [
        Grid(one.column + right, one.row + down, one.width, one.height, frame.per_degree)
        for one in windows
    ]


def _on_the_lattice(band: MapBand) -> Grid | None:
    """Its window of a global lattice, if it lies on one that is no finer than ours."""
    lattice = band.lattice
    grid = esa.nearest_grid(lattice.transform, lattice.width, lattice.height)
    if not (grid and lattice.crs.to_epsg() == 4326 and grid.per_degree <= PIXELS_PER_DEGREE):
        return None
    far = ~grid.transform @ (lattice.transform @ (lattice.width, lattice.height))
    offsets = (
        *(~grid.transform @ (lattice.transform @ (0, 0))),
        far[0] - grid.width,
        far[1] - grid.height,
    )
    is_exact = max(map(abs, offsets)) < _ON_THE_LATTICE or esa.credit_of(band.name)
    return grid if is_exact and 0 <= grid.column <= 360 * grid.per_degree - grid.width else None


def _window(band: MapBand, first: MapBand) -> Grid:
    own = band.lattice
    to_first = ~first.lattice.transform @ own.transform
    corners = np.array([(0, 0), (own.width, 0), (0, own.height)])
    offsets = np.column_stack(to_first @ tuple(corners.T)) - corners
    column, row = (round(one) for one in offsets[0].tolist())
    if own.crs != first.lattice.crs or np.abs(offsets - (column, row)).max() > _ALIGNED:
        raise InputError(
            f"{band.name} and {first.name} differ in their CRS or their pixels. Put both on one "
            "grid, as with `rio warp --like`."
        )
    return Grid(column, row, own.width, own.height, _NO_WRAP)


def _refuse_repeats(maps: Sequence[tuple[MapBand, Grid]]) -> None:
    """Tiles may overlap at their rims."""
    for (one, grid), (other, beside) in combinations(maps, 2):
        shared = one.years == other.years and grid.overlap(beside)
        if shared and 2 * math.prod(shared.shape) > min(map(math.prod, (grid.shape, beside.shape))):
            raise InputError(
                f"{one.name} and {other.name} are both maps of this place in {one.years[0]}. Give "
                "one of them, or put each one's year in its name."
            )
