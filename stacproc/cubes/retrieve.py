"""`retrieve`: xarray in, xarray out."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords

from stacproc.cubes import grids
from stacproc.cubes.layers import CubeLayers, LayerLike
from stacproc.cubes.radar import RadarCube, as_dataset
from stacproc.errors import InputError
from stacproc.inputs.metadata.legends import LegendLike
from stacproc.inputs.plot_options import given_plots
from stacproc.methods.base import BIOMASAR_VERSION, Progress, RegionalFit
from stacproc.methods.biomasar import plots as plot_fit
from stacproc.methods.biomasar.record import unused_predictors
from stacproc.methods.biomasar.retrieval import METHODS, AreaMap, Retrieval, YearInputs
from stacproc.products.layers import LAYERS
from stacproc.products.origins import UNDATED_PLOTS, level_in_words
from stacproc.science.biomasar.settings import ModelSettings
from stacproc.science.statistics.clearings import latest_clearing
from stacproc.threads import ONE_BLAS_THREAD
from stacproc.years import YearsLike, listed_years

if TYPE_CHECKING:
    from scipy import sparse

    from stacproc.inputs.plots import Plots, PlotsLike

_AREA = "cube"


def retrieve(
    *,
    c_band: LayerLike | None = None,
    l_band: LayerLike | None = None,
    tree_cover: LayerLike | None = None,
    tree_classes: Sequence[int] | None = None,
    loss_year: LayerLike | None = None,
    land_cover: LayerLike | None = None,
    legend: LegendLike = "worldcover",
    canopy_height: LayerLike | None = None,
    biomass_prior: LayerLike | Sequence[LayerLike] | None = None,
    predictors: Mapping[str, LayerLike] | None = None,
    forest: Mapping[str, Any] | None = None,
    year: YearsLike | None = None,
    method: str = "cci",
    check_inversion: bool = True,
    harmonize: bool = False,
    plots: "PlotsLike | None" = None,
    plots_crs: str | None = None,
    column: str | Sequence[str] | None = None,
    sheet: str | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Map biomass from arrays that share one grid, in any CRS and of 20 m to 1 km.

    A lazy cube is read an image at a time. The area calibrates itself, so it should hold open land
    as well as forest, over 100 km² or so. Of a layer with a time dimension, each map takes the
    nearest year. A layer's date says how old it is, and one without is taken as ten years old.

    Args:
        c_band: Terrain-corrected γ⁰ in linear power over (time, y, x). A Dataset of vv, vh, hh or
            hv and perhaps `angle`, as odc-stac gives it, or a DataArray with a `band` dimension,
            as stackstac does. Slices of one pass are joined.
        l_band: The same at L-band, where a `date` band parts a mosaic's strips. Give either band,
            or both.
        tree_cover: In percent, or a class map if `tree_classes` is given.
        tree_classes: The codes that mean trees.
        loss_year: The year of a clearing, in full or from 2000 as Hansen's is. 0 is none.
        land_cover: Classes. They tell water, towns, fields and mangroves apart.
        legend: That of `land_cover`: a name, or a table such as {"water": [0], "forest": [1]}.
        canopy_height: In metres. Its attribute `measure` may be "top" or "mean".
        biomass_prior: A map of AGB in Mg/ha, or several. One may be a Dataset of `agb` and `sd`,
            and its attribute `error` may give the relative SD of its regional mean.
        predictors: By name, the layers with which `globbiomass` sharpens a coarse C-band.
        forest: The keys of a profile's [forest], each a number or a layer.
        year: The years to map. By default, all that have radar.
        method: "cci", "joint" or "globbiomass".
        check_inversion: False gives `cci` and `globbiomass` as their papers do.
        harmonize: Map the years together. `joint` then follows each stand through them.
        plots: Field plots to calibrate on, as a file or a DataFrame.
        plots_crs: The CRS of plots that are not in degrees, such as "EPSG:32632".
        column: "role=name" pairs for columns that are not recognised, such as "agb=Biomass".
        sheet: The worksheet or layer to read.
        progress: Is called with the number of passes done and their total.

    Returns:
        `agb`, `agb_sd`, `retrieval_flags`, `l_weight` and `observations` over (year, y, x), north
        up. `globbiomass` adds `gsv` and `gsv_sd`, and a harmonised `joint` adds `loss_year`. The
        attributes `level` and `warnings` are for reading, and `stacproc` holds both as JSON.

    Raises:
        InputError: An argument is in decibels, lacks a CRS or dates, lies on another grid or is
            past a limit, or no image can be calibrated. The message names the argument.

    Examples:
        >>> profile = "stacproc-demo/simulated/profile.toml"
        >>> aoi = "stacproc-demo/plantation.geojson"
        >>> inputs = stacproc.load(profile, aoi=aoi, year=2021, resolution=100)
        >>> maps = stacproc.retrieve(**inputs, method="joint")
        >>> maps.agb.dims, maps.year.values.tolist()
        (('year', 'y', 'x'), [2021])
    """
    check_method(method)
    given = {"c_band": c_band, "l_band": l_band}
    cubes = {name: as_dataset(cube, name) for name, cube in given.items() if cube is not None}
    if not cubes:
        raise InputError("Give `c_band` or `l_band`, or both.")
    lead = next(iter(cubes))
    grid = grids.upright(cubes[lead], lead)[1]
    pixel_m = grids.pixel_m(grid, lead)
    radar = [
        RadarCube.of(
            "c" if name == "c_band" else "l", grids.on_grid(cube, name, grid, lead), pixel_m
        )
        for name, cube in cubes.items()
    ]
    others = tree_classes, loss_year, land_cover, legend, canopy_height, biomass_prior
    layers = CubeLayers(grid, lead, pixel_m, tree_cover, *others, forest or {}, predictors or {})
    seen = sorted(set().union(*(cube.years for cube in radar)))
    years = seen if year is None else listed_years(year)
    if (missing := set(years) - set(seen)) or not years:
        which = f" of {min(missing)}" if missing else ""
        raise InputError(f"There is no image{which} in `{'` or `'.join(cubes)}`.")

    table = given_plots(plots, plots_crs, column, sheet)
    settings = ModelSettings() if check_inversion else ModelSettings().as_published()
    area = _CubeArea(
        Retrieval(method, settings, harmonize, table is not None), radar, layers, years
    )
    with ONE_BLAS_THREAD:
        maps = area.mapped(years, progress)
        fit = None if table is None else plot_fit.fit(area, years, table)
    if len(maps) < len(years):
        raise InputError(
            f"No image of {min(set(years) - {one.year for one in maps})} has values where "
            "`tree_cover` has, over enough land to be calibrated."
        )
    maps = [plot_fit.apply_fit(one, fit.parameters if fit else None, _AREA) for one in maps]
    said = unused_predictors(method, predictors or {})
    return _dataset(maps, grid, area.retrieval, fit, said)


