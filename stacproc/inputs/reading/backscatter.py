"""Radar scenes averaged onto the grid in linear power, and joined into one image for each date."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stacproc.errors import InputError
from stacproc.grid import METRES_PER_DEGREE, Grid
from stacproc.inputs.metadata import roles
from stacproc.inputs.metadata.bands import descriptions
from stacproc.inputs.profile.sources import POLARISATIONS
from stacproc.inputs.reading import masks, overviews
from stacproc.inputs.reading.files import SceneFiles
from stacproc.inputs.reading.masks import date_of
from stacproc.inputs.reading.raster import Lattice, Raster, zero_outside
from stacproc.inputs.reading.units import AngleCheck, UnitCheck, to_power, valid_backscatter
from stacproc.inputs.reading.warp.mosaic import HALF, TIE, Mosaic, Piece, largest
from stacproc.inputs.reading.warp.placement import Slab
from stacproc.inputs.scenes import Acquisition, Asset, Band, RadarImage
from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.text import printable
from stacproc.threads import A_CORE

MAX_DATES = 64  # in one mosaic, on one grid

Part = tuple[int, str, Piece]
"""A mosaic's day number or 0; a polarisation or "angle"; and what a slab gives to it."""

# Each band's usual sensor: its looks in one resolution cell, and that cell's area in m². Finer
# pixels than that repeat each other's speckle.
_SENSORS: Mapping[Band, tuple[float, float]] = {
    "c": (4.4, 20 * 22),  # Sentinel-1 IW GRD
    "l": (4.0, 25 * 25),  # ALOS mosaics
    "p": (6.0, 50 * 60),  # BIOMASS
}


@dataclass(frozen=True)
class ReadOptions:
    """What to read of a scene, and how."""

    polarisations: Sequence[str]
    units: str
    mask_valid: Sequence[int] | None
    swath_zeros: bool  # zeros mark the swath's edge, and have spoilt their neighbours


@dataclass(frozen=True)
class SceneParts:
    """A scene on the grid, and how it was read."""

    parts: list[Part]
    lattice: Lattice  # of its backscatter at full resolution
    sound_layouts: Set[Hashable]
    refused_overviews: bool
    warnings: Set[str]


def read_backscatter(
    files: SceneFiles, options: ReadOptions, sound_layouts: Set[Hashable] = frozenset()
) -> SceneParts | None:
    """The scene's polarisations and angle. None if it has none of those asked for.

    Overviews of `sound_layouts` have passed their test in another scene of the pass.
    """
    names = [name for name in options.polarisations if files.has(name)]
    if not names:
        return None
    files.sound_layouts |= sound_layouts
    warnings = set(take_own_mask(files, options))
    rasters = {
        name: open_layer(files, name, options) for name in (*names, "angle") if files.has(name)
    }
    groups: dict[Lattice, dict[str, Raster]] = {}
    for name, raster in rasters.items():
        groups.setdefault(raster.lattice, {})[name] = raster
    parts = [part for group in groups.values() for part in _read_group(files, group, options)]
    lattice = files.header(names[0]).lattice
    return SceneParts(parts, lattice, files.sound_layouts, files.refused_overviews, warnings)


def take_own_mask(files: SceneFiles, options: ReadOptions) -> Iterator[str]:
    """Give a scene with no mask the quality band of its backscatter's file, or say why not."""
    name = next(name for name in options.polarisations if name in files.scene.assets)
    asset = files.scene.assets[name]
    if "mask" in files.scene.assets or asset.variable or files.header(name).dataset.count == 1:
        return
    described = descriptions(files.header(name).dataset)
    for band in [band for band, text in described.items() if roles.is_quality(text)][:1]:
        if options.mask_valid or options.units == "jaxa_dn":
            mask = Asset(asset.href, band, role="mask")
            files.scene = replace(files.scene, assets={**files.scene.assets, "mask": mask})
        else:
            yield (
                f"has the band {printable(described[band])}, which was not used. Give its "
                "good values if it marks layover and shadow, as in mask_valid = [255] for JAXA."
            )


def read_angle(files: SceneFiles, options: ReadOptions) -> list[Part]:
    """The angle layer alone."""
    return list(_read_group(files, {"angle": open_layer(files, "angle", options)}, options))


