"""`--plots`: one adjustment of the maps to a user's plots, fitted before the tile jobs."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from stacproc.errors import InputError
from stacproc.grid import Tile
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.reading import Reader
from stacproc.inputs.scenes import FIRST_RADAR_YEAR
from stacproc.methods import windows
from stacproc.methods.base import RegionalFit
from stacproc.methods.biomasar.area import AreaMap
from stacproc.science.arrays import Floats
from stacproc.science.biomasar.level import Basis
from stacproc.science.biomasar.model import of_kind
from stacproc.science.codes import NO_BIOMASS, Flag, among
from stacproc.science.resample import divide
from stacproc.science.statistics import adjust

if TYPE_CHECKING:
    from stacproc.inputs.plots import Plots

_MOST_MAPS = 48  # tile-years: each costs a retrieval before the jobs start
_OF_THE_MAP = ("agb", "sd", "spread", "level_error")
_REACH_DEGREES = 10  # plots further from the region are taken for a mistake in their coordinates
# A plot counts as cleared if a map of another year reads under this share of it, with an SD that
# is under the second share.
_CLEARED_SHARE, _CLEARED_SD_SHARE = 0.15, 1 / 8
_MOST_SD_GAIN = 3.0  # a pixel near 0 that plots raise many times over is not that much less sure
_STALE_FIT = (
    "This job's fit to plots was made for an earlier version of the retrieval, and was not "
    "applied. Run again with --plots and --overwrite."
)

Retriever = Callable[[Tile, int], AreaMap | None]


def fit(
    retrieve: Retriever,
    profile: Profile,
    tiles: Sequence[Tile],
    years: Sequence[int],
    table: "Plots",
) -> RegionalFit:
    """Map the tiles that hold plots, each in its plots' own years, and fit the adjustment there.

    The plots decide which maps those are, so no pixel depends on the region or on the other years
    that are asked for. Plots with no year meet each year's own map, and each year then has a fit.
    """
    from stacproc.inputs.plots import digest, fingerprints, summarise

    table = table.sorted_from_west()  # so that the folds are bands of land
    matcher = _Matcher(retrieve, profile, table)
    _refuse_distant(tiles, matcher.busiest_tiles())
    parameters: dict[str, Any] = {"plots": digest(table), "fingerprints": fingerprints(table)}
    if np.isfinite(table.year).all():
        parameters["fit"], summary = _fit(table, matcher.pairs(table.year))
    else:
        parameters["years"], summary = {}, []
        for year in years:
            fitted, sentences = _fit(table, matcher.pairs(np.nan_to_num(table.year, nan=year)))
            parameters["years"][str(year)] = fitted
            summary += [f"{year}: {one}" if len(years) > 1 else one for one in sentences]
    return RegionalFit(
        parameters, [*summary, table.reading, *table.notes, *summarise(table.left_out)]
    )


@dataclass(frozen=True)
class _MapAtPlots:
    """The map at each plot. Its values are NaN for a plot that met none."""

    columns: dict[str, Floats]  # those of _OF_THE_MAP, and each input
    map_years: Floats
    tiles: np.ndarray


class _Matcher:
    """Finds each plot's map. It keeps the values at the plots, and no map."""

    def __init__(self, retrieve: Retriever, profile: Profile, table: "Plots") -> None:
        self._retrieve, self._table = retrieve, table
        places = zip(table.longitude, table.latitude, strict=True)
        self._homes = np.array([Tile.at(*place) for place in places])
        self._values = cache(self._values_in)
        self._nearest_year = cache(self._nearest_year_with_radar)
        self._reader = cache(lambda tile: Reader(profile, windows.search_bounds(tile)))

    def busiest_tiles(self) -> list[Tile]:
        return [tile for tile, _ in Counter(sorted(self._homes)).most_common(_MOST_MAPS)]

    def pairs(self, plot_years: Floats) -> _MapAtPlots:
        """Each plot against its own year's map, or that of the nearest year with radar."""
        busiest = set(self.busiest_tiles())
        keys = [
            (tile, self._nearest_year(tile, int(year)) if tile in busiest else None)
            for tile, year in zip(self._homes, plot_years, strict=True)
        ]
        chosen = Counter(sorted(key for key in keys if key[1])).most_common(_MOST_MAPS)
        map_years = np.array([year or np.nan for _, year in keys])
        columns = {name: np.full(len(keys), np.nan) for name in _OF_THE_MAP}
        for (tile, year), _ in sorted(chosen):
            here = self._homes == tile
            wanted = here & (map_years == year)
            for name, values in self._values(tile, year).items():
                column = columns.setdefault(name, np.full(len(keys), np.nan))
                column[wanted] = values[wanted[here]]
        return _MapAtPlots(columns, map_years, self._homes)

    def _nearest_year_with_radar(self, tile: Tile, year: int) -> int | None:
        reader, grid = self._reader(tile), tile.grid()
        years = range(FIRST_RADAR_YEAR, datetime.now(UTC).year + 1)
        for other in sorted(years, key=lambda other: abs(other - year)):
            if reader.acquisitions("l", other, grid) or reader.acquisitions("c", other, grid):
                return other
        return None

    def _values_in(self, tile: Tile, year: int) -> dict[str, Floats]:
        """A map's values at all the tile's plots."""
        from stacproc.inputs.plots.pixels import plot_means, plot_shares

        if (mapped := self._retrieve(tile, year)) is None:
            return {}
        shares = plot_shares(self._table.only(self._homes == tile), tile.grid())
        agb, sd, inputs = _unadjusted(mapped)
        layers = {"agb": agb, "sd": sd, **inputs}
        means = {name: plot_means(shares, layer) for name, layer in layers.items()}
        variance = plot_means(shares, np.square(agb, dtype=float)) - means["agb"] ** 2
        error = np.full(len(variance), mapped.systematic_error)
        return means | {"spread": np.sqrt(np.maximum(variance, 0)), "level_error": error}


