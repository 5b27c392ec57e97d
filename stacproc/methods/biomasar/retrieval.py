"""The retrieval of `cci`, `joint` and `globbiomass`: layers and a stream of images in, maps out.

A tile job, `stacproc map` and `stacproc.retrieve` all come here. Nothing in it knows a file, a
profile or a tile.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from stacproc.errors import InputError
from stacproc.inputs.passes import Passes
from stacproc.methods.biomasar import inverted
from stacproc.methods.biomasar.images import BandSums, sum_bands, with_radar_water
from stacproc.methods.biomasar.inverted import Stems
from stacproc.methods.biomasar.record import Record, describe
from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar import check
from stacproc.science.biomasar.ancillary import Ancillary
from stacproc.science.biomasar.cover import FOREST_PERCENT
from stacproc.science.biomasar.harmonize import harmonize
from stacproc.science.biomasar.inversion import Estimate
from stacproc.science.biomasar.joint import NEVER_FOREST, Posterior
from stacproc.science.biomasar.level import Level, find_level
from stacproc.science.biomasar.likelihood import MeanImage
from stacproc.science.biomasar.series import Series
from stacproc.science.biomasar.settings import ModelSettings
from stacproc.science.codes import NO_BIOMASS, Flag, Land, among
from stacproc.science.resample import divide

METHODS = ("cci", "joint", "globbiomass")
_NEAR_MAXIMUM = 0.98  # of the maximum: a mean of clipped images lies a little below it


@dataclass(frozen=True)
class YearInputs:
    """All that a year is mapped from. `bands` has those that were asked for, even with no pass."""

    ancillary: Ancillary
    bands: Mapping[str, Passes]


@dataclass(frozen=True)
class AreaMap:
    """One year's map."""

    year: int
    estimate: Estimate  # of AGB, or of stem volume where there are `stems`
    stems: Stems | None
    maximum: Floats  # in the estimate's unit
    forest: Mask  # by the tree cover
    land: Integers
    without_radar: Floats  # the AGB that the layers give alone
    record: Record
    level_error: Floats | float  # of each pixel
    # For a fit to plots: the AGB by cover and by height, and each band's opacity.
    inputs: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def biomass(self) -> Estimate:
        return self.stems.to_biomass(self.estimate) if self.stems else self.estimate

    def layers(self) -> dict[str, np.ndarray]:
        """To publish. Their SDs take in the level's error."""
        layers: dict[str, np.ndarray] = {}
        biomass = self.biomass
        for name, one in {"agb": biomass, **({"gsv": self.estimate} if self.stems else {})}.items():
            layers[name] = one.stock
            layers[f"{name}_sd"] = np.hypot(one.sd, one.stock * self.level_error)
        layers["retrieval_flags"] = biomass.flags
        layers["l_weight"] = (100 * biomass.l_weight).astype(np.float16)
        return layers | {"observations": biomass.observations}

    def finished_record(self) -> Record:
        """With what only the finished map can say."""
        forest = self.forest & (self.estimate.stock > 0)
        full = np.count_nonzero(forest & (self.estimate.stock >= _NEAR_MAXIMUM * self.maximum))
        share = full / max(int(np.count_nonzero(forest)), 1)
        return self.record.with_maximum(self.maximum, share)


@dataclass(frozen=True)
class Retrieval:
    """A method and its settings."""

    method: str
    settings: ModelSettings = field(default_factory=ModelSettings)
    harmonize: bool = False
    for_plots: bool = False  # keep `AreaMap.inputs`

    def level(self, ancillary: Ancillary) -> Level:
        return find_level(ancillary, self.settings.level, of_volume=self.method == "globbiomass")

    def maps(
        self, years: Iterable[YearInputs], done: Callable[[], None] = lambda: None
    ) -> Iterator[AreaMap]:
        """A map for each year that has a usable image. The years come in order, one at a time."""
        if self.harmonize and self.method == "joint":
            yield from self._series(years, done)
            return
        maps = (self._alone(inputs, done) for inputs in years)
        if not self.harmonize:
            yield from (one for one, _ in maps if one)
            return
        found = [(one, pixel_m) for one, pixel_m in maps if one]
        estimates = {one.year: one.estimate for one, _ in found}
        if found:
            estimates = harmonize(estimates, found[0][1], self.settings.inversion.pool_years)
        yield from (replace(one, estimate=estimates[one.year]) for one, _ in found)

    def _alone(self, inputs: YearInputs, done: Callable[[], None]) -> tuple[AreaMap | None, float]:
        if (year := _Year.of(self, inputs, done)) is None:
            return None, 0
        estimate = year.posterior().estimate() if self.method == "joint" else year.inverted()
        return year.finish(estimate, year.level), year.ancillary.pixel_m

    def _series(self, years: Iterable[YearInputs], done: Callable[[], None]) -> Iterator[AreaMap]:
        series, first, mapped = None, None, []
        for year in filter(None, (_Year.of(self, inputs, done) for inputs in years)):
            posterior = year.posterior()
            series, first = series or Series(posterior), first or year.level
            series.add(posterior)
            mapped.append(year.finisher(first))
            del year, posterior
        for estimate in series.estimates() if series else ():
            flags = estimate.flags | np.isfinite(estimate.stock) * np.uint16(Flag.HARMONIZED)
            yield mapped.pop(0)(replace(estimate, flags=flags))


