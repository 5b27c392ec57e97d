"""The parameters of a STAC search, by GET or POST, checked and turned into a `Query`."""

import json
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator
from stac_pydantic.api.extensions.sort import SortExtension as SortField
from stac_pydantic.shared import str_to_datetimes, validate_bbox, validate_datetime

from stacproc.errors import InputError
from stacproc.server.limits import PAGE_ITEMS, read_geometry
from stacproc.server.stac.filters import Filter
from stacproc.server.stac.search import Query, boxes

_NOT_OFFERED = ("query", "q")
_CRS84 = "http://www.opengis.net/def/crs/OGC/1.3/CRS84"


def _checked_datetime(value: str | None) -> str | None:
    return validate_datetime(value or None)


class Fields(BaseModel):
    """The fields of each item to answer with."""

    include: list[str] | None = Field(None, max_length=100)
    exclude: list[str] | None = Field(None, max_length=100)


class Search(BaseModel):
    """A search for items."""

    model_config = ConfigDict(extra="allow")

    collections: list[str] | None = None
    ids: list[str] | None = None
    bbox: Annotated[list[float] | None, AfterValidator(validate_bbox)] = None
    intersects: dict[str, Any] | None = Field(None, description="A GeoJSON geometry.")
    datetime: Annotated[str | None, AfterValidator(_checked_datetime)] = None
    sortby: list[SortField] | None = Field(None, max_length=5)
    filter: str | dict[str, Any] | None = Field(None, description="CQL2, as text or JSON.")
    fields: Fields | None = None
    limit: int | None = Field(None, ge=1, description=f"10 by default, and cut to {PAGE_ITEMS}.")
    offset: int | None = Field(None, ge=0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bbox and self.intersects:
            raise ValueError("give bbox or intersects, not both")
        if self.bbox == []:
            raise ValueError("a bbox has 4 or 6 numbers")
        # Passing over a query would answer with items that the client takes to match it.
        if unknown := [name for name in _NOT_OFFERED if (self.model_extra or {}).get(name)]:
            raise ValueError(f"{unknown[0]} is not offered; use filter")
        if ((self.model_extra or {}).get("filter-crs") or _CRS84) != _CRS84:
            raise ValueError(f"filter-crs can only be {_CRS84}")
        return self

    @classmethod
    def from_get(cls, parsed: Mapping[str, Any], raw: Mapping[str, str]) -> Self:
        """From the parameters of a GET request: as stac-fastapi parsed them, and as they came."""
        fields = {**raw, **parsed}
        try:
            fields["intersects"] = json.loads(fields.get("intersects") or "null")
        except (ValueError, RecursionError):
            raise InputError("intersects is not JSON. Give a GeoJSON geometry.") from None
        # A + that was not escaped arrives as a space.
        fields["sortby"] = [
            {"field": key.lstrip("+- "), "direction": "desc" if key.startswith("-") else "asc"}
            for key in fields.get("sortby") or []
        ]
        names = [name.strip("+ ") for name in raw.get("fields", "").split(",") if name.strip()]
        chosen = {
            "include": [name for name in names if not name.startswith("-")],
            "exclude": [name[1:] for name in names if name.startswith("-")],
        }
        fields["fields"] = chosen if "fields" in raw else None
        return cls.model_validate(fields)

    def page(self) -> slice:
        """The matches to answer with. As the specification asks, too large a limit is lowered."""
        first = self.offset or 0
        return slice(first, first + min(self.limit or 10, PAGE_ITEMS))

    def to_query(self) -> Query:
        """What to ask of the index."""
        shapes = boxes(self.bbox) if self.bbox else []
        if self.intersects is not None:
            shapes += [read_geometry(self.intersects)]
        moments = str_to_datetimes(self.datetime or "..")
        return Query(
            collections=self.collections or (),
            ids=self.ids or (),
            shapes=shapes,
            start=moments[0],
            end=moments[-1],
            order=[(key.field, key.direction == "desc") for key in self.sortby or []],
            filter=Filter(self.filter) if self.filter else None,
        )
