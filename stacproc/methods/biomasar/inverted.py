"""`cci` and `globbiomass`: each band's inverted images become one map."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stacproc.methods.biomasar.images import BandSums
from stacproc.science.arrays import Floats
from stacproc.science.biomasar import merge, volume
from stacproc.science.biomasar.ancillary import Ancillary
from stacproc.science.biomasar.inversion import Estimate, band_estimate
from stacproc.science.biomasar.level import Level
from stacproc.science.biomasar.settings import InversionSettings
from stacproc.science.biomasar.site import COARSE_PIXEL_M
from stacproc.science.resample import cell_counts, nearest
from stacproc.science.units import to_db


@dataclass(frozen=True)
class Stems:
    """An area's conversion between stem volume and AGB. Each field is a number or a map."""

    wood_density: Floats
    bef: Floats  # of large stems, unless it is the user's
    bef_is_given: bool

    @classmethod
    def of(cls, level: Level) -> "Stems":
        given = level.parameters
        return cls(given["wood_density"], given["bef"], bool(given.is_given("bef").any()))

    @property
    def per_agb(self) -> Floats:
        """The m³ that hold 1 Mg in a stand of large stems."""
        return 1 / (self.wood_density * self.bef)

    def to_biomass(self, stems: Estimate) -> Estimate:
        density, bef = self.wood_density, self.bef
        bef = bef if self.bef_is_given else volume.expansion_factor(stems.stock * density, bef)
        return volume.to_biomass(stems, density, bef)


def merged(
    bands: Mapping[str, BandSums], ancillary: Ancillary, level: Level, s: InversionSettings
) -> Estimate:
    """In reference AGB, on the area's grid."""
    shape, of_volume = ancillary.shape, level.forest.beta is not None
    maps = {
        name: band_estimate(band.site, band.sums, band.correlation).resampled(shape)
        for name, band in bands.items()
    }
    if of_volume:
        maps = {name: _as_globbiomass(name, maps[name], bands, ancillary, level) for name in maps}
    if len(maps) == 1:
        return maps.popitem()[1]
    cells, l_band = cell_counts(shape, merge.CELL_M / ancillary.pixel_m), bands["l"]
    correlations = {name: band.correlation for name, band in bands.items()}
    weight = merge.sensitivity_weight(maps, level.forest, correlations, cells)
    if of_volume and ancillary.height is not None:
        fitting = volume.consistency_weight(maps, ancillary.cover, ancillary.height.values, cells)
        weight = np.where(np.isnan(fitting), weight, (weight + fitting) / 2)
    if l_band.angle is not None:
        weight = weight * merge.terrain_weight(nearest(l_band.angle, shape))
    l_alone = level.parameters.wet_tropics
    if s.open_ground:
        l_alone = np.maximum(l_alone, merge.openness(nearest(l_band.sums.mean_opacity(), shape)))
    return merge.merge(maps, merge.with_land_rules(weight, ancillary.land, l_alone))


def _as_globbiomass(
    name: str, own: Estimate, bands: Mapping[str, BandSums], ancillary: Ancillary, level: Level
) -> Estimate:
    """With each pixel's own β where a raster gives it, and a coarse C-band map sharpened."""
    beta = level.parameters[f"beta_{name}"]
    if level.parameters.is_given(f"beta_{name}").any():
        own = own.times(level.parameters.mean(beta) / beta)
    radar = bands["l"].power.values() if "l" in bands else ()
    layers = (
        *(nearest(to_db(power), ancillary.shape) for power in radar),
        *ancillary.predictors.values(),
    )
    fine, source_m = [one for one in layers if np.isfinite(one).any()], bands[name].passes.pixel_m
    if name == "c" and fine and source_m > max(COARSE_PIXEL_M, 2 * ancillary.pixel_m):
        return volume.rescale(own, fine, source_m / ancillary.pixel_m, level.maximum)
    return own
