"""What a band, a variable or a file holds, by the words that describe it."""

import re
from collections.abc import Sequence

_SD = r"sd|se|std|stdev|stddev|standard (deviation|error)|sigma|unc|uncertainty|error|err"
# For each role, the words that name it, the surest first. Names are split into lower-case words.
_WORDS = {
    "tree_cover": (
        r"(?<!non )(tree|forest|canopy) ?(canopy )?(cover(fraction)?|density)|percent tree|tcd|tcc",
        r"(?<!land )cover|vcf|trees?",
    ),
    "land_cover": (r"land ?cover|lccs|class(es|ification)?|lc|lulc|label", r"map|worldcover"),
    "dem": (r"dem|dsm|dtm|elev(ation)?|altitude|srtm|hgt", r"height"),
    "canopy_height": (r"(canopy|tree|forest) ?height|chm|rh", r"height|ch"),
    "agb": (r"agbd?|biomass|mu|estimates", r"mean|carbon|agbc|agc"),
    "gsv": (r"gsv|volume|growing stock",),
    "sd": (_SD,),
    "loss_year": (r"loss ?year",),
    "datamask": (r"data ?mask",),
    "forest_mask": (r"forest|fnf", r"mask"),
    "angle": (r"angle|lia|linci|incidence|inc",),
}
# A product's other layers, which bear its name too.
_ASIDE = (
    rf"{_SD}|cv|var|variance|qa|qc|qf|quality|inputquality|flags?|conf|confidence|proba|probability"
    r"|count|num|nobs|numobs|cloud|gain|first|last|loss ?year|data ?mask|non ?(tree|vegetated)"
    r"|hem|edm|flm|wbm|swb|hillshade|slope|aspect|browse|preview|quicklook|rgb|change|diff"
)
# The other layers of a radar product that are named after a polarisation. "np" is noise power.
_RADAR_ASIDE = r"np|noise|nesz|nebz|negz|nesn|snr|enl|looks|coh|coherence|phase|ratio|rfi|rvi|beta"


def words_of(text: str) -> str:
    """A name as lower-case words and numbers with single spaces: TreeCover_2000 has three."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return " ".join(re.findall(r"[a-z]+|\d+", parted.lower()))


def says(text: str, role: str) -> bool:
    """Whether a name has the surest words for a role."""
    return _has(text, _WORDS.get(role, (words_of(role),))[0])


def aside_words(text: str, is_radar: bool = False) -> set[str]:
    """The words by which a name is that of an error, a quality layer or another by-product."""
    pattern = f"{_ASIDE}|{_RADAR_ASIDE}" if is_radar else _ASIDE
    return {found[0] for found in re.finditer(rf"\b({pattern})\b", words_of(text))}


def is_quality(text: str) -> bool:
    """Whether a band or a file beside radar says which of its pixels are usable."""
    return _has(text, "qa|qc|qf|quality|(data )?mask|datamask|msk|layover|shadow|ls map")


def named_for(role: str, names: Sequence[str]) -> list[int]:
    """The places of the names that fit a role best. A role with no known words is its own."""
    patterns = _WORDS.get(role, (words_of(role),))
    is_radar = role in ("vv", "vh", "hh", "hv")
    wants_aside = _has(role, _ASIDE) or role in ("loss_year", "datamask")
    for pattern in patterns:
        fitting = [k for k, name in enumerate(names) if _has(name, pattern)]
        asides = {k: set() if wants_aside else aside_words(names[k], is_radar) for k in fitting}
        # Backscatter may be called sigma0, which is otherwise a word for an error.
        if found := [k for k in fitting if asides[k] <= ({"sigma"} if is_radar else set())]:
            return [k for k in found if not asides[k]] or found
    return []


def _has(text: str, pattern: str) -> bool:
    return bool(re.search(rf"\b({pattern})\b", words_of(text)))
