"""`--method cci`: BIOMASAR-C and BIOMASAR-L, merged, as in ESA's CCI Biomass."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from stacproc.grid import Grid
from stacproc.methods.biomasar import tile
from stacproc.methods.biomasar.area import Area, Variant
from stacproc.science.arrays import Floats
from stacproc.science.biomasar import inversion, merge
from stacproc.science.biomasar.calibration import regression
from stacproc.science.biomasar.inversion import Estimate, band_estimate
from stacproc.science.biomasar.model import BiomassModel


def band_estimates(area: Area) -> dict[str, Estimate]:
    """Each band's own map, on the published grid."""
    shape = Grid.covering(area.bounds).shape
    return {b: band_estimate(s.site, s.sums).resampled(shape) for b, s in area.bands.items()}


def sensitivity_weight(area: Area, bands: Mapping[str, Estimate]) -> Floats:
    return merge.sensitivity_weight(bands, area.ancillary.forest(area.bounds), area.level.kinds)


def merged(area: Area, bands: Mapping[str, Estimate], weight: Floats) -> Estimate:
    """Merge by L-band's `weight`, after the rules of terrain and land cover."""
    if (angle := area.facts["l"].angle) is not None:
        weight = weight * merge.terrain_weight(area.crop(angle))
    wet_tropics = area.crop(area.ancillary.parameters.wet_tropics)
    l_alone = np.maximum(wet_tropics, merge.openness(area.accumulators["l"].sums.mean_opacity()))
    return merge.merge(bands, merge.with_land_rules(weight, area.land, l_alone))


def _combine(area: Area) -> Estimate:
    bands = band_estimates(area)
    if len(bands) == 1:
        return bands.popitem()[1]
    return merged(area, bands, sensitivity_weight(area, bands))


VARIANT = Variant(BiomassModel, regression.calibrate, inversion.invert, _combine)

check = tile.check
map_tile = partial(tile.map_tile, VARIANT)
fit_region = partial(tile.fit_region, VARIANT)
