"""Streaming a year's images through calibration into each band's sums, a few at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from statistics import median
from typing import Any

import numpy as np

from stacproc.inputs.passes import BandImage, Label, Passes
from stacproc.inputs.scenes import LeftOut
from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar.ancillary import Ancillary
from stacproc.science.biomasar.calibration import Calibration, Channel, calibrate
from stacproc.science.biomasar.cover import FOREST_PERCENT
from stacproc.science.biomasar.inversion import Observation, Sums, observe
from stacproc.science.biomasar.level import Level
from stacproc.science.biomasar.settings import ModelSettings
from stacproc.science.biomasar.site import Site
from stacproc.science.biomasar.speckle import SpeckleFilter
from stacproc.science.codes import Land
from stacproc.science.incidence import ANGLE_STEPS_PER_DEGREE
from stacproc.science.resample import nearest
from stacproc.science.units import from_db
from stacproc.science.usual_backscatter import clearest, usual_backscatter
from stacproc.threads import A_CORE, stream

FLAT = "forest and open land look alike in it, unlike in other images"
_UNSEEN = "it sees too little land of known tree cover to be calibrated"
_MOST_HELD = 6  # images that are kept for a second look; any more are read again
_MANY_UNMAPPED = 0.001  # of the pixels: fewer without land cover are not worth a test for water
# An image shows land if more than a few pixels, and this share of them, are clearly brighter than
# water. Wind brightens some of the sea, and ships a few pixels.
_ABOVE_WATER_DB, _LAND_SHARE, _FEW_PIXELS = 3, 0.2, 10


class BandSums:
    """One band's images in one year: calibrated in parallel, and summed in order."""

    def __init__(self, site: Site, passes: Passes, inverts: bool) -> None:
        self.site, self.passes, self.sums = site, passes, Sums(passes.shape)
        self.used: list[tuple[Label, Calibration]] = []
        self.left_out: list[LeftOut] = []
        self.correlation = site.settings.inversion.image_correlation  # of the images' errors
        self.saw_land = False
        self.water: Mask | None = None  # from the radar's own masks, or its darkness
        self.angle: Floats | None = None  # these two are of each pixel's first L-band image
        self.power: dict[str, Floats] = {}
        self._inverts, self._read = inverts, passes.read
        # Channels that could not be fitted, by acquisition. They wait for the others' contrast.
        self._waiting: dict[int, dict[tuple[str, str], tuple[Label, Calibration]]] = {}
        self._held: dict[int, Sequence[BandImage]] = {}
        self._contrasts: dict[str, list[float]] = {}  # by polarisation
        unmapped = (site.land == Land.UNKNOWN) & ~(site.cover >= FOREST_PERCENT)
        self._unmapped = unmapped if unmapped.mean() > _MANY_UNMAPPED else None

    @property
    def has_fit(self) -> bool:
        """Whether any image has told forest from open land."""
        return bool(self._contrasts)

    def sum_fitted(self, done: Callable[[], None]) -> None:
        """Calibrate each channel, and sum those that need nothing of the other dates."""
        if self.site.band == "l" and self._inverts and self.passes.count > 1:
            self._read = self._despeckled()
        indices = range(self.passes.count)
        for index, (images, found) in enumerate(stream(self._fit, indices, self.passes.threads)):
            for label, calibration, observation in found:
                if calibration is None:
                    self._leave_out(label, _UNSEEN)
                elif observation is None:
                    self._waiting.setdefault(index, {})[_key(label)] = label, calibration
                else:
                    self._add(label, observation)
            if index in self._waiting and len(self._held) < _MOST_HELD:
                self._held[index] = images
            for image in images:
                self._keep_facts(image)
            done()

    def sum_waiting(self, drop_flat: bool) -> None:
        """Give the others the fitted dates' median contrast, if there are any."""
        for waiting in self._waiting.values():
            for key, (_, calibration) in list(waiting.items()):
                if drop_flat and calibration.flat:
                    self._leave_out(waiting.pop(key)[0], FLAT)
        indices = [index for index, waiting in self._waiting.items() if waiting]
        for found in stream(self._borrow, indices, self.passes.threads):
            for label, observation in found:
                self._add(label, observation)
        self._held, self._read = {}, self.passes.read

    def _fit(self, index: int) -> tuple[Sequence[BandImage], list[Any]]:
        images, found = [self._with_water(image) for image in self._read(index)], []
        with A_CORE:
            for label, channel in self._channels(images):
                fitted = calibrate(self.site, channel)
                waits = fitted is None or (fitted.source == "stated" and self.site.cover_varies)
                seen = None if waits else observe(self.site, channel, fitted, self._inverts)  # type: ignore[arg-type]
                found.append((label, fitted, seen))
        return images, found

    def _borrow(self, index: int) -> list[tuple[Label, Observation]]:
        found, borrows = [], self.site.settings.calibration.borrow_dates
        for label, channel in self._channels(self._held.get(index) or self._read(index)):
            if _key(label) in self._waiting[index]:
                _, calibration = self._waiting[index][_key(label)]
                if borrows and (contrasts := self._contrasts.get(channel.polarisation)):
                    calibration = calibration.borrowing(self.site, median(contrasts))
                found.append((label, observe(self.site, channel, calibration, self._inverts)))
        return found

    def _channels(self, images: Sequence[BandImage]) -> Iterator[tuple[Label, Channel]]:
        band = self.site.band
        for image in images:
            for name, power in sorted(image.power.items()):
                # Beside HV, HH adds nothing and misleads in flooded forest (ATBD 4.4.1.1).
                if (band == "c" or name == clearest(image.power)) and not np.isnan(power).all():
                    label = {**image.label, "band": band, "polarisation": name}
                    yield label, Channel(name, power, image.looks, image.angle, image.water)

    def _add(self, label: Label, observation: Observation) -> None:
        calibration = observation.calibration
        if calibration.source == "fit":
            self._contrasts.setdefault(label["polarisation"], []).append(calibration.contrast_db)
        self.sums.add(observation)
        self.used.append((label, calibration))

    def _leave_out(self, label: Label, reason: str) -> None:
        self.left_out.append(LeftOut(f"{label['id']} {label['polarisation'].upper()}", reason))

    def _with_water(self, image: BandImage) -> BandImage:
        """Where there is no land cover class, take dark and treeless pixels for water."""
        if self._unmapped is None:
            return image
        power, water_db = self._clearest(image)
        dark = self._unmapped & (power < float(from_db(water_db)))
        return replace(image, water=dark if image.water is None else dark | image.water)

    def _clearest(self, image: BandImage) -> tuple[Floats, float]:
        name = clearest(image.power) or next(iter(image.power))
        return image.power[name], usual_backscatter(self.site.band, name).water

    def _keep_facts(self, image: BandImage) -> None:
        power, water_db = self._clearest(image)
        if not self.saw_land:
            least = from_db(water_db + _ABOVE_WATER_DB), 0
            bright, seen = (np.count_nonzero(power[::4, ::4] > one) for one in least)
            self.saw_land = bool(bright > _FEW_PIXELS + _LAND_SHARE * seen)
        if image.water is not None:
            self.water = image.water if self.water is None else self.water | image.water
        if self.site.band == "l" and self._inverts:
            if image.angle is not None:
                angle = image.angle / np.float32(ANGLE_STEPS_PER_DEGREE) + 0 * power
                self.angle = _filled(self.angle, angle)
            for name, values in image.power.items():
                self.power[name] = _filled(self.power.get(name), values)

    def _despeckled(self) -> Callable[[int], Sequence[BandImage]]:
        """Learn the ATBD's speckle filter from all HV images, and give a reader that applies it."""
        speckle, read = SpeckleFilter(self.passes.shape), self.passes.read
        held: dict[int, Sequence[BandImage]] = {}
        for index, images in enumerate(stream(read, range(self.passes.count), self.passes.threads)):
            for image in (one for one in images if "hv" in one.power):
                speckle.learn(image.power["hv"])
            if len(held) < _MOST_HELD:
                held[index] = images
        self.correlation = max(self.correlation, speckle.correlation)

        def filtered(image: BandImage) -> BandImage:
            if "hv" not in image.power:
                return image
            power, gain = speckle.apply(image.power["hv"])
            return replace(image, power={**image.power, "hv": power}, looks=image.looks * gain)

        return lambda index: [filtered(one) for one in held.pop(index, None) or read(index)]