def check_method(method: str) -> None:
    if method not in METHODS:
        hint = " casino maps tiles only, with `run`." * (method == "casino")
        raise InputError(f"`method` must be {', '.join(METHODS)}, not {method!r}.{hint}")


class _CubeArea:
    """The cubes' one area, also as `plots.PlotAreas`."""

    def __init__(
        self, how: Retrieval, radar: Sequence[RadarCube], layers: CubeLayers, years: Sequence[int]
    ) -> None:
        self.retrieval, self._radar, self._layers = how, radar, layers
        # A plot may meet a year that was not asked for, unless the years are mapped together.
        self._years = years if how.harmonize else sorted(set().union(*(c.years for c in radar)))
        self._made: dict[int, AreaMap] = {}

    def mapped(self, years: Sequence[int], progress: Progress | None = None) -> list[AreaMap]:
        new = [year for year in years if year not in self._made]
        passes = {year: {str(cube.band): cube.passes(year) for cube in self._radar} for year in new}
        total, done = sum(one.count for bands in passes.values() for one in bands.values()), [0]

        def count() -> None:
            done[0] += 1
            if progress:
                progress(done[0], total)

        with_predictors = self.retrieval.method == "globbiomass"
        inputs = (YearInputs(self._layers.of_year(y, with_predictors), passes[y]) for y in new)
        self._made |= {one.year: one for one in self.retrieval.maps(inputs, count)}
        return [self._made[year] for year in years if year in self._made]

    def homes(self, table: "Plots") -> Sequence[str]:
        return [_AREA] * len(table)

    def nearest_year(self, area: str, year: int) -> int | None:
        return min(self._years, key=lambda other: abs(other - year))

    def maps(self, wanted: Sequence[tuple[str, int]]) -> Iterator[tuple[str, AreaMap]]:
        return ((_AREA, one) for one in self.mapped([year for _, year in wanted]))

    def shares(self, area: str, table: "Plots") -> "sparse.csr_array":
        from stacproc.inputs.plots.pixels import plot_shares

        return plot_shares(table, self._layers.grid)


def _dataset(
    maps: Sequence[AreaMap], grid: GeoBox, how: Retrieval, fit: RegionalFit | None, said: list[str]
) -> xr.Dataset:
    years, records = [one.year for one in maps], [one.finished_record() for one in maps]
    dating = plot_fit.dating(fit.parameters if fit else None)
    said = said + [UNDATED_PLOTS] * bool(dating and len(maps) > 1)
    facts: dict[str, dict[str, Any]] = {
        str(year): {
            "systematic_error": round(record.systematic_error, 4),
            "level": record.level | dating,
            "warnings": [*dict.fromkeys([*record.warnings(how.method), *said])],
        }
        for year, record in zip(years, records, strict=True)
    }
    layers, variables = [one.layers() for one in maps], {}
    for name in list(layers[0]):
        values = np.stack([one.pop(name) for one in layers])
        values = values.astype(np.float32) if values.dtype.kind == "f" else values
        variables[name] = ("year", "y", "x"), values, _described(name)
    if how.harmonize and how.method == "joint" and len(maps) > 1:
        stocks = ((one.year, one.biomass.stock, one.biomass.sd) for one in maps)
        variables["loss_year"] = ("y", "x"), latest_clearing(stocks), _described("loss_year")  # type: ignore[assignment]
    whole = {
        "method": how.method,
        "retrieval_version": BIOMASAR_VERSION,
        "harmonize": how.harmonize,
    }
    whole |= {"plots": fit.parameters} if fit else {}
    attributes = {
        "level": level_in_words(records[0].shares, records[0].systematic_error),
        "warnings": [*dict.fromkeys(text for one in facts.values() for text in one["warnings"])],
        **({"plots": " ".join(fit.summary)} if fit else {}),
        "stacproc": json.dumps(whole | {"years": facts}),
    }
    coordinates = {"year": years, **xr_coords(grid, dims=("y", "x"))}
    return xr.Dataset(variables, coordinates, attributes)


def _described(name: str) -> dict[str, str]:
    layer = LAYERS[name]
    unit = {"units": layer.unit} if layer.unit else {}
    return {"long_name": layer.title, "grid_mapping": "spatial_ref", **unit}
