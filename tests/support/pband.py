"""A simulated forest saved as P-band inputs: ready backscatter, SLC stacks and BIOMASS products."""

from dataclasses import dataclass, replace

import numpy as np
import rasterio
from affine import Affine
from rasterio.warp import Resampling, reproject

from stacproc.inputs.plots import read_plots
from stacproc.inputs.profile.loading import load_profile
from stacproc.methods import casino
from stacproc.methods.base import Settings
from tests.support import pband_sites as sites

DEGREES = 1 / 2250  # half a pixel of the map: 49 m on the equator, near the simulator's 50
LOPE = replace(sites.SITES[2], terrain_error_m=1)


def write_raster(path, bands, transform, crs="EPSG:4326", **options):
    bands = np.reshape(bands, (-1, *np.shape(bands)[-2:]))
    bands = bands.astype({"f": np.float32, "c": np.complex64}.get(bands.dtype.kind, bands.dtype))
    path.parent.mkdir(parents=True, exist_ok=True)
    count, height, width = bands.shape
    options = {"crs": crs, "transform": transform, "dtype": bands.dtype, **options}
    with rasterio.open(path, "w", "GTiff", width, height, count, **options) as file:
        file.write(bands)


@dataclass
class Landscape:
    """By default it lies across 11° E: three quarters in N00E010, and the rest in N00E011."""

    forest: sites.PbandForest
    west: float
    north: float

    @classmethod
    def grow(cls, shape=(180, 240), west=10.92, north=-0.2, seed=0):
        return cls(sites.grow_forest(LOPE, shape, np.random.default_rng(seed)), west, north)

    @property
    def transform(self):
        return Affine(DEGREES, 0, self.west, 0, -DEGREES, self.north)

    def truth(self, grid):
        agb = np.full(grid.shape, np.nan)
        source = {"src_transform": self.transform, "src_crs": "EPSG:4326"}
        target = {"dst_transform": grid.transform, "dst_crs": "EPSG:4326", "dst_nodata": np.nan}
        reproject(self.forest.agb, agb, **source, **target, resampling=Resampling.average)
        return agb

    def plots(self, count, columns=170, seed=0):
        """(longitude, latitude, AGB) of plots of 3 × 3 pixels above 100 Mg/ha, in the west."""
        random, rows = np.random.default_rng(seed), []
        while len(rows) < count:
            row, column = random.integers(8, [len(self.forest.agb) - 8, columns])
            agb = self.forest.agb[row - 1 : row + 2, column - 1 : column + 2].mean()
            longitude = (self.west + (column + 0.5) * DEGREES + 180) % 360 - 180
            if agb > 110:
                latitude = self.north - (row + 0.5) * DEGREES
                rows.append((round(longitude, 6), round(latitude, 6), round(agb, 1)))
        return rows

    def observe(self, heading, seed=0):
        return sites.observe(self.forest, heading, (23, 34), np.random.default_rng([seed, heading]))

    def save_backscatter(
        self, folder, date, heading, rows=slice(None), gain_db=0, names="hh hv vv"
    ):
        """One stack as ready canopy backscatter, covering only `rows`."""
        power, angle = self.observe(heading, int(date))
        layers = {name: power[name] * 10 ** (gain_db / 10) for name in names.split()}
        for name, image in {**layers, "angle": angle}.items():
            part = np.full_like(image, np.nan)
            part[rows] = image[rows]
            write_raster(folder / f"cb_{date}_{name}.tif", part, self.transform)

    def save_biomass_product(self, folder, name, heading, radians=True):
        """As ESA's processor writes FP_GN__L2A: south-up, with zeros along the swath's edge."""
        import netCDF4

        power, angle = self.observe(heading)
        bands = np.stack(list(power.values()))
        bands[:, :, :3], bands[:, :, 3] = -9999, 0
        bands[:, :, 4:6] *= 0.2  # mixed with those zeros
        south = self.north - len(angle) * DEGREES
        south_up = Affine(DEGREES, 0, self.west, 0, DEGREES, south)
        write_raster(
            folder / f"{name}_i_gn.tiff", bands[:, ::-1], south_up, nodata=-9999, tiled=True
        )
        with netCDF4.Dataset(folder / f"{name}_lut.nc", "w") as table:
            axes = ("Latitude", "Longitude")
            for axis, size in zip(axes, angle.shape, strict=True):
                table.createDimension(axis, size)
            table.createGroup("FNF").createVariable("FNF", "u1", axes)[:] = 1
            group = table.createGroup("localIncidenceAngle")
            variable = group.createVariable(group.name, "f4", axes, "zlib", fill_value=-9999)
            variable.units = "rad"  # whatever the values are
            variable[:] = (np.radians(angle) if radians else angle)[::-1]

    def save_slc(self, folder, dates, baselines, heading, sign=1):
        """A stack of 2 × 2 looks to a pixel, from scatterers at eight heights over a bright ground.

        `baselines` are multiples of the kz of 100 m, in mid-swath. Returns the canopy backscatter
        in HV that a perfect notch at 100 m would leave.
        """
        random = np.random.default_rng(heading)
        agb, terrain, angle = (
            np.kron(layer, np.ones((2, 2)))
            for layer in (self.forest.agb, self.forest.terrain, self.observe(heading)[1])
        )
        fine = self.transform @ Affine.scale(0.5)
        kz = np.multiply.outer(baselines, np.linspace(1.2, 0.8, agb.shape[1]) * np.ones_like(agb))
        kz *= 2 * np.pi / 100
        heights = np.multiply.outer(np.linspace(0, 1, 9), 35 * (agb / 300) ** 0.35)
        volume = 0.08 * (agb / 300) ** 0.5 * np.cos(np.radians(angle)) ** 1.5
        phases = np.exp(1j * sign * kz[:, None] * (terrain + heights)).astype(np.complex64)
        for name, canopy, ground in (("hh", 2.5, 0.25), ("hv", 1, 0.02), ("vv", 2.2, 0.1)):
            power = np.broadcast_to(canopy * volume / 8, heights.shape).copy()
            power[0] = ground
            echoes = random.standard_normal((*heights.shape, 2)) @ [1, 1j]
            echoes *= np.sqrt(power / 2 / np.sin(np.radians(angle)))
            for date, image in zip(dates, (phases * echoes).sum(axis=1), strict=True):
                write_raster(folder / f"slc_{date}_{name}.tif", image, fine)
        for date, plane in zip(dates, kz, strict=True):
            write_raster(folder / f"slc_{date}_kz.tif", plane, fine)
        write_raster(folder / "angle.tif", angle, fine)
        write_raster(folder.parent / "dtm.tif", terrain, fine)
        return volume * np.mean(4 * np.sin(np.pi * heights[1:] / 100) ** 2, axis=0)


