"""The units of biomass, volume and length, as headers, rows of units and bands' tags state them."""

import re
import unicodedata
from typing import NamedTuple

from stacproc.science.units import CARBON_FRACTION, CO2_PER_CARBON

HA_PER_ACRE = 0.40468564
_SHORT_TON, _POUND = 0.90718474, 0.45359237e-3  # Mg
_MASSES = {
    "shorttons?": _SHORT_TON,
    "kg|kilograms?": 1e-3,
    "mg|megagrams?|(metric)?(tonnes?|tons?|toneladas?)|t": 1,
    "lbs?|pounds?": _POUND,
    "g|grams?": 1e-6,
}
_VOLUMES = {"m3|cubicmet(er|re)s?|v?fm": 1, "ft3|cuft|cubicfeet": 0.028316847}
_AREAS = {"ha|hectares?": 1, "km2|sqkm": 100, "m2|sqm": 1e-4, "acres?|ac": HA_PER_ACRE}
_LENGTHS = {"m|met(er|re)s?": 1, "dm": 0.1, "cm|centimet(er|re)s?": 0.01, "ft|f(oo|ee)t": 0.3048}
_STUFF = "(?P<stuff>c|carbon|co2(eq?)?)?(dm|ms|dw|dry)?(matter|mass|weight|biomass|agb)?"
_CARBON_WORDS = {"c", "agc", "agcd", "agbc", "acd"}
_PER = "(per|par|por|pro)?"


class Unit(NamedTuple):
    """A unit that some text states."""

    factor: float | None  # to Mg/ha of dry mass or to m³/ha. None if there is none.
    doubt: str | None = None  # what it is, where it cannot simply be converted


def density_unit(text: str, is_volume: bool = False) -> Unit | None:
    """The unit of a stock per area in a text such as "AGB (kg m⁻²)". None if it states none.

    Carbon has both a factor and a doubt, since the factor rests on an assumed carbon fraction.
    """
    words = _words(text)
    amounts = _VOLUMES if is_volume else _MASSES
    # A unit begins a word, or follows the quantity's name. Its own parts may be apart or joined.
    start, joined = r"(?:\b|(?<=agb)|(?<=agbd)|(?<=biomass))", "".join(words)
    rests = ["".join(words[k:]) for k in range(len(words))]
    rests += [joined[found.end() :] for found in re.finditer(start, joined)][1:]
    per_area = rf"{_PER}(?P<size>\d+(p\d+)?)?(?P<area>{'|'.join(_AREAS)})"
    is_carbon = bool(re.search("carbon|kohlenstoff", joined) or _CARBON_WORDS & set(words))
    for rest in rests:
        if found := re.match(rf"(?P<amount>{'|'.join(amounts)}){_STUFF}{per_area}", rest):
            area = _factor(found["area"], _AREAS)
            if area == HA_PER_ACRE and re.fullmatch("t|tons?", found["amount"]):
                return Unit(None, "tons per acre, which may be short tons or metric ones")
            size = float((found["size"] or "1").replace("p", "."))
            factor = _factor(found["amount"], amounts) / (area * size) if size else None
            return _of_stuff(
                factor, found["stuff"] or ("co2" if "co2" in joined else "c" * is_carbon)
            )
    if found := next(filter(None, (re.fullmatch(rf"{per_area}\d*", r) for r in rests)), None):
        if _factor(found["area"], _AREAS) != 1 or found["size"] not in (None, "1"):
            return Unit(None, "per an area other than a hectare, with no unit of mass")
        return _of_stuff(1, "co2" if "co2" in joined else "c" * is_carbon)
    bare = rf"({'|'.join(amounts)}){_STUFF}({_PER}(plot|parcela|tree|pixel))?|per(plot|tree|pixel)"
    if any(re.fullmatch(bare, rest) for rest in rests):
        return Unit(None, "an amount in each plot, tree or pixel, and not per hectare")
    return _of_stuff(1, "c") if is_carbon else None


def _of_stuff(factor: float | None, stuff: str) -> Unit:
    if not (stuff and factor):
        return Unit(factor, None if factor else "no unit per area")
    if stuff.startswith("co2"):
        return Unit(factor / CARBON_FRACTION / CO2_PER_CARBON, "CO₂ and not dry mass")
    return Unit(factor / CARBON_FRACTION, "carbon and not dry mass")


def metres_in(text: str) -> float | None:
    """The length of the unit that a tag such as "feet" names."""
    name = "".join(_words(text)).removeprefix("ussurvey")
    return next((size for unit, size in _LENGTHS.items() if re.fullmatch(unit, name)), None)


def _words(text: str) -> list[str]:
    """In lower case, with the point of 0.1 as a p, and without the −1 of ha⁻¹."""
    text = unicodedata.normalize("NFKD", text[:200]).casefold().replace("−", "-")
    text = re.sub(r"(?<=\d)[.,](?=\d)", "p", re.sub(r"[\u0300-\u036f^{}]|\*\*", "", text))
    return re.findall(r"[^\W_]+", re.sub(r"-1\b|-(?=2\b)", "", text))


def _factor(name: str, table: dict[str, float]) -> float:
    return next(factor for pattern, factor in table.items() if re.fullmatch(pattern, name))
