"""Streaming a year's images into the sums of a tile and of its borders."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import chain
from typing import Self

import numpy as np

from stacproc.grid import Grid
from stacproc.inputs.scenes import RadarImage
from stacproc.methods import windows
from stacproc.methods.biomasar.ancillary import COARSE_PIXEL_M
from stacproc.methods.biomasar.area import Accumulator, Area, Label, Variant, Waiting
from stacproc.methods.biomasar.radar import Radar
from stacproc.science.arrays import Floats, Mask
from stacproc.science.biomasar import seams
from stacproc.science.biomasar.calibration.parameters import (
    ANGLE_STEPS_PER_DEGREE,
    Calibration,
    Channel,
)
from stacproc.science.resample import nearest
from stacproc.science.units import from_db
from stacproc.science.usual_backscatter import usual_backscatter

TILE = "tile"  # among the areas, whose other keys are the sides of the borders
_MOST_FOOTPRINTS = 24  # tracks whose edges are levelled; each costs a mask and a pass over the map
# An image shows land if more than a few pixels, and this share of them, are clearly brighter than
# water. Wind brightens some of the sea, and ships a few pixels.
_ABOVE_WATER_DB, _LAND_SHARE, _FEW_PIXELS = 3, 0.2, 10

Step = Callable[[], None]


def sum_images(areas: Mapping[str, Area], variant: Variant, done: Callable[[], None]) -> None:
    """Fill each area's accumulators. `done` is called after each acquisition.

    L-band's few mosaics are read beside C-band's many passes, so that neither waits for the other.
    """
    ancillary, facts = areas[TILE].ancillary, areas[TILE].facts
    c_band = Radar(ancillary, "c")

    def c_pixel_m() -> float:
        passes = c_band.acquisitions
        return ancillary.reader.pixel_size_m("c", passes[0]) if passes else 0

    def sum_l_band() -> "_BandStream":
        # HH serves only to sharpen a coarse C-band map of stem volume.
        with_hh = variant.to_biomass is not None and c_pixel_m() > COARSE_PIXEL_M
        radar = Radar(ancillary, "l", with_hh, variant.despeckle)
        return _BandStream(radar, areas, variant).sum_fitted(done)

    def done_unless_l_band_failed() -> None:
        if l_band.done():
            l_band.result()
        done()

    with ThreadPoolExecutor(1) as pool:
        l_band = pool.submit(sum_l_band)
        facts["c"].pixel_m = c_pixel_m()
        bands = [_BandStream(c_band, areas, variant).sum_fitted(done_unless_l_band_failed)]
    bands.append(l_band.result())
    for area in areas.values():
        # Flat images are dropped only if others show contrast, or nothing would be left.
        if any(one.has_fit for near in (area, areas[TILE]) for one in near.accumulators.values()):
            for accumulator in area.accumulators.values():
                accumulator.leave_out_flat()
    for band in bands:
        band.sum_waiting()


class _BandStream:
    """Takes one band's images to the accumulators of all the areas."""

    def __init__(self, radar: Radar, areas: Mapping[str, Area], variant: Variant) -> None:
        self._radar, self._variant, self._tile = radar, variant, areas[TILE]
        self._accumulators: dict[str, Accumulator] = {}
        self._grids: dict[str, Grid] = {}
        self._dates: dict[str, set[str]] = {}  # of each border
        band, ancillary = radar.band, self._tile.ancillary
        pixel_m = self._tile.facts[band].pixel_m
        self._whole = cache(lambda: ancillary.site(band, ancillary.grid.bounds, pixel_m=pixel_m))
        for name, area in areas.items() if radar.acquisitions else ():
            site = ancillary.site(band, area.bounds, pixel_m=pixel_m)
            can_fit = site.cover_varies or (name == TILE and self._whole().cover_varies)
            area.accumulators[band] = self._accumulators[name] = Accumulator(site, variant, can_fit)
            self._grids[name] = Grid.covering(area.bounds, radar.grid.per_degree)
            if name != TILE:
                self._dates[name] = windows.border_dates(radar.acquisitions, area.bounds)
        # A tile of uniform cover needs its margin to be calibrated. So does L-band, whose speckle
        # filter wants all images on one grid.
        if band == "c" and radar.acquisitions and self._accumulators[TILE].site.cover_varies:
            radar.spare_margin(self._tile.bounds, [areas[name].bounds for name in self._dates])

    def sum_fitted(self, done: Callable[[], None]) -> Self:
        """Calibrate and sum each image that can be fitted. The others are left waiting."""
        for images in self._radar.each(lambda image: (image, list(self._observe(image)))):
            for image, steps in images:
                for step in steps:
                    step()
                _keep_facts(self._tile, image, self._radar)
            done()
        return self

    def sum_waiting(self) -> None:
        """Sum the images that waited, reading again those whose pixels were not kept."""
        unread: dict[tuple[str, str, str], Waiting] = {}
        for name, accumulator in self._accumulators.items():
            waiting, accumulator.waiting = accumulator.waiting, []
            for one in waiting:
                if one.channel is None:
                    unread[name, one.label["id"], one.label["polarisation"]] = one
                else:
                    accumulator.borrow(one, one.channel)()

        def borrow(image: RadarImage) -> list[Step]:
            return [
                self._accumulators[name].borrow(one, part)
                for name, _, part in self._parts(image)
                if (one := unread.get((name, image.id, part.polarisation)))
            ]

        again = {one.label["acquisition"] for one in unread.values()}
        for images in self._radar.each(borrow, only=again):
            for step in chain.from_iterable(images):
                step()

    def _observe(self, image: RadarImage) -> Iterator[Step]:
        for name, channel, part in self._parts(image):
            label = _label(image, self._radar.band, channel.polarisation)
            has_margin = name == TILE and image.grid == self._radar.grid
            wider = partial(self._calibrate_with_margin, channel) if has_margin else None
            yield self._accumulators[name].observe(label, part, wider)

    def _calibrate_with_margin(self, channel: Channel) -> Calibration | None:
        return self._variant.calibrate(self._whole(), channel)

    def _parts(self, image: RadarImage) -> Iterator[tuple[str, Channel, Channel]]:
        """For each channel and each area that uses it: the area's name, the channel, its crop."""
        feathered = self._tile.ancillary.profile.retrieval.level_strips
        feather = seams.feather(next(iter(image.power.values()))) if feathered else None
        for polarisation, power in sorted(image.power.items()):
            if self._radar.band == "l" and polarisation != image.clearest:
                continue  # beside HV, HH adds nothing and misleads in flooded forest (ATBD 4.4.1.1)
            channel = Channel(
                polarisation, power, image.looks, image.angle_codes, image.water, feather
            )
            for name, grid in self._grids.items():
                if name == TILE or image.acquisition.id in self._dates[name]:
                    part = channel.crop(image.grid.slices(grid))
                    if _reaches(name, part.power):
                        yield name, channel, part


