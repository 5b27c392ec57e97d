"""The units of biomass, volume and length, as headers, bands' tags and files' names state them."""

import re
import unicodedata
from itertools import accumulate, pairwise
from typing import NamedTuple

from stacproc.science.units import CARBON_FRACTION, CO2_PER_CARBON

HA_PER_ACRE = 0.40468564
_SHORT_TON, _POUND = 0.90718474, 0.45359237e-3  # Mg
_MASSES = {
    "(short|us)(dry)?tons?": _SHORT_TON,
    "kg|kilograms?": 1e-3,
    "mg|megagrams?|(metric)?(tonnes?|tons?|toneladas?)|t": 1,
    "dt|decitonnes?|quintals?": 0.1,
    "lbs?|pounds?": _POUND,
    "g|grams?": 1e-6,
}
_VOLUMES = {"m3|cubicmet(er|re)s?|v?fm": 1, "ft3|cuft|cubicfeet": 0.028316847}
_AREAS = {"ha|hectares?": 1, "km2|sqkm": 100, "m2|sqm": 1e-4, "acres?|ac": HA_PER_ACRE}
_LENGTHS = {
    "m|met(er|re|ro)s?": 1,
    "dm|decimet(er|re)s?": 0.1,
    "cm|centimet(er|re)s?": 0.01,
    "mm|millimet(er|re)s?": 0.001,
    "(us|intl?)?(ft|f(oo|ee)t)(us)?": 0.3048,
}
_STUFF = "(?P<stuff>c|carbon|co2(eq?)?)?(dm|ms|dw|dry)?(matter|mass|weight|biomass|agb)?"
_CARBON = r"carbon|kohlenstoff|\b(agc|agcd|agbc|acd)\b"
_PER = "(per|par|por|pro)?"

_POWER = r"(?:1e-?\d|0[.,]0*1|10+|1[ ,.']000|ten|hundred|thousand)(?:th)?s?(?![\d.])"
_TIMES = r"(?:(?<![a-z\d])x|[×*]|times|(?:scaled|multiplied)(?: by)?)[\s_]*"
_SMALL_MASS = r"(?:kg|kilo|g\b|g_|gram|lb|pound)"
# The size of the unit, as in "(10 kg/ha)". Outside brackets, the 10 of "AGB 10 Mg/ha" is more
# likely a diameter or a pixel size, and nobody counts biomass in tens of tonnes.
_SIZE = re.compile(
    rf"(?:[(\[]|\bin )\s*(?P<a>{_POWER})\s*(?:of )?(?={_SMALL_MASS}|mg|t|m3|ft3|cu)"
    rf"|(?<![\d.,a-z])(?:{_TIMES})?(?P<b>{_POWER})[\s_]*(?:of )?(?={_SMALL_MASS})"
    r"|(?<![\d.,])(?P<c>0[.,]0*1|1e-\d)[\s_]*(?=mg|t|m3)"
)
# A factor that packs the values into whole numbers, as in "Mg/ha × 10" or "height_x100".
_PACKING = re.compile(rf"{_TIMES}(?P<n>{_POWER})(?!\s*([x×]|m\b))|/\s*(?P<d>10+)\s*(?:$|[)\]])")


class Unit(NamedTuple):
    """A unit that some text states."""

    factor: float | None  # to Mg/ha of dry mass or to m³/ha. None if there is none.
    doubt: str | None = None  # what it is, where it cannot simply be converted
    likely: float | None = None  # where there is no factor, that of the usual reading


def density_unit(text: str, is_volume: bool = False, in_name: bool = False) -> Unit | None:
    """The unit of a stock per area in a text such as "AGB (kg m⁻²)". None if it states none.

    Carbon has both a factor and a doubt, since the factor rests on an assumed carbon fraction.
    A file's name has stray letters, such as MG for Minas Gerais, so `in_name` only a whole unit or
    a word for carbon counts.
    """
    text, size = _plain(text), 1.0
    if found := _SIZE.search(text):
        size = _number(found["a"] or found["b"] or found["c"])
        text = f"{text[: found.start()]} {text[found.end() :]}"
    packed = _PACKING.search(text)
    unit = _unit_in(_words(_PACKING.sub(" ", text)), _VOLUMES if is_volume else _MASSES, in_name)
    if packed:
        is_size = packed["n"] and re.match(r"\s*(mg|t|m3)", text[packed.end() :])
        if is_size or re.search(rf"(?<![a-z]){_SMALL_MASS}", text):
            return Unit(None, "a multiple that may have been applied, or may be still to apply")
        unit, size = unit or Unit(1), size * _unpacking(packed)
    if unit is None:
        return None
    return Unit(unit.factor and unit.factor * size, unit.doubt, unit.likely and unit.likely * size)


