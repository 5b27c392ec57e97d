"""Which band of a file is wanted, where it lies, and how its stored values are to be read."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from stacproc.errors import InputError
from stacproc.inputs.access import Access, open_raster
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.metadata import roles
from stacproc.inputs.metadata.dates import nearest_year, year_in
from stacproc.inputs.metadata.units import density_unit, metres_in
from stacproc.inputs.profile.sources import POLARISATIONS
from stacproc.inputs.scenes import Asset
from stacproc.text import printable

_LISTED = 12
_DAYS = {"days": 1, "hours": 1 / 24, "minutes": 1 / 1440, "seconds": 1 / 86400}
_OF_A_STOCK = ("agb", "sd", "gsv", "max_agb", "max_gsv")


@dataclass(frozen=True)
class Coding:
    """A band, and how to turn what it stores into our unit."""

    band: int
    scale: float
    offset: float
    fills: frozenset[float]  # by the file's own tags
    alpha: int | None  # the band that is 0 where there is no data


@contextmanager
def open_asset(asset: Asset, access: Access, **options: Any) -> Iterator[DatasetReader]:
    """Open an asset's file, or of a NetCDF file with several variables the one that is wanted."""
    with open_raster(asset.href, access, **options) as dataset:
        variables = [name for name in dataset.subdatasets if not name.endswith(("_bnds", "bounds"))]
        if dataset.count or not variables:
            yield dataset
            return
    names = [name.rpartition(":")[2].rpartition("/")[2] for name in variables]
    if isinstance(asset.band, str):
        found = [k for k, name in enumerate(names) if _same(name, asset.band)]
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
    if dataset.count == 1:
        return {1: dataset.descriptions[0] or ""}
    bands = (k for k, kind in enumerate(dataset.colorinterp, 1) if kind != ColorInterp.alpha)
    return {k: dataset.descriptions[k - 1] or _netcdf_description(dataset, k) for k in bands}


def _netcdf_description(dataset: DatasetReader, band: int) -> str:
    """A variable's name, and the year of a band along its time axis."""
    tags = dataset.tags(band)
    name, step = tags.get("NETCDF_VARNAME", ""), tags.get("NETCDF_DIM_time", "")
    since = re.match(r"(\w+) since (\d{4})-(\d+)-(\d+)", dataset.tags().get("time#units", ""))
    with suppress(ValueError, KeyError, OverflowError):
        if since:
            start = date(*map(int, since.groups()[1:]))
            step = str((start + timedelta(float(step) * _DAYS[since[1]])).year)
    return f"{name} {tags.get('NETCDF_DIM_year', step)}".strip()


def candidates(described: dict[int, str], role: str) -> list[int]:
    """The bands that may hold a role: those named for it, or else all if they are a time series."""
    bands, names = list(described), list(described.values())
    named = [bands[k] for k in roles.named_for(role, names)]
    is_series = len({re.sub(r"[\d\W_]", "", name) for name in names}) == 1
    return named or (bands if is_series and not any(map(_polarisations, names)) else [])


def coding_of(dataset: DatasetReader, asset: Asset, label: str) -> Coding:
    """The wanted band's coding. A band that is in doubt, or a unit that is wrong, is refused."""
    band = _band_of(dataset, asset, label)
    tags = {key.lower(): value for key, value in (dataset.tags() | dataset.tags(band)).items()}
    scale, offset = asset.scaling or _stated_scaling(dataset, band, tags, asset)
    if asset.scaling is None:
        unit = dataset.units[band - 1] or tags.get("units") or tags.get("unit") or asset.item_unit
        factor = _unit_factor(unit, dataset.descriptions[band - 1] or "", asset.role, label)
        scale, offset = scale * factor, offset * factor
    fills = [
        dataset.nodatavals[band - 1],
        *(_number(tags.get(k)) for k in ("_fillvalue", "missing_value")),
    ]
    kinds = dataset.colorinterp if dataset.count > 1 else ()
    alpha = kinds.index(ColorInterp.alpha) + 1 if ColorInterp.alpha in kinds else None
    known = frozenset(fill for fill in fills if fill is not None)
    return Coding(band, scale, offset, known, None if alpha == band else alpha)


def _band_of(dataset: DatasetReader, asset: Asset, label: str) -> int:
    described, wanted, role = descriptions(dataset), asset.band, asset.role or ""
    if isinstance(wanted, int):
        if not 1 <= wanted <= dataset.count:
            raise InputError(
                f"{label} has no band {wanted}, only {dataset.count}. Check its number."
            )
        return wanted
    if wanted is not None:
        found = [k for k, name in described.items() if _same(name, wanted)]
        found = found or [k for k, name in described.items() if _same(name.split(" ")[0], wanted)]
        found = found or (list(described) if dataset.name.endswith(f":{wanted}") else [])
    elif len(described) == 1:
        found = list(described)
        _check_polarisation(described[found[0]], role, label)
    else:
        found = candidates(described, role)
    if len(found) > 1 and asset.year:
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
    return found[0]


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
    return (
        f"Choose by number or description: with band = {example!r} in a profile's layer, or with "
        "--reference-band. Otherwise save that band alone."
    )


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


def _unit_factor(unit: str, description: str, role: str | None, label: str) -> float:
    if role in ("dem", "canopy_height"):
        return metres_in(unit) or metres_in(description.rpartition("_")[2]) or 1
    if role not in _OF_A_STOCK:
        return 1
    for text in (unit, description):
        if stated := density_unit(text, is_volume="gsv" in str(role)):
            if stated.doubt or not stated.factor:
                factor = (
                    f" of {stated.factor:.4g}, at the usual carbon fraction"
                    if stated.factor
                    else ""
                )
                raise InputError(
                    f"{label} is in {text!r}: {stated.doubt}. Convert it, or in a profile give a "
                    f"`scale`{factor}."
                )
            return stated.factor
    return 1
