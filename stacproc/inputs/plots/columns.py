"""What people call their columns, and the units that those names state."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from stacproc.errors import InputError


@dataclass(frozen=True)
class Role:
    """One meaning that a column can have."""

    title: str
    patterns: tuple[str, ...]
    """For the squashed name without its unit, the surest first."""
    units: Mapping[str, float] = field(default_factory=dict)
    """Patterns for the end of the squashed name, and the factor to our unit."""


_PER_HA = "(per|par|por|pro)?(ha|hectare)1?"
# Only to find where a unit begins. Its size is `density_unit`'s to say.
_TIMES = "(x?(0+1|10+|103))?"
_PER_AREA = f"({_PER_HA}|(per)?(m2|sqm|ac|acre)1?)(x10+)?"
_MASS = "((short|us|metric)?(dry)?(mg|d?t|tonnes?|tons?)|kg|lbs?|pounds|(?<![mk])g)(dm|ms)?"
_MASS_UNITS = {
    f"{_TIMES}{_MASS}{_PER_AREA}": 1,
    f"(?<=agb){_PER_HA}|(?<=biomass){_PER_HA}": 1,
}
_VOLUME_UNITS = {f"{_TIMES}(m3|ft3|cuft){_PER_AREA}": 1}
_AREA_UNITS = {"ha|hectares?": 1, "m2|sqm": 1e-4, "km2": 100, "ac|acres?": 0.40468564}
_HEIGHT_UNITS = {"m|meters?|metres?": 1, "dm": 0.1, "cm": 0.01, "ft|feet": 0.3048}
_SHARE_UNITS = {"percent|pct|perc": 0.01, "fraction|frac|01": 1}

_PLACE = (
    "(plot|point|site|gps|center|centre|centroid|coord|coordinate|coordenada|geo|utm|proj"
    "|location|position|d|dd|deg|degrees?|grad|grados|graus|dec|decimal|dms|wgs|84|epsg|4326)*"
)
_SIDE = "([nsew]|north|south|east|west)?"
_OURS = (
    "(plot|field|mean|avg|total|live|dry|measured|observed|obs|reference|ref|insitu|stand"
    "|est|estimated?|value)*"
)
_AGB = "(agbd?|agbiomass|aboveground(live|dry|tree|woody)?biomass(density)?(agbd?)?)"
_BIOMASS = "(oberirdische)?biomass?[ae]?(density|aerea|aerienne|acimadosolo)?"
# A longer name, such as AGB_Chave14, is still the plot's AGB unless it says that it is not.
_NOT_AGB = (
    "(?!.*(sd|std|se$|err|sigma|unc|var|cv|ci|low|upp|min|max|pred|map|carbon|co2|[gt]c(ha|per|$)|agbc$|bgb"
    "|log|change|diff|delta|growth|class|flag|year|date|method|source|unit|dead|pertree|kg|lb"
    "|acre|ac$|m2|(mg|t|tons?|tonnes?)(perplot|plot)?$))"
)
_SD = "(sd|std|stdev|stddev|se|stderr|standarddeviation|standarderror|sigma|error|uncertainty)"
_GSV = "(gsv|growingstock(volume)?|(stem|standing)?vol(ume|umen)?|(holz)?vorrat)"
_ID = "(id|identifier|name|code|no|nr|num|number)?"
_WHEN = "(avg|mean|plot|census|survey|inventory|measurement|meas|inv|field)?"

ROLES = {
    "longitude": Role(
        "longitude",
        (
            f"{_PLACE}(lon|long|lng|longitude?|longitudine|lae?nge(ngrad)?){_PLACE}{_SIDE}",
            ".*lonlowestmode",
            ".*longitude",
        ),
    ),
    "latitude": Role(
        "latitude",
        (
            f"{_PLACE}(lat|latitude?|latitudine|breite(ngrad)?){_PLACE}{_SIDE}",
            ".*latlowestmode",
            ".*latitude",
        ),
    ),
    "x": Role("x", (f"{_PLACE}(x|easting|east|este|rechtswert){_PLACE}m?", "utme")),
    "y": Role("y", (f"{_PLACE}(y|northing|north|norte|hochwert){_PLACE}m?", "utmn")),
    "east_west": Role("side of Greenwich", ("ew|we|(lon|long|longitude)(hem|hemisphere|dir|ref)",)),
    "north_south": Role("hemisphere", ("ns|hemisphere|(lat|latitude)(hem|hemisphere|dir|ref)",)),
    "zone": Role(
        "CRS or UTM zone",
        (
            f"{_PLACE}(epsg|srid|crs|srs|wkid)(code|id|name)?",
            f"{_PLACE}(utmzon[ea]|zon[ea]utm|fuso|huso)(no|number)?",
            ".*(epsg|srid|crs|srs)(code|id|name)?|.*utmzo?ne?.*",
            "(coordinate|coord|reference|spatial)+(system|sys|reference|ref)|projection",
            "zon[ea]|utm",
        ),
    ),
    "geometry": Role("geometry", ("geometry", "wkt|wktgeom|geom|thegeom|geo")),
    "agb": Role(
        "AGB",
        (
            f"{_OURS}{_AGB}{_OURS}",
            f"{_OURS}{_BIOMASS}{_OURS}",
            rf"{_NOT_AGB}({_OURS}{_AGB}.*|.*{_AGB}|{_BIOMASS}(\d{{4}}|{_PER_HA}))",
        ),
        _MASS_UNITS,
    ),
    "agb_sd": Role(
        "SD of AGB",
        (f"(?!{_BIOMASS}$)({_AGB}|{_BIOMASS}){_SD}|{_SD}({_AGB}|{_BIOMASS})", "sd|se"),
        _MASS_UNITS,
    ),
    "gsv": Role("stem volume", (f"{_OURS}{_GSV}{_OURS}",), _VOLUME_UNITS),
    "year": Role(
        "year",
        (f"{_WHEN}(year|yr|ano|anio|annee|anno|jahr)(measured)?", f"{_WHEN}(date|fecha|datum)"),
    ),
    "area": Role("plot area", ("(plot)?(area|size|surface|superficie|flae?che)",), _AREA_UNITS),
    "name": Role(
        "name",
        (
            "plot(id|name|code|no|nr|number)?|idplot|parcela|parcelle|placette",
            "name",
            "id|code",
            "site(id|identifier)?",
        ),
    ),
    "plot": Role(
        "plot's id",
        (
            f"(plot|parcela|parcelle|placette){_ID}|(id|no|cod|codigo)(plot|parcela|placette)",
            "site(id|identifier)",
        ),
    ),
    # Not CLSTR_ID, which in British Columbia's tables names one visit.
    "cluster": Role("cluster", (f"(cluster|psu|conglomerado|grappe){_ID}|idcluster",)),
    "stratum": Role("stratum", (f"(design|sampling)?(stratum|strata|estrato|strate){_ID}",)),
    "weight": Role(
        "weight",
        (
            "(sampling|sample|design|survey|area)(weight|wt)|expns|arearepresented|representedarea",
            "(plot)?(weight|wt)",
        ),
        _AREA_UNITS,
    ),
    "height": Role(
        "canopy height",
        ("rh100", "rh98", "(canopy|top|tree|forest)?height|hcanopy|h"),
        _HEIGHT_UNITS,
    ),
    "cover": Role(
        "canopy cover", ("(canopy)?cover|canopydensity|cc|cd", "treecover"), _SHARE_UNITS
    ),
    # Each later product's flag includes the earlier one's.
    "quality": Role(
        "quality flag",
        tuple(f"{level}quality(flag)?(rel3)?" for level in (".*l4a?", ".*l2b", "(gedi|.*l2a?)?")),
    ),
    "degrade": Role("degrade flag", ("degraded?(flag)?",)),
    "sensitivity": Role("beam sensitivity", ("(beam)?sensitivity",), _SHARE_UNITS),
}

# Field forms, such as ODK's and KoboToolbox's, put each question's groups before its name.
_OF_A_FORM = re.compile(
    r"SubmissionDate|_submission_time|_uuid|.*instanceID|.+[-/:]_?\w*[Ll]atitude"
)
_GROUPS = re.compile(r"^([\w ]+[-/:])+(?!(ha|m2|ac|acre|\d)\b)")
_AXIS_WORDS = {"longitude": {"lon", "long", "lng", "longitude"}, "latitude": {"lat", "latitude"}}
_NO_POSITION = {"min", "max", "sec", "sd", "err", "error", "accuracy", "precision", "offset", "dir"}


def squash(name: object) -> str:
    """A name's letters and digits alone: "AGB (Mg ha⁻¹)" gives "agbmgha1"."""
    text = unicodedata.normalize("NFKD", str(name or "")[:200].replace("%", "percent"))
    return re.sub(r"[\W_]", "", text.casefold())


