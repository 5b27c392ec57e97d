"""Every accuracy target, stated once for the benchmark and the tests."""

import math
from pathlib import Path

from benchmarks.accuracy_checks import (
    change,
    evidence,
    real_series,
    series,
    simulated,
    sites,
    stands,
    world,
)
from benchmarks.accuracy_checks.no_radar import NO_RADAR
from benchmarks.accuracy_checks.report import Target
from benchmarks.accuracy_checks.seams import KINDS, measure_seams
from benchmarks.accuracy_checks.simulated import measure
from benchmarks.accuracy_checks.sites import HAINICH, JUUPAJOKI, MONDAH, Site, compare
from benchmarks.accuracy_checks.workshop import Workshop
from stacproc.simulate.biomes import (
    BOREAL,
    CLOSED_AF,
    CLOSED_AW,
    HILLS,
    LADDER,
    RAINFOREST,
    SHORT,
    TALL,
    Biome,
)


def default_method(shop: Workshop) -> list[Target]:
    """`cci` on the demo's landscape, and on a tile with no ground to calibrate on."""
    hills, unbroken = (measure(shop, biome, "cci") for biome in (HILLS, RAINFOREST))
    return [
        Target("hills, cci: bias", hills.rel_bias, "%", -15, 15),
        Target("hills, cci: relative RMSD", hills.rel_rmsd, "%", high=37),
        Target("hills, cci: clear-cuts found", hills.clear_cuts_found, "%", low=85),
        Target("hills, cci: false flags", hills.false_flags, "%", high=2),
        Target("rainforest, cci: mapped", unbroken.mapped, "%", low=100),
    ]


def joint_gain(shop: Workshop) -> list[Target]:
    """`joint` against `cci` over the whole ladder."""
    rmsd, top = (simulated.joint_over_cci(shop, name) for name in ("rel_rmsd", "top_quarter_bias"))
    return [
        Target("ladder, joint over cci: relative RMSD", rmsd, high=0.9),
        Target("ladder, joint over cci: top-quarter bias", top, high=0.5),
    ]


def error_bars(shop: Workshop, biome: Biome, method: str) -> list[Target]:
    """The share of true forest values within one SD of the map."""
    within = measure(shop, biome, method).within_1_sd
    return [Target(f"{biome.name}, {method}: within 1 SD", within, "%", 60, 85)]


def pooled_error_bars(shop: Workshop, method: str) -> list[Target]:
    """The same over the whole ladder, whose tiles each draw their own error of the level."""
    within = sum(measure(shop, biome, method).within_1_sd for biome in LADDER.values())
    return [Target(f"ladder, {method}: within 1 SD", within / len(LADDER), "%", 60, 85)]


def volume_recovery(shop: Workshop) -> list[Target]:
    """`globbiomass` where its model was developed. The limits are this project's own."""
    scores = measure(shop, BOREAL, "globbiomass")
    return [
        Target("boreal, globbiomass: bias", scores.rel_bias, "%", -25, 25),
        Target("boreal, globbiomass: r", scores.r, low=0.7),
    ]


def harmonizing(shop: Workshop, biome: Biome, method: str) -> list[Target]:
    """Calmer stable forest, with its clear-cuts still found."""
    plain, calm = (measure(shop, biome, method, harmonize) for harmonize in (False, True))
    name = f"{biome.name}, {method}, harmonised"
    scatter = Target(f"{name}: scatter over plain", calm.scatter / plain.scatter, high=0.99)
    found = Target(f"{name}: clear-cuts found", calm.clear_cuts_found, "%", low=85)
    return [scatter, found] if biome.forest.managed else [scatter]


def no_seams(shop: Workshop, biome: Biome, method: str) -> list[Target]:
    """Steps across edges against those across other lines."""
    steps = measure_seams(shop, biome, method)
    name = f"{biome.name}, {method}"
    return [Target(f"{name}: {k} edge over inside", steps[k].ratio, high=2) for k in KINDS]


def coregistration(shop: Workshop) -> list[Target]:
    """A misplaced mosaic put back to within half a map pixel. The limits are this project's own."""
    found = simulated.measure_coregistration(shop, BOREAL)
    gain = found.coregistered.rmsd / found.as_placed.rmsd
    return [
        Target("boreal, co-registered: misplacement left", found.left_m, "m", high=45),
        Target("boreal, co-registered: RMSD over misplaced", gain, high=0.99),
    ]


def local_plots(shop: Workshop, biome: Biome, method: str) -> list[Target]:
    """The bias left on one half of a tile by `run --plots` with 30 plots from the other."""
    _, after = simulated.measure_plots(shop, biome, method)
    return [Target(f"{biome.name}, {method}, 30 plots: bias left", after.rel_bias, "%", -10, 10)]


