"""What a report says of a map's making: its inputs, their credits, and the commands."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from stacproc.products import layout
from stacproc.products.entry import Entry
from stacproc.products.product import Product
from stacproc.text import without_folders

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
    r"esacci|esa-cci": "© ESA Climate Change Initiative",
}
_MOST_TILES_NAMED = 12


class Input(NamedTuple):
    """One line of the table of inputs."""

    name: str
    source: str
    years: str
    items: int
    credit: str


def inputs_of(product: Product, items: Sequence[Mapping[str, Any]]) -> list[Input]:
    """The inputs that some maps' properties record."""
    ids: dict[str, set[str]] = defaultdict(set)
    years: dict[str, set[int]] = defaultdict(set)
    sources: dict[str, set[str]] = defaultdict(set)
    for properties in items:
        for section, read in properties.get("stacproc:inputs", {}).items():
            ids[section].update(read["items"])
            years[section].update(filter(None, [read.get("year")]))
            sources[section].update(filter(None, [read.get("collection")]))
    is_simulated = "simulated" in (product.about.title or "").lower()
    lines = []
    for section, read in ids.items():
        words = " ".join([*sources[section], *read]).lower()
        credits = [credit for pattern, credit in _CREDITS.items() if re.search(pattern, words)]
        example = f"Files such as {without_folders(min(read, default=''))}"
        lines.append(
            Input(
                _SECTIONS.get(section, section.replace("_", " ").capitalize()),
                ", ".join(sorted(sources[section])) or example,
                ", ".join(map(str, sorted(years[section]))),
                len(read),
                "Simulated" if is_simulated else "; ".join(credits) or "Not recorded",
            )
        )
    return sorted(lines, key=lambda line: ("radar" not in line.name, line.name))


def run_command(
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
        "out": product.name,
    }
    return command(["run"], options)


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
