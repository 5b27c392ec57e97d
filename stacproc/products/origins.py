"""How maps were made, whether they can be compared, and what items derived from them inherit."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from itertools import combinations
from typing import Any

from stacproc.products import layout
from stacproc.products.entry import Entry

FIRST_VERSION = 1  # of the retrieval, in items that state none
_FIRST_WIDE_LEVEL = 3  # the first whose error of the level is wide enough to hide a clear-cut
UNDATED_PLOTS = (
    "The plots have no year, so every year's map was fitted to the same values, which hides "
    "change. Give them a year column, and map all the years again with `stacproc run --overwrite`."
)

_BASES = {
    "plots": "your plots",
    "profile": "[forest] in the profile",
    "biomass_prior": "[biomass_prior]",
    "canopy_height": "[canopy_height]",
    "tree_cover": "tree cover",
    "default": "the climate zone's default",
}
_LEAST_NAMED = 0.05  # of the biomass


@dataclass(frozen=True)
class Origin:
    """The retrieval behind a map. Maps of one origin differ by their inputs alone."""

    method: str | None
    retrieval_version: int
    settings: str  # a hash of the exact settings
    undated_plots: bool = False  # each year was fitted to the same plots


def origins(entries: Iterable[Entry]) -> list[Origin]:
    """The distinct origins of some maps. ESA's maps have none."""
    found = {origin for entry in entries for origin in _origins_of(entry)}
    return sorted(found, key=lambda one: (one.retrieval_version, one.method or "", one.settings))


def _origins_of(entry: Entry) -> list[Origin]:
    facts = entry.facts
    if "origins" in facts:
        names = [field.name for field in fields(Origin)]
        return [Origin(**{n: one[n] for n in names if n in one}) for one in facts["origins"]]
    if "settings_id" not in facts:
        return []
    version = facts.get("retrieval_version", FIRST_VERSION)
    settings = facts.get("settings_revision", facts["settings_id"])
    undated = facts.get("level", {}).get("undated_plots", False)
    return [Origin(facts.get("method"), version, settings, undated)]


def unlike(entries: Iterable[Entry]) -> tuple[str, ...]:
    """Warnings of what would falsify a change between these maps."""
    entries = list(entries)
    settings = _unlike_origins(origins(entries))
    return *(settings or _unlike_files(entries)), *_unlike_sensors(entries)


def _unlike_files(entries: Iterable[Entry]) -> tuple[str, ...]:
    """The layers of the level that are other files in one year of a place than in another.

    One year may have read a wider margin, and so more files.
    """
    by_place = defaultdict(list)
    for entry in entries:
        if "level_files" in entry.facts:
            by_place[layout.place_of(entry.id)].append(entry.facts["level_files"])
    sections = set()
    for one, other in (pair for years in by_place.values() for pair in combinations(years, 2)):
        for section in {*one, *other}:
            fewer, more = sorted((set(files.get(section, ())) for files in (one, other)), key=len)
            if not fewer <= more or (section in one) != (section in other):
                sections.add(section)
    if not sections:
        return ()
    named = " and ".join(f"[{section}]" for section in sorted(sections))
    return (
        f"The years rest on different files of {named}, so some of the change is theirs and may "
        "be false. To compare like with like, name one release and `year` in the profile, and map "
        "all the years again with `stacproc run --overwrite`.",
    )


def _sensors(entries: Iterable[Entry]) -> list[str]:
    return sorted({name for entry in entries for name in entry.facts.get("sensors", ())})


def _unlike_sensors(entries: Sequence[Entry]) -> tuple[str, ...]:
    years = sorted({entry.years for entry in entries if len(entry.years) == 1})
    by_year = {one[0]: _sensors(e for e in entries if e.years == one) for one in years}
    by_year = {year: sensors for year, sensors in by_year.items() if sensors}
    if len({tuple(sensors) for sensors in by_year.values()}) < 2:
        return ()
    named = "; ".join(f"{year}: {' and '.join(sensors)}" for year, sensors in by_year.items())
    return (
        f"The years were mapped from different sensors ({named}), so some of the change may be "
        "the sensors' and not the forest's.",
    )


