"""The sections of a profile that say where an input is."""

import datetime
import re
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PositiveInt,
    ValidationInfo,
    model_validator,
)

from stacproc.inputs.access.hrefs import absolute, is_remote, shown
from stacproc.inputs.access.settings import Access, Section
from stacproc.inputs.metadata.legends import legend_name, legend_table

POLARISATIONS = ("vv", "vh", "hh", "hv")
BY_NAME = "any"  # the key of radar files whose names say what each one is
PLACEHOLDER = re.compile(r"\{(lat|lon|ns|ew|year|yy)\}")


def _locate(href: str, info: ValidationInfo) -> str:
    if not href:
        raise ValueError("it is empty; give a path or a URL")
    if is_remote(href) and "@" in urlsplit(href).netloc:
        raise ValueError("keep passwords out of URLs; put this one in your netrc file")
    return absolute(href, (info.context or {}).get("folder") or Path.cwd())


def _as_tuple(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value,)


def _fills(value: Any) -> Any:
    try:
        if isinstance(value, list | tuple):
            return tuple(map(float, value)) or None
        return value if value is None else float(value)
    except (TypeError, ValueError):
        raise ValueError("give a number, or a list such as [101, 102, 103]") from None


def _first_and_last(value: Any) -> Any:
    years = _as_tuple(value)
    if value is None or not all(type(year) is int for year in years):
        return value
    is_run = len(years) > 2 and list(years) == list(range(years[0], years[0] + len(years)))
    if not years or years[0] > years[-1] or (len(years) > 2 and not is_run):
        raise ValueError("give the first and the last year, such as [2015, 2021]")
    return years[0], years[-1]


def _band(value: Any) -> Any:
    if isinstance(value, str) and value.strip().isdecimal() and int(value) < 1000:  # not a year
        value = int(value)
    if (type(value) is int and value > 0) or (isinstance(value, str) and value.strip()):
        return value
    raise ValueError("give a band's number, from 1, or its description")


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _legend(value: Any) -> Any:
    return legend_table(value) if isinstance(value, dict) else legend_name(str(value))


Href = Annotated[str, AfterValidator(_locate)]
_Hrefs = Annotated[tuple[Href, ...], BeforeValidator(_as_tuple), Field(min_length=1)]
_Codes = Annotated[tuple[int, ...], BeforeValidator(_as_tuple), Field(min_length=1)]
_Lower = BeforeValidator(_lower)
_Band = Annotated[PositiveInt | str, BeforeValidator(_band)]
_Year = Annotated[int, Field(ge=1900, le=2200)]
_Months = Annotated[
    tuple[Annotated[int, Field(ge=1, le=12)], ...], BeforeValidator(_as_tuple), Field(min_length=1)
]


