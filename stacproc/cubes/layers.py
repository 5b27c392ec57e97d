"""Layers that are given as xarray objects: tree cover, land cover, heights, priors and the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox
from pydantic import ValidationError

from stacproc.cubes import grids
from stacproc.errors import InputError
from stacproc.grid import Grid, locate
from stacproc.inputs.climate import zone_shares
from stacproc.inputs.metadata.legends import LegendLike, classes_of
from stacproc.inputs.metadata.quantities import conversion_of
from stacproc.inputs.profile.sections import ForestSettings
from stacproc.inputs.reading import layers, legends
from stacproc.science.arrays import Floats, Integers
from stacproc.science.biomasar.ancillary import Ancillary, LevelLayer, cover_in
from stacproc.science.biomasar.parameters import PLAUSIBLE

LayerLike = xr.DataArray | xr.Dataset

_ZONES_PER_DEGREE, _ZONE_CELL_M = 45, 2500
_LOSS_YEAR_ZERO = 2000  # Hansen's loss years count from it


class CubeLayer:
    """One argument, with an image for each of its years or one for all."""

    def __init__(
        self, given: object, name: str, grid: GeoBox, lead: str, variable: str = ""
    ) -> None:
        if isinstance(given, xr.Dataset) and (variable or len(given.data_vars) == 1):
            given = given[variable or next(iter(given.data_vars))].assign_attrs(given.attrs)
        if not isinstance(given, xr.DataArray):
            raise InputError(f"`{name}` must be an xarray DataArray, not {type(given).__name__}.")
        array = grids.on_grid(given, name, grid, lead)
        axis = next((one for one in ("time", "year") if one in array.coords), None)
        array = array.squeeze([d for d in array.dims if array.sizes[d] == 1 and d != axis])
        if others := set(array.dims) - {axis, "y", "x"}:
            raise InputError(f"`{name}` must be one layer, but has several along {others.pop()}.")
        self.name, self.attrs = name, array.attrs
        self._array = array if axis in array.dims else array.expand_dims(axis or "time")
        self._years: list[Any] = [None]
        if axis:
            labels = self._array[axis]
            self._years = (labels.dt.year if labels.dtype.kind == "M" else labels).values.tolist()
            if not all(isinstance(year, int) and 1900 < year < 2200 for year in self._years):
                raise InputError(f"The {axis} coordinate of `{name}` must hold dates or years.")
        self._last: tuple[int | None, Floats] | None = None

    def year_for(self, year: int) -> int | None:
        """Its nearest, and of two the earlier."""
        return min(self._years, key=lambda own: (abs((own or year) - year), own))

    def values(self, year: int, zero_is_value: bool = True) -> Floats:
        """NaN in gaps. Images of one year are a mosaic's parts, of which the first counts."""
        own, fill = self.year_for(year), self.attrs.get("nodata", self.attrs.get("_FillValue"))
        if self._last is None or self._last[0] != own:
            joined = None
            for index in (index for index, one in enumerate(self._years) if one == own):
                image = self._array.transpose(..., "y", "x")[index].to_numpy().astype(np.float32)
                image[np.isinf(image) | (image == fill) & (bool(fill) or not zero_is_value)] = (
                    np.nan
                )
                joined = image if joined is None else np.where(np.isnan(joined), image, joined)
            assert joined is not None
            self._last = own, joined
        return self._last[1]

    def quantity(self, year: int, kind: layers.Quantity, role: str) -> Floats:
        """In metres or Mg/ha by its `units`, and without the codes beyond the quantity's range."""
        unit = [str(self.attrs.get("units", ""))]
        values = self.values(year) * conversion_of(unit, "", role, f"`{self.name}`", False).factor
        beyond = values[values > kind.most]
        if len(beyond) > 0.2 * np.count_nonzero(values > 0) and len(np.unique(beyond)) > 8:
            raise InputError(
                f"`{self.name}` should hold {kind.unit}, but reaches {beyond.max():,.0f}."
            )
        within = (values >= kind.least) & (values <= kind.most)
        return np.where(within, np.maximum(values, 0), np.nan).astype(np.float32)


