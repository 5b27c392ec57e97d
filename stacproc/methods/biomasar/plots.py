"""`--plots`: one adjustment of the maps to a user's plots, fitted once and applied to each."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from stacproc.errors import InputError
from stacproc.methods.base import BIOMASAR_VERSION, RegionalFit
from stacproc.methods.biomasar.retrieval import AreaMap
from stacproc.science.arrays import Floats
from stacproc.science.biomasar.level import Basis, Said
from stacproc.science.codes import Flag, Land
from stacproc.science.resample import divide
from stacproc.science.statistics import adjust

if TYPE_CHECKING:
    from scipy import sparse

    from stacproc.inputs.plots import Plots

_MOST_MAPS = 48  # tile-years: each costs a retrieval before the jobs start
_OF_THE_MAP = ("agb", "sd", "spread", "level_error")
# A plot counts as cleared if a map of another year reads under this share of it, with an SD that
# is under the second share.
_CLEARED_SHARE, _CLEARED_SD_SHARE = 0.15, 1 / 8
_MOST_SD_GAIN = 3.0  # a pixel near 0 that plots raise many times over is not that much less sure
_STALE_FIT = (
    "This job's fit to plots was made for an earlier version of the retrieval, and was not "
    "applied. Run again with --plots and --overwrite."
)


class PlotAreas(Protocol):
    """The named areas that plots may lie in: a job's tiles, or the one area of a cube."""

    def homes(self, table: "Plots") -> Sequence[str]:
        """Each plot's area."""

    def nearest_year(self, area: str, year: int) -> int | None:
        """The nearest one in which it can be mapped."""

    def maps(self, wanted: Sequence[tuple[str, int]]) -> Iterator[tuple[str, AreaMap]]:
        """Those of these areas and years that can be made, with their `inputs`, in any order."""

    def shares(self, area: str, table: "Plots") -> "sparse.csr_array":
        """The share of each plot in each pixel."""


def fit(areas: PlotAreas, years: Sequence[int], table: "Plots") -> RegionalFit:
    """Map the areas that hold plots, each in its plots' own years, and fit the adjustment there.

    The plots decide which maps those are, so no pixel depends on the region or on the other years
    that are asked for. Plots with no year meet each year's own map, and each year then has a fit.
    """
    from stacproc.inputs.plots import digest, fingerprints, summarise

    table = table.sorted_from_west()  # so that the folds are bands of land
    matcher = _Matcher(areas, table)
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


def dating(regional: Mapping[str, Any] | None) -> dict[str, bool]:
    """What a map's level should say if each year was fitted to the same plots."""
    return {"undated_plots": True} if regional is not None and "years" in regional else {}


def busiest(homes: Sequence[Any]) -> list[Any]:
    """The areas, or areas and years, that hold most plots."""
    return sorted(home for home, _ in Counter(sorted(homes)).most_common(_MOST_MAPS))


@dataclass(frozen=True)
class _MapAtPlots:
    """The map at each plot. Its values are NaN for a plot that met none."""

    columns: dict[str, Floats]  # those of _OF_THE_MAP, and each input
    map_years: Floats
    homes: np.ndarray


class _Matcher:
    """Finds each plot's map. It keeps the values at the plots, and no map."""

    def __init__(self, areas: PlotAreas, table: "Plots") -> None:
        self._areas, self._table, self._homes = areas, table, np.array(areas.homes(table), object)
        self._values: dict[tuple[str, int], dict[str, Floats]] = {}
        self._nearest_year = cache(areas.nearest_year)

    def pairs(self, plot_years: Floats) -> _MapAtPlots:
        """Each plot against its own year's map, or that of the nearest year with radar."""
        areas = set(busiest(list(self._homes)))
        keys = [
            (home, self._nearest_year(home, int(year)) if home in areas else None)
            for home, year in zip(self._homes, plot_years, strict=True)
        ]
        chosen = busiest([key for key in keys if key[1]])
        for home, mapped in self._areas.maps([key for key in chosen if key not in self._values]):
            self._values[home, mapped.year] = self._at_plots(home, mapped)
        map_years = np.array([year or np.nan for _, year in keys])
        columns = {name: np.full(len(keys), np.nan) for name in _OF_THE_MAP}
        for home, year in chosen:
            here = self._homes == home
            wanted = here & (map_years == year)
            for name, values in self._values.setdefault((home, year), {}).items():
                column = columns.setdefault(name, np.full(len(keys), np.nan))
                column[wanted] = values[wanted[here]]
        return _MapAtPlots(columns, map_years, self._homes)

    def _at_plots(self, home: str, mapped: AreaMap) -> dict[str, Floats]:
        from stacproc.inputs.plots.pixels import plot_means

        shares = self._areas.shares(home, self._table.only(self._homes == home))
        agb, sd, inputs = _unadjusted(mapped)
        layers = {"agb": agb, "sd": sd, **inputs}
        means = {name: plot_means(shares, layer) for name, layer in layers.items()}
        variance = plot_means(shares, np.square(agb, dtype=float)) - means["agb"] ** 2
        error = np.full(len(variance), mapped.record.systematic_error)
        return means | {"spread": np.sqrt(np.maximum(variance, 0)), "level_error": error}