class Source(Section):
    """Where one input is: in a STAC catalog, or in files."""

    stac: Href | None = Field(
        default=None, description="A STAC API, Catalog, Collection or item list"
    )
    collection: str | None = Field(default=None, description="The collection's id")
    assets: dict[Annotated[str, _Lower], str] = Field(
        default={}, description="Asset keys or patterns of file names, by our names"
    )
    query: dict[str, str | bool | int | float] = Field(
        default={}, description="Properties to match"
    )
    files: dict[Annotated[str, _Lower], _Hrefs] = Field(
        default={}, description="Paths, globs or URLs"
    )
    tile_degrees: int | None = Field(
        default=None, ge=1, le=90, description="The size of a template's tile"
    )
    tile_corner: Annotated[Literal["nw", "sw"], _Lower] = Field(
        default="nw", description="It names a tile"
    )
    nodata: Annotated[float | tuple[float, ...] | None, BeforeValidator(_fills)] = Field(
        default=None, description="Fill values that the files do not declare"
    )
    scale: float | None = Field(
        default=None, allow_inf_nan=False, description="value · scale + offset"
    )
    offset: float | None = Field(default=None, allow_inf_nan=False)
    exclude: Annotated[tuple[str, ...], BeforeValidator(_as_tuple)] = ()
    access: Access = Access()

    @model_validator(mode="before")
    @classmethod
    def _default_token_hosts(cls, table: Any) -> Any:
        """Unless told otherwise, a remote catalog's items cannot send its token to other hosts."""
        access = table.get("access") if isinstance(table, dict) else None
        if isinstance(access, dict) and access.get("token_env") and not access.get("token_hosts"):
            stac = str(table.get("stac")).strip()
            if is_remote(stac):
                return {**table, "access": {**access, "token_hosts": [urlsplit(stac).hostname]}}
        return table

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if bool(self.stac) == bool(self.files):
            raise ValueError("give either `stac` or `files`")
        if self.scale == 0:
            raise ValueError("`scale` multiplies the values, so it cannot be 0")
        if self.files and (self.collection or self.assets or self.query):
            raise ValueError("`collection`, `asset`, `assets` and `query` go with `stac` only")
        for pattern in (pattern for patterns in self.files.values() for pattern in patterns):
            fields = set(PLACEHOLDER.findall(pattern))
            if bool(fields & {"lat", "lon"}) != bool(self.tile_degrees):
                raise ValueError("a template with {lat} and {lon} goes with `tile_degrees`")
            if is_remote(pattern) and re.search(r"[{}]", PLACEHOLDER.sub("", pattern)):
                raise ValueError("a template may hold {lat}, {lon}, {ns}, {ew}, {year} and {yy}")
        return self

    @property
    def key(self) -> str:
        """Equal for equal sources, which cannot be hashed themselves."""
        return self.model_dump_json()

    @property
    def fills(self) -> tuple[float, ...]:
        """The values of `nodata`."""
        return () if self.nodata is None else _as_tuple(self.nodata)

    def in_words(self) -> str:
        """Its collection, or the name or pattern of its first files."""
        first = self.stac or (self.files.get("data") or next(iter(self.files.values())))[0]
        return self.collection or shown(first).replace("\\", "/").rstrip("/").rpartition("/")[2]

    def _allow(self, *names: str) -> None:
        for name in (*self.assets, *self.files):
            if name not in names:
                known = ", ".join(known for known in names if known != BY_NAME)
                raise ValueError(f"{name!r} is not the name of an asset; use {known}")


class StaticLayers(Section):
    """Layers that are the same on every date, joined to OPERA's bursts by their burst id."""

    collection: str
    assets: dict[Literal["angle", "mask"], str]


class IndexedScene(Section):
    """A scene of a bucket that has no search API, as a run hands it to a job."""

    files: tuple[str, ...]  # relative to the source's folder
    outline: tuple[tuple[float, float], ...]  # longitudes and latitudes


