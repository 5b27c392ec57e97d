"""Print the accuracy tables of the docs, each figure beside its target.

python benchmarks/accuracy.py [--table NAME] [--size DEGREES] [--seed N] [--cache DIR]
"""

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # the tests import the checks so too

from benchmarks.accuracy_checks import (
    change,
    cubes,
    departures,
    evidence,
    real_series,
    seams,
    series,
    simulated,
    sites,
    stands,
    targets,
    world,
)
from benchmarks.accuracy_checks.ladder import BIOMES
from benchmarks.accuracy_checks.no_radar import NO_RADAR
from benchmarks.accuracy_checks.report import table, targets_table
from benchmarks.accuracy_checks.sites import HAINICH, JUUPAJOKI
from benchmarks.accuracy_checks.workshop import METHODS, WITH_NO_RADAR, Workshop
from stacproc.analysis.totals import AreaStats
from stacproc.simulate.biomes import BOREAL, HILLS, LADDER, RAINFOREST, SAVANNA, UNLIKE

AGB_METHODS = ("cci", "joint")
REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def ladder(shop: Workshop, _: Path) -> Iterator[str]:
    """Simulated tiles with a noisy prior: forest pixels, means over years"""
    columns = {
        "mean truth, Mg/ha": "{0.mean_truth:.0f}",
        "bias, %": "{0.rel_bias:+.1f}",
        "RMSD, %": "{0.rel_rmsd:.1f}",
        "r": "{0.r:.2f}",
        "top-quarter bias, Mg/ha": "{0.top_quarter_bias:+.0f}",
        "within 1 SD, %": "{0.within_1_sd:.0f}",
        "clear-cuts found, %": "{0.clear_cuts_found:.1f}",
        "false flags, %": "{0.false_flags:.2f}",
    }
    rows = []
    for biome, method in product(BIOMES.values(), WITH_NO_RADAR):
        scores = simulated.measure(shop, biome, method)
        rows.append([biome.name, method, *(cell.format(scores) for cell in columns.values())])
    yield table(["tile", "method", *columns], rows)
    checks = targets.default_method(shop) + targets.joint_gain(shop)
    for method, biome in product(AGB_METHODS, LADDER.values()):
        checks += targets.error_bars(shop, biome, method)
    checks += [check for method in AGB_METHODS for check in targets.pooled_error_bars(shop, method)]
    yield targets_table(checks + targets.volume_recovery(shop))


def cover(shop: Workshop, _: Path) -> Iterator[str]:
    """Simulated tiles: with their own tree cover → with one that is noisy and saturates early"""
    formats = {"rel_bias": "+.1f", "rel_rmsd": ".1f", "within_1_sd": ".0f"}
    rows = []
    for biome, method in product((HILLS, BOREAL), (*AGB_METHODS, NO_RADAR)):
        pair = [
            simulated.measure(shop, b, method) for b in (biome, simulated.with_poor_cover(biome))
        ]
        rows.append([biome.name, method, *(_arrow(pair, *cell) for cell in formats.items())])
    yield table(["tile", "method", "bias, %", "RMSD, %", "within 1 SD, %"], rows)


def harmonize(shop: Workshop, _: Path) -> Iterator[str]:
    """Simulated tiles: without → with `--harmonize`"""
    names = "scatter", "clear_cuts_found", "false_flags", "rel_bias", "rel_rmsd"
    rows, checks = [], []
    for biome, method in product(LADDER.values(), AGB_METHODS):
        pair = [simulated.measure(shop, biome, method, on) for on in (False, True)]
        rows.append([biome.name, method, *(_arrow(pair, name, ".1f") for name in names)])
        checks += targets.harmonizing(shop, biome, method)
    header = (
        "scatter in stable forest, Mg/ha",
        "clear-cuts found, %",
        "false flags, %",
        "bias, %",
        "RMSD, %",
    )
    yield table(["tile", "method", *header], rows)
    yield targets_table(checks)