def _unadjusted(mapped: AreaMap) -> tuple[Floats, Floats, dict[str, Floats]]:
    """A map's AGB, which is NaN on barren land, its SD, and the inputs that plots may reweigh."""
    biomass = mapped.biomass
    barren = (biomass.flags == Flag.MASKED) & (mapped.land != Land.CROP)
    agb = np.where(barren, np.float32(np.nan), biomass.stock)
    inputs = {
        name: values if name.endswith("-band") else adjust.relative_input(agb, values)
        for name, values in mapped.inputs.items()
    }
    return agb, biomass.sd, inputs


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
            f"Only {used.sum()} of {len(table)} plots lie where there are data, and a "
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
        "tiles": sorted(set(pairs.homes[used])),
        "retrieval_version": BIOMASAR_VERSION,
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


def apply_fit(mapped: AreaMap, regional: Mapping[str, Any] | None, area: str) -> AreaMap:
    """Adjust an area's map by what `fit` gave, if there are plots."""
    if regional is None:
        return mapped
    fitted = regional["years"].get(str(mapped.year)) if "years" in regional else regional.get("fit")
    if fitted is None or fitted.get("retrieval_version") != BIOMASAR_VERSION:
        notes = *mapped.record.notes, _STALE_FIT
        return replace(mapped, record=replace(mapped.record, notes=notes))
    terms = {name: adjust.Term(**term) for name, term in fitted["adjustment"]["terms"].items()}
    adjustment = adjust.Adjustment(**{**fitted["adjustment"], "terms": terms})
    return _adjusted(mapped, adjustment, has_plots=area in fitted["tiles"])


def _adjusted(mapped: AreaMap, adjustment: adjust.Adjustment, has_plots: bool) -> AreaMap:
    """An area that holds no plot gets the adjustment, but keeps its own errors and is flagged."""
    estimate, own_error = mapped.estimate, mapped.record.systematic_error
    before, _, inputs = _unadjusted(mapped)
    agb, reach = adjustment(before, inputs), np.nan_to_num(adjustment.reach(before))
    per_agb = divide(estimate.stock, before, 0)
    per_agb = np.where(per_agb > 0, per_agb, mapped.stems.per_agb if mapped.stems else 1)
    stock = np.where(np.isnan(agb), estimate.stock, agb * per_agb).astype(np.float32)
    agb, gain = np.nan_to_num(agb), divide(stock, estimate.stock, 1)

    sd = estimate.sd * np.minimum(gain, _MOST_SD_GAIN)
    flags = np.where(stock > 0, estimate.flags & ~np.uint16(Flag.MASKED), estimate.flags)
    error = adjustment.error if has_plots else own_error
    if has_plots:  # they have measured the map's scatter, in Mg/ha
        sd = (sd + reach * (adjustment.sd(agb) * per_agb - sd)).astype(np.float32)
    else:
        flags = flags | np.isfinite(estimate.stock) * np.uint16(Flag.NO_LOCAL_PLOTS)

    share = float(np.sum(agb * reach) / max(agb.sum(), 1e-6))  # of the biomass, in the plots' range
    mean = float(agb.sum()) / max(int(np.count_nonzero(np.isfinite(stock))), 1)
    said = Said(Basis.PLOTS.value, Basis.PLOTS, mean, error, share)
    return replace(
        mapped,
        estimate=replace(estimate, stock=stock, sd=sd, flags=flags),
        maximum=mapped.maximum * gain,
        record=mapped.record.with_plots(said, share * error + (1 - share) * own_error),
        level_error=(own_error + reach * (error - own_error)).astype(np.float32),
    )
