"""Plain GeoTIFFs of a forest whose backscatter follows the model, written out by hand."""

import numpy as np
import rasterio

from stacproc.grid import Grid, Tile
from stacproc.inputs.profile.loading import load_profile
from stacproc.methods.base import Settings
from stacproc.methods.registry import map_tile

Q, P1, P2, MAX_AGB = 0.064, 6.5873, 1.0226, 300
FOREST = f"[forest]\nq = {Q}\np1 = {P1}\np2 = {P2}\nmax_agb = {MAX_AGB}\n"
TILE = Tile.parse("N52E010")
BOX = (10.4, 51.4, 10.6, 51.6)


def density(agb):
    return 1 - np.exp(-Q * (agb / P1) ** (1 / P2))


def opacity(agb, db_per_m):
    return density(agb) * (1 - 10 ** (-db_per_m * (agb / P1) ** (1 / P2) / 10))


def patches(grid, size=10, low=0, high=260, seed=0):
    """Square stands of random AGB, a tenth of them bare if `low` is 0."""
    random = np.random.default_rng(seed)
    coarse = random.uniform(low, high, [-(-n // size) for n in grid.shape])
    if low == 0:
        coarse[random.random(coarse.shape) < 0.1] = 0
    return np.kron(coarse, np.ones((size, size)))[: grid.height, : grid.width]


class Scene:
    def __init__(self, folder, box=BOX):
        self.folder, self.grid = folder, Grid.covering(box)
        self.random, self.sections = np.random.default_rng(1), {}

    def write(self, name, values, dtype="float32", grid=None):
        grid = grid or self.grid
        shape = {"width": grid.width, "height": grid.height, "count": 1, "dtype": dtype}
        where = {"crs": "EPSG:4326", "transform": grid.transform}
        with rasterio.open(self.folder / name, "w", **shape, **where) as file:
            file.write(np.broadcast_to(values, grid.shape).astype(dtype), 1)
        return name

    def cover(self, percent):
        self.write("cover.tif", np.rint(percent), "uint8")
        self.sections["tree_cover"] = 'files = "cover.tif"'

    def land(self, worldcover):
        self.write("land.tif", worldcover, "uint8")
        self.sections["land_cover"] = 'files = "land.tif"\nlegend = "worldcover"'

    def radar(self, band, date, share, levels_db=None, looks=200, grid=None):
        """An image in which the canopy gives `share` of the signal."""
        pol, usual = ("vh", (-18, -13.5)) if band == "c" else ("hv", (-20, -12))
        ground, canopy = (10 ** (np.asarray(db) / 10) for db in levels_db or usual)
        power = ground + (canopy - ground) * share
        speckle = self.random.gamma(looks, 1 / looks, (grid or self.grid).shape)
        self.write(f"{band}_{date}_{pol}.tif", power * speckle, grid=grid)
        files = f'files = {{ {pol} = "{band}_*_{pol}.tif" }}'
        self.sections[f"{band}_band"] = f'{files}\nunits = "power"\nlooks = {looks}'

    def profile(self, extra=FOREST):
        text = "".join(f"[{name}]\n{body}\n" for name, body in self.sections.items())
        (self.folder / "profile.toml").write_text(text + extra)
        return self.folder / "profile.toml"

    def map(self, method="cci", extra=FOREST, tile=TILE):
        """The year 2020's YearMap, and its layers within the scene."""
        settings = Settings(load_profile(self.profile(extra)), method)
        result = map_tile(settings, tile, [2020], threads=1)[2020]
        window = tile.grid().slices(tile.grid().overlap(self.grid))
        return result, {name: values[window] for name, values in result.layers.items()}
