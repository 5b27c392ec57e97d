"""What a report says of a map's making: inputs, credits, the profile and the commands."""

import os
import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from stacproc.analysis.provenance import retrieval
from stacproc.analysis.totals.request import StatsRequest
from stacproc.errors import require
from stacproc.inputs.access.hrefs import is_remote, shown
from stacproc.products import layout, origins
from stacproc.products.entry import Entry
from stacproc.products.product import Product

_SECTIONS = {
    "c_band": "C-band radar",
    "l_band": "L-band radar",
    "p_band": "P-band radar",
    "dem": "Elevation",
    "biomass_prior": "Prior map of biomass",
}
# By the words in a source's collection, file names or item ids.
_CREDITS = {
    r"opera": "OPERA RTC-S1 by NASA JPL, distributed by ASF",
    r"opera|sentinel-1|s1_rtc|\bs1[a-d]_": "Contains modified Copernicus Sentinel data",
    r"alos|palsar|_f02dar": "© JAXA",
    r"nisar": "NISAR by NASA and ISRO, distributed by ASF",
    r"fp_gn|biomasslevel": "ESA's Biomass mission",
    r"hansen": "Hansen/UMD/Google/USGS/NASA",
    r"worldcover": "© ESA WorldCover project",
    r"cgls": "Copernicus Global Land Service",
    r"cop-dem|dem_cop|copernicus_dsm": "Copernicus DEM, © DLR and Airbus, from the EU and ESA",
    r"eth_globalcanopy": "Lang et al., ETH Zürich, CC BY 4.0",
    r"gedi": "NASA's GEDI mission, distributed by ORNL DAAC",
    r"ctrees|global_agb_100m_landsat": "CTrees, CC BY 4.0",
    r"esacci|esa-cci": "© ESA Climate Change Initiative",
}
_MOST_TILES_NAMED = 12
_FILE_OPTIONS = ("aoi", "sd", "strata", "forest_mask", "plots", "out")
_NOT_OF_THE_PROFILE = ("method", "harmonize", "plots")
_LOCAL = re.compile(r"(file://|~|[A-Za-z]:)?[/\\]")


class Input(NamedTuple):
    """One line of the table of inputs."""

    name: str
    source: str
    years: str
    items: int
    credit: str


class Making:
    """What some maps record of how they were made."""

    def __init__(
        self, product: Product, maps: Sequence[Entry], of_plots: Mapping[str, Any]
    ) -> None:
        """`of_plots` are the options of `run` for its plots, where the items do not hold them."""
        items = list(product.store.each(lambda entry: entry.item["properties"], maps))
        latest = items[-1]
        self.inputs = _inputs(items)
        self.credit = latest.get("stacproc:credit")
        self.derived_from = latest.get("stacproc:source")
        self.retrieval = retrieval(maps)
        self.is_calibrated = any(
            origins.plots_fit(item)
            or item.get("stacproc:bias_model")
            or "plots" in item.get("stacproc:level", {}).get("shares", ())
            for item in items
        )
        self.run_command = _run_command(
            product, maps, {"stacproc:plots_options": of_plots} | latest
        )
        self.profile = None if "stacproc:profile" in latest else _profile(latest)


def _inputs(items: Sequence[Mapping[str, Any]]) -> list[Input]:
    ids: dict[str, set[str]] = defaultdict(set)
    years: dict[str, set[int]] = defaultdict(set)
    collections: dict[str, set[str]] = defaultdict(set)
    for properties in items:
        for section, read in properties.get("stacproc:inputs", {}).items():
            ids[section].update(read["items"])
            years[section].update(filter(None, [read.get("year")]))
            collections[section].update(filter(None, [read.get("collection")]))
    settings = items[-1].get("stacproc:settings", {})
    # The simulator marks its radar items. Its other layers bear the real collections' names.
    is_simulated = any(
        id.endswith("_simulated") or "_simulated/" in id for read in ids.values() for id in read
    )
    lines = []
    for section, read in ids.items():
        sources = _places(settings.get(section.partition(".")[0], {}))
        is_local = bool(sources) and not any(map(is_remote, sources))
        # Anyone may give a collection or a folder on their own disk any name.
        named = map(_from_wildcard, read) if is_local else [*collections[section], *sources, *read]
        words = " ".join(named).lower()
        credits = "; ".join(credit for key, credit in _CREDITS.items() if re.search(key, words))
        lines.append(
            Input(
                _SECTIONS.get(
                    name := section.partition(".")[0], name.replace("_", " ").capitalize()
                ),
                ", ".join(sorted(collections[section]))
                or f"Files such as {file_name(min(read, default=''))}",
                ", ".join(map(str, sorted(years[section]))),
                len(read),
                "Simulated" if is_simulated and is_local else credits or "Not recorded",
            )
        )
    return sorted(lines, key=lambda line: ("radar" not in line.name, line.name))