class RadarSource(Source):
    """Backscatter, or for P-band also complex images."""

    units: Annotated[Literal["power", "amplitude", "db", "jaxa_dn", "slc"], _Lower]
    date: datetime.date | None = Field(
        default=None, description="The date of files whose names lack it"
    )
    bands: dict[Annotated[str, _Lower], _Band] = Field(default={}, description="Within one file")
    mask_valid: _Codes | None = Field(
        default=None, description="The mask's values at usable pixels"
    )
    static: StaticLayers | None = None
    looks: float | None = Field(default=None, gt=0, le=1e6, description="The ENL of a source pixel")
    coregister: bool = Field(default=False, description="Shift each image to fit the tree cover")
    skip_unreadable: bool = Field(default=False, description="Leave out and record a lost image")
    years: Annotated[tuple[_Year, _Year] | None, BeforeValidator(_first_and_last)] = Field(
        default=None, description="The first and the last year that it serves"
    )
    months: _Months | None = Field(default=None, description="The months whose passes are read")
    max_dates: PositiveInt | None = Field(
        default=None, description="The most passes that are read for a pixel in a year"
    )
    frequency: Annotated[Literal["a", "b"] | None, _Lower] = Field(
        default=None, description="The band of a NISAR product that is read where it has both"
    )
    indexed: tuple[IndexedScene, ...] | None = Field(default=None, repr=False)  # set by `run`

    def serves(self, year: int) -> bool:
        return self.years is None or self.years[0] <= year <= self.years[1]

    @property
    def knows_mask_codes(self) -> bool:
        return self.mask_valid is not None or self.units == "jaxa_dn"

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, table: Any) -> Any:
        if isinstance(table, dict) and isinstance(table.get("files"), str | list):
            table = {**table, "files": {BY_NAME: table["files"]}}
        if isinstance(table, dict) and isinstance(table.get("date"), datetime.datetime):
            table = {**table, "date": table["date"].date()}
        if isinstance(table, dict) and isinstance(table.get("date"), int | float):
            raise ValueError("write `date` as year, month and day, such as 2021-07-01")
        return table

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._allow(*POLARISATIONS, "angle", "mask", "date", "kz", BY_NAME)
        names = {*self.assets, *self.files, *(self.static.assets if self.static else ())}
        if not names & {*POLARISATIONS, BY_NAME}:
            key = "assets" if self.stac else "files"
            raise ValueError(f'name a polarisation, such as {key} = {{ hv = "…" }}')
        if "mask" in names and not self.knows_mask_codes:
            raise ValueError(
                "say which values of the mask mean a usable pixel: "
                "`mask_valid = [0]` for OPERA, [1] for Digital Earth Africa, [255] for JAXA"
            )
        if unknown := set(self.bands) - names - set(POLARISATIONS if BY_NAME in names else ()):
            raise ValueError(f"`bands` has {min(unknown)!r}, which `assets` or `files` lacks")
        if self.stac and self.date:
            raise ValueError("`date` goes with `files`; STAC items carry their own")
        if self.files and self.static:
            raise ValueError("`static` goes with `stac`; name static files in `files`")
        return self


class LayerSource(Source):
    """One raster layer, whose asset is called "data"."""

    ROLE: ClassVar[str | None] = None  # what its data should hold
    COMPANIONS: ClassVar[tuple[str, ...]] = ()  # the other assets that it may have

    year: _Year | None = Field(default=None, description="The year that it shows")
    band: _Band | None = Field(default=None, description="A number or a description")
    optional: bool = Field(default=False, description="Go on without it if it cannot be reached")

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        table = dict(table)
        if isinstance(table.get("files"), str | list):
            table["files"] = {"data": table["files"]}
        if isinstance(assets := table.get("assets", {}), dict):
            if "asset" in table:
                table["assets"] = {"data": table.pop("asset"), **assets}
            elif table.get("stac"):
                table["assets"] = {"data": "data", **assets}
        return table

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._allow("data", *self.COMPANIONS)
        if self.files and "data" not in self.files:
            raise ValueError("`files` needs the key `data`")
        return self


class TreeCover(LayerSource):
    """Percent tree cover, or a class map to derive it from."""

    ROLE = "tree_cover"
    COMPANIONS = ("loss_year", "datamask")

    tree_classes: _Codes | None = Field(default=None, description="The classes that count as trees")


class BiomassPrior(LayerSource):
    """A coarse or older map of AGB in Mg/ha, perhaps with its SD."""

    ROLE = "agb"
    COMPANIONS = ("sd",)

    error: float | None = Field(
        default=None, ge=0.01, le=2, description="The relative SD of its mean over a region"
    )


class CanopyHeight(LayerSource):
    """In metres."""

    ROLE = "canopy_height"

    measure: Annotated[Literal["mean", "top"] | None, _Lower] = Field(
        default=None, description="The mean height of a pixel, or that of its tallest trees"
    )


class Dem(LayerSource):
    """Elevation in metres."""

    ROLE = "dem"


class LandCover(LayerSource):
    """A class map."""

    ROLE = "land_cover"

    legend: Annotated[str | dict[str, tuple[int, ...]], BeforeValidator(_legend)]