def _unlike_origins(found: Sequence[Origin]) -> tuple[str, ...]:
    if len(found) < 2:
        return (UNDATED_PLOTS,) if found and found[0].undated_plots else ()
    versions = sorted({origin.retrieval_version for origin in found})
    cause = "different settings"
    if len(versions) > 1:
        cause = f"different versions of the retrieval ({' and '.join(map(str, versions))})"
    return (
        f"The maps were made with {cause}, which shows as false change. "
        "Map all the years again with `stacproc run --overwrite`.",
    )


def shared_level_errors(earlier: Entry, later: Entry) -> tuple[float, float]:
    """Each map's error of the level if the two share one, and else 0.

    Maps of earlier retrievals get 0 too, so that their changes stay as they were published.
    """
    found = origins([earlier, later])
    errors = earlier.facts.get("systematic_error"), later.facts.get("systematic_error")
    is_one = len(found) == 1 and found[0].retrieval_version >= _FIRST_WIDE_LEVEL
    is_fine = "mapped_area" not in later.assets  # an aggregate's SD holds no error of the level
    return (errors[0] or 0.0, errors[1] or 0.0) if is_one and is_fine else (0.0, 0.0)


def warnings_of(entries: Iterable[Entry]) -> tuple[str, ...]:
    """All that a reader of these maps is warned of, each once. Unlike years come first."""
    entries = list(entries)
    mixed = unlike(entries) if len({entry.years for entry in entries}) > 1 else ()
    stated = (warning for entry in entries for warning in entry.facts.get("warnings", ()))
    return tuple(dict.fromkeys([*mixed, *stated]))


def inherited(sources: Iterable[Entry]) -> dict[str, Any]:
    """The properties of an item that is computed from these maps."""
    sources = list(sources)
    found = origins(sources)
    properties: dict[str, Any] = {"stacproc:origins": [asdict(origin) for origin in found]}
    if found:
        properties["stacproc:retrieval_version"] = found[0].retrieval_version
    if sensors := _sensors(sources):
        properties["stacproc:sensors"] = sensors
    if warnings := warnings_of(sources):
        properties["stacproc:warnings"] = list(warnings)
    return properties


def attributes(entries: Sequence[Entry]) -> dict[str, str]:
    """The origins and warnings of some maps as text, for the header of a file that holds them."""
    found = origins(entries)
    texts = {
        "method": ", ".join(dict.fromkeys(one.method for one in found if one.method)),
        "retrieval_version": ", ".join(dict.fromkeys(str(one.retrieval_version) for one in found)),
        "warnings": " ".join(warnings_of(entries)),
    }
    return {name: text for name, text in texts.items() if text}


def describe_level(maps: Iterable[Entry]) -> str | None:
    """One sentence on these maps together, each counted by its biomass. None if none says."""
    shares: dict[str, float] = defaultdict(float)
    total = error = 0.0
    for facts in (entry.facts for entry in maps if "level" in entry.facts):
        biomass = facts.get("mean_agb", 0) * facts.get("mapped_ha", 0) + 1e-9
        total, error = total + biomass, error + biomass * facts.get("systematic_error", 0)
        for basis, share in facts["level"]["shares"].items():
            shares[basis] += biomass * share
    return (
        level_in_words({b: part / total for b, part in shares.items()}, error / total)
        if total
        else None
    )


def level_in_words(by_basis: Mapping[str, float], error: float) -> str | None:
    """One sentence on a level, from each basis's share of it. None if there is none."""
    shares = {_BASES.get(basis, basis): share for basis, share in by_basis.items()}
    named = sorted((n for n in shares if shares[n] >= _LEAST_NAMED), key=lambda n: -shares[n])
    if not named:
        return None
    parts = [f"{name} ({shares[name]:.0%})" for name in named] if named[1:] else named
    bases = " and ".join([", ".join(parts[:-1]), parts[-1]] if parts[1:] else parts)
    return f"Set by {bases}, with a systematic error of {error:.0%}."


def plots_fit(properties: Mapping[str, Any]) -> dict[str, Any] | None:
    """What an item records of the plots that its map, or that map's source, was fitted to."""
    return (properties.get("stacproc:settings") or {}).get("plots") or properties.get(
        "stacproc:plots"
    )
