"""Which band of a file is wanted, where it lies, and how its stored values are to be read."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from stacproc.errors import InputError
from stacproc.inputs.access import Access, open_raster
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.metadata import roles
from stacproc.inputs.metadata.dates import nearest_year, time_on_axis, year_in
from stacproc.inputs.metadata.quantities import Conversion, conversion_of
from stacproc.inputs.profile.sources import POLARISATIONS
from stacproc.inputs.scenes import Asset
from stacproc.text import printable

_LISTED = 12
_UNIT_TAGS = ("units", "unit", "unittype", "z_units", "vertical_units")
_NAME_TAGS = ("long_name", "standard_name", "netcdf_varname")
_FEET_UNSTATED = (
    "{} has a CRS in feet and states no unit for its heights, which were read as metres. Give a "
    "`scale` of 0.3048 if they are feet, or of 1 if not."
)


@dataclass(frozen=True)
class Coding:
    """A band, and how to turn what it stores into our unit."""

    band: int
    scale: float
    offset: float
    fills: frozenset[float]  # by the file's own tags
    alpha: int | None  # the band that is 0 where there is no data
    description: str = ""
    unit: str = ""  # the text that states it
    by_year: bool = False  # the band is the nearest of several years'
    warnings: tuple[str, ...] = ()


@contextmanager
def open_asset(asset: Asset, access: Access, **options: Any) -> Iterator[DatasetReader]:
    """Open an asset's file, or of a NetCDF file with several variables the one that is wanted."""
    with open_raster(asset.href, access, **options) as dataset:
        parts = () if dataset.count else dataset.subdatasets
        if not (variables := [name for name in parts if not name.endswith(("_bnds", "bounds"))]):
            yield dataset
            return
    names = [name.rpartition(":")[2].rpartition("/")[2] for name in variables]
    if isinstance(asset.band, str):
        found = [k for k, name in enumerate(names) if _same(name, asset.band)]
        found = found or [k for k, name in enumerate(names) if name == asset.band.split(" ")[0]]
    else:
        found = [0] if len(names) == 1 else roles.named_for(asset.role or "", names)
    if len(found) != 1:
        raise InputError(
            f"{shown(asset.href)} has the variables {printable(', '.join(names[:_LISTED]))}, and "
            f"none is clearly the one. {_mend(asset, names[0])}"
        )
    with open_raster(variables[found[0]], access, **options) as dataset:
        yield dataset


def crs_of(dataset: DatasetReader, label: str) -> CRS:
    """A raster's CRS. Latitude and longitude in a NetCDF file need no other."""
    crs = dataset.crs
    if not crs and {"degrees_north", "degrees_east"} <= set(dataset.tags().values()):
        crs = CRS.from_epsg(4326)
    if not crs and dataset.gcps[0]:
        raise InputError(
            f"{label} has ground control points and no CRS, like Sentinel-1 GRD. Name a geocoded "
            "product in `collection` or `files`; radar must be terrain-corrected (RTC)."
        )
    if not crs or dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise InputError(
            f"{label} is not georeferenced: it has no CRS or no geotransform. Give it both, as "
            "with `rio edit-info --crs`."
        )
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(
            f"{label} has a CRS that is not tied to the Earth ({printable(crs.to_wkt()[:40])}…). "
            "Give it its real one, as with `rio edit-info --crs`."
        )
    x, y = dataset.transform @ (dataset.width / 2, dataset.height / 2)
    if crs.is_geographic and (abs(x) > 540 or abs(y) > 90):
        raise InputError(
            f"{label} does not lie on Earth: its CRS is in degrees, and its coordinates are not. "
            "Give it its real CRS, as with `rio edit-info --crs`."
        )
    return crs


def descriptions(dataset: DatasetReader) -> dict[int, str]:
    """Each band but an alpha band, with what the file says of it."""
    kinds = dataset.colorinterp if dataset.count > 1 else [None]
    bands = (k for k, kind in enumerate(kinds, 1) if kind != ColorInterp.alpha)
    return {k: dataset.descriptions[k - 1] or _netcdf_description(dataset, k) for k in bands}


def _netcdf_description(dataset: DatasetReader, band: int) -> str:
    """A variable's name, and a band's place along its other axes, whatever those are called."""
    tags = dataset.tags(band)
    words = [tags.get("NETCDF_VARNAME", "")]
    for key, step in tags.items():
        if (axis := key.removeprefix("NETCDF_DIM_")) != key:
            units, calendar = (dataset.tags().get(f"{axis}#{k}", "") for k in ("units", "calendar"))
            time = time_on_axis(step, units, calendar)
            words.append(f"{time:%Y%m%dT%H%M%S}" if time else step)
    return " ".join(words).strip()


def candidates(described: dict[int, str], role: str) -> list[int]:
    """The bands that may hold a role: those named for it, or else all if they are a time series."""
    bands, names = list(described), list(described.values())
    named = [bands[k] for k in roles.named_for(role, names)]
    is_series = len({re.sub(r"[\d\W_]", "", name) for name in names}) == 1
    return named or (bands if is_series and not any(map(_polarisations, names)) else [])


