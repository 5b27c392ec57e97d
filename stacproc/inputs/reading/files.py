"""The files of one scene, opened to be read onto one grid."""

import os
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from rasterio.env import set_gdal_config
from rasterio.errors import RasterioIOError
from rasterio.io import DatasetReader

from stacproc.errors import SourceError
from stacproc.grid import METRES_PER_DEGREE, Grid
from stacproc.inputs.access import Access, with_retries
from stacproc.inputs.access.hrefs import is_remote, shown
from stacproc.inputs.gcov import Granule
from stacproc.inputs.metadata.bands import open_asset
from stacproc.inputs.reading import budget, overviews
from stacproc.inputs.reading.raster import Lattice, Patch, Raster, blaming
from stacproc.inputs.reading.warp.placement import Placement, Slab, placements
from stacproc.inputs.reading.warp.resampled import Resampled
from stacproc.inputs.scenes import Asset, Scene
from stacproc.text import printable

Result = TypeVar("Result")

_GCOV_BYTES = 100_000_000  # a tile's window at 40 m, its copy, and a run of chunks
_KEPT_GEOMETRIES, _KEPT_PIXELS = 6, 2_500_000  # up to 60 MB each
_BLOCK_CACHE_BYTES = 32 * 2**20


class SceneFiles(ExitStack):
    """Opens a scene's assets as they are asked for, and closes them all at the end."""

    def __init__(self, scene: Scene, access: Access, grid: Grid) -> None:
        super().__init__()
        self.scene, self.access, self.grid = scene, access, grid
        self.sound_layouts: set[Hashable] = set()  # of files whose overviews have passed the test
        self.refused_overviews = False
        self._unsound_layouts: set[Hashable] = set()
        self._datasets: dict[tuple[str, str | int | None], DatasetReader | None] = {}
        self._rasters: dict[tuple[str, int | None], Raster] = {}
        self._reserved = False

    def has(self, name: str) -> bool:
        """Whether there is such an asset. A NISAR product may turn out to lack it here."""
        asset = self.scene.assets.get(name)
        return asset is not None and (asset.variable is None or self._term(asset) is not None)

    def header(self, name: str, level: int | None = None) -> Raster:
        """An asset, or one of its overviews, on its own lattice."""
        if (name, level) not in self._rasters:
            asset = self.scene.assets[name]
            dataset = self._term(asset) if asset.variable else self._file(asset, level)
            coding = None if level is None else self.header(name).coding
            raster = self._rasters[name, level] = Raster(dataset, asset, self._label(name), coding)
            raster.is_overview = level is not None
        return self._rasters[name, level]

    def _label(self, name: str) -> str:
        item, file = printable(self.scene.id), shown(self.scene.assets[name].href)
        if self.scene.geometry is None:  # it is a plain file, and no item of a catalog
            return file if name == "data" else f"{file}, as {name},"
        return f"Item {item}{'' if name == 'data' else f', asset {name}'} ({file})"

    def _file(self, asset: Asset, level: int | None) -> DatasetReader:
        key = asset.href, (asset.role if asset.is_netcdf else level)
        if key not in self._datasets:
            options = {} if level is None else {"overview_level": level}
            with blaming(asset.href):
                dataset = self.enter_context(open_asset(asset, self.access, **options))
                self._datasets[key] = dataset
                if level is None and not is_remote(asset.href):
                    _check_whole(dataset, asset.href)
        return self._datasets[key]

    def _term(self, asset: Asset) -> DatasetReader | None:
        if (key := (asset.href, asset.variable)) not in self._datasets:
            self._reserve(_GCOV_BYTES)
            granule = self.enter_context(Granule(asset.href, self.access))
            self._datasets[key] = granule.read(str(asset.variable), self.grid.bounds)
        return self._datasets[key]

    def _reserve(self, size: float) -> None:
        if not self._reserved:
            self._reserved = True
            self.enter_context(budget.reserved(size))

    def open(self, name: str) -> Raster:
        """An asset at full resolution, on a lattice that `slabs` can take."""
        raster = self.header(name)
        upright = all(placed.upright for placed in placements(raster.lattice, self.grid))
        return raster if upright else Resampled(raster)

    def coarsened(self, name: str, per_pixel: float, judge: overviews.Judge | None) -> Raster:
        """An asset's coarsest overview with `per_pixel` rows to a grid row, if `judge` accepts it.

        Otherwise the asset at full resolution. Without a judge, the overview is taken on trust.
        """
        full = self.open(name)
        level = overviews.level_for(full, METRES_PER_DEGREE / self.grid.per_degree / per_pixel)
        if level is None or isinstance(full, Resampled):
            return full
        overview = self.header(name, level)
        if judge is None or self._passes(name, full, overview, judge):
            return overview
        self.refused_overviews = True
        return full

    def _passes(self, name: str, full: Raster, overview: Raster, judge: overviews.Judge) -> bool:
        factors = full.dataset.overviews(full.band)
        if overviews.hides_fill(full, lambda: self.header(name, factors.index(max(factors)))):
            return False
        # Files of one scene or pass that are laid out alike were written by one program.
        layout = full.block, factors[0], full.dataset.compression, full.dataset.dtypes, judge
        if layout not in self.sound_layouts | self._unsound_layouts:
            is_sound = overviews.agrees(full, overview, judge)
            (self.sound_layouts if is_sound else self._unsound_layouts).add(layout)
        return layout in self.sound_layouts

    def slabs(self, raster: Raster, *, smooth: bool = False, margin: int = 0) -> Iterator[Slab]:
        """The slabs of the grid that meet `raster`."""
        margin += smooth
        for placed, extent, kept in _layout(raster.lattice, self.grid, margin, smooth):
            raster.check_size(extent)
            self._reserve(raster.bytes_held(extent) * len({href for href, _ in self._datasets}))
            yield from placed.slabs(extent, margin, smooth) if kept is None else kept