def hainich(shop: Workshop, data: Path) -> list[Target]:
    """One Sentinel-1 composite against GEDI."""
    cci, joint = (compare(shop, data, HAINICH, method) for method in ("cci", "joint"))
    pixels = cci.per_pixel()
    return [
        Target("Hainich, cci: r", pixels.r, low=0.65),
        Target("Hainich, cci: bias", pixels.rel_bias, "%", -40, 40),
        Target("Hainich, cci: mapped", cci.mapped_percent, "%", low=98),
        Target("Hainich, joint: relative RMSD in blocks", joint.in_blocks().rel_rmsd, "%", high=55),
        Target("Hainich, cci: relative RMSD in blocks", cci.in_blocks().rel_rmsd, "%", high=80),
    ]


def juupajoki(shop: Workshop, data: Path) -> list[Target]:
    """One PALSAR-2 mosaic against inventory volume."""
    pixels = compare(shop, data, JUUPAJOKI, "cci").per_pixel()
    blocks, joint = (
        compare(shop, data, JUUPAJOKI, m).in_blocks() for m in ("globbiomass", "joint")
    )
    return [
        Target("Juupajoki, cci: r", pixels.r, low=0.5),
        Target("Juupajoki, globbiomass: r in blocks", blocks.r, low=0.72),
        Target("Juupajoki, globbiomass: relative RMSD in blocks", blocks.rel_rmsd, "%", high=26),
        Target("Juupajoki, cci: bias", pixels.rel_bias, "%", -34, 34),
        Target("Juupajoki, joint: relative RMSD in blocks", joint.rel_rmsd, "%", high=34),
    ]


def mondah(shop: Workshop, data: Path) -> list[Target]:
    """No reference exists, so the limits only say what is plausible for coastal rainforest."""
    water, forest = sites.water_and_forest(compare(shop, data, MONDAH, "cci"))
    return [
        Target("Mondah, cci: mean at zero cover, mostly water", water, "Mg/ha", high=10),
        Target("Mondah, cci: mean at 80 % cover or more", forest, "Mg/ha", 100, 400),
    ]


def reference_points(shop: Workshop, data: Path, site: Site, method: str) -> list[Target]:
    """The bias left on one half of a site by 30 points from the other."""
    after = compare(shop, data, site, method).held_out_bias(shop.seed).size_after
    return [Target(f"{site.name}, {method}, 30 points: size of bias left", after, "%", high=10)]


def inventory_stand(shop: Workshop, data: Path, name: str) -> list[Target]:
    """A stand of real plots, mapped with no reference."""
    stand = stands.Stand.named(shop, data, name)
    cci, joint = (stand.score(shop, method) for method in ("cci", "joint"))
    checks = [
        Target(f"{name}, {method}: plots within the 90 % interval", score.holds, low=1)
        for method, score in (("cci", cci), ("joint", joint))
    ]
    if name == stands.CERRADO:
        return [
            *checks,
            Target(f"{name}, joint: bias", joint.plots.rel_bias, "%", -50, 50),
            Target(f"{name}, joint: r", joint.plots.r, low=0.72),
        ]
    alone = max(stands.cover_correlation(stand), stand.score(shop, NO_RADAR).plots.r)
    return [*checks, Target(f"{name}, joint: r over cover's alone", joint.plots.r / alone, low=1)]


def world_level(shop: Workshop, data: Path, kind: str) -> list[Target]:
    """`joint` on real regions, each with its source left out of the defaults."""
    scores = [world.blind_score(shop, data, one, "joint") for one in world.stands(shop, data, kind)]
    found = world.Summary.of(scores)
    (bias, held, ratio) = {"cover": (45, 80, 10), "prior": (25, 83, 4)}[kind]
    return [
        Target(f"{kind}: median size of the bias", found.median_size, "%", high=bias),
        Target(f"{kind}: intervals that hold", 100 * found.held / len(scores), "%", low=held),
        Target(f"{kind}: the widest interval's ratio", found.widest, high=ratio),
    ]


def young_forest(shop: Workshop, biome: Biome, own_allometry: bool) -> list[Target]:
    """`joint` over eight years, harmonised and alone."""
    found, alone = (
        series.measure_series(shop, biome, "joint", on, own_allometry) for on in (True, False)
    )
    name, scores = biome.name + ", own allometry" * own_allometry, found.scores
    return [
        Target(f"{name}: planting", scores.planting, "%", 75, 125),
        Target(f"{name}: regrowth", scores.regrowth, "%", 75, 125),
        Target(
            f"{name}: their intervals that hold", found.planting_held + found.regrowth_held, low=2
        ),
        Target(f"{name}: drift of open land", scores.drift, "Mg/ha", -3, 3),
        Target(f"{name}: yearly areas of loss", found.loss_area, "%", 90, 110),
        Target(f"{name}: flicker of stable forest", scores.flicker, "Mg/ha", high=5),
        Target(f"{name}: planting, years alone", alone.scores.planting, "%", low=60),
    ]


