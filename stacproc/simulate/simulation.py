"""A simulated input catalog, with its profile and the truth behind it."""

import json
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

from stacproc.grid import Bounds, Grid
from stacproc.science.arrays import Floats, Mask
from stacproc.simulate import alos, ancillary, sentinel1
from stacproc.simulate.biomes import Biome, Disturbance, Planting
from stacproc.simulate.catalog import CatalogWriter, write_raster
from stacproc.simulate.landscape import FINE_PER_DEGREE, Landscape, Stands, coarsen
from stacproc.simulate.orbits import alos_swaths, sentinel1_swaths

CLEAR_CUT_MIN_AGB = 50  # Mg/ha; felling less than this is clearing scrub

_SECTIONS: dict[str, dict[str, Any]] = {
    "c_band": {
        "collection": sentinel1.COLLECTION,
        "assets": {"vv": "vv", "vh": "vh"},
        "units": "power",
    },
    "l_band": {
        "collection": alos.COLLECTION,
        "assets": {"hh": "HH", "hv": "HV", "angle": "linci", "date": "date", "mask": "mask"},
        "units": "jaxa_dn",
    },
    "tree_cover": {"collection": ancillary.TREE_COVER, "asset": "cover"},
    "land_cover": {"collection": ancillary.LAND_COVER, "asset": "map", "legend": "worldcover"},
    "dem": {"collection": ancillary.DEM, "asset": "data"},
}
_OPTIONAL_SECTIONS: dict[str, dict[str, Any]] = {
    "canopy_height": {"collection": ancillary.CANOPY_HEIGHT},
    "biomass_prior": {"collection": ancillary.BIOMASS_PRIOR, "assets": {"sd": "sd"}},
}


@dataclass(frozen=True)
class Scenario:
    """All that decides a simulation."""

    biome: Biome
    bounds: Bounds  # may cross tile edges, and run past 180°
    years: tuple[int, ...]
    bands: str = "cl"
    dates: int = 12  # Sentinel-1 passes a year, from three orbits in turn
    seed: int = 0
    l_shift_m: tuple[float, float] = (0, 0)  # how far east and north the mosaic is misplaced
    level_layers: bool = False  # a height map and a prior, which a profile may then add
    with_prior: bool = False  # its own profile takes that prior, as the built-in ones take theirs
    disturbances: tuple[Disturbance, ...] = ()
    plantings: tuple[Planting, ...] = ()

    @property
    def grid(self) -> Grid:
        """The map pixels that are simulated."""
        return Grid.covering(self.bounds)