def _unit_in(words: list[str], amounts: dict[str, float], in_name: bool) -> Unit | None:
    # A unit begins a word, or follows the quantity's name. Its own parts may be apart or joined.
    joined, ends = "".join(words), list(accumulate(map(len, words)))
    starts = [0, *ends[:-1], *(m.end() for m in re.finditer("agbd|agb|biomass", joined))]
    per_area = rf"{_PER}(?P<size>\d+(p\d+)?)?(?P<area>{'|'.join(_AREAS)})"
    whole = re.compile(rf"(?P<amount>{'|'.join(amounts)}){_STUFF}{per_area}(1|\d{{4}})?")
    is_carbon = re.search(_CARBON, " ".join(words)) or ("c" in words and not in_name)
    stuff = "co2" if "co2" in joined else "c" * bool(is_carbon)
    for start in starts:
        found = next(filter(None, (whole.fullmatch(joined, start, end) for end in ends)), None)
        if found and not re.fullmatch(r"(gha|tac)\d*", found[0]):  # Ghana, and other places
            area = _factor(found["area"], _AREAS) * float((found["size"] or "1").replace("p", "."))
            stuff = found["stuff"] or stuff
            if area == HA_PER_ACRE and re.fullmatch("t|tons?", found["amount"]):
                # Foresters who write "tons per acre" mean short ones. Carbon registries do not.
                likely = _SHORT_TON / area if found["amount"] != "t" and not stuff else None
                return Unit(None, "tons per acre, which may be short tons or metric ones", likely)
            return _of_stuff(_factor(found["amount"], amounts) / area if area else None, stuff)
    rests = [] if in_name else [joined[start:] for start in starts]
    if found := next(filter(None, (re.fullmatch(rf"{per_area}\d*", r) for r in rests)), None):
        if _factor(found["area"], _AREAS) != 1 or found["size"] not in (None, "1"):
            return Unit(None, "per an area other than a hectare, with no unit of mass")
        return _of_stuff(1, stuff)
    bare = rf"({'|'.join(amounts)}){_STUFF}({_PER}(plot|parcela|tree|pixel))?|per(plot|tree|pixel)"
    if any(re.fullmatch(bare, rest) for rest in rests) or re.search(r"per(pixel|acre)", joined):
        return Unit(None, "an amount in each plot, tree or pixel, and not per hectare")
    return _of_stuff(1, stuff) if stuff else None


def _of_stuff(factor: float | None, stuff: str) -> Unit:
    if not (stuff and factor):
        return Unit(factor, None if factor else "no unit per area")
    if stuff.startswith("co2"):
        return Unit(factor / CARBON_FRACTION / CO2_PER_CARBON, "CO₂ and not dry mass")
    return Unit(factor / CARBON_FRACTION, "carbon and not dry mass")


def metres_in(text: str) -> float | None:
    """The metres in the unit that a text such as "Canopy height (ft)" or "0.1 m" names.

    A number before the unit makes it a pixel's size, as in chm_50cm, unless the text is no more.
    """
    text = _plain(text).strip()
    packed = _PACKING.search(text)
    factor, text = (_unpacking(packed), _PACKING.sub(" ", text)) if packed else (1, text)
    if (size := re.fullmatch(rf"({_POWER})\s*([a-z]+)", text)) and metres_in(size[2]):
        factor, text = factor * _number(size[1]), size[2]
        if factor * (metres_in(text) or 1) > 1:
            return None
    words = ["", *_words(text)]
    for before, word in reversed(list(pairwise(words))):
        is_size = re.fullmatch(r"\d{1,3}(p\d+)?", before)
        if not is_size and any(re.fullmatch(unit, word) for unit in _LENGTHS):
            return factor * _factor(word, _LENGTHS)
    return factor if packed else None


def _plain(text: str) -> str:
    """In lower case and without accents, with 10³ and 10^3 as 1e3."""
    text = re.sub("10(?=⁻?[¹²³⁴])", "1e", text[:200])
    text = unicodedata.normalize("NFKD", text).casefold().replace("−", "-")
    text = re.sub(r"\b10(\^|\*\*)\{?(?=-?\d)", "1e", text)
    return re.sub(r"[\u0300-\u036f^{}]|\*\*", "", text)


def _words(text: str) -> list[str]:
    """With the point of 0.1 as a p, and without the −1 of ha⁻¹."""
    text = re.sub(r"(?<=\d)[.,](?=\d)", "p", text)
    return re.findall(r"[^\W_]+", re.sub(r"-1\b|-(?=2\b)", "", text))


def _number(text: str) -> float:
    """The value of a `_POWER`."""
    named = {"ten": 10.0, "hundred": 100.0, "thousand": 1000.0}
    digits = re.sub(r"(th)?s?$", "", text)
    value = named.get(digits) or float(re.sub(r"^1[ ,.']000", "1000", digits).replace(",", "."))
    return 1 / value if re.search("ths?$", text) else value


def _unpacking(packed: re.Match[str]) -> float:
    """Packing only ever makes the numbers larger, so "× 10", "× 0.1" and "/ 10" all mean 0.1."""
    number = _number(packed["n"] or packed["d"])
    return min(number, 1 / number)


def _factor(name: str, table: dict[str, float]) -> float:
    return next(factor for pattern, factor in table.items() if re.fullmatch(pattern, name))