def edges(shop: Workshop, _: Path) -> Iterator[str]:
    """Simulated tiles: the mean step in Mg/ha, without → with `blend_edges`"""
    rows, checks = [], []
    for biome, method in product((HILLS, RAINFOREST), AGB_METHODS):
        off, on = (seams.measure_seams(shop, biome, method, on) for on in (False, True))
        for kind in seams.KINDS:
            steps = [_arrow([off[kind], on[kind]], name, ".1f") for name in ("edge", "inside")]
            rows.append([biome.name, method, kind, *steps])
        checks += targets.no_seams(shop, biome, method)
    yield table(["tile", "method", "edge", "across the edge", "across lines beside it"], rows)
    yield targets_table(checks)


def coregister(shop: Workshop, _: Path) -> Iterator[str]:
    """A simulated mosaic 130 m too far east and 90 m too far south: without → with `coregister`"""
    found = simulated.measure_coregistration(shop, BOREAL)
    pair = [found.as_placed, found.coregistered]
    row = [
        BOREAL.name,
        _arrow(pair, "rel_bias", "+.1f"),
        _arrow(pair, "rel_rmsd", ".1f"),
        _arrow(pair, "r", ".2f"),
    ]
    yield table(["tile", "bias, %", "RMSD, %", "r"], [row])
    yield targets_table(targets.coregistration(shop))


def dates(shop: Workshop, _: Path) -> Iterator[str]:
    """Simulated tiles of 90 Sentinel-1 passes: bias / RMSD in %, by `max_dates`"""
    counts, rows = (3, 6, 12, 24, 48, simulated.MANY_DATES), []
    for biome, bands, method in product((HILLS, BOREAL), ("c", "cl"), AGB_METHODS):
        scores = [simulated.measure_dates(shop, biome, method, most, bands) for most in counts]
        cells = [f"{score.rel_bias:+.0f} / {score.rel_rmsd:.1f}" for score in scores]
        rows.append([biome.name, " and ".join(bands.upper()), method, *cells])
    yield table(["tile", "bands", "method", *map(str, counts)], rows)


def plots(shop: Workshop, _: Path) -> Iterator[str]:
    """Simulated tiles: the eastern half, without → with 30 plots from the western half"""
    rows, checks = [], []
    for biome, method in product(LADDER.values(), AGB_METHODS):
        pair = list(simulated.measure_plots(shop, biome, method))
        cells = _arrow(pair, "rel_bias", "+.1f"), _arrow(pair, "rel_rmsd", ".1f")
        rows.append([biome.name, method, *cells, _arrow(pair, "within_1_sd", ".0f")])
        checks += targets.local_plots(shop, biome, method)
    yield table(["tile", "method", "bias, %", "RMSD, %", "within 1 SD, %"], rows)
    yield "Hills, without → with 200 plots in stands of over 120 Mg/ha."
    formats = {"rel_bias": "+.1f", "rel_rmsd": ".1f", "young": ".0f", "systematic_error": ".0f"}
    rows = []
    for method in (*AGB_METHODS, NO_RADAR):
        cases = (False,) if method == NO_RADAR else (False, True)
        pair = [evidence.measure_stocked_plots(shop, method, on) for on in cases]
        rows.append([method, *(_arrow(pair, *cell) for cell in formats.items())])
    header = "bias, %", "RMSD, %", "stands of 20 Mg/ha read", "systematic error, %"
    yield table(["method", *header], rows)
    yield targets_table(checks + [c for m in AGB_METHODS for c in targets.stocked_plots(shop, m)])


def level(shop: Workshop, _: Path) -> Iterator[str]:
    """Simulated forests unlike the defaults: bias / RMSD in %, by what sets the level"""
    rows, bases = [], (evidence.COVER, evidence.HEIGHT, evidence.PRIOR)
    for biome, basis in product(UNLIKE, bases):
        scores = [evidence.measure_level(shop, biome, method, basis) for method in WITH_NO_RADAR]
        (first, error) = scores[0]
        cells = [f"{s.rel_bias:+.0f} / {s.rel_rmsd:.0f}" for s, _ in scores]
        rows.append([biome.name, f"{first.mean_truth:.0f}", basis, *cells, f"{error:.0f}"])
    yield table(["forest", "truth, Mg/ha", "layer", *WITH_NO_RADAR, "systematic error, %"], rows)
    yield targets_table(targets.unlike_forests(shop))