def words_of(name: object) -> list[str]:
    """A name's words in lower case, also where only capitals divide them."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name or "")[:200])
    return [word for word in map(squash, re.split(r"[\W_]+", spaced)) if word]


def split_unit(name: object, role: str) -> tuple[str, float | None]:
    """A squashed name without its unit, and the factor to our unit if it states one."""
    squashed = squash(name)
    found = [
        (match.start(), factor)
        for pattern, factor in ROLES[role].units.items()
        if (match := re.search(rf"(in)?({pattern})$", squashed))
    ]
    start, factor = min(found, default=(len(squashed), None))
    return squashed[:start], factor


def candidates(header: Sequence[object], role: str, named: Mapping[str, str]) -> list[int]:
    """The columns that fit `role` best. More than one means that the header is ambiguous."""
    if role in named:
        exact = [i for i, name in enumerate(header) if str(name).strip() == named[role]]
        wanted = squash(named[role])
        return exact or [i for i, name in enumerate(header) if wanted and squash(name) == wanted]
    found = _fitting(header, role)
    if not found and any(_OF_A_FORM.fullmatch(str(name)) for name in header):
        found = _fitting([_GROUPS.sub("", str(name)) for name in header], role)
    return found or _by_a_word(header, role)


def _by_a_word(header: Sequence[object], role: str) -> list[int]:
    """A pair such as lat_3_Location and long_3_Location. Alone, "long" could be anything."""
    if role not in _AXIS_WORDS:
        return []
    rests = {
        axis: {
            index: [word for word in words if word not in own]
            for index, words in enumerate(map(words_of, header))
            if own & set(words) and not _NO_POSITION & set(words)
        }
        for axis, own in _AXIS_WORDS.items()
    }
    (other,) = (found.values() for axis, found in rests.items() if axis != role)
    return [index for index, rest in rests[role].items() if rest in other]


def _fitting(header: Sequence[object], role: str) -> list[int]:
    stems = [split_unit(name, role)[0] for name in header]
    for pattern in ROLES[role].patterns:
        if found := [i for i, stem in enumerate(stems) if re.fullmatch(pattern, stem)]:
            # Of AGB and AGB_ha, the first is more likely the sum over a plot.
            stated = [i for i in found if split_unit(header[i], role)[1]]
            return stated if stated and len({stems[i] for i in found}) == 1 else found
    return []


def parse_named(column: str | Sequence[str] | None, roles: Sequence[str]) -> dict[str, str]:
    """Turn `--column agb=Biomass` options into {role: column name}. An empty name ignores it."""
    named = {}
    for option in [column] if isinstance(column, str) else column or ():
        role, equals, name = option.partition("=")
        role = role.strip().lower()
        role = {"lon": "longitude", "lat": "latitude"}.get(role, role)
        if not equals or role not in roles:
            raise InputError(
                f"--column {option!r} is not ROLE=NAME. The roles are {', '.join(roles)}."
            )
        named[role] = name.strip()
    return named