def sum_bands(
    bands: Mapping[str, Passes],
    ancillary: Ancillary,
    level: Level,
    settings: ModelSettings,
    inverts: bool,
    done: Callable[[], None],
) -> dict[str, BandSums]:
    """`done` is called after each acquisition, and may raise to stop the work.

    L-band's few mosaics are read beside C-band's many passes, so that neither waits for the other.
    """
    failures: list[BaseException] = []

    def go_on() -> None:
        if failures:
            raise failures[0]
        done()

    def summed(band: str) -> BandSums:
        try:
            site = Site.of(band, bands[band].shape, bands[band].pixel_m, ancillary, level, settings)
            (sums := BandSums(site, bands[band], inverts)).sum_fitted(go_on)
        except BaseException as error:
            failures.append(error)
            raise
        return sums

    names = [band for band in sorted(bands) if bands[band].count]
    with ThreadPoolExecutor(1) as pool:
        others = [pool.submit(summed, band) for band in names[1:]]
        found = [*map(summed, names[:1]), *(future.result() for future in others)]
    for sums in found:  # flat images are dropped only if others show contrast
        sums.sum_waiting(drop_flat=any(one.has_fit for one in found))
    return dict(zip(names, found, strict=True))


def with_radar_water(land: Integers, bands: Mapping[str, BandSums]) -> Integers:
    """Land cover, with the radar's water where it has no class."""
    for water in (band.water for band in bands.values() if band.water is not None):
        is_water = nearest(water, land.shape) & (land == Land.UNKNOWN)
        land = np.where(is_water, np.uint8(Land.WATER), land)
    return land


def _key(label: Label) -> tuple[str, str]:
    return label["id"], label["polarisation"]


def _filled(old: Floats | None, new: Floats) -> Floats:
    return new if old is None else np.where(np.isnan(old), new, old)
