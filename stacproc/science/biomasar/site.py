"""What an image is calibrated against: an area's cover and forest model on a band's grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar.ancillary import Ancillary
from stacproc.science.biomasar.cover import DENSE_PERCENT
from stacproc.science.biomasar.level import Level
from stacproc.science.biomasar.model import ForestModel
from stacproc.science.biomasar.settings import ModelSettings
from stacproc.science.codes import NO_BIOMASS, Land, among
from stacproc.science.resample import Shape, bilinear, box_mean, cell_counts, dilated, nearest

FEWEST_PIXELS = 20  # for any level to be taken from them
COARSE_PIXEL_M = 300  # radar pixels larger than this are compared with smoothed cover
BINS = 26  # of cover: treeless land, and then 4 % each
_BIN_OF_PERCENT = (np.arange(101) + 3) // 4
# To extrapolate to the ground, the cover must reach down to the first and span the second.
_HIGHEST_OPEN_PERCENT, _LEAST_SPAN_PERCENT = 50, 20
_FEWEST_OPEN = 5  # pixels, for a median
# Calibration takes a random subset, for speed: so many pixels in all, and at least so many of each
# bin. An image that sees few of those is calibrated on all its pixels.
_SAMPLE, _SAMPLE_OF_BIN, _FEWEST_SAMPLED = 15_000, 400, 2000
_NOT_GROUND = (Land.CROP, *NO_BIOMASS)
_LEFT_OUT = {"c": _NOT_GROUND, "l": (*_NOT_GROUND, Land.WETLAND, Land.MANGROVE)}


@dataclass(frozen=True)
class Pixels:
    """Pixels to calibrate on."""

    rows: Integers
    columns: Integers
    percent: Integers
    stands_for: Floats  # how many of the area's pixels each one was drawn for

    def only(self, keep: Mask) -> "Pixels":
        return Pixels(*(values[keep] for values in vars(self).values()))

    def of(self, image: np.ndarray) -> np.ndarray:
        return image[self.rows, self.columns]

    @property
    def bins(self) -> Integers:
        return _BIN_OF_PERCENT.take(self.percent)

    def most_uniform(self) -> Mask:
        """Dense forest, where biomass changes the backscatter least; or all, if there is little."""
        dense = self.percent > DENSE_PERCENT
        return dense if np.count_nonzero(dense) >= 10 * FEWEST_PIXELS else np.ones_like(dense)


def spans(counts: Floats | Integers, least_share: float) -> bool:
    """Whether pixels, counted by whole percent of cover, show both open and wooded land."""
    least = max(least_share * counts.sum(), _FEWEST_OPEN)
    lowest = np.searchsorted(np.cumsum(counts), least)
    highest = 100 - np.searchsorted(np.cumsum(counts[::-1]), least)
    return bool(lowest <= _HIGHEST_OPEN_PERCENT and highest - lowest >= _LEAST_SPAN_PERCENT)


def varies(cover: Floats, least_share: float) -> bool:
    """`spans`, for a map of cover."""
    percent = np.rint(cover[np.isfinite(cover)]).astype(np.uint8)
    return spans(np.bincount(percent, minlength=101), least_share)


@dataclass(frozen=True)
class Site:
    """Pixel arrays share the shape of the band's images."""

    band: str
    cover: Floats  # percent; NaN where it is unknown or since cleared
    land: Integers
    forest: ForestModel
    maximum: Floats
    agb_by_cover: Floats
    settings: ModelSettings
    cover_is_share: bool = False
    wet_tropics: bool = False
    blocks: Shape = (1, 1)  # each has a brightness of its own

    @classmethod
    def of(
        cls,
        band: str,
        shape: Shape,
        source_m: float,
        ancillary: Ancillary,
        level: Level,
        settings: ModelSettings,
    ) -> "Site":
        """For images of this shape, whose own pixels are `source_m` wide."""
        cover = np.where(ancillary.loss_year > 0, np.float32(np.nan), ancillary.cover)
        if source_m > COARSE_PIXEL_M:
            cover = box_mean(cover, round(source_m / ancillary.pixel_m / 2))
        blocks = cell_counts(ancillary.shape, settings.calibration.block_m / ancillary.pixel_m)
        return cls(
            band,
            bilinear(cover, shape),
            nearest(ancillary.land, shape),
            level.forest,
            nearest(level.maximum, shape),
            level.agb_by_cover,
            settings,
            ancillary.cover_is_share,
            bool(ancillary.zone_shares[0].mean() > 0.5),
            blocks if band == "l" and level.forest.beta else (1, 1),
        )

    @cached_property
    def ceiling(self) -> float:
        return float(self.maximum.max())

    @cached_property
    def usable(self) -> Mask:
        """The pixels to calibrate on: natural vegetation of known cover, or else any such land."""
        known = np.isfinite(self.cover) & ~dilated(self.land == Land.WATER)
        natural = known & ~among(self.land, _LEFT_OUT[self.band])
        return natural if np.count_nonzero(natural) >= FEWEST_PIXELS else known

    @cached_property
    def fields(self) -> Integers:
        """Some treeless pixels of cropland in the raveled area."""
        pixels = np.flatnonzero((self.land == Land.CROP) & (self.cover < 1))
        return (
            pixels[:: 1 + len(pixels) // _SAMPLE]
            if self.settings.calibration.fields
            else pixels[:0]
        )

    @cached_property
    def _percent(self) -> Integers:
        return np.rint(self.cover[self.usable]).astype(np.uint8)

    @cached_property
    def cover_varies(self) -> bool:
        """Whether the cover spans enough for an image to be fitted against it."""
        counts = np.bincount(self._percent, minlength=101)
        return spans(counts, self.settings.calibration.least_open_share)

    @cached_property
    def _drawn(self) -> Pixels:
        """A random subset that is stratified by cover."""
        counts = np.bincount(_BIN_OF_PERCENT, np.bincount(self._percent, minlength=101))
        rate = np.maximum(_SAMPLE_OF_BIN / np.maximum(counts, 1), _SAMPLE / max(counts.sum(), 1))
        return self._subset(np.minimum(rate, 1)[_BIN_OF_PERCENT].astype(np.float32))

    def _subset(self, rates: Floats) -> Pixels:
        draws = np.random.default_rng(0).random(len(self._percent), np.float32)
        kept = draws < rates.take(self._percent)
        rows, columns = np.divmod(np.flatnonzero(self.usable)[kept], self.cover.shape[1])
        return Pixels(rows, columns, self._percent[kept], 1 / rates.take(self._percent[kept]))

    def sample(self, power: Floats, water: Mask | None) -> tuple[Pixels, Floats]:
        """The calibration pixels that an image sees, and its power there.

        Water and its shores are left out, since they would pass for very dark ground.
        """
        shore = None if water is None or not water.any() else dilated(water)
        sample = self._drawn
        while True:
            values = sample.of(power)
            keep = values > 0 if shore is None else (values > 0) & ~sample.of(shore)
            if np.count_nonzero(keep) >= _FEWEST_SAMPLED or len(keep) == len(self._percent):
                return (sample, values) if keep.all() else (sample.only(keep), values[keep])
            sample = self._subset(np.ones(101, np.float32))

    def top_opacity(self, attenuation: float) -> Floats:
        """The opacity of each pixel's maximum."""
        if attenuation not in self._tops:
            table = self.forest.opacity(np.arange(self.ceiling + 2), self.band, attenuation)
            self._tops[attenuation] = table.astype(np.float32).take(self.maximum.astype(np.intp))
        return self._tops[attenuation]

    @cached_property
    def _tops(self) -> dict[float, Floats]:
        return {}

    def opacity_by_cover(self, attenuation: Floats | float) -> Floats:
        """The typical opacity at each whole percent of cover, along the last axis."""
        table = self.forest.opacity(self.agb_by_cover, self.band, attenuation)
        if self.cover_is_share:  # a mixed pixel is part forest and part open ground
            return table[..., -1:] * np.arange(101) / 100
        return table