def _reaches(name: str, power: Floats) -> bool:
    """Whether an image has pixels in the tile, or on both sides of a border's tile edge.

    The two tiles that share a border get the same answer.
    """
    if name == TILE:
        return not np.isnan(power).all()
    across = power if name in ("north", "south") else power.T
    middle = len(across) // 2
    return bool(np.isfinite(across[middle - 2] + across[middle + 1]).any())


def _label(image: RadarImage, band: str, polarisation: str) -> Label:
    return {
        "id": image.id,
        "acquisition": image.acquisition.id,
        "band": band,
        "polarisation": polarisation,
        "date": image.time.date().isoformat(),
        "items": [scene.id for scene in image.acquisition.scenes],
        "shift_m": image.shift_m and list(image.shift_m),
    }


def _keep_facts(tile: Area, image: RadarImage, radar: Radar) -> None:
    band, facts, power = radar.band, tile.facts[radar.band], image.power[image.clearest]
    inside = image.grid.slices(Grid.covering(tile.bounds, radar.grid.per_degree))
    if image.track not in facts.footprints and len(facts.footprints) < _MOST_FOOTPRINTS:
        facts.footprints[image.track] = np.isfinite(power[inside])
    if not facts.saw_land:
        sparse = power[inside][::4, ::4]
        land_db = usual_backscatter(band, image.clearest).water + _ABOVE_WATER_DB
        bright, seen = (np.count_nonzero(sparse > least) for least in (from_db(land_db), 0))
        facts.saw_land = bool(bright > _FEW_PIXELS + _LAND_SHARE * seen)
    if image.water is not None:
        water: Mask = np.zeros(radar.grid.shape, bool)
        water[radar.grid.slices(image.grid)] = image.water
        water = nearest(water, tile.ancillary.grid.shape)
        facts.water = water if facts.water is None else facts.water | water
    if band == "l":
        if image.angle_codes is not None:
            angle = image.angle_codes / np.float32(ANGLE_STEPS_PER_DEGREE) + 0 * power
            facts.angle = _filled(facts.angle, angle)
        for name, values in image.power.items():
            facts.power[name] = _filled(facts.power.get(name), values)


def _filled(old: Floats | None, new: Floats) -> Floats:
    return new if old is None else np.where(np.isnan(old), new, old)
