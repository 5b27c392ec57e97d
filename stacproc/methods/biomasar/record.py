"""What is published beside a map's layers: its calibration record, properties and warnings."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from statistics import median
from typing import Any

import numpy as np

from stacproc.grid import Tile
from stacproc.inputs.metadata.names import NISAR, pass_in
from stacproc.inputs.profile.sources import RadarSource
from stacproc.inputs.scenes import Acquisition
from stacproc.methods.base import CALIBRATION_FORMAT, Settings, YearMap
from stacproc.methods.biomasar.area import FLAT, Area, AreaMap
from stacproc.science.arrays import Floats
from stacproc.science.biomasar.calibration.parameters import (
    ANGLE_STEPS_PER_DEGREE,
    FEWEST_IN_BIN,
    Calibration,
)
from stacproc.science.biomasar.calibration.site import Site
from stacproc.science.biomasar.level import FACTOR_LIMITS, Basis
from stacproc.science.biomasar.model import of_kind
from stacproc.science.units import to_db
from stacproc.science.usual_backscatter import usual_backscatter

_PLOTTED_PERCENT = 4  # every bin of every image would run to megabytes
_JAXA_MOSAICS = ((1998, "JERS-1 mosaic"), (2011, "ALOS mosaic"), (9999, "ALOS-2 mosaic"))

_MANY_AT_MAXIMUM = 0.15  # of the forest. A tenth is dense forest by definition, and may be there.
_ODD_FACTORS = (0.25, 3.0)  # no forest met so far differs by more from its zone's default
_LEAST_SHARE = 0.005  # of the biomass, for a basis of the level to be listed


def describe_map(mapped: AreaMap, settings: Settings, tile: Tile) -> YearMap:
    """A year's calibration record, provenance and warnings, in a `YearMap` with no layers yet."""
    area, profile = mapped.area, settings.profile
    ancillary, reader, year = area.ancillary, area.ancillary.reader, area.ancillary.year
    warnings = [*mapped.warnings, *ancillary.parameters.warnings(), *_layer_warnings(area)]
    warnings += reader.warnings(year)
    images, left_out, sensors = [], reader.left_out(year), set()
    for band in ("c", "l"):
        if not (sources := profile.radar(band)):
            continue
        used, dropped = [], []
        if own := area.accumulators.get(band):
            used = [label | _describe_fit(own.site, fit) for label, fit in own.used]
            dropped = own.left_out
        flat = sum(one.reason == FLAT for one in dropped)
        found = reader.acquisitions(band, year, ancillary.band_grid(band))
        warnings += _band_warnings(
            band, year, used, flat, profile.layers()["tree_cover"].in_words()
        )
        warnings += _absent_layers(band, sources, found)
        ids = {image["acquisition"] for image in used}
        sensors |= {_sensor_of(band, sources, one) for one in found if one.id in ids}
        images += sorted(used, key=lambda image: (image["date"], image["polarisation"]))
        left_out += dropped
    warnings = list(dict.fromkeys([*warnings, *_level_warnings(mapped)]))

    calibration: dict[str, Any] = {
        "format": CALIBRATION_FORMAT,
        "tile": tile.id,
        "year": year,
        "method": settings.method,
        "forest": _forest_record(area),
        "warnings": warnings,
        "left_out": [asdict(one) for one in left_out],
        "images": images,
    }
    properties: dict[str, Any] = {
        "stacproc:forest": calibration["forest"],
        "stacproc:sensors": sorted(sensors),
        "stacproc:level": _level_record(mapped),
        "stacproc:systematic_error": round(mapped.systematic_error, 4),
    }
    if settings.regional is not None and "years" in settings.regional:
        properties["stacproc:level"]["undated_plots"] = True
    if shifts := {image["id"]: image["shift_m"] for image in images if image["shift_m"]}:
        properties["stacproc:coregistration"] = shifts
    count = len({image["id"] for image in images})
    return YearMap({}, calibration, reader.provenance(year), count, properties, warnings)


