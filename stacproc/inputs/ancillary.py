"""A profile's tree cover, land cover, height, priors and forest parameters, read onto a grid."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from stacproc.grid import Grid
from stacproc.inputs.climate import zone_shares
from stacproc.inputs.profile.sources import BiomassPrior, CanopyHeight
from stacproc.inputs.reading import Reader, layers
from stacproc.science.arrays import Floats, Integers
from stacproc.science.biomasar.ancillary import Ancillary, LevelLayer, cover_in
from stacproc.threads import started

_ZONES_PER_DEGREE = 45  # tiles, their margins and their borders are all whole cells of it


def start_zones(grid: Grid) -> None:
    """Have the climate map decoded, and scipy loaded for it, while the cover is awaited."""
    started(lambda _: zone_shares(Grid.covering(grid.bounds, _ZONES_PER_DEGREE)), 1)


def read_ancillary(reader: Reader, year: int, grid: Grid, with_predictors: bool) -> Ancillary:
    """The layers that are taken for a year."""
    profile, cover_source = reader.profile, reader.profile.tree_cover
    assert cover_source is not None
    named = {
        n: s for n, s in profile.layers().items() if isinstance(s, CanopyHeight | BiomassPrior)
    }
    years = {name: reader.layer_year(source, year) for name, source in named.items()}
    cover_year = reader.layer_year(cover_source, year)

    def loss_until(last: int) -> Integers:
        found = reader.loss_years(last, grid)
        return np.zeros(grid.shape, np.uint16) if found is None else found

    def level_layer(name: str) -> LevelLayer:
        source, own = named[name], years[name]
        kind = layers.HEIGHT if isinstance(source, CanopyHeight) else layers.AGB
        values, sd = reader.quantity(source, year, grid, kind), None
        if reader.has(source, "sd", year):
            sd = reader.quantity(source, year, grid, kind, "sd")
        same = own is None or reader.layer_year(cover_source, own) == cover_year
        then: Floats = cover.result() if same else reader.tree_cover(own or year, grid)
        said: dict[str, Any] = {key: getattr(source, key, None) for key in ("error", "measure")}
        pixel_m = reader.layer_pixel_m(source, year)
        return LevelLayer(
            name, values, cover_in(own, then, loss.result()), pixel_m, own, sd, **said
        )

    with ThreadPoolExecutor(3 + len(named)) as pool:
        cover = pool.submit(reader.tree_cover, year, grid)
        loss = pool.submit(loss_until, max([year, *filter(None, years.values())]))
        land = pool.submit(reader.land_cover, year, grid)
        found = {name: pool.submit(level_layer, name) for name in named}
        forest = {
            name: reader.raster(value, grid, name) if isinstance(value, str) else value
            for name, value in profile.forest
            if value is not None
        }
        zones = zone_shares(Grid.covering(grid.bounds, _ZONES_PER_DEGREE))
    loss_until(year)  # for its warning of years that the layer does not reach
    height = found.pop("canopy_height", None)
    predictors = profile.predictors if with_predictors else {}
    return Ancillary(
        year,
        float(np.sqrt(1e4 * grid.row_areas_ha.mean())),
        cover.result(),
        land.result(),
        loss.result(),
        zones,
        cover_year,
        reader.layer_year(profile.land_cover, year) if profile.land_cover else None,
        bool(cover_source.tree_classes),
        f"[tree_cover] ({cover_source.in_words()})",
        height.result() if height else None,
        tuple(one.result() for one in found.values()),
        forest,
        {name: reader.layer(source, year, grid) for name, source in predictors.items()},
    ).reconciled([name for name, source in named.items() if source.scale is not None])
