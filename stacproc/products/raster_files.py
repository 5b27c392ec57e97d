"""Anyone's raster of AGB: which of its bands hold what, for which year, and in which unit."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from rasterio.io import DatasetReader

from stacproc.errors import InputError, SourceError
from stacproc.inputs.access import Access, with_retries
from stacproc.inputs.access.hrefs import is_remote, shown
from stacproc.inputs.metadata import roles
from stacproc.inputs.metadata.bands import candidates, descriptions, open_asset
from stacproc.inputs.metadata.dates import YEAR, year_in
from stacproc.inputs.plots.plots import MAX_VALUE
from stacproc.inputs.reading.raster import Lattice, Patch, Raster
from stacproc.inputs.scenes import Asset
from stacproc.products import esa
from stacproc.products.layers import LAYERS
from stacproc.science.arrays import Floats
from stacproc.text import printable

T = TypeVar("T")

STOCKS = {"agb": "agb", "agb_sd": "sd"}  # with the role of each
SD_VARIABLES = ("agb_sd", "agb_se")  # the second is ESA's name in NetCDF
_OWN_NAME = re.compile(rf"(?P<layer>{'|'.join(LAYERS)})([ _]\d{{4}}){{0,2}}")
_UNTAGGED_FILLS = (9999, 32767, 65535)  # those that a scale could bring into the range of AGB
_LEAST = -50  # a model's estimates go a little below 0 on open land
_TALL, _MOST_TALL = 1000, 0.1  # Mg/ha, and the share of a map's forest that can hold more
_MOST_CODES = 8
_CTREES = re.compile(r"global_agb_100m_landsat")  # whole tenths of Mg/ha, which no tag says
_CTREES_CREDIT = "Source data: CTrees' global map of above-ground biomass, CC BY 4.0"
_LISTED = 12


@dataclass(frozen=True)
class Reading:
    """What the user says of a raster, in place of what it says itself."""

    band: int | str | None = None
    scale: float | None = None
    nodata: float | None = None


@dataclass(frozen=True)
class MapBand:
    """One layer of one year, north up."""

    layer: str
    years: tuple[int, ...]  # any of which it may be of. Empty if it is undated.
    name: str
    lattice: Lattice
    read: Callable[[slice, slice], Floats]
    tags: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    scale: float = 1.0


def file_bands(href: str, layer: str, reading: Reading, agb_scale: float = 1.0) -> list[MapBand]:
    """The bands of a file that was given as `layer`. An SD that states no unit is in the AGB's."""
    asset = Asset(
        href, reading.band if layer == "agb" else None, role=STOCKS[layer], in_profile=True
    )
    bands, opened = _use(asset, lambda d: (_bands(asset, layer, reading, agb_scale, d), d.name))
    if layer == "agb" and asset.is_netcdf and not any(one.layer == "agb_sd" for one in bands):
        for variable in (*SD_VARIABLES, None):  # its SD is a variable of its own, if it has one
            own = replace(asset, band=variable, role="sd")
            with suppress(InputError):
                if _use(own, lambda dataset: dataset.name) != opened:
                    return bands + _use(
                        own, partial(_bands, own, "agb_sd", reading, bands[0].scale)
                    )
    return bands


def _use(asset: Asset, action: Callable[[DatasetReader], T]) -> T:
    def attempt() -> T:
        with open_asset(asset, Access()) as dataset:
            return action(dataset)

    try:
        return with_retries(attempt, asset.href, Access())
    except InputError as error:
        raise InputError(_as_options(str(error))) from error
    except SourceError as error:
        if is_remote(asset.href):
            raise
        cause = "is no raster, or is damaged" if Path(asset.href).exists() else "does not exist"
        raise InputError(f"{shown(asset.href)} {cause}. Give a GeoTIFF of AGB.") from error


def _as_options(advice: str) -> str:
    """The readers name a profile's keys, which are options here."""
    return re.sub(r"with band = '?([^']*?)'?\.$", r"with --band \1.", advice).replace(
        "`scale`", "--scale"
    )


def _bands(
    asset: Asset, layer: str, reading: Reading, agb_scale: float, dataset: DatasetReader
) -> list[MapBand]:
    name, described = shown(asset.href).replace("\\", "/").rpartition("/")[2], descriptions(dataset)
    tags = dataset.tags()
    if credit := esa.credit_of(name) or (_CTREES.match(name) and _CTREES_CREDIT):
        tags["acknowledgement"] = credit
    listed = esa.years_in_summary(dataset) if len(described) > 1 else ()
    bands = []
    for number, held in _layers(described, layer, asset, name).items():
        own = replace(asset, band=number, role=STOCKS.get(held))
        own = replace(own, scaling=(reading.scale, 0)) if reading.scale and own.role else own
        raster = Raster(dataset, own, name)
        if not (own.scaling or raster.scale != 1 or raster.coding.unit):
            is_tenths = _CTREES.match(name) and "int" in dataset.dtypes[0]
            scale = agb_scale if held == "agb_sd" and agb_scale != 1 else 0.1 if is_tenths else 1
            own = replace(own, scaling=(scale, 0)) if scale != 1 and own.role else own
            raster = Raster(dataset, own, name)
        agb_scale = raster.scale if held == "agb" else agb_scale
        fills, warnings = _fills(raster, reading) if own.role else (raster.nodata, ())
        years = _years_in(described[number]) or listed[number - 1 : number] or _years_in(name)
        scaled = f"Read {name} times {raster.scale:g}, as Mg/ha."
        band = MapBand(
            held,
            years,
            name,
            raster.lattice,
            partial(_read, own, name, fills, held == "agb" and not reading.scale),
            tags,
            (scaled,) if own.role and raster.scale != 1 else (),
            (*warnings, *map(_as_options, raster.coding.warnings)) if held == "agb" else (),
            raster.scale,
        )
        bands.append(band)
    return bands


