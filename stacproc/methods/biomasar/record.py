"""What is said beside a map: its calibration, its level and its warnings."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import asdict, dataclass, replace
from statistics import median
from typing import Any

import numpy as np

from stacproc.methods.biomasar.images import FLAT, BandSums
from stacproc.methods.biomasar.inverted import Stems
from stacproc.science.arrays import Floats
from stacproc.science.biomasar.ancillary import Ancillary
from stacproc.science.biomasar.calibration import Calibration
from stacproc.science.biomasar.contradiction import is_contradicted
from stacproc.science.biomasar.evidence import RATIO_LIMITS
from stacproc.science.biomasar.level import Basis, Level, Said
from stacproc.science.biomasar.site import Site
from stacproc.science.codes import Land
from stacproc.science.incidence import ANGLE_STEPS_PER_DEGREE
from stacproc.science.units import to_db
from stacproc.science.usual_backscatter import usual_backscatter

_FEWEST_PLOTTED = 5  # pixels in a class of cover
_MANY_AT_MAXIMUM = 0.15  # of the forest. A tenth is dense forest by definition, and may be there.
_USUAL_FACTORS = (0.5, 1.5)  # of the check of an inverted map
_ODD_RATIOS = (0.2, 4.0)  # no forest met so far differs by more from what its cover implies
_LEAST_SHARE = 0.005  # of the weight, for a source of the level to be listed


@dataclass(frozen=True)
class Record:
    """Its warnings hold no figure of the area, so that a run can list each once for all tiles."""

    images: list[dict[str, Any]]
    left_out: list[dict[str, str]]
    forest: dict[str, Any]
    sources: tuple[Said, ...]
    systematic_error: float
    inversion_factor: float
    contradicted: bool
    notes: tuple[str, ...]
    at_maximum: float = 0  # the share of the forest's pixels

    def with_plots(self, plots: Said, error: float) -> "Record":
        others = (replace(one, weight=one.weight * (1 - plots.weight)) for one in self.sources)
        return replace(self, sources=(plots, *others), systematic_error=error)

    def with_maximum(self, maximum: Floats, at_maximum: float) -> "Record":
        """As the finished map has it."""
        name = "max_gsv" if "max_gsv" in self.forest else "max_agb"
        forest = self.forest | {name: _range(maximum) | self.forest[name]}
        return replace(self, forest=forest, at_maximum=at_maximum)

    @property
    def shares(self) -> dict[str, float]:
        """Of the level, by what it rests on. The largest is first."""
        shares = {b.value: sum(s.weight for s in self.sources if s.basis is b) for b in Basis}
        ordered = sorted(shares.items(), key=lambda pair: -pair[1])
        return {basis: round(share, 3) for basis, share in ordered if share >= _LEAST_SHARE}

    @property
    def level(self) -> dict[str, Any]:
        """An item's `stacproc:level`."""
        sources: dict[str, dict[str, Any]] = {}
        for said in self.sources:
            mean = None if said.mean_agb is None else round(said.mean_agb, 1)
            weight = round(said.weight + sources.get(said.source, {}).get("weight", 0), 3)
            error = round(said.error, 3)
            sources[said.source] = {"mean_agb": mean, "error": error, "weight": weight}
        return {
            "basis": next(iter(self.shares), Basis.DEFAULT.value),
            "shares": self.shares,
            "sources": sources,
            "at_maximum": round(self.at_maximum, 3),
            "inversion_factor": round(self.inversion_factor, 3),
            **({"contradicted": True} if self.contradicted else {}),
        }

    def warnings(self, method: str) -> Iterator[str]:
        yield from self.notes
        calmer = "Use means over areas" + (", or --method joint." if method != "joint" else ".")
        if self.shares.get(Basis.DEFAULT, 0) > 0.5:
            yield (
                "The level rests on the climate zone's default, because the tree cover is "
                "saturated or is a class map. Field plots, a map of AGB or of height would set it."
            )
        if self.at_maximum > _MANY_AT_MAXIMUM:
            yield (
                f"Over {_MANY_AT_MAXIMUM:.0%} of the forest's pixels sit at the maximum: the "
                f"radar is saturated or noisy here. {calmer}"
            )
        if not _USUAL_FACTORS[0] <= self.inversion_factor <= _USUAL_FACTORS[1]:
            yield (
                "The inverted images' mean was far from what radar and tree cover give together, "
                "and the map was scaled by a factor outside {:g} to {:g}. Its pixels are noise. "
            ).format(*_USUAL_FACTORS) + calmer


def describe(
    asked: Sequence[str],
    bands: Mapping[str, BandSums],
    ancillary: Ancillary,
    level: Level,
    inversion_factor: float,
    stems: Stems | None,
) -> Record:
    """Of a year, for the bands that were `asked` for."""
    images: list[dict[str, Any]] = []
    left_out: list[dict[str, str]] = []
    notes = [*ancillary.warnings, *level.parameters.warnings(), *_source_warnings(level)]
    for name in asked:
        used, dropped = [], []
        if band := bands.get(name):
            used = [label | _describe_fit(band.site, fit) for label, fit in band.used]
            dropped = band.left_out
        flat = sum(one.reason == FLAT for one in dropped)
        notes += _band_warnings(name, ancillary.year, used, flat, ancillary.cover_name)
        images += sorted(used, key=lambda image: (image["date"], image["polarisation"]))
        left_out += map(asdict, dropped)
    if all(image["band"] == "l" for image in images) and (ancillary.land == Land.MANGROVE).any():
        notes.append(
            "Felled mangrove is often brighter at L-band than standing mangrove, so its clearings "
            "may read as full forest. A layer of loss years would show them."
        )
    contradicted = is_contradicted([(band.site, band.sums) for band in bands.values() if band.used])
    if contradicted:
        notes.append(
            "The radar contradicts the tree cover over much of the area, so the map is unsure and "
            f"its change may be false. Check that {ancillary.cover_name} shows all the forest."
        )
    forest, facts = _forest(level, stems), (level.sources, level.error, inversion_factor)
    return Record(images, left_out, forest, *facts, contradicted, tuple(notes))


