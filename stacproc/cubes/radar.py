"""A radar cube as passes, which are read one at a time."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import pandas as pd
import xarray as xr

from stacproc.errors import InputError
from stacproc.inputs.passes import BandImage, Passes
from stacproc.inputs.profile.sources import POLARISATIONS
from stacproc.inputs.reading.backscatter import looks_in_area
from stacproc.inputs.scenes import Band
from stacproc.science.arrays import Floats, Mask
from stacproc.science.incidence import angle_codes

_ANGLES = ("angle", "linci", "local_incidence_angle", "incidence_angle")
_ONE_PASS = pd.Timedelta(minutes=10)  # slices closer in time are one image
_BRIGHTEST = 3.0  # of an image's median power. Forest has about 0.1, and JAXA's DN thousands.
_DARKEST_DB = -100  # anything lower is a fill
_LEAST_STRIP = 0.01  # of a mosaic's pixels
_THREADS = 2


def as_dataset(cube: object, name: str) -> xr.Dataset:
    """With a variable for each polarisation, and any of `angle`, `date` and `water`."""
    if isinstance(cube, xr.DataArray) and "band" in cube.dims:
        bands = {str(band): cube.sel(band=band, drop=True) for band in cube["band"].to_numpy()}
        cube = xr.Dataset(bands, attrs=cube.attrs)
    elif isinstance(cube, xr.DataArray):
        label = cube["band"].item() if "band" in cube.coords else cube.name
        cube = xr.Dataset({str(label): cube}, attrs=cube.attrs)
    if not isinstance(cube, xr.Dataset):
        raise InputError(
            f"`{name}` must be an xarray Dataset or DataArray, not {type(cube).__name__}."
        )
    given = {str(key).lower(): key for key in cube.data_vars}
    names = {given[key]: key for key in (*POLARISATIONS, "date", "water") if key in given}
    if not set(names.values()) & set(POLARISATIONS):
        found = ", ".join(map(str, cube.data_vars)) or "none"
        raise InputError(f"`{name}` needs a band named vv, vh, hh or hv. It has {found}.")
    names |= dict([(given[key], "angle") for key in _ANGLES if key in given][:1])
    return cube[list(names)].rename_vars(names)


@dataclass(frozen=True)
class RadarCube:
    """One band's cube, on the retrieval's grid."""

    band: Band
    cube: xr.Dataset
    times: pd.DatetimeIndex
    pixel_m: float

    @classmethod
    def of(cls, band: Band, cube: xr.Dataset, pixel_m: float) -> "RadarCube":
        name = f"{band}_band"
        if "time" not in cube.dims and "time" in cube.coords and not cube["time"].ndim:
            cube = cube.expand_dims("time")
        dated = "time" in cube.dims and cube["time"].dtype.kind == "M"
        if not dated or cube["time"].isnull().any():
            raise InputError(f"`{name}` needs a `time` coordinate with the date of each image.")
        if others := set(cube.dims) - {"time", "y", "x"}:
            raise InputError(f"`{name}` must be over (time, y, x), but also has {others.pop()}.")
        return cls(band, cube, pd.DatetimeIndex(cube["time"].to_numpy()), pixel_m)

    @property
    def years(self) -> set[int]:
        return set(self.times.year)

    def passes(self, year: int) -> Passes:
        order = [i for i in np.argsort(self.times, kind="stable") if self.times[i].year == year]
        numbers = np.cumsum(self.times[order].to_series().diff() > _ONE_PASS).tolist()
        pairs = groupby(zip(numbers, order, strict=True), key=lambda pair: pair[0])
        slices = [[index for _, index in group] for _, group in pairs]
        shape = self.cube.sizes["y"], self.cube.sizes["x"]
        source_m = float(self.cube.attrs.get("source_pixel_m", self.pixel_m))
        sensors = (
            [self.cube["sensor"][i].item() for i in order] if "sensor" in self.cube.coords else []
        )
        sensor = " and ".join(sorted(set(sensors)))
        return Passes(
            len(slices), lambda k: self._images(slices[k]), shape, source_m, _THREADS, sensor
        )

    def _images(self, indices: list[int]) -> list[BandImage]:
        """A pass's image, or one for each strip of a mosaic. Of its slices the first counts."""
        planes = self._read(indices[0])
        for other in map(self._read, indices[1:]):
            planes = {n: np.where(np.isnan(v), other[n], v) for n, v in planes.items()}
        power = {n: v for n, v in planes.items() if n in POLARISATIONS and not np.isnan(v).all()}
        time, angle = self.times[indices[0]], planes.get("angle", np.array(np.nan))
        if np.fmax.reduce(angle, axis=None) <= np.pi:  # no radar sees a scene at under π degrees
            angle = np.degrees(angle)
        looks = float(self.cube["looks"][indices[0]]) if "looks" in self.cube.coords else None
        rest = (
            looks or looks_in_area(self.band, None, 0, self.pixel_m**2),
            None if np.isnan(angle).all() else angle_codes(angle),
            planes["water"] > 0.5 if "water" in planes else None,
        )
        label = {"id": time.isoformat(), "date": time.date().isoformat()}
        if not power or len(strips := _strips(planes.get("date"))) < 2:
            return [BandImage(label, power, *rest)] if power else []
        return [
            BandImage(
                label | {"id": f"{label['id']} strip {number}"},
                {name: np.where(strip, v, np.float32(np.nan)) for name, v in power.items()},
                *rest,
            )
            for number, strip in enumerate(strips, 1)
        ]

    def _read(self, index: int) -> dict[str, Floats]:
        planes = {}
        for name, plane in self.cube.isel(time=index).compute().data_vars.items():
            values = plane.transpose("y", "x").to_numpy().astype(np.float32)
            fill = plane.attrs.get("nodata", plane.attrs.get("_FillValue"))
            values[(values == fill) | np.isinf(values) | (values < _DARKEST_DB)] = np.nan
            if name in POLARISATIONS:
                self._check_unit(str(name), values, str(plane.attrs.get("units", "")), index)
                values[values <= 0] = np.nan
            planes[str(name)] = values
        return planes

    def _check_unit(self, name: str, values: Floats, unit: str, index: int) -> None:
        sample = values[:: 1 + len(values) // 200]
        sample = sample[np.isfinite(sample) & (sample != 0)]
        median = float(np.median(sample)) if sample.size else 0
        said = f"`{self.band}_band` must be linear power, but its {name} of {self.times[index]:%F}"
        # Thermal noise removal leaves small negative powers, and a fill of -1 or -99 is one value.
        if unit.lower() == "db" or (median < -1 and np.ptp(sample[sample < 0]) > 0):
            raise InputError(f"{said} is in decibels. Convert it with 10 ** (cube / 10).")
        if median > _BRIGHTEST:
            raise InputError(f"{said} has a median of {median:,.0f}. JAXA's DN are DN² × 10^-8.3.")


def _strips(days: Floats | None) -> list[Mask]:
    """A mosaic's strips, by its dates. Resampling leaves rare days, which join the nearest."""
    if days is None:
        return []
    found, counts = np.unique(days[np.isfinite(days)], return_counts=True)
    common = found[counts >= _LEAST_STRIP * counts.sum()]
    nearest = np.searchsorted((common[1:] + common[:-1]) / 2, days)
    return [nearest == index for index in range(len(common))]
