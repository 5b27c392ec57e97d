"""`retrieve` on the cubes of odc-stac and stackstac, against the tile job on the same scenes."""

from typing import Any

import numpy as np
import odc.stac
import pystac
import stackstac
from odc.geo.geobox import GeoBox
from rasterio.enums import Resampling

import stacproc
from benchmarks.accuracy_checks.ladder import cached, centre
from benchmarks.accuracy_checks.workshop import Workshop
from stacproc.grid import Grid
from stacproc.science.statistics.agreement import Agreement, agreement
from stacproc.simulate import alos, ancillary, sentinel1
from stacproc.simulate.biomes import HILLS
from stacproc.simulate.simulation import Scenario

_YEAR = 2020
_ASSETS = {  # by argument: the collection, its assets, and how they are resampled
    "c_band": (sentinel1.COLLECTION, ["vv", "vh"], "bilinear"),
    "l_band": (alos.COLLECTION, ["HV", "linci", "date"], "average"),
    "tree_cover": (ancillary.TREE_COVER, ["cover"], "average"),
    "land_cover": (ancillary.LAND_COVER, ["map"], "mode"),
}


def against_the_tile(shop: Workshop, method: str) -> dict[str, Agreement]:
    """Each way's forest pixels against the truth."""
    scenario = Scenario(HILLS, centre(HILLS.tile, min(shop.size, 0.5)), (_YEAR,), seed=shop.seed)
    simulation, grid = cached(scenario, shop.inputs), scenario.grid
    tile = shop.map(simulation.profile, HILLS.tile, [_YEAR], method)[_YEAR]
    maps = {"tile job": tile.layers["agb"][HILLS.tile.grid().slices(grid)]}
    items = list(
        pystac.Catalog.from_file(simulation.folder / "catalog.json").get_items(recursive=True)
    )
    for name, loader in (("odc-stac", _with_odc_stac), ("stackstac", _with_stackstac)):
        cubes = {}
        for argument, (collection, assets, resampling) in _ASSETS.items():
            own = [
                item.clone().make_asset_hrefs_absolute()
                for item in items
                if item.collection_id == collection
            ]
            # In one thread, since rasterio's warps undo each other's filters of warnings.
            cubes[argument] = loader(own, assets, resampling, grid).compute(scheduler="sync")
        mosaic = cubes["l_band"] if name == "odc-stac" else cubes["l_band"].to_dataset("band")
        cubes["l_band"] = mosaic.assign(HV=mosaic.HV.where(mosaic.HV > 1) ** 2 * 10**-8.3)
        maps[name] = stacproc.retrieve(**cubes, method=method).agb.to_numpy()[0]
    scored = simulation.forest(grid) & np.isfinite(sum(maps.values()))
    truth = simulation.truth(_YEAR, grid)[scored]
    return {name: agreement(agb[scored], truth) for name, agb in maps.items()}


def _with_odc_stac(items: list[pystac.Item], assets: list[str], resampling: str, grid: Grid) -> Any:
    geobox = GeoBox(grid.shape, grid.transform, "EPSG:4326")
    how = {"*": resampling, "date": "nearest"}
    return odc.stac.load(items, assets, geobox=geobox, resampling=how, chunks={})


def _with_stackstac(
    items: list[pystac.Item], assets: list[str], resampling: str, grid: Grid
) -> Any:
    where = {
        "epsg": 4326,
        "resolution": 1 / grid.per_degree,
        "bounds": grid.bounds,
        "snap_bounds": False,
    }
    # Its own GDAL settings would outlast it, and hide side-car files from the rest of the process.
    options = {"resampling": Resampling[resampling], "gdal_env": stackstac.rio_env.LayeredEnv({})}
    return stackstac.stack(items, assets, **options, **where)