def unused_predictors(method: str, predictors: Sized) -> list[str]:
    """A warning if there are any, and the method has no use for them."""
    unused = f"The method {method} does not use [predictors]. Only globbiomass does."
    return [unused] if len(predictors) and method != "globbiomass" else []


def _describe_fit(site: Site, calibration: Calibration) -> dict[str, Any]:
    """One image's parameters, and its backscatter and model against tree cover."""
    curves, classes = calibration.curves, []
    by_percent = site.opacity_by_cover(calibration.attenuation)
    opacity = np.interp(curves.cover, np.arange(101), by_percent)
    for angle, counts, decibels in zip(curves.angles, curves.counts, curves.decibels, strict=True):
        if not (shown := counts >= _FEWEST_PLOTTED).any():
            continue
        code = 0 if np.isnan(angle) else round(angle * ANGLE_STEPS_PER_DEGREE)
        ground, vegetation = calibration.ground[code], calibration.vegetation[code]
        classes.append(
            {
                "angle": None if np.isnan(angle) else round(angle, 1),
                "pixels": round(counts.sum()),
                "ground_db": _rounded(to_db(ground)),
                "vegetation_db": _rounded(to_db(vegetation)),
                "fitted": calibration.source == "fit",
                "cover": _rounded(curves.cover[shown]),
                "backscatter_db": _rounded(decibels[shown]),
                "fitted_db": _rounded(to_db(ground + (vegetation - ground) * opacity[shown])),
            }
        )
    return {
        "source": calibration.source,
        "flat": calibration.flat,
        "contrast_db": round(calibration.contrast_db, 2),
        "noise_db": round(calibration.noise_db, 2),
        "attenuation_db_m": calibration.attenuation,
        "classes": classes,
    }


def _rounded(values: Floats) -> Any:
    return np.round(values.astype(float), 2).tolist()


def _band_warnings(
    band: str, year: int, images: Sequence[dict[str, Any]], flat: int, cover: str
) -> list[str]:
    """Of a band that was asked for. `flat` images were left out, and `cover` names that layer."""
    check = f"Check that {cover} is the tree cover of this place and time."
    name, warnings = f"{band.upper()}-band", []
    if flat > len(images):
        warnings.append(
            f"Most {name} images of {year} were left out, because forest and open land look alike "
            "in them, as under snow or after rain. `stacproc diagnose` lists them."
        )
    if not images:
        alone = f"No usable {name} image in {year}, so the map rests on the other band alone."
        return [*warnings, alone]
    if 2 * sum(image["source"] == "stated" and image["flat"] for image in images) > len(images):
        warnings.append(
            f"Forest and open land look alike in every image of {year}, so the map cannot tell "
            f"them apart. {check}"
        )
    elif 2 * sum(image["source"] == "stated" for image in images) > len(images):
        warnings.append(
            f"{name} could not be fitted against tree cover in {year}, so its stated contrast was "
            f"used. That is usual in unbroken forest. {check}"
        )
    for polarisation in sorted({image["polarisation"] for image in images}):
        own = (image for image in images if image["polarisation"] == polarisation)
        levels = [fit["vegetation_db"] for image in own for fit in image["classes"]]
        low, high = usual_backscatter(band, polarisation).canopy
        if levels and not low <= median(levels) <= high:
            warnings.append(
                f"Forest reads {median(levels):.0f} dB in {name} {polarisation.upper()}, outside "
                f"the usual {low} to {high}. Check `units` in [{band}_band]: amplitude and power "
                "are easily confused."
            )
    return warnings


def _source_warnings(level: Level) -> Iterator[str]:
    """Where a canopy height or a prior says nothing of the level, or something odd."""
    by_cover = level.sources[0].mean_agb or 0
    for said in (one for one in level.sources if one.source != level.sources[0].source):
        if said.mean_agb is None:
            yield f"[{said.source}] has no values under this forest, so it did not set the level."
        elif not _ODD_RATIOS[0] * by_cover <= said.mean_agb <= _ODD_RATIOS[1] * by_cover:
            amount = "under a fifth of" if said.mean_agb < by_cover else "over four times"
            yield (
                f"[{said.source}] gives {amount} the biomass that was expected of this tree cover. "
                "Check its unit and `nodata`. It counts for {:g} to {:g} times that at most."
            ).format(*RATIO_LIMITS)


def _forest(level: Level, stems: Stems | None) -> dict[str, Any]:
    """The range of each forest parameter before the level is weighed, and its source."""
    given, names = level.parameters, ["q", "p1", "p2", "closed_agb", "typical_agb"]
    names += ["beta_c", "beta_l", "wood_density", "bef"] if stems else []
    record = {name: _range(given[name]) | {"source": given.source(name)} for name in names}
    source = "profile" if np.isfinite(given.maximum).any() else "1.2 times dense forest"
    return record | {"max_gsv" if stems else "max_agb": {"source": source}}


def _range(values: Floats) -> dict[str, Any]:
    return {f.__name__: float(f"{f(values):.5g}") for f in (np.min, np.mean, np.max)}