def open_layer(files: SceneFiles, name: str, options: ReadOptions) -> Raster:
    """An asset of a radar scene, or the overview that may stand in for it."""
    # Overviews of amplitude or decibels are not means of power, and those of a mosaic mix dates.
    if options.swath_zeros or "date" in files.scene.assets:
        return files.open(name)
    if name == "angle":
        return files.coarsened(name, overviews.ROWS_FOR_RADAR, None)
    if name in POLARISATIONS and options.units == "power":
        return files.coarsened(name, overviews.ROWS_FOR_RADAR, overviews.keeps_mean)
    return files.open(name)


def _read_group(
    files: SceneFiles, rasters: Mapping[str, Raster], options: ReadOptions
) -> Iterator[Part]:
    """Read rasters that share a lattice, and so their slabs."""
    lead = next(iter(rasters.values()))
    checks = {
        name: (AngleCheck if name == "angle" else UnitCheck)(raster, options.units)
        for name, raster in rasters.items()
    }
    mask, date = _companions(files, lead, options) if rasters.keys() - {"angle"} else (None, None)
    margin = masks.SWATH_MARGIN if options.swath_zeros or lead.is_overview else 0
    for slab in files.slabs(lead, margin=margin):
        states = mask.read(slab.patch) if mask else None
        read = {name: raster.read(slab.patch) for name, raster in rasters.items()}
        days = _days(date.read(slab.patch), lead) if date else [(0, None)]
        with A_CORE:
            planes = {}
            for name, values in read.items():
                checks[name].see(values)
                valid = _valid(name, rasters[name], values, options)
                usable = valid if states is None else valid & (states != masks.UNUSABLE)
                planes[name] = values, usable
            water = None if states is None else states == masks.WATER
            parts = [
                (day, name, piece)
                for day, here in days
                for name, piece in _average(slab, planes, here, water, options.units)
            ]
        yield from parts
    for check in checks.values():
        check.finish()


def _companions(
    files: SceneFiles, lead: Raster, options: ReadOptions
) -> tuple[masks.Companion | None, masks.Companion | None]:
    mask = date = None
    if "mask" in files.scene.assets:
        states = partial(masks.mask_states, usable=options.mask_valid)
        mask = masks.Companion(files.open("mask"), lead, states)
    if "date" in files.scene.assets:
        raster = files.open("date")
        date = masks.Companion(raster, lead, partial(masks.day_numbers, raster))
    return mask, date


def _valid(name: str, raster: Raster, values: NDArray[Any], options: ReadOptions) -> Mask:
    if name == "angle":
        return raster.valid(values, 1 if options.units == "jaxa_dn" else 0, 180)
    valid = valid_backscatter(raster, values, options.units)
    if raster.is_overview:
        return masks.without_dark_rim(values, valid)
    return valid & ~masks.swath_edge(values) if options.swath_zeros else valid


def _days(days: Integers, lead: Raster) -> list[tuple[int, Mask | None]]:
    """Each day in a patch of a date layer, and where it is. None is everywhere."""
    changes = days[:, 1:][days[:, 1:] != days[:, :-1]]
    found = sorted({*days[:, 0].tolist(), *changes.tolist()})
    if len(found) > MAX_DATES:
        raise too_many_dates(lead.label)
    return [(day, days == day if len(found) > 1 else None) for day in found]


def too_many_dates(label: str) -> InputError:
    """The error for a date layer that is not made of a few strips."""
    return InputError(
        f"{label} has over {MAX_DATES} dates in one tile, as if its date layer had been "
        "interpolated. Use the provider's own layer, or leave `date` out of the assets."
    )


def _average(
    slab: Slab,
    planes: Mapping[str, tuple[NDArray[Any], Mask]],
    here: Mask | None,
    water: Mask | None,
    units: str,
) -> Iterator[tuple[str, Piece]]:
    valids = {name: valid if here is None else valid & here for name, (_, valid) in planes.items()}
    wanted = reduce(np.logical_or, valids.values())
    if not wanted.any():
        return
    slab, columns = slab.narrowed(wanted)
    known: tuple[Mask, Floats | float] | None = None  # polarisations mostly share their gaps
    for name, (values, _) in planes.items():
        values, valid = values[:, columns], valids[name][:, columns]
        if known is None or not np.array_equal(known[0], valid):
            known = valid, slab.averager.share(valid)
        linear = zero_outside(values, valid) if name == "angle" else to_power(values, valid, units)
        totals = {"mean": slab.averager.total(linear)}
        if name != "angle" and water is not None and water[:, columns].any():
            totals["water"] = slab.averager.total(water[:, columns] & valid)
        yield name, slab.piece(known[1], totals)