def _unadjusted(mapped: AreaMap) -> tuple[Floats, Floats, dict[str, Floats]]:
    """A map's AGB, which is NaN on barren land, its SD, and the inputs that plots may reweigh."""
    area, level = mapped.area, mapped.area.level
    biomass = mapped.to_biomass(mapped.estimate) if mapped.to_biomass else mapped.estimate
    agb = np.where(among(area.land, NO_BIOMASS), np.float32(np.nan), biomass.stock)
    inputs = {"tree cover": adjust.relative_input(agb, level.from_cover)}
    if level.from_height is not None:
        inputs["canopy height"] = adjust.relative_input(agb, level.from_height)
    for band, image in area.mean_images.items():
        inputs[f"{band.upper()}-band"] = image.power - image.ground  # its opacity
    return agb, biomass.sd, inputs


def _refuse_distant(tiles: Sequence[Tile], plot_tiles: Sequence[Tile]) -> None:
    def near(a: Tile, b: Tile) -> bool:
        return (
            max(abs(a.north - b.north), abs((a.west - b.west + 180) % 360 - 180)) <= _REACH_DEGREES
        )

    for home in sorted(plot_tiles):
        if not any(near(home, tile) for tile in tiles):
            raise InputError(
                f"Plots in {home.id} lie more than {_REACH_DEGREES}° from the region. Keep only "
                "plots of the region's own forests, and check their coordinates and --plots-crs."
            )


def _fit(table: "Plots", pairs: _MapAtPlots) -> tuple[dict[str, Any], list[str]]:
    """The fit as plain JSON, and sentences about it."""
    columns = dict(pairs.columns)
    mapped, sd, spread, level_error = (columns.pop(name) for name in _OF_THE_MAP)
    met, moved = np.isfinite(mapped), np.floor(table.year) != pairs.map_years
    stocked = table.agb > np.median(table.agb) / 2
    is_bare = (mapped < _CLEARED_SHARE * table.agb) & (sd < _CLEARED_SD_SHARE * table.agb)
    cleared = moved & stocked & is_bare
    if 2 * cleared.sum() > met.sum():  # then it is the map's level that is wrong
        cleared[:] = False
    used = met & ~cleared
    if used.sum() < adjust.FEWEST_PLOTS:
        raise InputError(
            f"Only {used.sum()} of {len(table)} plots lie where the profile has data, and a "
            f"fit needs {adjust.FEWEST_PLOTS}. Check their coordinates and --plots-crs."
        )
    mapped, reference = mapped[used], table.agb[used]
    given = mapped, reference, float(level_error[used].mean())
    inputs = {name: columns[name][used] for name in sorted(columns)}
    adjustment = adjust.fit_adjustment(*given, inputs, spread[used])
    errors = {
        "before": mapped - reference,
        "after": adjust.cross_validate(*given, inputs) - reference,
    }
    scores = {
        when: {"bias": round(float(e.mean()), 1), "rmsd": round(float(np.sqrt(np.mean(e**2))), 1)}
        for when, e in errors.items()
    }
    fit = {
        "adjustment": _rounded(asdict(adjustment)),
        "count": len(mapped),
        "tiles": [tile.id for tile in sorted(set(pairs.tiles[used]))],
        **scores,
    }
    factor = float(adjustment(mapped, inputs).sum() / max(mapped.sum(), 1e-6))
    gaps = np.abs(np.floor(table.year) - pairs.map_years)[used]
    counts = int(np.sum(~met)), int(cleared.sum()), gaps[gaps > 0]
    return fit, [*_described(fit, adjustment, factor), *_notes(*counts)]


