"""`--method joint`: CCI's calibration, then one posterior per pixel from both bands."""

from functools import partial

from stacproc.methods.biomasar import tile
from stacproc.methods.biomasar.area import Area, Variant
from stacproc.science.biomasar import inversion, joint
from stacproc.science.biomasar.calibration import regression
from stacproc.science.biomasar.inversion import Estimate
from stacproc.science.biomasar.model import BiomassModel


def _combine(area: Area) -> Estimate:
    return joint.estimate(area.map_site, area.level, area.mean_images)


# Averaging the images already does what the speckle filter would.
VARIANT = Variant(
    BiomassModel,
    regression.calibrate,
    inversion.normalise,
    _combine,
    despeckle=False,
    inverts=False,
)

check = tile.check
map_tile = partial(tile.map_tile, VARIANT)
fit_region = partial(tile.fit_region, VARIANT)
