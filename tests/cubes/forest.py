"""Cubes of a forest whose backscatter follows the model, written out by hand."""

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords

from tests.retrieval.scene import MAX_AGB, P1, P2, Q, opacity

FOREST = {"q": Q, "p1": P1, "p2": P2, "max_agb": MAX_AGB}
LEVELS_DB = {"c": (-18, -13.5), "l": (-20, -12)}


def utm(side=120, pixel=100, epsg=32632, corner=(600_000, 5_700_000)):
    x, y = corner
    return GeoBox.from_bbox((x, y - side * pixel, x + side * pixel, y), epsg, resolution=pixel)


def stands(grid, size=6, high=260, bare=0.2, seed=0):
    random = np.random.default_rng(seed)
    coarse = random.uniform(0, high, [-(-n // size) for n in grid.shape])
    coarse[random.random(coarse.shape) < bare] = 0
    return np.kron(coarse, np.ones((size, size)))[: grid.height, : grid.width]


def layer(values, grid, year=None, **attrs):
    array = xr.DataArray(
        np.broadcast_to(values, grid.shape), xr_coords(grid), grid.dimensions, attrs=attrs
    )
    return array if year is None else array.assign_coords(time=np.datetime64(f"{year}-01-01", "ns"))


def radar(band, by_date, grid, looks=60, ground_db=0, seed=0):
    """`by_date` maps a date to the AGB on it. `ground_db` may be a function of the date."""
    random, images = np.random.default_rng(seed), []
    for date, agb in by_date.items():
        ground, canopy = LEVELS_DB[band]
        ground += ground_db(date) if callable(ground_db) else ground_db
        share = opacity(agb, 2 if band == "c" else 0.5)
        power = 10 ** (ground / 10) * (1 - share) + 10 ** (canopy / 10) * share
        image = layer(np.float32(power * random.gamma(looks, 1 / looks, grid.shape)), grid)
        images.append(image.expand_dims(time=[np.datetime64(date, "ns")]))
    return xr.concat(images, "time").to_dataset(name="vh" if band == "c" else "hv")
