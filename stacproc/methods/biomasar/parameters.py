"""Forest parameters over a window: the profile's numbers and rasters, else the zone's defaults."""

from functools import cached_property

import numpy as np

from stacproc.errors import InputError
from stacproc.grid import Bounds, Grid
from stacproc.inputs.climate import zone_shares
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.reading import Reader
from stacproc.science.arrays import Floats
from stacproc.science.biomasar import zones
from stacproc.science.biomasar.level import StartingPoint
from stacproc.science.biomasar.model import ForestModel
from stacproc.science.resample import nearest

_DEFAULTS_PER_DEGREE = 225
# Wider than any forest. A raster beyond these holds a fill value, or another unit.
_PLAUSIBLE = {
    "q": (0.001, 1),
    "p1": (0.001, 1000),
    "p2": (0.1, 4),
    "max_agb": (1, 10_000),
    "max_gsv": (1, 10_000),
    "beta_c": (0.0001, 0.1),
    "beta_l": (0.0001, 0.1),
    "wood_density": (0.05, 1.5),
    "bef": (1, 10),
}


class Parameters:
    """A parameter is a coarse array where it is smooth, and has the grid's shape if a raster."""

    def __init__(self, profile: Profile, reader: Reader, grid: Grid) -> None:
        self._given, self._reader, self.grid = profile.forest, reader, grid
        self._shares = zone_shares(Grid.covering(grid.bounds, _DEFAULTS_PER_DEGREE))
        self._fields: dict[str, Floats] = {}
        self._rasters: dict[str, Floats] = {}

    @cached_property
    def wet_tropics(self) -> Floats:
        """The share of each pixel that lies in the wet tropics."""
        return nearest(self._shares[0], self.grid.shape)

    def is_given(self, name: str) -> bool:
        return getattr(self._given, name, None) is not None

    def has_maximum(self, model: type[ForestModel]) -> bool:
        """Whether the profile gives one. `max_agb` also serves a model of stem volume."""
        return self.is_given("max_agb") or self.is_given(model.MAXIMUM)

    def on_grid(self, name: str) -> Floats:
        return nearest(self._field(name), self.grid.shape).astype(np.float32)

    def starting_point(self, model: type[ForestModel], bounds: Bounds) -> StartingPoint:
        """The model's parameters in a part of the window, before any evidence rescales them."""
        fields = {name: self._field(name) for name in model.PARAMETERS}
        if (most := self._given_maximum(model)) is not None:
            fields["maximum"] = most
        shape = max(field.shape for field in fields.values())
        per_degree = self.grid.per_degree if shape == self.grid.shape else _DEFAULTS_PER_DEGREE
        window = Grid.covering(self.grid.bounds, per_degree).slices(
            Grid.covering(bounds, per_degree)
        )
        fields = {name: nearest(field, shape)[window] for name, field in fields.items()}
        given = {name for name in model.PARAMETERS if self._is_given_within(name, bounds)}
        errors = {name: getattr(self._given, f"{name}_sd") for name in ("q", "p1", "p2")}
        most = fields.pop("maximum", None)
        return StartingPoint(fields, most, given, errors)

    def source(self, name: str) -> str:
        """Where a parameter came from, before any evidence rescaled it."""
        shares = self._shares.mean(axis=(1, 2))
        named = zip(zones.ZONES, shares, strict=True)
        climate = ", ".join(f"{zone} {share:.0%}" for zone, share in named if share >= 0.005)
        return "profile" if self.is_given(name) else f"default: {climate}"

    def warnings(self) -> list[str]:
        return [
            f"The raster for [forest] {name} has no value here, so the zone's default was used."
            for name, raster in self._rasters.items()
            if np.isnan(raster).all()
        ]

    def _is_given_within(self, name: str, bounds: Bounds) -> bool:
        """A raster counts if it has values in most of the area."""
        if not isinstance(getattr(self._given, name, None), str):
            return self.is_given(name)
        part = self._raster(name)[self.grid.slices(Grid.covering(bounds))]
        return bool(np.isfinite(part).mean() > 0.5)

    def _given_maximum(self, model: type[ForestModel]) -> Floats | None:
        """In Mg/ha, NaN in a raster's gaps."""
        most = self._field("max_agb") if self.is_given("max_agb") else None
        if model.MAXIMUM == "max_gsv" and self.is_given("max_gsv"):
            of_stems = self.on_grid("max_gsv") * self.on_grid("wood_density") * self.on_grid("bef")
            if most is None:
                return of_stems
            return np.where(np.isnan(of_stems), self.on_grid("max_agb"), of_stems)
        return most

    def _field(self, name: str) -> Floats:
        if name not in self._fields:
            given, default = getattr(self._given, name, None), self._default(name)
            if isinstance(given, str):
                known = np.isfinite(self._raster(name))
                # p1 and p2 come from one fit: neither means anything beside the other's default.
                twin = {"p1": "p2", "p2": "p1"}.get(name)
                if twin and isinstance(getattr(self._given, twin), str):
                    known &= np.isfinite(self._raster(twin))
                self._fields[name] = np.where(
                    known, self._raster(name), nearest(default, known.shape)
                )
            else:
                self._fields[name] = default if given is None else np.full_like(default, given)
        return self._fields[name]

    def _default(self, name: str) -> Floats:
        if name not in zones.DEFAULTS:  # a maximum follows from the level instead
            return np.full(self._shares.shape[1:], np.nan)
        return zones.blended(name, self._shares)

    def _raster(self, name: str) -> Floats:
        if name not in self._rasters:
            values = self._reader.raster(getattr(self._given, name), self.grid, name)
            values = np.where(values == 0, np.float32(np.nan), values)  # sea, in most such maps
            low, high = _PLAUSIBLE[name]
            wrong = values[(values < low) | (values > high)]
            if wrong.size:
                raise InputError(
                    f"The raster for [forest] {name} holds {wrong[0]:g}, outside {low:g} to "
                    f"{high:g}. Check its unit, and tag its fill value as nodata."
                )
            self._rasters[name] = values
        return self._rasters[name]
