"""`--method globbiomass`: stem volume from each band, merged, and converted to AGB."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stacproc.grid import PIXEL_M
from stacproc.methods.biomasar import cci, tile
from stacproc.methods.biomasar.ancillary import COARSE_PIXEL_M
from stacproc.methods.biomasar.area import Area, Variant
from stacproc.science.arrays import Floats
from stacproc.science.biomasar import inversion, volume
from stacproc.science.biomasar.calibration import histogram
from stacproc.science.biomasar.inversion import Estimate
from stacproc.science.biomasar.model import VolumeModel
from stacproc.science.units import to_db


def _combine(area: Area) -> Estimate:
    bands, ancillary = cci.band_estimates(area), area.ancillary
    pixel_m = area.facts["c"].pixel_m
    if "c" in bands and pixel_m > COARSE_PIXEL_M and (fine := _predictors(area)):
        most = ancillary.maximum(area.bounds)
        bands["c"] = volume.rescale(bands["c"], fine, pixel_m / PIXEL_M, most)
    if len(bands) == 1:
        return bands.popitem()[1]
    weight = cci.sensitivity_weight(area, bands)
    if ancillary.height is not None:
        height = area.crop(ancillary.height.values)
        consistency = volume.consistency_weight(bands, area.crop(ancillary.cover), height)
        weight = np.where(np.isnan(consistency), weight, (weight + consistency) / 2)
    return cci.merged(area, bands, weight)


def _predictors(area: Area) -> list[Floats]:
    """L-band backscatter in dB, and the profile's optical layers."""
    ancillary = area.ancillary
    radar = [to_db(area.crop(power)) for power in area.facts["l"].power.values()]
    optical = [
        area.crop(ancillary.layer(f"predictor {name}", source))
        for name, source in ancillary.profile.predictors.items()
    ]
    return [values for values in radar + optical if np.isfinite(values).any()]


def _to_biomass(area: Area) -> Callable[[Estimate], Estimate]:
    parameters = area.ancillary.parameters
    density, factor = (area.crop(parameters.on_grid(name)) for name in ("wood_density", "bef"))
    is_users = parameters.is_given("bef")

    def convert(estimate: Estimate) -> Estimate:
        bef = factor if is_users else volume.expansion_factor(estimate.stock * density, factor)
        return volume.to_biomass(estimate, density, bef)

    return convert


VARIANT = Variant(
    VolumeModel, histogram.calibrate, inversion.invert, _combine, to_biomass=_to_biomass
)

check = tile.check
map_tile = partial(tile.map_tile, VARIANT)
fit_region = partial(tile.fit_region, VARIANT)