@dataclass
class CubeLayers:
    """All that `retrieve` was given beside the radar."""

    grid: GeoBox
    lead: str  # the argument whose grid that is
    pixel_m: float
    tree_cover: object
    tree_classes: Sequence[int] | None
    loss_year: object
    land_cover: object
    legend: LegendLike
    canopy_height: object
    biomass_prior: object
    forest: Mapping[str, Any]
    predictors: Mapping[str, object]
    _layers: dict[str, CubeLayer] = field(default_factory=dict)

    def __post_init__(self) -> None:
        priors = self.biomass_prior
        priors = priors if isinstance(priors, list | tuple) else [] if priors is None else [priors]
        self._priors = ["biomass_prior" + f".{n + 1}" * bool(n) for n in range(len(priors))]
        for name, prior in zip(self._priors, priors, strict=True):
            with_sd = isinstance(prior, xr.Dataset) and {"agb", "sd"} <= set(prior.data_vars)
            self._add(name, prior, "agb" * with_sd)
            self._add(f"{name} sd", prior if with_sd else None, "sd")
        if self.tree_cover is None:
            raise InputError("`tree_cover` is needed, since each image is calibrated against it.")
        for name in ("tree_cover", "loss_year", "land_cover", "canopy_height"):
            self._add(name, getattr(self, name))
        for name, given in self.predictors.items():
            self._add(f"predictors.{name}", given)
        self._numbers = self._forest_numbers()
        self._zones = _zone_shares(self.grid, self.pixel_m)

    def _add(self, name: str, given: object, variable: str = "") -> None:
        if given is not None:
            self._layers[name] = CubeLayer(given, name, self.grid, self.lead, variable)

    def _forest_numbers(self) -> dict[str, float]:
        numbers = {}
        for name, value in self.forest.items():
            if isinstance(value, LayerLike) and name in PLAUSIBLE:
                self._add(f"forest.{name}", value)
            elif isinstance(value, int | float | np.number):
                numbers[name] = float(value)
            elif value is not None:
                raise InputError(f"`forest` must map {name!r} to a number or a DataArray.")
        try:
            return {n: v for n, v in ForestSettings.model_validate(numbers) if v is not None}
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ")
            raise InputError(f"`forest` is wrong at {first['loc'] or numbers}: {cause}.") from None

    def of_year(self, year: int, with_predictors: bool) -> Ancillary:
        given, (land, warnings) = self._layers, self._land(year)
        loss_year = np.zeros(self.grid.shape, np.uint16)
        if "loss_year" in given:
            years = np.nan_to_num(given["loss_year"].values(year)).clip(0)
            years = np.where((years > 0) & (years < 100), years + _LOSS_YEAR_ZERO, years)
            since = given["tree_cover"].year_for(year) or 0
            loss_year = (years * (years > since * (since <= year))).astype(np.uint16)

        def level_layer(name: str, kind: layers.Quantity, role: str) -> LevelLayer:
            layer, sd = given[name], given.get(f"{name} sd")
            own, attrs = layer.year_for(year), layer.attrs
            if attrs.get("measure") not in (None, "top", "mean"):
                raise InputError(f'The `measure` of `{name}` must be "top" or "mean".')
            return LevelLayer(
                name,
                layer.quantity(year, kind, role),
                cover_in(own, self._cover(own or year), loss_year),
                float(attrs.get("source_pixel_m", self.pixel_m)),
                own,
                sd.quantity(year, kind, role) if sd else None,
                attrs.get("error"),
                attrs.get("measure"),
            )

        def under(prefix: str) -> dict[str, Floats]:
            named = {n.removeprefix(prefix): v for n, v in given.items() if n.startswith(prefix)}
            return {name: layer.values(year) for name, layer in named.items()}

        height = "canopy_height" in given
        return Ancillary(
            year,
            self.pixel_m,
            self._cover(year),
            land,
            loss_year
            * (loss_year <= max(year, *(one.year_for(year) or 0 for one in given.values()))),
            self._zones,
            given["tree_cover"].year_for(year),
            given["land_cover"].year_for(year) if "land_cover" in given else None,
            bool(self.tree_classes or given["tree_cover"].attrs.get("is_class_share")),
            height=level_layer("canopy_height", layers.HEIGHT, "canopy_height") if height else None,
            priors=tuple(level_layer(name, layers.AGB, "agb") for name in self._priors),
            forest=self._numbers | under("forest."),
            predictors=under("predictors.") if with_predictors else {},
            warnings=tuple(warnings),
        ).reconciled([name for name, layer in given.items() if layer.attrs.get("units")])

    def _cover(self, year: int) -> Floats:
        layer = self._layers["tree_cover"]
        values = layer.values(year, zero_is_value=not self.tree_classes)
        if self.tree_classes:
            return (100 * np.isin(values, self.tree_classes) + 0 * values).astype(np.float32)
        if not layer.attrs.get("checked"):
            mend = "Multiply a fraction by 100, and give `tree_classes` with a class map."
            legends.check_percent(_histogram(values), "`tree_cover`", mend)
        return np.where((values >= 0) & (values <= 100.01), np.minimum(values, 100), np.nan)

    def _land(self, year: int) -> tuple[Integers, list[str]]:
        land = np.zeros(self.grid.shape, np.uint8)
        if "land_cover" not in self._layers:
            return land, []
        codes = self._layers["land_cover"].values(year, 0 in classes_of(self.legend))
        if (codes % 1 > 0).any():
            raise InputError("`land_cover` holds fractions. Resample classes by mode or nearest.")
        warnings = legends.check_legend(_histogram(codes), self.legend, "`land_cover`")
        for code, kind in classes_of(self.legend).items():
            land[codes == code] = kind
        return land, warnings


def _histogram(values: Floats) -> Integers:
    return np.bincount(np.ceil(values[(values >= 0) & (values < 256)]).astype(int), minlength=257)


def _zone_shares(grid: GeoBox, pixel_m: float) -> Floats:
    counts = [(size, int(np.ceil(size * pixel_m / _ZONE_CELL_M))) for size in grid.shape.xy]
    centres = np.meshgrid(*((np.arange(count) + 0.5) * size / count for size, count in counts))
    around = Grid.covering(grids.bounds_of(grid), _ZONES_PER_DEGREE)
    rows, columns = locate(*grids.degrees(grid, *centres), _ZONES_PER_DEGREE)
    return zone_shares(around)[:, rows - around.row, columns - around.column]
