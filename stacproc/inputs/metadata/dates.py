"""The dates in the names of files and bands."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

YEAR = r"(19[7-9]\d|20\d\d)"
JAXA = re.compile(
    r"(?<![A-Z\d])([NS])(\d\d)([EW])(\d{3})_(\d{4}|\d\d)_(?=sl_|MOS|date|linci|mask|F|H[HV])"
)
_DAY = re.compile(
    rf"(?<!\d){YEAR}([-_./]?)(0[1-9]|1[0-2])\2([0-3]\d)"
    r"(?:[T_ ]?([01]\d|2[0-3])[-:]?([0-5]\d)[-:]?([0-5]\d))?(?!\d)",
    re.IGNORECASE,
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_SPELT_DAY = re.compile(
    rf"(?<!\d)([0-3]\d)[-_ ]?({'|'.join(_MONTHS)})[-_ ]?(19[7-9]\d|20\d\d|[0-3]\d)(?!\d)",
    re.IGNORECASE,
)
_SCANSAR_DAY = re.compile(r"ALOS2\d{9}-(\d{6})(?!\d)")
_YEAR_AND_DAY = re.compile(rf"(?<!\d){YEAR}(?:_?doy_?)?([0-3]\d\d)(?!\d)", re.IGNORECASE)
_SHORT_DAY = re.compile(r"(?<![\dA-Za-z])([0-3]\d)([-_.]?)(0[1-9]|1[0-2])\2([0-3]\d)(?![\dNSEW])")
_MONTH = re.compile(rf"(?<!\d){YEAR}[-_]?M?(0[1-9]|1[0-2])(?![\dNSEW])")
_ANY_YEAR = re.compile(rf"(?<!\d){YEAR}(?!\d|m\b|m_)")  # 2000m is a resolution
_RELEASE = re.compile(
    rf"(?<![a-z])(v|ver|version|rel|released?|edition|gfc|processed|created)[-_ ]?{YEAR}[\d.]*",
    re.IGNORECASE,
)
_SECONDS: dict[str, float] = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
_YEAR_DAYS = {"noleap": 365, "365_day": 365, "360_day": 360}  # of the models' calendars


def time_in(path: str, short_days: bool = False) -> datetime | None:
    """The first date in a file's name, or else in its folders'. A bare year gives 1 January.

    200701 is January 2007, or with `short_days` 1 July 2020.
    """
    path = _RELEASE.sub("", path)
    name = path.rpartition("/")[2]
    short = _short_day(name) if short_days or not _period(name) else None
    return _day(name) or jaxa_year(name) or _day(path) or short or _period(name) or _period(path)


def year_in(path: str) -> datetime | None:
    """When a layer shows the land. A date that follows a year in its name is that of its making."""
    name = _RELEASE.sub("", path.rpartition("/")[2])
    year, day = _ANY_YEAR.search(name), _DAY.search(name) or _YEAR_AND_DAY.search(name)
    if year and (not day or year.end() < day.start()):
        return _period(name[: year.end() + 4])
    return _day(name) or jaxa_year(name) or _period(name) or time_in(path)


def has_short_days(paths: list[str], year: int | None) -> bool:
    """Whether the six digits in some names are days. Where none tells, the year asked for does."""
    names = [path.rpartition("/")[2] for path in paths]
    readings = [(_short_day(name), _period(name)) for name in names if not _day(name)]
    if any(month and not day for day, month in readings):
        return False
    return any(day and (not month or day.year == year) for day, month in readings)


def names_a_moment(path: str) -> bool:
    """Whether a name has a time of day, or is a JAXA mosaic's. Others may share their date."""
    day = _day(path)
    return bool(day and day.time() != datetime.min.time()) or bool(
        jaxa_year(path.rpartition("/")[2])
    )


def jaxa_year(text: str) -> datetime | None:
    """The start of the year in a name like JAXA's N23W161_20_MOS_F02DAR."""
    if not (match := JAXA.search(text)):
        return None
    year = int(match[5])
    return datetime(year + (0 if year > 99 else 1900 if year > 90 else 2000), 1, 1, tzinfo=UTC)


def _day(text: str) -> datetime | None:
    text = _SCANSAR_DAY.sub(r"20\1x", text)
    text = _SPELT_DAY.sub(
        lambda m: f"{('20' + m[3])[-4:]}{_MONTHS.index(m[2].lower()) + 1:02}{m[1]}x", text
    )
    ordinal = next((m for m in _YEAR_AND_DAY.finditer(text) if 1 <= int(m[2]) <= 366), None)
    for match in _DAY.finditer(text[: ordinal.start()] if ordinal else text):
        year, _, month, day, hour, minute, second = match.groups("00")
        try:
            return datetime.fromisoformat(f"{year}-{month}-{day}T{hour}:{minute}:{second}Z")
        except ValueError:
            continue
    return ordinal and datetime(int(ordinal[1]), 1, 1, tzinfo=UTC) + timedelta(int(ordinal[2]) - 1)


def _short_day(text: str) -> datetime | None:
    match = _SHORT_DAY.search(text)
    return match and _day(f"20{match[1]}{match[3]}{match[4]}")


def _period(text: str) -> datetime | None:
    if match := _MONTH.search(text):
        return datetime(int(match[1]), int(match[2]), 1, tzinfo=UTC)
    match = _ANY_YEAR.search(text)
    return datetime(int(match[1]), 1, 1, tzinfo=UTC) if match else None


def time_on_axis(step: str, units: str, calendar: str = "") -> datetime | None:
    """The time at a value of a CF axis whose units are such as "days since 1990-01-01 12:00"."""
    since = re.match(
        r"\s*([a-z]+?)s? since (\d+)-(\d+)-(\d+)[ T]?(\d*):?(\d*):?(\d*)", units.lower()
    )
    try:
        if not since:
            return None
        year, month, day, hour, minute, second = (int(part or 0) for part in since.groups()[1:])
        if since[1] in ("year", "month"):
            months = month - 1 + int(float(step) * (12 if since[1] == "year" else 1))
            return datetime(year + months // 12, months % 12 + 1, 1, tzinfo=UTC)
        seconds = float(step) * _SECONDS[since[1]]
        if year_days := _YEAR_DAYS.get(calendar):
            years, seconds = divmod(seconds, year_days * _SECONDS["day"])
            year += int(years)
        start = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
        return start + timedelta(seconds=round(seconds))
    except (ValueError, KeyError, OverflowError):
        return None


def nearest_year(years: Iterable[int], wanted: int) -> int:
    """Of two that are equally near, the earlier."""
    return min(years, key=lambda year: (abs(year - wanted), year))