def _describe_fit(site: Site, calibration: Calibration) -> dict[str, Any]:
    """One image's parameters, and its backscatter and model against tree cover."""
    curves, classes = calibration.curves, []
    opacity = site.opacity_by_cover(calibration.attenuation)
    percent = curves.cover.astype(int)
    plotted = percent % _PLOTTED_PERCENT == 0
    for angle, counts, decibels in zip(curves.angles, curves.counts, curves.decibels, strict=True):
        shown = plotted & (counts >= FEWEST_IN_BIN)
        if not shown.any():
            continue
        code = None if np.isnan(angle) else round(angle * ANGLE_STEPS_PER_DEGREE)
        ground, vegetation = (
            float(np.median(table) if code is None else table[code])
            for table in (calibration.ground, calibration.vegetation)
        )
        borrowed = calibration.borrowed_angles
        own = calibration.source == "fit" and (
            code is None or borrowed is None or not borrowed[code]
        )
        classes.append(
            {
                "angle": None if code is None else round(angle, 1),
                "pixels": int(counts.sum()),
                "ground_db": _rounded(to_db(ground)),
                "vegetation_db": _rounded(to_db(vegetation)),
                "fitted": bool(own),
                "cover": curves.cover[shown].tolist(),
                "backscatter_db": _rounded(decibels[shown]),
                "fitted_db": _rounded(
                    to_db(ground + (vegetation - ground) * opacity[percent[shown]])
                ),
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
    """What a user should know of a band that the profile names.

    `flat` images were left out, and `cover` names the tree cover's files.
    """
    check = f"Check that [tree_cover] ({cover}) is the tree cover of this place and time."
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
            f"used. That is usual in unbroken forest. Elsewhere: {check}"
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


def _absent_layers(
    band: str, sources: Sequence[RadarSource], found: Sequence[Acquisition]
) -> list[str]:
    """A warning for each companion layer that the profile names and no item has."""
    warnings = []
    for place, source in enumerate(sources):
        scenes = [scene for one in found if one.source == place for scene in one.scenes]
        named = (
            dict[str, str](source.static.assets.items() if source.static else ()) | source.assets
        )
        warnings += [
            f"No item of [{band}_band] has the asset {named[name]!r}, so the map was made without "
            f"its {name} layer. Check `assets.{name}`."
            for name in ("angle", "mask", "date")
            if scenes and name in named and not any(name in scene.assets for scene in scenes)
        ]
    return warnings


def _sensor_of(band: str, sources: Sequence[RadarSource], acquisition: Acquisition) -> str:
    """The name of the radar behind an image, as far as it is known."""
    source, year = sources[acquisition.source], acquisition.time.year
    if named := pass_in(acquisition.id):
        return named.sensor
    if any(asset.variable for asset in acquisition.scenes[0].assets.values()):
        return NISAR
    if source.units == "jaxa_dn":
        return next(name for until, name in _JAXA_MOSAICS if year <= until)
    return f"{band.upper()}-band" + (f" source {acquisition.source + 1}" if sources[1:] else "")


def _level_record(mapped: AreaMap) -> dict[str, Any]:
    """The item's `stacproc:level`."""
    ordered = sorted(mapped.shares.items(), key=lambda pair: -pair[1])
    return {
        "basis": ordered[0][0].value,
        "shares": {basis.value: round(s, 3) for basis, s in ordered if s >= _LEAST_SHARE},
        "at_maximum": round(mapped.at_maximum, 3),
        "inversion_factor": round(mapped.inversion_factor, 3),
    }


def _level_warnings(mapped: AreaMap) -> Iterator[str]:
    """They hold no figure of the tile, so that a run can list each once for all its tiles."""
    if mapped.shares.get(Basis.DEFAULT, 0) > 0.5:
        yield (
            "The level rests on the climate zone's default, because the tree cover is "
            "saturated or is a class map. Give --plots, [biomass_prior] or [canopy_height]."
        )
    if mapped.at_maximum > _MANY_AT_MAXIMUM:
        yield (
            f"Over {_MANY_AT_MAXIMUM:.0%} of the forest's pixels sit at the maximum: the "
            "radar is saturated or noisy here. Use means over areas, or --method joint."
        )


def _layer_warnings(area: Area) -> Iterator[str]:
    """Warn where the profile's canopy height or prior did not set the level, or set an odd one."""
    ancillary, level = area.ancillary, area.level
    for basis, layer in (
        (Basis.CANOPY_HEIGHT, ancillary.height),
        (Basis.BIOMASS_PRIOR, ancillary.prior),
    ):
        if layer is None:
            continue
        if basis not in level.factors:
            yield f"[{basis}] did not set the level, because `q` in [forest] outranks it."
        elif (factor := level.factors[basis]) is None:
            yield f"[{basis}] has no values under this forest, so it did not set the level."
        elif not _ODD_FACTORS[0] <= factor <= _ODD_FACTORS[1]:
            amount = "under a quarter of" if factor < 1 else "over three times"
            yield (
                f"[{basis}] gives {amount} the biomass that was expected of this tree cover. Check "
                "its unit and `nodata`. It may rescale the level by {:g} to {:g}."
            ).format(*FACTOR_LIMITS)


def _forest_record(area: Area) -> dict[str, Any]:
    """The range of each forest parameter that was used, and where it came from."""
    ancillary, level = area.ancillary, area.level
    forest, rescaled = ancillary.forest(area.bounds), [b for b, f in level.factors.items() if f]
    suffix = "".join(f", rescaled by [{basis}]" for basis in rescaled)
    record = {}
    for name in forest.PARAMETERS:
        source = ancillary.parameters.source(name)
        if name.endswith("_agb") and ancillary.parameters.has_maximum(type(forest)):
            source = "the profile's maximum"
        moved = name not in ("p1", "p2", "wood_density", "bef") and source != "profile"
        values = of_kind(level.values[name], level.kinds[::5, ::5])
        record[name] = _range(values) | {"source": source + suffix * moved}
    given = ancillary.parameters.has_maximum(type(forest))
    source = "profile" if given else "1.2 times dense forest"
    return record | {forest.MAXIMUM: _range(ancillary.maximum(area.bounds)) | {"source": source}}


def _range(values: Floats) -> dict[str, Any]:
    return {f.__name__: float(f"{f(values):.5g}") for f in (np.min, np.mean, np.max)}
