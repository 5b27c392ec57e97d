"""Years as users give them: one, several, or a range such as 2017-2024."""

import re
from collections.abc import Iterable
from numbers import Integral

from stacproc.errors import InputError

YearsLike = int | str | Iterable[int | str]

_SPAN = re.compile(r"(\d{4})(?:\s*[-–—]\s*(\d{4}))?", re.ASCII)
_MOST_YEARS = 200


def listed_years(year: YearsLike) -> list[int]:
    """The years in order, each once. A range in text includes both of its ends."""
    several = isinstance(year, Iterable) and not isinstance(year, str | bytes)
    years: set[int] = set()
    for one in year if several else [year]:  # type: ignore[union-attr]
        years.update(_years_in(one))
        if len(years) > _MOST_YEARS:
            raise InputError(f"--year names over {_MOST_YEARS} years.")
    return sorted(years)


def _years_in(value: object) -> Iterable[int]:
    if isinstance(value, Integral) and not isinstance(value, bool):
        return [int(value)]
    years: list[int] = []
    for part in value.split(",") if isinstance(value, str) else [""]:
        if not (span := _SPAN.fullmatch(part.strip())):
            raise InputError(f"--year must be a year, or a range such as 2017-2024, not {value!r}.")
        first, last = int(span[1]), int(span[2] or span[1])
        if first > last:
            raise InputError(f"In --year {part.strip()}, put the earlier year first.")
        years += range(first, last + 1)
    return years