class _Year:
    """A year whose images have been summed."""

    def __init__(
        self, how: Retrieval, inputs: YearInputs, level: Level, bands: Mapping[str, BandSums]
    ) -> None:
        self._how, self.level, self._all_bands = how, level, bands
        self._asked, self._correction = tuple(inputs.bands), check.Correction()
        self._bands = {name: band for name, band in bands.items() if band.used}
        land = with_radar_water(inputs.ancillary.land, bands)
        self.ancillary = replace(inputs.ancillary, land=land)
        self._images = {
            name: MeanImage.of(band.site, band.sums, land.shape, band.passes.sensor)
            for name, band in self._bands.items()
        }
        self._has_l_band = self._images["l"].seen if "l" in self._images else np.array(False)
        if len(self._images) == 2:  # crops mimic forest at C-band, and mangroves darken L-band
            both = self._has_l_band & self._images["c"].seen
            for name, misleads in (("c", Land.CROP), ("l", Land.MANGROVE)):
                self._images[name] = self._images[name].without(both & (land == misleads))
        self._stems = Stems.of(level) if how.method == "globbiomass" else None

    @classmethod
    def of(cls, how: Retrieval, inputs: YearInputs, done: Callable[[], None]) -> "_Year | None":
        """None for open sea, and where no image reaches the area."""
        ancillary = inputs.ancillary
        level = how.level(ancillary)
        settings, inverts = how.settings, how.method != "joint"
        if not inverts and settings.likelihood.usual_attenuation:
            settings = settings.but("calibration", free_attenuation=False)
        bands = sum_bands(inputs.bands, ancillary, level, settings, inverts, done)
        if any(band.used for band in bands.values()):
            return cls(how, inputs, level, bands)
        all_water = ancillary.land.any() and among(ancillary.land, (Land.UNKNOWN, Land.WATER)).all()
        if any(band.saw_land for band in bands.values()) and not all_water:
            raise InputError(
                f"The radar shows land, but {ancillary.cover_name} has next to no values there to "
                "calibrate against. Check that it covers the area, and check its nodata value."
            )
        return None

    def posterior(self) -> Posterior:
        return Posterior(self.ancillary, self.level, self._images, self._how.settings)

    def inverted(self) -> Estimate:
        """Checked against the posterior, unless the papers' own map is wanted."""
        level, s = self.level, self._how.settings.inversion
        estimate = inverted.merged(self._bands, self.ancillary, level, s)
        if not s.check:
            return estimate
        agb = estimate.stock
        if stems := self._stems:  # small stands hold more for their stems
            agb = stems.to_biomass(estimate.times(level.scale * stems.per_agb)).stock / level.scale
        self._correction = mend = check.correction(self.posterior(), agb, s)
        stock = estimate.stock * divide(mend(agb * mend.standing), agb, 1)
        sd = estimate.sd * max(mend.gain, 1)
        return replace(estimate, stock=np.minimum(stock, level.maximum), sd=sd)

    def finish(self, estimate: Estimate, level: Level) -> AreaMap:
        return self.finisher(level)(estimate)

    def finisher(self, level: Level) -> Callable[[Estimate], AreaMap]:
        """From an estimate in `level`'s reference AGB to the map. It holds none of the sums."""
        ancillary, stems, land = self.ancillary, self._stems, self.ancillary.land
        year, forest = ancillary.year, ancillary.cover >= FOREST_PERCENT
        mend = self._correction
        record = describe(self._asked, self._all_bands, ancillary, level, mend.factor, stems)
        images = self._images if self._how.for_plots else {}
        # Crops mimic forest at C-band, so only L-band can show trees on fields and bare land.
        is_joint = self._how.method == "joint"
        barren = among(land, NEVER_FOREST if is_joint else NO_BIOMASS)
        barren |= among(land, (Land.CROP, Land.BARE)) & ~self._has_l_band
        least = self._how.settings.level.open_agb * 2

        def finish(estimate: Estimate) -> AreaMap:
            scale = level.scale * stems.per_agb if stems else level.scale
            estimate = estimate.zeroed(barren | (land == Land.BARE) & (estimate.stock < least))
            inputs = {f"{name.upper()}-band": image.opacity() for name, image in images.items()}
            for name, agb in ("tree cover", level.from_cover), ("canopy height", level.from_height):
                if images and agb is not None:
                    inputs[name] = agb * level.scale
            most = np.minimum(level.maximum, mend(level.maximum)) * scale
            scaled, of_level = estimate.times(scale), (level.without_radar, record, level.error)
            return AreaMap(year, scaled, stems, most, forest, land, *of_level, inputs)

        return finish