def felling(shop: Workshop, _: Path) -> Iterator[str]:
    """Simulated tiles, with a fifth of the stands felled and no loss layer"""
    rows, runs = [], (("cci", False), ("joint", False), ("joint", True), (NO_RADAR, False))
    for biome, (method, together) in product(BIOMES.values(), runs):
        found = change.measure_felling(shop, biome, method, together)
        cells = (
            *(f"{v:+.0f}" for v in (found.level, found.net, found.gross_loss)),
            f"{found.drift:+.1f}",
        )
        rows.append([biome.name, method + ", harmonised" * together, *cells, f"{found.felled:.0f}"])
    errors = (f"error of {what}, %" for what in ("stock", "net change", "gross loss"))
    yield table(["tile", "method", *errors, "untouched forest drifts, Mg/ha", "felled reads"], rows)
    yield targets_table(check for b in BIOMES.values() for check in targets.felling(shop, b))


def totals(shop: Workshop, _: Path) -> Iterator[str]:
    """Simulated tiles: change in Mg/ha in squares, without → with `--harmonize`"""
    rows, formats = [], {"bias": "+.1f", "real_error": ".1f", "ratio": ".1f"}
    formats |= {"change_held": ".0f", "stock_held": ".0f"}
    sizes = change.SMALL_HA, change.DISTRICT_HA
    for biome, hectares, method in product(BIOMES.values(), sizes, (*AGB_METHODS, NO_RADAR)):
        cases = (False,) if method == NO_RADAR else (False, True)
        pair = [change.measure_squares(shop, biome, method, hectares, on) for on in cases]
        rows.append(
            [biome.name, f"{hectares:,}", method, *(_arrow(pair, *f) for f in formats.items())]
        )
    header = "bias", "real error", "SE over real error", "change held, %", "stock held, %"
    yield table(["tile", "ha", "method", *header], rows)
    yield "The model-assisted estimate of a district from 50 plots."
    rows = []
    for biome, method in product(LADDER.values(), (*AGB_METHODS, NO_RADAR)):
        found = change.measure_sampling(shop, biome, method)
        rows.append(
            [
                biome.name,
                method,
                f"{found.bias:+.1f}",
                f"{found.held:.1f}",
                f"{found.efficiency:.1f}",
            ]
        )
    yield table(["tile", "method", "bias, %", "held, %", "gain over plots alone"], rows)
    checks = [check for biome in BIOMES.values() for check in targets.change_errors(shop, biome)]
    yield targets_table(checks + targets.intervals(shop))


def inventory(shop: Workshop, data: Path) -> Iterator[str]:
    """Inventory plots, mapped with no reference"""
    if not data.is_dir():
        yield f"Not measured: the real data are not in {data}."
        return
    every = {name: stands.Stand.named(shop, data, name) for name in stands.STANDS}
    rows = []
    for (name, stand), method in product(every.items(), WITH_NO_RADAR):
        score = stand.score(shop, method)
        shares = score.plots.rel_rmsd, score.within_1_sd, score.systematic_error
        cells = (
            f"{score.plots.rel_bias:+.0f}",
            f"{score.plots.r:.3f}",
            *(f"{s:.0f}" for s in shares),
        )
        rows.append([name, str(score.plots.n), f"{score.plots.mean_reference:.0f}", method, *cells])
    header = "bias, %", "r", "RMSD, %", "within 1 SD, %", "systematic error, %"
    yield table(["stand", "plots", "mean, Mg/ha", "method", *header], rows)

    yield "With 150 of a stand's plots: bias / RMSD in % on its other plots."
    rows = []
    for name, stand in every.items():
        fits = [stands.with_plots(shop, stand, method).plots for method in METHODS]
        fits += [stands.regression(shop, stand, radar) for radar in (True, False)]
        rows.append([name, *(f"{fit.rel_bias:+.0f} / {fit.rel_rmsd:.1f}" for fit in fits)])
    yield table(["stand", *METHODS, "regression", "regression, no radar"], rows)
    checks = [targets.inventory_stand, targets.inventory_plots]
    yield targets_table(c for check in checks for name in every for c in check(shop, data, name))


