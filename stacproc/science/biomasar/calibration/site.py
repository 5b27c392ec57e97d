"""The site of a calibration: an area's tree cover, land cover and forest model on a band's grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar.calibration.parameters import Channel
from stacproc.science.biomasar.cover import DENSE_PERCENT
from stacproc.science.biomasar.model import ForestModel
from stacproc.science.codes import NO_BIOMASS, Land, among
from stacproc.science.resample import dilated
from stacproc.science.units import to_db
from stacproc.science.usual_backscatter import usual_backscatter

FEWEST_PIXELS = 20  # for any level to be taken from them
# To extrapolate to the ground, the cover must reach down to the first and span the second.
HIGHEST_OPEN_PERCENT, LEAST_SPAN_PERCENT = 50, 20

_FEWEST_DENSE = 200  # pixels of dense forest, for the noise to be measured there alone
_NOISE_PAIRS = 4000  # which give the noise to about 2 %
_MEDIAN_STEP = 0.954  # the median size of the difference of two normal values, in SDs
# Calibration takes a random subset, for speed. A cover class keeps this many pixels for each pixel
# along the site's side, and at least the second number. Treeless land and dense forest, which set
# the two levels, keep so many times more.
_KEPT_PER_SIDE, _FEWEST_KEPT, _TREELESS_TIMES, _DENSE_TIMES = 0.3, 100.0, 12, 30
_FEWEST_THINNED = 2000  # an image that sees fewer of those is calibrated on all its pixels
_LEAST_TROPICAL_CONTRAST = 0.5  # of the usual one in dB
_NOT_GROUND = (Land.CROP, *NO_BIOMASS)
_LEFT_OUT = {"c": _NOT_GROUND, "l": (*_NOT_GROUND, Land.WETLAND, Land.MANGROVE)}


@dataclass(frozen=True)
class Pixels:
    """Pixels to calibrate on."""

    rows: Integers
    columns: Integers
    percent: Integers

    def only(self, keep: Mask) -> "Pixels":
        return Pixels(self.rows[keep], self.columns[keep], self.percent[keep])

    def of(self, image: np.ndarray) -> np.ndarray:
        return image[self.rows, self.columns]

    def most_uniform(self) -> Mask:
        """Dense forest, where biomass changes the backscatter least; or all, if there is little."""
        dense = self.percent > DENSE_PERCENT
        return dense if np.count_nonzero(dense) >= _FEWEST_DENSE else np.ones_like(dense)


def noise_db(channel: Channel, sample: Pixels) -> float:
    """A channel's noise, from the differences between pixels two apart. At least its speckle.

    Scatter about a class's median would count the differences between stands as noise.
    """
    chosen = np.flatnonzero(sample.most_uniform())
    chosen = chosen[:: 1 + len(chosen) // _NOISE_PAIRS]
    rows, columns = sample.rows[chosen], sample.columns[chosen]
    ratios = channel.power[rows, columns] / channel.power[rows, np.abs(columns - 2)]
    steps = np.abs(to_db(ratios[ratios > 0]))
    return max(float(np.median(steps)) / _MEDIAN_STEP if len(steps) else 0, channel.speckle_db)


@dataclass(frozen=True)
class Site:
    """What an image is calibrated against. Pixel arrays share one shape."""

    band: str
    cover: Floats  # percent; NaN where it is unknown or since cleared
    land: Integers
    kinds: Integers  # see `model.sort_into_kinds`
    forest: ForestModel
    maximum: Floats  # each pixel's largest stock
    stock_by_cover: Floats  # (kind, percent)
    cover_is_share: bool = False  # made from a class map, so 100 % means "all forest"
    wet_tropics: bool = False

    @cached_property
    def usable(self) -> Mask:
        """The pixels to calibrate on: natural vegetation of known cover, or else any such land."""
        known = np.isfinite(self.cover) & ~dilated(self.land == Land.WATER)
        natural = known & ~among(self.land, _LEFT_OUT[self.band])
        return natural if np.count_nonzero(natural) >= FEWEST_PIXELS else known

    @cached_property
    def everything(self) -> Pixels:
        rows, columns = np.nonzero(self.usable)
        percent = np.rint(self.cover[self.usable]).astype(np.uint8)
        return Pixels(rows.astype(np.int32), columns.astype(np.int32), percent)

    @cached_property
    def counts(self) -> Integers:
        """Usable pixels for each whole percent of cover."""
        return np.bincount(self.everything.percent, minlength=101)

    @cached_property
    def cover_varies(self) -> bool:
        """Whether the cover spans enough for an image to be fitted against it."""
        present = np.flatnonzero(self.counts)
        return bool(
            len(present)
            and present[0] <= HIGHEST_OPEN_PERCENT
            and np.ptp(present) >= LEAST_SPAN_PERCENT
        )

    @cached_property
    def thinned(self) -> Pixels:
        """A random subset that is stratified by cover. Dense forest is one stratum."""
        most = max(_FEWEST_KEPT, self.cover.size**0.5 * _KEPT_PER_SIDE)
        rate = most / np.maximum(self.counts, 1)
        rate[0] *= _TREELESS_TIMES
        dense = np.s_[DENSE_PERCENT + 1 :]
        rate[dense] = _DENSE_TIMES * most / max(self.counts[dense].sum(), 1)
        percent = self.everything.percent
        draws = np.random.default_rng(0).random(len(percent), np.float32)
        kept = self.everything.only(draws < rate.astype(np.float32).take(percent))
        return Pixels(kept.rows.astype(np.intp), kept.columns.astype(np.intp), kept.percent)

    def sample(self, channel: Channel, thin: bool = True) -> tuple[Pixels, Floats]:
        """The calibration pixels that an image sees, and its power there.

        Water and its shores are left out, since they would pass for very dark ground.
        """
        power, water = channel.power, channel.water
        shore = None if water is None or not water.any() else dilated(water)
        for sample in (self.thinned, self.everything) if thin else (self.everything,):
            values = sample.of(power)
            keep = values > 0 if shore is None else (values > 0) & ~sample.of(shore)
            if np.count_nonzero(keep) >= _FEWEST_THINNED:
                break
        return (sample, values) if keep.all() else (sample.only(keep), values[keep])

    def is_believable(self, channel: Channel, contrast_db: float) -> bool:
        """False for a weak L-band contrast in the wet tropics.

        Only frost weakens it so much. Where there is none, the cover map must be at fault.
        """
        least = (
            _LEAST_TROPICAL_CONTRAST * usual_backscatter(self.band, channel.polarisation).contrast
        )
        return not (self.band == "l" and self.wet_tropics and contrast_db < least)

    @cached_property
    def _kind_shares(self) -> Floats:
        counts = np.bincount(self.thinned.of(self.kinds), minlength=len(self.forest.nodes))
        return counts / max(counts.sum(), 1)

    def mean_over_kinds(self, values: Floats) -> Floats:
        """The mean along the first axis, weighted by each kind's share of the site."""
        return np.tensordot(self._kind_shares, values, 1)

    @cached_property
    def _tops(self) -> dict[float, Floats]:
        return {}

    def top_opacity(self, attenuation: float) -> Floats:
        """The opacity of each pixel's maximum."""
        if attenuation not in self._tops:
            response = self.forest.response(self.band, attenuation)
            (self._tops[attenuation],) = response.read(self.maximum, self.kinds, response.opacity)
        return self._tops[attenuation]

    @cached_property
    def _opacities(self) -> dict[float, Floats]:
        return {}

    def opacity_by_cover(self, attenuation: float) -> Floats:
        """The typical opacity at each whole percent of cover."""
        if attenuation not in self._opacities:
            table = self.forest.opacity(self.stock_by_cover, self.band, attenuation)
            if self.cover_is_share:  # a mixed pixel is part forest and part open ground
                table = table[:, -1:] * np.arange(101) / 100
            self._opacities[attenuation] = self.mean_over_kinds(table)
        return self._opacities[attenuation]
