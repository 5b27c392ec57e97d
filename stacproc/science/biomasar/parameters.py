"""Forest parameters over an area: the user's numbers and rasters, else the zone's defaults."""

from functools import cached_property
from typing import Any

import numpy as np

from stacproc.errors import InputError
from stacproc.science.arrays import Floats
from stacproc.science.biomasar import zones
from stacproc.science.biomasar.ancillary import Ancillary
from stacproc.science.biomasar.cover import DENSE_PERCENT, FOREST_PERCENT, MAXIMUM_OVER_DENSE
from stacproc.science.resample import bilinear, nearest

# Wider than any forest. A raster beyond these holds a fill value, or another unit.
PLAUSIBLE = {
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
# Where a maximum is given, closed forest holds the ATBD's share of it if at most a fifth of the
# forest is dense, and 0.6 of it if all is: the mean of many lies below that of the best few.
_DENSE_SHARES, _CLOSED_OF_MAXIMUM = (0.2, 1.0), (1 / MAXIMUM_OVER_DENSE, 0.6)
_TYPICAL_OF_MAXIMUM = 0.5  # forest of all ages, as in a class map
USUAL_HEIGHT_M = 20.0  # at which one allometry is compared with another


class Parameters:
    """Each is a number where it is uniform, and else an array of the area's shape."""

    def __init__(self, ancillary: Ancillary, of_volume: bool) -> None:
        self._ancillary, self._of_volume = ancillary, of_volume
        self._given = {n: _checked(n, v) for n, v in ancillary.forest.items() if n in PLAUSIBLE}
        # p1 and p2 come from one fit: neither means anything beside the other's default.
        if all(np.ndim(self._given.get(name, 0)) for name in ("p1", "p2")):
            gaps = 0 * (self._given["p1"] + self._given["p2"])
            self._given |= {name: self._given[name] + gaps for name in ("p1", "p2")}
        self._fields: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._fields:
            given = self._given.get(name, np.float32(np.nan))
            if name in ("closed_agb", "typical_agb"):
                given = self.maximum * np.float32(self._share_of_maximum(name))
            filled = np.where(np.isnan(given), self._default(name), given)
            self._fields[name] = filled.astype(np.float32, copy=False)
        return self._fields[name]

    def is_given(self, name: str) -> Any:
        """For each pixel, or for all."""
        return np.isfinite(self._given.get(name, np.nan))

    def mean(self, values: Any) -> float:
        """Over the forest, so that the sea has no say."""
        return float(values[self._forest].mean() if np.ndim(values) else values)

    @cached_property
    def maximum(self) -> Any:
        """The given one in Mg/ha, else NaN. `max_agb` also serves a model of stem volume."""
        most = self._given.get("max_agb", np.float32(np.nan))
        if self._of_volume and "max_gsv" in self._given:
            of_stems = self._given["max_gsv"] * self["wood_density"] * self["bef"]
            return np.where(np.isnan(of_stems), most, of_stems)
        return most

    @cached_property
    def wet_tropics(self) -> Floats:
        """The share of each pixel that lies in the wet tropics."""
        return nearest(self._ancillary.zone_shares[0], self._ancillary.shape)

    def source(self, name: str) -> str:
        """Where a parameter came from, in words."""
        if name.endswith("_agb") and np.isfinite(self.maximum).any():
            return "the profile's maximum"
        named = zip(zones.ZONES, self._ancillary.zone_shares.mean(axis=(1, 2)), strict=True)
        climate = ", ".join(f"{zone} {share:.0%}" for zone, share in named if share >= 0.005)
        return "profile" if self.is_given(name).any() else f"default: {climate}"

    def warnings(self) -> list[str]:
        return [
            f"The raster for [forest] {name} has no value here, so the zone's default was used."
            for name in self._given
            if not self.is_given(name).any()
        ]

    @cached_property
    def _forest(self) -> tuple[Any, ...]:
        step = 1 + min(self._ancillary.shape) // 200
        forest = self._ancillary.cover[::step, ::step] >= FOREST_PERCENT
        return tuple(step * index for index in np.nonzero(forest | ~forest.any()))

    def _share_of_maximum(self, name: str) -> float:
        if name == "typical_agb":
            return _TYPICAL_OF_MAXIMUM
        dense = np.mean(self._ancillary.cover[self._forest] > DENSE_PERCENT)
        return float(np.interp(dense, _DENSE_SHARES, _CLOSED_OF_MAXIMUM))

    def _default(self, name: str) -> Any:
        field = zones.blended(name, self._ancillary.zone_shares)
        uniform = np.ptp(field) < 1e-3 * field.max()
        value = np.float32(field.mean()) if uniform else bilinear(field, self._ancillary.shape)
        if name.endswith("_agb") and self._given.keys() & {"p1", "p2"}:  # heavier or lighter trees
            exponent = self["p2"] - self._default("p2")
            return value * self["p1"] / self._default("p1") * USUAL_HEIGHT_M**exponent
        return value


def _checked(name: str, values: Any) -> Any:
    if not np.ndim(values):
        return np.float32(values)
    values = np.where(values == 0, np.float32(np.nan), values)  # sea, in most such maps
    low, high = PLAUSIBLE[name]
    if (wrong := values[(values < low) | (values > high)]).size:
        raise InputError(
            f"The raster for [forest] {name} holds {wrong[0]:g}, outside {low:g} to "
            f"{high:g}. Check its unit, and tag its fill value as nodata."
        )
    return values