def write_plots(path, rows, header="lon,lat,agb", area_ha=2.2):
    lines = [f"{header},area_ha", *(",".join(map(str, (*row, area_ha))) for row in rows)]
    path.write_text("\n".join(lines) + "\n")
    return path


def write_profile(folder, more="", slc=False, names="hh hv vv angle"):
    """For what `save_backscatter` left in `folder`, or `save_slc` in its subfolders."""
    if slc:
        files = {name: f"*/slc_*_{name}.tif" for name in ("hh", "hv", "vv", "kz")}
        files["angle"] = "*/angle.tif"
        more = f'[dem]\nfiles = "dtm.tif"\n{more}'
    else:
        files = {name: f"cb_*_{name}.tif" for name in names.split()}
    listed = ", ".join(f'{name} = "{pattern}"' for name, pattern in files.items())
    path = folder / "profile.toml"
    path.write_text(
        f'[p_band]\nfiles = {{ {listed} }}\nunits = "{"slc" if slc else "power"}"\n{more}'
    )
    return path


def settings_of(profile, plots=None, years=(2025,)):
    """CASINO's settings for a profile, with the regional fit if there are plots."""
    settings = Settings(load_profile(profile), "casino")
    casino.check(settings)
    if plots is None:
        return settings
    return replace(
        settings, regional=casino.fit_region(settings, [], years, read_plots(plots)).parameters
    )


def errors(agb, truth):
    """The bias and the RMSD where both have a value, as shares of the true mean."""
    both = np.isfinite(agb) & np.isfinite(truth)
    error = (agb - truth)[both] / truth[both].mean()
    return error.mean(), np.sqrt(np.mean(error**2))
