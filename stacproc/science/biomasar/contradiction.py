"""Whether the radar contradicts the tree cover that it is calibrated against."""

from collections.abc import Sequence

import numpy as np

from stacproc.science.biomasar.inversion import Sums
from stacproc.science.biomasar.site import Site
from stacproc.science.codes import Land
from stacproc.science.units import from_db

_CANOPY_DB = -14.5  # of L-band HV. Soil, grass and young trees are darker.
_MUCH = 1 / 3  # of the land


def is_contradicted(bands: Sequence[tuple[Site, Sums]]) -> bool:
    """If forest and open land look alike in most images, or L-band shows a canopy in the open.

    Forest that has gone is no contradiction: the calibration leaves clearings out.
    """
    flat = [calibration.flat for _, sums in bands for calibration, _ in sums.calibrations]
    return 2 * sum(flat) > len(flat) or any(_shows_unmapped_forest(*band) for band in bands)


def _shows_unmapped_forest(site: Site, sums: Sums) -> bool:
    if site.band != "l" or not sums.seen[1].any():
        return False
    levels = [(np.median(one.ground), np.median(one.vegetation)) for one, _ in sums.calibrations]
    ground, vegetation = np.median(levels, axis=0)
    opacity = sums.mean_opacity()
    bright = opacity > (from_db(_CANOPY_DB) - ground) / (vegetation - ground)
    land = np.isfinite(opacity + site.cover) & (site.land != Land.WATER)
    unmapped = bright & site.usable & (site.cover < 1)
    return bool(np.count_nonzero(unmapped) > _MUCH * np.count_nonzero(land))
