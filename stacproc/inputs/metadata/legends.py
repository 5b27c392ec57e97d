"""Land cover legends: the public maps', and a user's own table."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches

from stacproc.errors import InputError
from stacproc.inputs.metadata.roles import words_of
from stacproc.science.codes import Land

LegendLike = str | Mapping[str, Collection[int] | int]
"""A public map's name, or the codes of each class."""

# fmt: off
_CODES: dict[str, dict[Land, tuple[int, ...]]] = {
    "worldcover": {
        Land.FOREST: (10,), Land.OPEN: (20, 30, 100), Land.CROP: (40,), Land.BUILT: (50,),
        Land.BARE: (60,), Land.ICE: (70,), Land.WATER: (80,), Land.WETLAND: (90,),
        Land.MANGROVE: (95,),
    },
    # Tree crops (12) and mosaics of crops and natural cover (30, 40) carry woody biomass, so they
    # are open land and not cropland. Forest flooded by fresh water (160) is wetland.
    "cci": {
        Land.FOREST: (50, 60, 61, 62, 70, 71, 72, 80, 81, 82, 90, 100),
        Land.OPEN: (12, 30, 40, 110, 120, 121, 122, 130, 140, 150, 151, 152, 153),
        Land.CROP: (10, 11, 20), Land.BUILT: (190,), Land.BARE: (200, 201, 202), Land.ICE: (220,),
        Land.WATER: (210,), Land.WETLAND: (160, 180), Land.MANGROVE: (170,),
    },
    "cgls": {
        Land.FOREST: (111, 112, 113, 114, 115, 116, 121, 122, 123, 124, 125, 126),
        Land.OPEN: (20, 30, 100), Land.CROP: (40,), Land.BUILT: (50,), Land.BARE: (60,),
        Land.ICE: (70,), Land.WATER: (80, 200), Land.WETLAND: (90,),
    },
    # Grass (3) and scrub (6) are in the first edition only. 10 is cloud.
    "io": {
        Land.FOREST: (2,), Land.OPEN: (3, 6, 11), Land.CROP: (5,), Land.BUILT: (7,),
        Land.BARE: (8,), Land.ICE: (9,), Land.WATER: (1,), Land.WETLAND: (4,), Land.UNKNOWN: (10,),
    },
    "dynamic_world": {
        Land.WATER: (0,), Land.FOREST: (1,), Land.OPEN: (2, 5), Land.WETLAND: (3,), Land.CROP: (4,),
        Land.BUILT: (6,), Land.BARE: (7,), Land.ICE: (8,),
    },
}
# What a user's table may call each class.
_WORDS = {
    Land.FOREST: "forest tree treecover woodland plantation",
    Land.OPEN: "open grass grassland shrub shrubland scrub shrubandscrub pasture rangeland savanna",
    Land.CROP: "cropland crop agriculture",
    Land.BUILT: "built builtup builtarea urban settlement",
    Land.BARE: "bare bareground barren",
    Land.ICE: "ice snow snowandice snowice",
    Land.WATER: "water",
    Land.WETLAND: "wetland floodedvegetation",
    Land.MANGROVE: "mangrove",
    Land.UNKNOWN: "unknown nodata cloud other",
}
# fmt: on

LEGENDS: Mapping[str, Mapping[int, Land]] = {
    name: {code: land for land, codes in classes.items() for code in codes}
    for name, classes in _CODES.items()
}
PRODUCTS = {
    "worldcover": "ESA's WorldCover",
    "cci": "ESA's CCI Land Cover",
    "cgls": "Copernicus's Global Land Cover",
    "io": "Impact Observatory's and Esri's map",
    "dynamic_world": "Dynamic World",
}
_CLASSES = {word: land for land, words in _WORDS.items() for word in words.split()}


def legend_name(text: str) -> str:
    """A public legend's name, however it is spaced and capitalised."""
    by_letters = {name.replace("_", ""): name for name in LEGENDS}
    if not (name := by_letters.get(_letters(text).removeprefix("esa"))):
        raise InputError(
            f"The legend should be {', '.join(LEGENDS)}, or a table such as "
            "{ forest = [1], water = [0], cropland = [4, 5] }."
        )
    return name


def legend_table(table: Mapping[str, Collection[int] | int]) -> dict[str, tuple[int, ...]]:
    """A user's table under our own names for its classes, in order."""
    lands: dict[int, Land] = {}
    for word, codes in table.items():
        land = _class_named(str(word))
        for given in codes if isinstance(codes, Collection) and codes != str(codes) else [codes]:
            if isinstance(given, bool) or not str(given).strip().isdecimal():
                raise InputError(f"The legend's {word!r} needs whole numbers, such as [4, 5].")
            if lands.setdefault(code := int(str(given)), land) != land:
                raise InputError(f"The legend gives the code {code} to two classes.")
    if not lands:
        raise InputError("The legend lists no code. Write it as { forest = [1], water = [0] }.")
    named = {land: _WORDS[land].split()[0] for land in sorted(set(lands.values()))}
    return {named[land]: tuple(sorted(c for c in lands if lands[c] == land)) for land in named}


def classes_of(legend: LegendLike) -> Mapping[int, Land]:
    """The class of each code."""
    if isinstance(legend, str):
        return LEGENDS[legend_name(legend)]
    return {code: _CLASSES[name] for name, codes in legend_table(legend).items() for code in codes}


def _class_named(word: str) -> Land:
    letters = _letters(word)
    if (land := _CLASSES.get(letters, _CLASSES.get(letters.removesuffix("s")))) is None:
        nearest = get_close_matches(letters, _CLASSES, n=1, cutoff=0.75)
        known = ", ".join(words.split()[0] for words in _WORDS.values())
        mend = f"Did you mean `{nearest[0]}`?" if nearest else f"The classes are {known}."
        raise InputError(f"The legend has the unknown class {word!r}. {mend}")
    return land


def _letters(text: str) -> str:
    return words_of(text).replace(" ", "")
