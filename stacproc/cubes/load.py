"""`load`: a profile's inputs over a project, as lazy arrays on the project's own grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import pyproj
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords

from stacproc.cubes import grids
from stacproc.cubes.source import ProjectSource
from stacproc.errors import InputError
from stacproc.grid import Grid, enclosing, tiles_under, wrapped
from stacproc.inputs.profile.loading import ProfileLike, given_profile, load_profile
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.profile.sources import POLARISATIONS, BiomassPrior, CanopyHeight, LayerSource
from stacproc.inputs.reading.backscatter import looks_in_area
from stacproc.inputs.regions import AreaLike, read_region
from stacproc.inputs.scenes import Band
from stacproc.jobs.preparing import select_years, without_unreachable
from stacproc.methods import registry
from stacproc.methods.base import Settings
from stacproc.science.biomasar.settings import CalibrationSettings
from stacproc.science.biomasar.site import varies
from stacproc.science.codes import Land
from stacproc.years import YearsLike

# What is calibrated on: a square of the first side, or of the second if only that has both forest
# and open land. It is at least so many pixels wide, and the project takes at most this share of it.
_SIDES_M, _LEAST_SIDE_PIXELS, _MOST_OF_THE_AREA = (12_000, 30_000), 60, 0.3
_WIDEST_MARGIN_M = 5000  # a large project holds enough to calibrate on
_LAND_LEGEND = {
    "forest": [Land.FOREST], "open": [Land.OPEN], "cropland": [Land.CROP], "built": [Land.BUILT],
    "bare": [Land.BARE], "ice": [Land.ICE], "water": [Land.WATER], "wetland": [Land.WETLAND],
    "mangrove": [Land.MANGROVE], "unknown": [Land.UNKNOWN],
}  # fmt: skip


def load(
    profile: ProfileLike | None = None,
    *,
    catalog: ProfileLike | None = None,
    aoi: AreaLike,
    year: YearsLike,
    resolution: float = 30,
    crs: str | int = "utm",
    aoi_layer: str | None = None,
) -> dict[str, Any]:
    """Search a profile's inputs, and give them as lazy arrays on one grid.

    The grid holds the project and enough of its surroundings to calibrate on. Only the tree cover
    is read now, to choose those.

    Args:
        profile: A built-in profile's name, the path of a TOML profile, or a dict of its keys.
        catalog: Another name for `profile`.
        aoi: The project: a vector file, a shapely geometry, a GeoJSON dict or a GeoDataFrame.
        year: One year, several, or a range such as "2017-2024".
        resolution: The side of a pixel in metres, from 20 to 1,000.
        crs: A projected CRS such as "EPSG:3035", or "utm" for the project's own zone.
        aoi_layer: The layer of `aoi` to read.

    Returns:
        The keywords of `retrieve`. Radar is in linear power, averaged onto the grid.

    Raises:
        InputError: An argument or the profile is wrong, the grid is past its limit, or a year has
            no radar there.
        SourceError: A catalog or a file could not be reached.

    Examples:
        >>> profile = "stacproc-demo/simulated/profile.toml"
        >>> aoi = "stacproc-demo/plantation.geojson"
        >>> inputs = stacproc.load(profile, aoi=aoi, year=2021, resolution=50)
        >>> inputs["c_band"].vh.dims, inputs["c_band"].sizes["time"]
        (('time', 'y', 'x'), 8)
    """
    return Project.of(
        given_profile(profile, catalog), aoi, aoi_layer, year, resolution, crs
    ).inputs()


@dataclass(frozen=True)
class Project:
    """An area of interest, and the source of its surroundings."""

    outline: shapely.Geometry  # in the grid's CRS
    source: ProjectSource
    years: Sequence[int]
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        given: ProfileLike,
        aoi: AreaLike,
        aoi_layer: str | None,
        year: YearsLike,
        resolution: float,
        crs: str | int,
    ) -> "Project":
        years, profile = select_years(year), load_profile(given)
        if not grids.PIXEL_LIMITS_M[0] <= resolution <= grids.PIXEL_LIMITS_M[1]:
            raise InputError(
                "--resolution is in metres, from {} to {}.".format(*grids.PIXEL_LIMITS_M)
            )
        registry.check(Settings(profile))
        region = read_region(aoi, layer=aoi_layer)
        parts = shapely.get_parts([feature.geometry for feature in region.features])
        around = enclosing([Grid.covering(part.bounds) for part in parts])
        projected = _projected(crs, around)
        to_grid = pyproj.Transformer.from_crs(4326, projected, always_xy=True)
        parts = shapely.transform(
            shapely.segmentize(parts, 0.01), to_grid.transform, interleaved=False
        )
        if not np.isfinite(shapely.get_coordinates(parts)).all():
            raise InputError(f"The area lies beyond the reach of --crs {crs}. Try utm.")
        outline = shapely.union_all(shapely.make_valid(parts))
        small, wide = (_surroundings(outline, projected, resolution, side) for side in _SIDES_M)
        grids.pixel_m(small, "aoi")
        profile, unreached = without_unreachable(profile, tiles_under([around]), years[0])
        registry.check(Settings(profile))
        source = ProjectSource(profile, small, resolution)
        least = CalibrationSettings().least_open_share
        if not varies(source.tree_cover(years[0]), least):
            wider = ProjectSource(profile, wide, resolution)
            fits = wide.width * wide.height <= grids.MOST_PIXELS
            source = wider if fits and varies(wider.coarse_cover(years[0]), least) else source
        return cls(outline, source, years, (*region.notes, *unreached.values()))

    @property
    def profile(self) -> Profile:
        return self.source.profile

    def inputs(self) -> dict[str, Any]:
        """See `load`."""
        profile, source, last = self.profile, self.source, self.years[-1]
        cover = profile.tree_cover
        assert cover is not None
        bands: dict[str, Band] = {"c_band": "c", "l_band": "l"}
        found: dict[str, Any] = {n: self._radar(b) for n, b in bands.items() if profile.radar(b)}
        seen = {int(year) for cube in found.values() for year in cube["time"].dt.year}
        if missing := sorted(set(self.years) - seen):
            raise InputError(f"The profile has no radar over this area in {missing[0]}.")
        share = {"is_class_share": int(bool(cover.tree_classes)), "checked": 1}
        found["tree_cover"] = self._layer(cover, ProjectSource.tree_cover, units="%", **share)
        if source.reader.has(cover, "loss_year", last):
            years = [source.reader.layer_year(one, last) or 0 for one in profile.layers().values()]
            found["loss_year"] = self._image(ProjectSource.loss_year, last, max(last, *years))
        if profile.land_cover or source.reader.has(cover, "datamask", last):
            found["land_cover"] = self._layer(profile.land_cover or cover, ProjectSource.land_cover)
            found["legend"] = {name: [int(codes[0])] for name, codes in _LAND_LEGEND.items()}
        for name, layer in profile.layers().items():
            if isinstance(layer, CanopyHeight):
                found[name] = self._quantity(name, layer, "data", "m", measure=layer.measure)
            elif isinstance(layer, BiomassPrior):
                parts = {"agb": "data"} | (
                    {"sd": "sd"} if source.reader.has(layer, "sd", last) else {}
                )
                prior = {
                    k: self._quantity(name, layer, v, "Mg/ha", error=layer.error)
                    for k, v in parts.items()
                }
                found.setdefault("biomass_prior", []).append(xr.Dataset(prior))
            elif name.startswith("predictors."):
                read = partial(ProjectSource.layer, name=name)
                found.setdefault("predictors", {})[name.partition(".")[2]] = self._layer(
                    layer, read
                )
        found["forest"] = {
            name: self._image(ProjectSource.parameter, name) if isinstance(value, str) else value
            for name, value in profile.forest
            if value is not None
        }
        return found | {"check_inversion": profile.retrieval.check_inversion}

    def _lazy(self, task: Any) -> da.Array:
        return da.from_delayed(task, tuple(self.source.grid.shape), np.float32)

    def _task(self, method: Callable[..., Any], *arguments: Any) -> Any:
        return dask.delayed(method)(self.source, *arguments, dask_key_name=f"read-{uuid4().hex}")

    def _array(self, images: Any, times: Any = None, **attrs: Any) -> xr.DataArray:
        coords: dict[Any, Any] = dict(xr_coords(self.source.grid, dims=("y", "x")))
        coords |= {} if times is None else {"time": np.array(times, "datetime64[ns]")}
        dims = ("y", "x") if times is None else ("time", "y", "x")
        return xr.DataArray(images, coords, dims, attrs={k: v for k, v in attrs.items() if v})

    def _image(self, method: Callable[..., Any], *arguments: Any, **attrs: Any) -> xr.DataArray:
        return self._array(self._lazy(self._task(method, *arguments)), **attrs)

    def _layer(self, layer: LayerSource, read: Callable[..., Any], **attrs: Any) -> xr.DataArray:
        """With an image for each of its own years that a map takes."""
        own = {self.source.reader.layer_year(layer, year): year for year in self.years}
        if None in own:
            return self._image(read, own[None], **attrs)
        images = da.stack([self._lazy(self._task(read, year)) for year in own.values()])
        return self._array(images, [f"{year}-01-01" for year in own], **attrs)

    def _quantity(self, name: str, layer: LayerSource, asset: str, unit: str, **attrs: Any) -> Any:
        read = partial(ProjectSource.quantity, name=name, asset=asset)
        pixel_m = self.source.reader.layer_pixel_m(layer, self.years[-1])
        stated = unit if layer.scale is not None else None  # only then does the user vouch for it
        return self._layer(layer, read, source_pixel_m=pixel_m, units=stated, **attrs)

    def _radar(self, band: Band) -> xr.Dataset:
        source, rows, names = self.source, [], {"angle", "water"}
        for year in self.years:
            radar, pixel_m = source.radar(band, year), {}
            for index, one in enumerate(radar.acquisitions):
                assets = {name for scene in one.scenes for name in scene.assets}
                names |= assets & {*(radar.polarisations(one) or POLARISATIONS)}
                names |= assets & {"date"}
                if one.source not in pixel_m:
                    pixel_m[one.source] = np.nan_to_num(source.reader.pixel_size_m(band, one))
                stated = self.profile.radar(band)[one.source].looks
                looks = looks_in_area(band, stated, pixel_m[one.source], source.resolution**2)
                # A mosaic's item may begin in the year before its own.
                time = one.time.replace(tzinfo=None)
                time = time if time.year == year else time.replace(year, 1, 1)
                task = self._task(ProjectSource.acquisition, band, year, index)
                rows.append((task, time, looks, radar.sensor_of(one), pixel_m[one.source]))
        tasks, times, all_looks, sensors, sizes = zip(*rows, strict=True) if rows else [()] * 5
        empty = np.zeros((0, *source.grid.shape), np.float32)
        planes = {
            name: self._array(
                da.stack([self._lazy(dask.delayed(_plane)(t, name)) for t in tasks])
                if rows
                else empty,
                times,
            )
            for name in sorted(names | (set() if rows else {"hv"}))
        }
        about = {"looks": ("time", list(all_looks)), "sensor": ("time", list(sensors))}
        return xr.Dataset(planes, about, {"source_pixel_m": max(sizes, default=0)})


def _plane(planes: dict[str, np.ndarray], name: str) -> np.ndarray:
    return planes.get(name, planes["nothing"])


def _projected(crs: str | int, around: Grid) -> pyproj.CRS:
    west, south, east, north = around.bounds
    if str(crs).lower() == "utm":
        crs = (32601 if south + north >= 0 else 32701) + int(wrapped((west + east) / 2) + 180) // 6
    try:
        found = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{crs!r} is not a CRS. Give a code such as EPSG:3035, or utm.") from None
    if not found.is_projected:
        raise InputError(
            f"--crs must be projected, since pixels are in metres. {crs} is not: try utm."
        )
    return found


def _surroundings(
    outline: shapely.Geometry, crs: pyproj.CRS, pixel_m: float, side_m: float
) -> GeoBox:
    """A box around the outline, whose pixels' edges are multiples of their size."""
    unit = crs.axis_info[0].unit_conversion_factor
    corners = np.reshape(outline.bounds, (2, 2)) * unit
    sizes = corners[1] - corners[0]
    side_m = max(side_m, _LEAST_SIDE_PIXELS * pixel_m)
    # The margin that gives the box the area at which the project is its share.
    area = outline.area * unit**2 / _MOST_OF_THE_AREA
    for_share = (np.sqrt(np.ptp(sizes) ** 2 + 4 * area) - sizes.sum()) / 4
    margins = np.maximum((side_m - sizes) / 2, np.clip(for_share, pixel_m, _WIDEST_MARGIN_M))
    box = np.concatenate([corners[0] - margins, corners[1] + margins]) / unit
    return GeoBox.from_bbox(tuple(box), crs, resolution=pixel_m / unit)