def _rounded(value: Any) -> Any:
    """To five decimals, since the last bits of a fit vary between processors."""
    return (
        {k: _rounded(v) for k, v in value.items()} if isinstance(value, dict) else round(value, 5)
    )


def _described(fit: Mapping[str, Any], adjustment: adjust.Adjustment, factor: float) -> list[str]:
    before, after = fit["before"], fit["after"]
    weighed = [name for name in adjustment.terms if name != adjust.MAP]
    return [
        f"Calibrated on {fit['count']:,} plots: AGB × {factor:.2f} on average where the map read "
        f"{adjustment.low:.0f} to {adjustment.high:.0f} Mg/ha, fading out beyond that."
        + (f" They also set the weights of {', '.join(weighed)}." if weighed else ""),
        f"Bias {before['bias']:+.1f} and RMSD {before['rmsd']:.1f} Mg/ha before; "
        f"{after['bias']:+.1f} and {after['rmsd']:.1f} after, cross-validated.",
    ]


def _notes(unmet: int, cleared: int, gaps: Floats) -> Iterator[str]:
    if unmet:
        yield (
            f"{unmet:,} plots were not used: they lie outside the data, on land that holds no "
            f"biomass, or outside the {_MOST_MAPS} tile-years with the most plots."
        )
    if cleared:
        yield f"{cleared:,} plots were not used: a map of another year shows them cleared."
    if len(gaps):
        yield (
            f"{len(gaps):,} plots have no radar in their own year, and met the nearest year that "
            f"has, up to {gaps.max():.0f} years away. Growth between the two is not allowed for."
        )


def apply_fit(mapped: AreaMap, regional: Mapping[str, Any] | None, tile: Tile) -> AreaMap:
    """Adjust a tile's map by what `fit` gave, if the run has plots."""
    if regional is None:
        return mapped
    year = str(mapped.area.ancillary.year)
    fitted = regional["years"][year] if "years" in regional else regional.get("fit")
    if fitted is None:
        return replace(mapped, warnings=(_STALE_FIT,))
    terms = {name: adjust.Term(**term) for name, term in fitted["adjustment"]["terms"].items()}
    adjustment = adjust.Adjustment(**{**fitted["adjustment"], "terms": terms})
    return _adjusted(mapped, adjustment, has_plots=tile.id in fitted["tiles"])


def _adjusted(mapped: AreaMap, adjustment: adjust.Adjustment, has_plots: bool) -> AreaMap:
    """A tile that holds no plot gets the adjustment, but keeps its own errors and is flagged."""
    area, estimate, own_error = mapped.area, mapped.estimate, mapped.systematic_error
    before, _, inputs = _unadjusted(mapped)
    agb, reach = adjustment(before, inputs), np.nan_to_num(adjustment.reach(before))
    usual = of_kind(area.ancillary.forest(area.bounds).stock_per_agb, area.level.kinds)
    per_agb = divide(estimate.stock, before, 0)
    per_agb = np.where(per_agb > 0, per_agb, usual)
    stock = np.where(np.isnan(agb), estimate.stock, agb * per_agb)
    agb = np.nan_to_num(agb)

    sd = estimate.sd * np.minimum(divide(stock, estimate.stock, 1), _MOST_SD_GAIN)
    flags = np.where(stock > 0, estimate.flags & ~np.uint16(Flag.MASKED), estimate.flags)
    error = adjustment.error if has_plots else own_error
    if has_plots:  # they have measured the map's scatter, in Mg/ha
        sd = sd + reach * (adjustment.sd(agb) * per_agb - sd)
    else:
        flags = flags | np.isfinite(estimate.stock) * np.uint16(Flag.NO_LOCAL_PLOTS)

    share = float(np.sum(agb * reach) / max(agb.sum(), 1e-6))  # of the biomass, in the plots' range
    return replace(
        mapped,
        estimate=replace(estimate, stock=stock, sd=sd, flags=flags),
        shares={Basis.PLOTS: share, **{b: part * (1 - share) for b, part in mapped.shares.items()}},
        systematic_error=share * error + (1 - share) * own_error,
        level_error=own_error + reach * (error - own_error),
    )
