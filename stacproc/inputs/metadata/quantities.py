"""The unit of a raster of height or biomass, from all that the file says of itself."""

import re
from typing import NamedTuple

from stacproc.errors import InputError
from stacproc.inputs.metadata import roles
from stacproc.inputs.metadata.units import HA_PER_ACRE, Unit, density_unit, metres_in
from stacproc.science.units import CARBON_FRACTION

_OF_A_LENGTH = ("dem", "canopy_height")
_OF_A_STOCK = ("agb", "sd", "gsv", "max_agb", "max_gsv")
# In a file's name these are a tile's place, and the codes of Cameroon, Dominica and Myanmar.
_NO_UNIT = re.compile(r"(?i:x\d+[-_ ]?y\d+|y\d+[-_ ]?x\d+|(?<![a-z])mm)|(?<![A-Za-z])[CD]M")
_FOLDER_IN_FEET = re.compile(
    r"(chm|height|dem|dtm|elev\w*)[-_ ](in[-_ ])?(ft|feet)\b", re.IGNORECASE
)
_RELATIVE = re.compile(r"(?<!\d)(?<!\d )%|\b(percent|pct|relative)\b", re.IGNORECASE)
# As in carbon_project_agb.tif, where carbon is what the map is for and not what it holds.
_CARBON_THEN_BIOMASS = re.compile(r"carbon.*(agb|biomass)(?!.*carbon)", re.IGNORECASE)


class Conversion(NamedTuple):
    """How to bring a band's values to metres, Mg/ha or m³/ha."""

    factor: float = 1
    source: str = ""  # the text that states the unit
    warning: str | None = None


def conversion_of(
    texts: list[str], name: str, role: str | None, label: str, in_profile: bool
) -> Conversion:
    """By a band's tags and descriptions, the surest first, and then by its file's name or path.

    Raises:
        InputError: The unit is carbon, or is not per area.
    """
    folder, _, name = name.rpartition("/")
    texts, stem = [text for text in texts if text], _NO_UNIT.sub(" ", name.rpartition(".")[0])
    stem = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z])", " ", stem)  # CanopyHeightFeet
    mend = " Give it a `scale` if that is wrong, of 1 for none." if in_profile else ""
    if role in _OF_A_LENGTH:
        for text in texts:
            if metres := metres_in(text):
                return Conversion(metres, text)
        in_folder = "feet" * bool(_FOLDER_IN_FEET.search(folder.rpartition("/")[2]))
        if (metres := metres_in(stem) or metres_in(in_folder)) and metres != 1:
            return Conversion(
                metres, name, f"By its name, {name} is in units of {metres:g} m.{mend}"
            )
    if role not in _OF_A_STOCK:
        return Conversion()

    is_volume = "gsv" in role
    _refuse_other_stock(texts, stem, role, label, in_profile)
    units = [(text, unit) for text in texts if (unit := density_unit(text, is_volume))]
    by_name = density_unit(stem, is_volume, in_name=True)
    if by_name and _is_carbon(by_name) and any(roles.says(text, "agb") for text in texts):
        by_name = None  # the band says what it is, in a file that may hold carbon too
    elif by_name and _is_carbon(by_name) and _CARBON_THEN_BIOMASS.search(stem) and not units:
        rest = density_unit(re.sub("(?i)carbon", " ", stem), is_volume, in_name=True)
        if rest is None or not rest.doubt:
            factor = (rest.factor if rest else None) or 1
            hint = f" Give it a `scale` of {factor / CARBON_FRACTION:.4g} if it is carbon."
            said = f"{name} is named after carbon, but was read as dry mass.{hint * in_profile}"
            return Conversion(factor, name, said)
    units += [(name, by_name)] if by_name else []
    if not units:
        return Conversion()
    # A tag of Mg/ha does not say of what, so a word for carbon counts wherever it stands.
    text, unit = units[0]
    if not unit.doubt and (carbon := next((one for one in units if _is_carbon(one[1])), None)):
        both = f"{carbon[1].doubt} {text}"  # the first names the stuff, and the second the unit
        text, unit = carbon[0], density_unit(both, is_volume, text == name) or carbon[1]
    return _converted(text, unit, name, label, in_profile, mend)


def _refuse_other_stock(
    texts: list[str], stem: str, role: str, label: str, in_profile: bool
) -> None:
    """Refuse what is mistaken for AGB or its SD, by the first text that says which it is."""
    for text in (*texts, stem) if role in ("agb", "sd") else ():
        words = roles.words_of(text)
        if role == "sd":
            if not _RELATIVE.search(text.replace("_", " ")):
                continue
            held, mend = "a relative error", "Give the SD in Mg/ha, or leave it out."
        elif re.search(r"\b(agbd?|above ?ground)\b", words):
            return
        elif re.search(r"\b(bgbd?|below ?ground)\b", words):
            held, mend = "biomass below the ground", "Give a map of AGB."
        elif "biomass" not in words and (roles.says(text, "gsv") or _is_volume(text)):
            held = "volume and not mass"
            mend = "Give it a `scale` in Mg/m³, such as 0.6." if in_profile else "Convert it."
        else:
            continue
        raise InputError(f"{label} is called {text.strip()!r}, so it holds {held}. {mend}")


def _is_volume(text: str) -> bool:
    unit = density_unit(text, is_volume=True, in_name=True)
    return bool(unit and not unit.doubt and re.search("m3|m³|ft3|cubic", text, re.IGNORECASE))


def _is_carbon(unit: Unit) -> bool:
    return bool(unit.factor and unit.doubt)


def _converted(
    text: str, unit: Unit, name: str, label: str, in_profile: bool, mend: str
) -> Conversion:
    if unit.likely:
        hint = f" Give it a `scale` of {1 / HA_PER_ACRE:.4g} if they are metric." * in_profile
        said = f"{name} is in tons per acre, which were taken for short tons.{hint}"
        return Conversion(unit.likely, text, said)
    if unit.factor and not unit.doubt:
        said = f"By its name, {name} is in units of {unit.factor:.4g} Mg/ha.{mend}"
        return Conversion(unit.factor, text, said if text == name and unit.factor != 1 else None)
    advice = "Convert it to dry mass in Mg/ha."
    if in_profile and unit.factor:
        advice = f"Give it a `scale` of {unit.factor:.4g}, at the usual carbon fraction."
    elif in_profile:
        advice = "Give the `scale` that turns it into dry mass in Mg/ha."
    if text == name:
        other = "give a `scale` of 1" if in_profile else "rename it"
        raise InputError(
            f"By its name, {label} holds {unit.doubt}. {advice} If the name misleads, {other}."
        )
    raise InputError(f"{label} is in {text!r}: {unit.doubt}. {advice}")