def real(shop: Workshop, data: Path) -> Iterator[str]:
    """Real sites: per pixel / in 9 × 9 blocks"""
    if not data.is_dir():
        yield f"Not measured: the real data are not in {data}."
        return
    rows, held_out = [], []
    for site, method in product((HAINICH, JUUPAJOKI), WITH_NO_RADAR):
        comparison = sites.compare(shop, data, site, method)
        both = comparison.per_pixel(), comparison.in_blocks()
        formats = {"n": "d", "r": ".2f", "rel_bias": "+.0f", "rel_rmsd": ".0f"}
        cells = [" / ".join(format(getattr(a, k), f) for a in both) for k, f in formats.items()]
        rows.append([site.name, method, *cells])
        bias = comparison.held_out_bias(shop.seed)
        sizes = f"{bias.size_before:.1f} → {bias.size_after:.1f}"
        held_out.append([site.name, method, sizes, f"{bias.signed_after:+.1f}"])
    yield table(["site", "method", "n", "r", "bias, %", "RMSD, %"], rows)
    yield "One half's bias, without → with 30 points from the other half: medians over draws."
    yield table(["site", "method", "size of bias, %", "signed bias with points, %"], held_out)
    checks = (
        targets.hainich(shop, data) + targets.juupajoki(shop, data) + targets.mondah(shop, data)
    )
    for site, method in product((HAINICH, JUUPAJOKI), AGB_METHODS):
        checks += targets.reference_points(shop, data, site, method)
    yield targets_table(checks)


def regions(shop: Workshop, data: Path) -> Iterator[str]:
    """Real regions, each with its own source left out of the defaults"""
    if not data.is_dir():
        yield f"Not measured: the real data are not in {data}."
        return
    rows, each = [], []
    for kind, method in product(world.KINDS, ("joint", NO_RADAR)):
        every = world.stands(shop, data, kind)
        scores = [world.blind_score(shop, data, stand, method) for stand in every]
        found = world.Summary.of(scores)
        cells = f"{found.median_size:.0f}", f"{found.lowest:+.0f} to {found.highest:+.0f}"
        rows.append([kind, str(len(every)), method, *cells, str(found.held), f"{found.widest:.1f}"])
    header = "median size of bias, %", "range, %", "90 % intervals that hold", "widest ratio"
    yield table(["evidence", "stands", "method", *header], rows)
    for stand in (one for kind in world.KINDS for one in world.stands(shop, data, kind)):
        for method in (*AGB_METHODS, NO_RADAR) if world.has_radar(stand) else ("joint",):
            score = world.blind_score(shop, data, stand, method)
            cells = f"{score.plots.rel_bias:+.0f}", f"{score.systematic_error:.0f}"
            pixels = f"{score.plots.rel_rmsd:.0f}", f"{score.plots.r:.2f}"
            shown = pixels if world.has_radar(stand) else ("nan", "nan")
            each.append(
                [stand.folder.name, f"{score.plots.mean_reference:.0f}", method, *cells, *shown]
            )
    yield table(["stand", "Mg/ha", "method", "bias, %", "stated error, %", "RMSD, %", "r"], each)
    yield f"Closed forest's AGB by zone, from all sources: {world.fitted_closed_agb(data).round()}"
    yield targets_table(c for k in ("cover", "prior") for c in targets.world_level(shop, data, k))


def _change(row: AreaStats) -> str:
    return f"{row.mean_change:.1f} ({row.mean_change_low:.1f} to {row.mean_change_high:.1f})"