def looks_in_pixel(
    band: Band, stated: float | None, pixel_m: float, per_degree: float, latitude: float
) -> float:
    """The equivalent number of looks of a grid pixel, given those `stated` for a source pixel."""
    area = (METRES_PER_DEGREE / per_degree) ** 2 * math.cos(math.radians(latitude))
    return looks_in_area(band, stated, pixel_m, area)


def looks_in_area(band: Band, stated: float | None, pixel_m: float, area: float) -> float:
    """The same for a pixel of so many m²."""
    looks, resolution = _SENSORS[band]
    if stated is None:
        return looks * max(area / resolution, pixel_m**2 / resolution, 1)
    return stated * max(area / max(pixel_m**2, resolution), 1)


@dataclass
class Assembly:
    """The mosaics of one acquisition, by day number and by polarisation or "angle"."""

    acquisition: Acquisition
    grid: Grid
    days: dict[int, dict[str, Mosaic]] = field(default_factory=dict)

    def add(self, parts: Sequence[Part]) -> None:
        with A_CORE:
            for day, name, piece in parts:
                mosaics = self.days.setdefault(day, {})
                if name not in mosaics:
                    mosaics[name] = Mosaic(self.grid)
                mosaics[name].add(piece)
        if len(self.days) > MAX_DATES:
            raise too_many_dates(f"Mosaic {self.acquisition.id}")

    def images(self, looks: float) -> list[RadarImage]:
        """An image for each date that has a valid pixel."""
        images = (self._image(day, least, looks) for day, least in self._least_shares())
        with A_CORE:
            return [image for image in images if image]

    def _least_shares(self) -> Iterator[tuple[int, Floats | float]]:
        """For each day, the share of a pixel that its source pixels must cover to count.

        A pixel between two strips goes to the one that has most of it. The other's part
        counts as covered, so no gap opens there.
        """
        shares = {
            day: np.maximum.reduce([m.share for name, m in mosaics.items() if name != "angle"])
            for day, mosaics in self.days.items()
            if len(self.days) > 1 and mosaics.keys() - {"angle"}
        }
        if not shares:
            yield from ((day, HALF) for day in self.days)
            return
        winner, total = largest(shares, self.grid.shape, none=-1), sum(shares.values())
        for day in sorted(shares):
            least = np.maximum(HALF - (total - shares[day]), TIE)
            least[winner != day] = np.inf
            yield day, least

    def _image(self, day: int, least: Floats | float, looks: float) -> RadarImage | None:
        mosaics = self.days[day]
        power, water = {}, None
        for name, mosaic in mosaics.items():
            if name != "angle" and (keep := mosaic.share >= least).any():
                power[name] = mosaic.mean("mean", keep)
                water = _water(mosaic, keep) if water is None else water
        if not power:
            return None
        # An angle layer on a lattice of its own is read without the date layer.
        angles = mosaics.get("angle") or self.days.get(0, {}).get("angle")
        identity, time = self.acquisition.id, self.acquisition.time
        if day:
            time = date_of(day, time)
            identity = f"{identity}_{time:%Y%m%d}"
        angle = _degrees(angles) if angles else None
        return RadarImage(identity, time, self.acquisition, self.grid, power, looks, angle, water)


def _water(mosaic: Mosaic, keep: Mask) -> Mask | None:
    if "water" not in mosaic.totals:
        return None
    return keep & (mosaic.totals["water"] > (0.5 + TIE) * mosaic.share)


def _degrees(angles: Mosaic) -> Floats:
    """No radar sees a whole scene at under π degrees, so such a layer is in radians."""
    angle = angles.mean("mean", angles.share > TIE)
    return np.degrees(angle) if np.fmax.reduce(angle, axis=None) <= math.pi else angle
