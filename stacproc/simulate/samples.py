"""Field plots and regions in a simulated landscape, as a user would bring them."""

import json
from pathlib import Path

import numpy as np
import shapely

from stacproc.grid import Bounds, Grid
from stacproc.science.arrays import Floats
from stacproc.simulate.simulation import Simulation

_PLOT_ERROR = 0.1  # relative SD, from the choice of trees and their allometry

# Outlines within a unit square, laid over whatever box was simulated.
_REGIONS = {
    "North district": [(0.1, 0.62), (0.38, 0.56), (0.55, 0.7), (0.47, 0.92), (0.16, 0.88)],
    "South reserve": [(0.52, 0.14), (0.8, 0.1), (0.88, 0.3), (0.72, 0.44), (0.55, 0.35)],
}


def write_plots(path: Path, simulation: Simulation, year: int, grid: Grid, count: int) -> None:
    """Write a CSV of 1 ha plots, placed at random in the forest of `grid`."""
    random = np.random.default_rng([simulation.scenario.seed, year, count])
    rows, columns = random.choice(np.argwhere(simulation.forest(grid)), count, replace=False).T
    measured = simulation.truth(year, grid)[rows, columns] * random.normal(1, _PLOT_ERROR, count)
    path.write_text(
        plot_table(grid.longitudes[columns], grid.latitudes[rows], measured, year), encoding="utf-8"
    )


def plot_table(longitude: Floats, latitude: Floats, agb: Floats, year: int) -> str:
    """Plots of 1 ha as CSV text."""
    lines = [
        f"P{number:03d},{x:.6f},{y:.6f},{value:.1f},{year},1\n"
        for number, (x, y, value) in enumerate(zip(longitude, latitude, agb, strict=True), 1)
    ]
    return "".join(["plot,longitude,latitude,agb,year,area_ha\n", *lines])


def write_regions(path: Path, bounds: Bounds) -> None:
    """Write two named polygons within `bounds` as GeoJSON."""
    corner, size = np.array(bounds[:2]), np.subtract(bounds[2:], bounds[:2])
    outlines = {name: np.round(corner + size * points, 4) for name, points in _REGIONS.items()}
    _write_polygons(path, {name: shapely.Polygon(points) for name, points in outlines.items()})


def write_box(path: Path, name: str, bounds: Bounds) -> None:
    """Write one named rectangle as GeoJSON."""
    _write_polygons(path, {name: shapely.box(*bounds)})


def _write_polygons(path: Path, polygons: dict[str, shapely.Polygon]) -> None:
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": polygon.__geo_interface__}
        for name, polygon in polygons.items()
    ]
    collection = {"type": "FeatureCollection", "features": features}
    path.write_text(json.dumps(collection) + "\n", encoding="utf-8")