def coding_of(dataset: DatasetReader, asset: Asset, label: str) -> Coding:
    """The wanted band's coding. A band that is in doubt, or a unit that is wrong, is refused."""
    described = descriptions(dataset)
    band, by_year = _band_of(dataset, described, asset, label)
    tags = {key.lower(): value for key, value in (dataset.tags() | dataset.tags(band)).items()}
    scale, offset = asset.scaling or _stated_scaling(dataset, band, tags, asset)
    path, unit = shown(asset.href).replace("\\", "/"), Conversion()
    if asset.scaling is None and asset.role not in POLARISATIONS:
        texts = [dataset.units[band - 1], *map(tags.get, _UNIT_TAGS), asset.item_unit]
        texts += [described.get(band), *map(tags.get, _NAME_TAGS)]
        if asset.role == "canopy_height":  # that of a map of biomass may speak of carbon in passing
            texts.append(tags.get("tifftag_imagedescription"))
        unit = conversion_of(list(filter(None, texts)), path, asset.role, label, asset.in_profile)
        if not math.isclose(scale, unit.factor, rel_tol=1e-6):  # or both say the same
            scale, offset = scale * unit.factor, offset * unit.factor
    warnings = [unit.warning] if unit.warning else []
    is_in_feet = dataset.crs and dataset.crs.is_projected and "f" in dataset.crs.linear_units
    if is_in_feet and asset.role in ("dem", "canopy_height") and not unit.source and scale == 1:
        warnings += [] if asset.scaling else [_FEET_UNSTATED.format(path.rpartition("/")[2])]
    fills = [
        dataset.nodatavals[band - 1],
        *(_number(tags.get(k)) for k in ("_fillvalue", "missing_value")),
    ]
    kinds = dataset.colorinterp if dataset.count > 1 else ()
    alpha = kinds.index(ColorInterp.alpha) + 1 if ColorInterp.alpha in kinds else None
    return Coding(
        band,
        scale,
        offset,
        fills=frozenset(fill for fill in fills if fill is not None),
        alpha=None if alpha == band else alpha,
        description=described.get(band, ""),
        unit=unit.source,
        by_year=by_year,
        warnings=tuple(warnings),
    )


def _band_of(
    dataset: DatasetReader, described: dict[int, str], asset: Asset, label: str
) -> tuple[int, bool]:
    """The band, and whether the asset's year chose it."""
    wanted, role = asset.band, asset.role or ""
    if isinstance(wanted, int) and wanted > dataset.count and year_in(str(wanted)):
        wanted = str(wanted)
    if isinstance(wanted, int):
        if not 1 <= wanted <= dataset.count:
            raise InputError(
                f"{label} has no band {wanted}, only {dataset.count}. Check its number."
            )
        return wanted, False
    if wanted is not None:
        found = [k for k, name in described.items() if _same(name, wanted)]
        found = found or [k for k, name in described.items() if _same(name.split(" ")[0], wanted)]
        found = found or [k for k, name in described.items() if wanted in _by_year(name)]
        found = found or (list(described) if dataset.name.endswith(f":{wanted}") else [])
    elif len(described) == 1:
        found = list(described)
        _check_polarisation(described[found[0]], role, label)
    else:
        found = candidates(described, role)
    by_year = len(found) > 1
    if by_year and asset.year:
        found = _of_nearest_year(found, described, asset.year)
    if len(found) != 1:
        listed = ", ".join(
            f"{k} {name!r}" if name else str(k) for k, name in list(described.items())[:_LISTED]
        )
        cause = f"none is called {wanted!r}" if wanted and not found else "none is clearly the one"
        listed += ", …" * (len(described) > _LISTED)
        raise InputError(
            f"{label} has {len(described)} bands ({listed}), and {cause}. {_mend(asset, 1)}"
        )
    return found[0], by_year


def _by_year(description: str) -> tuple[str, ...]:
    """What else a dated band may be called: "2020", or "agb 2020"."""
    time = year_in(description)
    return (str(time.year), f"{description.split(' ')[0]} {time.year}") if time else ()


def _of_nearest_year(bands: Sequence[int], described: dict[int, str], year: int) -> list[int]:
    years = {k: time.year for k in bands if (time := year_in(described[k]))}
    if len(years) < len(bands):
        return list(bands)
    nearest = nearest_year(years.values(), year)
    return [k for k in bands if years[k] == nearest]


def _polarisations(name: str) -> set[str]:
    return set(roles.words_of(name).split()) & set(POLARISATIONS)


def _check_polarisation(description: str, role: str, label: str) -> None:
    """HV and VH are alike in a radar that sends and receives in one place."""
    held, wanted = _polarisations(description), {role, role[::-1]}
    if (
        held
        and not held & wanted
        and role in (*POLARISATIONS, "dem", "tree_cover", "canopy_height")
    ):
        raise InputError(
            f"{label} describes itself as {description!r}, but is named as {role}. Check the "
            "profile's `files` or `assets`."
        )


def _mend(asset: Asset, example: object) -> str:
    if asset.role in POLARISATIONS:
        return "Say which is which, as in bands = { vv = 1, vh = 2 }."
    if asset.in_profile and asset.role not in ("sd", "loss_year", "datamask", "angle", "mask"):
        return f"Choose by number or description, as with band = {example!r}."
    if asset.band_option:
        return f"Choose by number or description, with {asset.band_option}."
    return "Save the band that is wanted as a file of its own."


def _same(one: str, other: str) -> bool:
    return roles.words_of(one).replace(" ", "") == roles.words_of(other).replace(" ", "") != ""


def _stated_scaling(
    dataset: DatasetReader, band: int, tags: dict[str, str], asset: Asset
) -> tuple[float, float]:
    """GDAL's own, or else CF's tags that a converter left on whole numbers, or else the item's."""
    if (own := (dataset.scales[band - 1], dataset.offsets[band - 1])) != (1, 0):
        return own
    if "int" in dataset.dtypes[band - 1] and (scale := _number(tags.get("scale_factor"))):
        return scale, _number(tags.get("add_offset")) or 0
    return asset.item_scaling


def _number(text: str | None) -> float | None:
    try:
        return float(str(text))
    except ValueError:
        return None