def real_years(shop: Workshop, data: Path) -> list[Target]:
    """Matang's managed mangroves, and the Polish clearing. Its limits are this project's own."""
    most = max(real_series.matang_losses(shop, data, True))
    found = real_series.polish_clearing(shop, data)
    return [
        Target("Matang: the largest loss of a year", most, "%", high=7),
        Target(
            "Poland: the strip found in 2021", 100 * found.in_2021_ha / found.strip_ha, "%", low=60
        ),
        Target(
            "Poland: found elsewhere, over the strip",
            100 * found.elsewhere_ha / found.strip_ha,
            "%",
            high=30,
        ),
    ]


def inventory_plots(shop: Workshop, data: Path, name: str) -> list[Target]:
    """`joint` with 150 plots against a regression fitted to them."""
    stand = stands.Stand.named(shop, data, name)
    ratio = (
        stands.with_plots(shop, stand, "joint").plots.rmsd
        / stands.regression(shop, stand, True).rmsd
    )
    return [Target(f"{name}, joint, 150 plots: RMSD over the regression's", ratio, high=1.05)]


def unlike_forests(shop: Workshop) -> list[Target]:
    """`joint`'s level in forests that the cover alone would get wrong, and in rainforest."""
    cases = [(b, basis) for b in (SHORT, TALL) for basis in (evidence.HEIGHT, evidence.PRIOR)]
    cases += [(b, evidence.COVER) for b in (CLOSED_AF, CLOSED_AW)]
    checks = []
    for biome, basis in cases:
        score, error = evidence.measure_level(shop, biome, "joint", basis)
        off = math.log1p(score.rel_bias / 100) / (error / 100)
        checks.append(
            Target(f"{biome.name}, joint, {basis}: bias in errors", off, "", -1.645, 1.645)
        )
    for biome in (SHORT, TALL):
        score, _ = evidence.measure_level(shop, biome, "joint", evidence.PRIOR, error=0.1)
        checks.append(
            Target(f"{biome.name}, joint, trusted prior: bias", score.rel_bias, "%", -10, 10)
        )
    return checks


def stocked_plots(shop: Workshop, method: str) -> list[Target]:
    """Plots in stocked forest alone must not inflate young stands. The limits are our own."""
    before, after = (evidence.measure_stocked_plots(shop, method, on) for on in (False, True))
    name = f"hills, {method}, stocked plots"
    return [
        Target(f"{name}: rise of young stands", after.young - before.young, "Mg/ha", high=5),
        Target(f"{name}: bias", after.rel_bias, "%", -5, 5),
    ]


def felling(shop: Workshop, biome: Biome) -> list[Target]:
    """`joint` after a fifth of the forest is felled, unknown to the cover map."""
    found, name = change.measure_felling(shop, biome, "joint"), f"{biome.name}, joint, felled"
    return [
        Target(f"{name}: net change", found.net, "%", -15, 15),
        Target(f"{name}: gross loss", found.gross_loss, "%", -15, 15),
        Target(f"{name}: drift of untouched forest", found.drift, "Mg/ha", -4, 4),
    ]


def change_errors(shop: Workshop, biome: Biome) -> list[Target]:
    """`joint`'s SE of change over its real error, for small squares and for districts."""
    return [
        Target(
            f"{biome.name}, joint{', harmonised' * harmonize}, {hectares:,} ha: SE over real error",
            change.measure_squares(shop, biome, "joint", hectares, harmonize).ratio,
            low=0.7,
            high=2.5,
        )
        for hectares in (change.SMALL_HA, change.DISTRICT_HA)
        for harmonize in (False, True)
    ]


def intervals(shop: Workshop) -> list[Target]:
    """How often `joint`'s 90 % intervals hold the truth, over the ladder."""
    biomes = LADDER.values()
    districts = [change.measure_squares(shop, b, "joint", change.DISTRICT_HA) for b in biomes]
    stock, moved = (
        sum(getattr(d, n) for d in districts) / len(biomes) for n in ("stock_held", "change_held")
    )
    sampled = sum(change.measure_sampling(shop, b, "joint").held for b in biomes) / len(biomes)
    return [
        Target("ladder, joint: districts' stock within its interval", stock, "%", 85, 97),
        Target("ladder, joint: districts' change within its interval", moved, "%", 85, 97),
        Target("ladder, joint: model-assisted stock within its interval", sampled, "%", 87, 93),
    ]
