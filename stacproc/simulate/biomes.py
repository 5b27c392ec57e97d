"""The kinds of landscape, and the truth about their forests that a retrieval is not told.

Each forest departs from the defaults of its tile's climate zone. docs/demo.md says by how much.
"""

from dataclasses import dataclass, field, replace

from stacproc.grid import Bounds, Tile


@dataclass(frozen=True)
class Trees:
    """How trees grow, and how they attenuate microwaves."""

    q: float  # canopy density is 1 − exp(−q · height)
    p1: float  # AGB is p1 · height^p2, with scatter
    p2: float
    max_agb: float  # Mg/ha, approached by old stands on the best sites
    c_attenuation_db_m: float
    l_attenuation_db_m: float
    site_quality: float = 0.72  # the median share of max_agb that an old stand holds
    site_spread: float = 0.7  # the SD of that share's logit
    rotation_years: float = 80
    managed: float = 0.55  # the share of the forest that is felled at the end of its rotation


@dataclass(frozen=True)
class Country:
    """The lie of the land, and the shares of it that bear no forest."""

    relief_m: float
    rivers: bool = True
    lakes: float = 0.0
    farmed: float = 0.0
    mires: float = 0.0
    tree_line_m: float = 9000


@dataclass(frozen=True)
class Imaging:
    """The weather that the radars meet, and the quality of the data."""

    c_looks: float = 72  # of a 100 m pixel; ATBD 3.1 measures 90 to 375 at 150 m, median 162
    l_looks: float = 18  # of a 1/2250° pixel
    ground_db: float = 0.0  # added to the levels of the forward model
    canopy_db: float = 0.0
    wet_share: float = 0.15  # of the dates
    frozen_months: tuple[int, ...] = ()
    flat_months: tuple[int, ...] = ()  # under wet snow or rain: the ground is as bright as trees
    cover_gain: float = 1.0  # mapped over true canopy density; above 1, the map saturates
    cover_noise: float = 8.0  # SD, in percent


@dataclass(frozen=True)
class Disturbance:
    """Felling or thinning of whole stands, just before a year begins. No input map shows it."""

    year: int
    share: float  # of the stands
    removed: float = 1.0  # of each one's biomass
    for_good: bool = field(default=False, repr=False)  # it becomes pasture, and never grows back


@dataclass(frozen=True)
class Planting:
    """Trees planted on whole fields, pastures and bare land, just before a year begins."""

    year: int
    share: float  # of those parcels
    within: Bounds | None = None
    final_agb: float = 180  # Mg/ha on the usual site, approached on a Gompertz curve
    half_grown: float = 8  # years


@dataclass(frozen=True)
class Biome:
    """A landscape, and a real tile that has its climate."""

    name: str
    tile: Tile
    forest: Trees
    country: Country
    imaging: Imaging


HILLS = Biome(
    "hills",
    Tile(north=50, west=9),
    Trees(0.058, 13.6, 0.76, max_agb=380, c_attenuation_db_m=1.6, l_attenuation_db_m=0.6),
    Country(relief_m=420, lakes=0.012, farmed=0.3),
    Imaging(),
)
BOREAL = Biome(
    "boreal",
    Tile(north=65, west=27),
    Trees(0.058, 7.1, 1.0, 240, 1.4, 0.4, site_quality=0.62, rotation_years=90, managed=0.8),
    Country(relief_m=140, lakes=0.09, farmed=0.05, mires=0.1),
    Imaging(c_looks=90, l_looks=22, canopy_db=-0.5, frozen_months=(12, 1, 2, 3), cover_noise=10),
)
MOUNTAIN = Biome(
    "mountain",
    Tile(north=36, west=-84),
    Trees(0.056, 13.0, 0.78, 460, 2.4, 0.65, site_quality=0.62, managed=0.4),
    Country(relief_m=1400, lakes=0.004, farmed=0.12, tree_line_m=1650),
    Imaging(c_looks=55, l_looks=14, wet_share=0.25, frozen_months=(1,), cover_gain=1.08),
)
SAVANNA = Biome(
    "savanna",
    Tile(north=-12, west=37),
    Trees(0.056, 17.5, 0.53, 190, 1.5, 0.42, 0.3, site_spread=1, rotation_years=50, managed=0.3),
    Country(relief_m=220, farmed=0.1, mires=0.04),
    Imaging(ground_db=-1.5, canopy_db=-0.5, wet_share=0.35, cover_gain=0.85, cover_noise=10),
)
RAINFOREST = Biome(
    "rainforest",
    Tile(north=-4, west=-68),
    Trees(0.092, 2.2, 1.48, 480, 2.5, 0.7, site_quality=0.63, site_spread=0.55, managed=0),
    Country(relief_m=70, rivers=False),
    Imaging(60, 16, ground_db=1, canopy_db=0.4, wet_share=0.35, cover_gain=1.05, cover_noise=3),
)

LADDER = {biome.name: biome for biome in (BOREAL, MOUNTAIN, SAVANNA, RAINFOREST)}

# The forests below are built to be unlike the defaults, to try the evidence that sets the level.
BROADLEAF = replace(HILLS, name="broadleaf", forest=Trees(0.075, 2.4, 1.35, 260, 1.6, 0.6))


def of_stature(biome: Biome, name: str, factor: float) -> Biome:
    """The same cover over trees that are `factor` times as tall."""
    forest = biome.forest
    taller = replace(forest, q=forest.q / factor, max_agb=forest.max_agb * factor**forest.p2)
    return replace(biome, name=name, forest=taller)


def of_stock(biome: Biome, name: str, factor: float) -> Biome:
    """The same cover and height over `factor` times the wood. Only AGB data can tell."""
    forest = biome.forest
    heavier = replace(forest, p1=forest.p1 * factor, max_agb=forest.max_agb * factor)
    return replace(biome, name=name, forest=heavier)


SHORT, TALL = of_stature(BROADLEAF, "short", 0.55), of_stature(BROADLEAF, "tall", 1.5)
LIGHT, HEAVY = of_stock(BROADLEAF, "half stock", 0.5), of_stock(BROADLEAF, "twice stock", 2)
DRY_FOREST = Biome(
    "short dry forest",
    Tile(north=-12, west=37),
    Trees(0.22, 2.2, 1.4, 70, 1.5, 0.9, 0.55, rotation_years=30, managed=0.3),
    Country(relief_m=120, farmed=0.15),
    replace(SAVANNA.imaging, cover_gain=1.0),
)
_CLOSED = replace(RAINFOREST, forest=replace(RAINFOREST.forest, max_agb=450))  # 280 Mg/ha
CLOSED_AF = replace(_CLOSED, name="rainforest in Af")
CLOSED_AW = replace(_CLOSED, name="rainforest in Aw", tile=Tile(north=0, west=11))

UNLIKE = (BROADLEAF, SHORT, TALL, LIGHT, HEAVY, DRY_FOREST, CLOSED_AF, CLOSED_AW)