def _layers(described: dict[int, str], layer: str, asset: Asset, name: str) -> dict[int, str]:
    """By band, the layer that it holds. The AGB's bands come first."""
    ours = {k: m["layer"] for k, text in described.items() if (m := _OWN_NAME.fullmatch(text))}
    errors = [k for k, text in described.items() if roles.says(text, "sd")]
    if isinstance(asset.band, int) or (asset.band and not asset.is_netcdf):
        wanted = [k for k, text in described.items() if asset.band in (k, text)]
        errors = errors if len(errors) == 1 == len(described) - 1 else []
    elif ours and layer in ours.values():
        kept = {k: held for k, held in ours.items() if layer in ("agb", held)}
        kept |= {k: "agb_sd" for k in errors if k not in ours}
        return dict(sorted(kept.items(), key=lambda pair: pair[1] != "agb"))
    elif layer == "agb_sd":
        wanted = errors or candidates(described, "sd")
    elif len(described) == 1:
        wanted, errors = [] if ours or esa.is_sd(name) else list(described), []
    else:
        wanted = candidates({k: t for k, t in described.items() if k not in errors}, "agb")
    is_dated = esa.credit_of(name) or all(_years_in(described[k]) for k in wanted)
    if not wanted or (wanted[1:] and not is_dated):
        bands = ", ".join(f"{k} {text!r}" for k, text in list(described.items())[:_LISTED])
        mend = "Choose one with --band, or describe" if layer == "agb" else "Describe"
        mend = "Give a map of AGB, or describe" if len(described) == 1 or asset.band else mend
        raise InputError(
            f"{name} has no band that is clearly its {'AGB' if layer == 'agb' else 'SD'}: it has "
            f"{printable(bands)}. {mend} the bands like {layer}_2020 and {layer}_2021."
        )
    return dict.fromkeys(wanted, layer) | {k: "agb_sd" for k in errors if k not in wanted}


def _years_in(text: str) -> tuple[int, ...]:
    """The likeliest first."""
    likeliest = year_in(text)
    others = re.findall(rf"(?<![\dA-Za-z.]){YEAR}(?![\dm])", text)
    return tuple(dict.fromkeys([likeliest.year, *map(int, others)])) if likeliest else ()


def _fills(raster: Raster, reading: Reading) -> tuple[Sequence[float], tuple[str, ...]]:
    """The values that mean no data, and a warning where 0 is in doubt."""
    if reading.nodata is not None:
        return [reading.nodata, *_UNTAGGED_FILLS], ()
    fills = [*raster.nodata, *_UNTAGGED_FILLS]
    if 0 not in fills:
        return fills, ()
    if esa.credit_of(raster.label) and not esa.is_clipped(raster.dataset, raster.band):
        return [fill for fill in fills if fill], (esa.ZEROS_KEPT,)
    return fills, (f"{esa.ZEROS_LEFT_OUT} To count them, give another --nodata, such as -1.",)


def _read(
    asset: Asset, name: str, fills: Sequence[float], checked: bool, rows: slice, columns: slice
) -> Floats:
    def read(dataset: DatasetReader) -> Floats:
        raster = Raster(dataset, asset, name)
        raster.nodata = list(fills)
        stored = raster.read(Patch(rows, columns, rows.stop))
        return np.where(raster.valid(stored), stored, np.nan).astype(np.float32)

    values = _use(asset, read)
    return in_range(values, name if checked else None) if asset.role else values


def in_range(values: Floats, name: str | None) -> Floats:
    """AGB or its SD without untagged fills. With a `name`, a wrong unit is refused."""
    if name:
        tall, counts = np.unique(values[values > _TALL], return_counts=True)
        if len(tall) > _MOST_CODES and counts.sum() - counts.max() > _MOST_TALL * np.sum(
            values > 0
        ):
            raise InputError(
                f"Much of {name} is over {_TALL:,} Mg/ha, so it seems to be in another unit. Give "
                "--scale: 0.1 for tenths of Mg/ha, 0.001 for kg/ha, or 1 if its values are right."
            )
    is_code = (values < 0) & (values == np.round(values))
    return np.where(is_code | (values <= _LEAST) | (values > MAX_VALUE), np.float32(np.nan), values)


def stated_facts(tags: Mapping[str, Any], year: int) -> dict[str, Any]:
    """An entry's facts, from the JSON that stacproc puts in a file's or a Dataset's tag."""
    try:
        made = tags.get("stacproc", {})
        made = json.loads(made) if isinstance(made, str) else made
        own = made.get("years", {}).get(str(year), {})
        facts = {name: made[name] for name in ("method", "retrieval_version") if name in made}
        facts |= {"settings_id": ""} if facts else {}
        facts |= {k: v for k, v in own.items() if v is not None}
        facts |= {"level": {"shares": {}, **facts["level"]}} if "level" in facts else {}
        float(facts.get("systematic_error", 0))
    except (AttributeError, RecursionError, TypeError, ValueError):
        raise InputError("The map's tag `stacproc` is damaged. Make the map again.") from None
    if not made and tags.get("warnings"):  # as earlier releases' exports have them
        facts["warnings"] = [str(tags["warnings"])]
    return facts