def _places(setting: Any) -> list[str]:
    """The paths and URLs in a profile's section."""
    if isinstance(setting, str):
        return [setting] if is_remote(setting) or _LOCAL.match(setting) else []
    parts = setting.values() if isinstance(setting, dict) else setting
    return [one for part in parts for one in _places(part)] if isinstance(parts, Iterable) else []


def _from_wildcard(path: str) -> str:
    """A path's file name, or all of it from the first folder with a wildcard or a field."""
    parts = re.split(r"[/\\]", path)
    first = next((k for k, part in enumerate(parts) if re.search(r"[*?{]", part)), len(parts) - 1)
    return "/".join(parts[first:])


def _profile(properties: Mapping[str, Any]) -> str | None:
    """The settings as a profile, without local folders."""

    def public(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: public(part) for key, part in value.items() if part is not None}
        if isinstance(value, list):
            return [public(part) for part in value if part is not None]
        return _from_wildcard(value) if isinstance(value, str) and _LOCAL.match(value) else value

    settings = properties.get("stacproc:settings", {})
    kept = {key: value for key, value in settings.items() if key not in _NOT_OF_THE_PROFILE}
    return require("tomli_w", "analysis").dumps(public(kept)) if kept else None


def _run_command(
    product: Product, maps: Sequence[Entry], properties: Mapping[str, Any]
) -> str | None:
    """The `run` that makes these maps. None for ESA's, or those derived from another product."""
    if not (settings := properties.get("stacproc:settings")):
        return None
    tiles = sorted({layout.place_of(entry.id) for entry in maps})
    options = {
        "profile": properties.get("stacproc:profile", "PROFILE.toml"),
        "tile": tiles if len(tiles) <= _MOST_TILES_NAMED else None,
        "aoi": None if len(tiles) <= _MOST_TILES_NAMED else "REGION",
        "year": settings.get("harmonize") or sorted({entry.years[0] for entry in maps}),
        "method": settings.get("method"),
        "harmonize": bool(settings.get("harmonize")),
        "plots": "PLOTS" if "plots" in settings else None,
        **properties.get("stacproc:plots_options", {}),
        "out": product.name,
    }
    return command(["run"], options)


def report_command(request: StatsRequest, options: Mapping[str, Any]) -> str:
    """The `report` with these arguments. A word in capitals stands for a Python object."""

    def names(name: str) -> list[str]:
        given = options[name]
        listed = given if name != "aoi" and isinstance(given, list | tuple) else [given]
        return [file_name(one) or name.upper() for one in listed if one is not None]

    product = request.aggregator.product
    flags = {name: value for name, value in options.items() if name not in ("product", "progress")}
    flags |= {name: names(name) for name in _FILE_OPTIONS} | {"year": request.years}
    if request.years[2:] and request.years == list(range(request.years[0], request.years[-1] + 1)):
        flags["year"] = f"{request.years[0]}-{request.years[-1]}"
    return command(["report", *(names("product") if product.is_raster else [product.name])], flags)


def file_name(given: object) -> str | None:
    """A file's name without its folder or URL query. None if `given` is not a path or URL."""
    is_file = isinstance(given, str | os.PathLike)
    return re.split(r"[/\\]", shown(str(given)).rstrip("/"))[-1] if is_file else None


def command(words: Iterable[str], options: Mapping[str, Any]) -> str:
    """A command line, with a flag for each value of each option that is set."""
    line = ["stacproc", *words]
    for name, given in options.items():
        flag = f"--{name.replace('_', '-')}"
        for value in (
            [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
        ):
            if value is not None and value is not False:
                line += [flag] if value is True else [flag, str(value)]
    return shlex.join(line)