@lru_cache(maxsize=_KEPT_GEOMETRIES)
def _layout(
    lattice: Lattice, grid: Grid, margin: int, smooth: bool
) -> list[tuple[Placement, Patch, list[Slab] | None]]:
    """Where the grid meets a lattice. A small extent's slabs are kept for other dates on it."""
    layout = []
    for placed in placements(lattice, grid):
        if cropped := placed.cropped():
            extent = cropped.extent(margin)
            small = extent.size <= _KEPT_PIXELS
            kept = list(cropped.slabs(extent, margin, smooth)) if small else None
            layout.append((cropped, extent, kept))
    return layout


def _check_whole(dataset: DatasetReader, href: str) -> None:
    """Fail on a local TIFF that lacks its last block, even if this grid would not need it."""
    if dataset.driver != "GTiff" or not dataset.count or not Path(href).is_file():
        return
    rows, columns = dataset.block_shapes[0]
    last = f"{(dataset.width - 1) // columns}_{(dataset.height - 1) // rows}"
    tags = (dataset.get_tag_item(f"BLOCK_{key}_{last}", "TIFF", 1) for key in ("OFFSET", "SIZE"))
    if sum(int(tag or 0) for tag in tags) > Path(href).stat().st_size:
        raise RasterioIOError("It is cut short")


def limit_block_cache() -> None:
    """Unless the user has set its size. Blocks are read once, so GDAL's 5 % of RAM is waste."""
    if "GDAL_CACHEMAX" not in os.environ:
        set_gdal_config("GDAL_CACHEMAX", _BLOCK_CACHE_BYTES)


def read_scene(
    scene: Scene, access: Access, grid: Grid, action: Callable[[SceneFiles], Result]
) -> Result:
    """Run `action` on a scene's files, from the start again after a passing fault."""
    href = next(iter(scene.assets.values())).href
    blamed = [shown(href)]

    def attempt() -> Result:
        try:
            with budget.OPEN_SCENES, SceneFiles(scene, access, grid) as files:
                return action(files)
        except Exception as error:
            blamed.extend(getattr(error, "__notes__", ()))
            raise

    try:
        return with_retries(attempt, href, access)
    except SourceError as error:
        cause = str(error).replace(blamed[0], blamed[-1], 1)
        raise type(error)(f"Item {printable(scene.id)}: {cause}") from None