@dataclass(frozen=True)
class Simulation:
    """A scenario and the folder that it was written to. Outside its bounds there is no truth."""

    folder: Path
    scenario: Scenario

    @property
    def profile(self) -> Path:
        """The profile that runs it. It tells the retrieval nothing about the forest."""
        return self.folder / "profile.toml"

    def write_profile(self, name: str, **changes: Mapping[str, Any] | None) -> Path:
        """Write `name`.toml: the profile with keys added to sections, or None to drop a section."""
        absent = {f"{band}_band" for band in "cl" if band not in self.scenario.bands}
        lines = ["# Simulated inputs. Nothing here was observed."]
        lines += ["", "[product]", 'title = "Simulated forest"']
        changes = ({"biomass_prior": {}} if self.scenario.with_prior else {}) | changes
        for section in _SECTIONS | changes:
            change = changes.get(section, {})
            if change is not None and section not in absent:
                known = (_SECTIONS | _OPTIONAL_SECTIONS).get(section)
                keys = {"stac": "catalog.json"} | known if known else {}
                lines += ["", f"[{section}]", *_toml_pairs({**keys, **change})]
        path = self.folder / f"{name}.toml"
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return path

    def truth(self, year: int, grid: Grid) -> Floats:
        """True AGB in Mg/ha on a window of the 1/1125° lattice."""
        return self._read(f"agb_{year}", 1, grid)

    def forest(self, grid: Grid) -> Mask:
        """The pixels that are forest throughout, whatever its age."""
        return np.isfinite(self._read(f"age_{self.scenario.years[0]}", 1, grid))

    def planted(self, year: int, grid: Grid) -> Mask:
        """The pixels with trees in that year, and no part in the forest."""
        return np.isnan(self._read(f"age_{year}", 4, grid)) & (self.truth(year, grid) > 0)

    def felled_share(self, year: int, grid: Grid) -> Floats:
        """The share of each pixel that was felled just before that year."""
        return self._read(f"age_{year}", 5, grid)

    def clear_cut(self, first: int, last: int, grid: Grid) -> Mask:
        """The pixels that held a forest in one year, and were wholly felled before the other."""
        felled = self._read(f"age_{last}", 2, grid) < last - first
        return felled & (self.truth(first, grid) >= CLEAR_CUT_MIN_AGB)

    def stable_forest(self, first: int, last: int, grid: Grid) -> Mask:
        """The forest pixels in which nothing was felled or thinned between two years. They grow."""
        return self._read(f"age_{last}", 3, grid) >= last - first

    def _read(self, name: str, band: int, grid: Grid) -> Floats:
        with rasterio.open(self.folder / "truth" / f"{name}.tif") as file:
            stored = file.read(band)
        pixels, own = np.full(grid.shape, np.nan, np.float32), self.scenario.grid
        for turn in (-360, 0, 360):
            placed = replace(own, column=own.column + round(turn * own.per_degree))
            if shared := placed.overlap(grid):
                pixels[grid.slices(shared)] = stored[placed.slices(shared)]
        return pixels


def simulate(scenario: Scenario, folder: Path) -> Simulation:
    """Write a scenario's catalog and truth, and last of all its profile."""
    folder, grid = folder.resolve(), scenario.grid
    latitude = round((scenario.bounds[1] + scenario.bounds[3]) / 2 - 0.5) + 0.5
    fine = Grid.covering(grid.bounds, FINE_PER_DEGREE)
    landscape = Landscape(
        scenario.biome, fine, latitude, scenario.seed, scenario.disturbances, scenario.plantings
    )
    radars: list[sentinel1.Sentinel1 | alos.Alos] = []
    if "c" in scenario.bands:
        radars.append(
            sentinel1.Sentinel1(landscape, sentinel1_swaths(scenario.bounds), scenario.dates)
        )
    if "l" in scenario.bands:
        radars.append(alos.Alos(landscape, alos_swaths(scenario.bounds), scenario.l_shift_m))

    catalog = CatalogWriter(folder)
    ancillary.write_ancillary(catalog, landscape, grid, min(scenario.years))
    if scenario.level_layers or scenario.with_prior:
        ancillary.write_level_layers(catalog, landscape, grid, min(scenario.years))
    with ThreadPoolExecutor(len(radars)) as pool:
        for year in scenario.years:
            stands = landscape.stands(year)
            imaging = [pool.submit(radar.write, catalog, year, stands) for radar in radars]
            _write_truth(folder / "truth", year, stands, grid)
            for radar in imaging:
                radar.result()
    catalog.save()
    simulation = Simulation(folder, scenario)
    simulation.write_profile(simulation.profile.stem)
    return simulation


def _write_truth(folder: Path, year: int, stands: Stands, grid: Grid) -> None:
    write_raster(folder / f"agb_{year}.tif", coarsen(stands.agb), grid.transform, None)
    youngest, oldest = (coarsen(stands.age, pick) for pick in (np.minimum, np.maximum))
    others = coarsen(stands.age, np.fmax), coarsen((stands.age == 0).astype(np.float32))
    ages = np.stack([youngest, oldest, coarsen(stands.thinned, np.minimum), *others])
    write_raster(folder / f"age_{year}.tif", ages, grid.transform, np.nan)


def _toml_pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {_toml_value(value)}" for key, value in table.items()]


def _toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_toml_pairs(value))} }}"
    return json.dumps(value, ensure_ascii=False)