def years(shop: Workshop, data: Path) -> Iterator[str]:
    """Eight simulated years with planting, regrowth and felling, and two real series"""
    rows, checks = [], []
    runs = (("joint", True), ("joint", False), ("cci", True), (NO_RADAR, False))
    for biome, own in product((HILLS, BOREAL, SAVANNA), (False, True)):
        for method, together in runs[:2] if own else runs:
            found = series.measure_series(shop, biome, method, together, own)
            held = (" (held)" if one else "" for one in (found.planting_held, found.regrowth_held))
            s = found.scores
            gains = (
                f"{share:.0f}{word}"
                for share, word in zip((s.planting, s.regrowth), held, strict=True)
            )
            cells = (
                f"{found.loss_area:.0f}",
                f"{found.loss_area_held:.0f}",
                f"{s.drift:+.1f}",
                f"{s.flicker:.1f}",
                f"{s.pasture:.0f}",
            )
            how = method + ", harmonised" * together + ", own allometry" * own
            rows.append(
                [biome.name, how, *gains, *cells, f"{s.rel_bias:+.0f}", f"{s.rel_rmsd:.0f}"]
            )
        checks += targets.young_forest(shop, biome, own)
    header = (
        "planting, %",
        "regrowth, %",
        "area cleared, %",
        "its interval holds, %",
        "drift",
        "flicker",
        "pasture reads",
    )
    yield table(["tile", "method", *header, "bias, %", "RMSD, %"], rows)
    rows = []
    for biome, together in product((HILLS, BOREAL, RAINFOREST), (False, True)):
        truth, row = series.long_felling(shop, biome, together)
        rows.append(
            [biome.name, str(together), f"{truth:.0f}", _change(row), str(row.change_class)]
        )
    yield "A fifth of the stands felled late in nineteen years. Change in Mg/ha."
    yield table(["tile", "harmonised", "truth", "mapped", "verdict"], rows)
    rows = []
    for biome in (HILLS, BOREAL, SAVANNA, RAINFOREST):
        row = series.old_growth(shop, biome)
        cleared = f"{100 * row.loss_area_ha / row.area_ha:.2f}"
        rows.append([biome.name, _change(row), cleared, str(row.change_class)])
    yield "Old growth in which nothing happens in eight years, harmonised. Change in Mg/ha."
    yield table(["tile", "mapped", "cleared, %", "verdict"], rows)
    if data.is_dir():
        for together in (True, False):
            losses = ", ".join(
                f"{share:.1f}" for share in real_series.matang_losses(shop, data, together)
            )
            yield f"Matang's mangroves cleared by step, in %{', harmonised' * together}: {losses}"
        yield f"Poland: {real_series.polish_clearing(shop, data)}"
        checks += targets.real_years(shop, data)
    yield targets_table(checks)


def switches(shop: Workshop, data: Path) -> Iterator[str]:
    """Each departure switched off in turn: the real inventory stands, and eight simulated years"""
    rows = []
    for one in departures.DEPARTURES:
        real_rmsd, scores = departures.measure(shop, data, one)
        cells = (f"{value:.1f}" for value in (real_rmsd, *vars(scores).values()))
        rows.append([one.method + ", harmonised" * one.harmonize, one.name, *cells])
    header = "planting, %", "regrowth, %", "drift", "flicker", "bias, %", "RMSD, %"
    header += "felled reads", "pasture reads"
    yield table(["method", "without", "real RMSD, %", *header], rows)


def loaders(shop: Workshop, _: Path) -> Iterator[str]:
    """The same simulated scenes by the tile job and by `retrieve`: bias / RMSD in %"""
    found = {method: cubes.against_the_tile(shop, method) for method in METHODS}
    rows = [
        [method, *(f"{one.rel_bias:+.1f} / {one.rel_rmsd:.1f}" for one in scores.values())]
        for method, scores in found.items()
    ]
    yield table(["method", *found["cci"]], rows)


def _arrow(pair: list, name: str, style: str) -> str:
    text = " → ".join(format(getattr(scores, name), style) for scores in pair)
    return "nan" if "nan" in text else text


TABLES: dict[str, Callable[[Workshop, Path], Iterator[str]]] = {
    make.__name__: make
    for make in (
        regions,
        inventory,
        real,
        years,
        switches,
        loaders,
        level,
        ladder,
        cover,
        felling,
        totals,
        harmonize,
        edges,
        coregister,
        dates,
        plots,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--table", choices=TABLES, action="append", help="default: all of them")
    parser.add_argument("--size", type=float, default=1.0, help="of simulated squares, in degrees")
    parser.add_argument("--seed", type=int, default=0, help="of the simulations and the draws")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the simulated inputs")
    parser.add_argument("--data", type=Path, default=REAL_DATA, help="the real sites' folder")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        shop = Workshop(given.cache or scratch, scratch, given.size, given.seed)
        for make in (TABLES[name] for name in given.table or TABLES):
            print(f"### {make.__doc__}\n", flush=True)
            for text in make(shop, given.data):
                print(text, end="\n\n", flush=True)


if __name__ == "__main__":
    main()
