"""`joint` through real years: Matang's mangroves at L-band, and a Polish clearing at C-band."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio.warp import Resampling, reproject, transform_bounds

import stacproc
from benchmarks.accuracy_checks.workshop import Workshop
from stacproc.science.arrays import Floats

MATANG_YEARS = (2007, 2008, 2009, 2010, 2015, 2016, 2017, 2018)
POLAND_YEARS = (2020, 2021, 2022)
_POLAND_COVER = 85  # percent, assumed throughout: the site has no cover map
_DARKER_DB = 2.0  # from 2020 to 2022, for a pixel to count as part of the clearing


def matang_losses(shop: Workshop, data: Path, harmonize: bool) -> list[float]:
    """The percent of the mangroves that `stats` finds cleared between each pair of years."""
    folder = data / "matang"
    product = shop.run(
        folder / "profile.toml", MATANG_YEARS, tile="N05E100", method="joint", harmonize=harmonize
    )
    mangroves = {"forest_mask": folder / "derived_classes_2007.tif", "forest_class": [95]}
    rows = stacproc.stats(
        product.store.url, aoi=shapely.box(100, 4, 101, 5), year=MATANG_YEARS, **mangroves
    )
    steps = [
        row for row in rows if row.earlier_year and (row.earlier_year, row.year) != (2007, 2018)
    ]
    return [100 * row.loss_area_ha / row.change_area_ha for row in steps]


@dataclass(frozen=True)
class Clearing:
    """Hectares with a `loss_year`. There is no reference: the strip is read from the raw radar."""

    strip_ha: float
    in_2021_ha: float  # within the strip
    in_2022_ha: float
    elsewhere_ha: float


def polish_clearing(shop: Workshop, data: Path) -> Clearing:
    """`stacproc map` at 20 m, from 12 passes a year."""
    files, out = sorted((data / "poland-s1").glob("SIG0_*.tif")), shop.scratch / "poland.tif"
    with rasterio.open(files[0]) as file:
        frame = {**file.profile, "nodata": None}
        bounds = transform_bounds(file.crs, 4326, *file.bounds)
    with rasterio.open(shop.scratch / "poland-cover.tif", "w", **frame) as file:
        file.write(np.full(file.shape, _POLAND_COVER, frame["dtype"]), 1)
    profile = {
        "c_band": {
            "files": {"vh": str(files[0].with_name("SIG0_*.tif"))},
            "units": "db",
            "scale": 0.1,
            "max_dates": 12,
        },
        "tree_cover": {"files": file.name, "year": 2019},
    }
    options = {"resolution": 20, "method": "joint", "harmonize": True, "overwrite": True}
    stacproc.map(profile, aoi=shapely.box(*bounds), year=POLAND_YEARS, out=out, **options)
    years = np.zeros((frame["height"], frame["width"]), np.float32)
    with rasterio.open(out) as file:
        onto = {"dst_transform": frame["transform"], "dst_crs": frame["crs"]}
        reproject(rasterio.band(file, file.count), years, resampling=Resampling.nearest, **onto)
    strip = _median_db(files, 2020, years.shape) - _median_db(files, 2022, years.shape) > _DARKER_DB
    parts = strip, strip & (years == 2021), strip & (years == 2022), ~strip & (years > 0)
    return Clearing(*(np.count_nonzero(part) * frame["transform"].a ** 2 / 1e4 for part in parts))


def _median_db(files: list[Path], year: int, shape: tuple[int, ...]) -> Floats:
    """Of the year's files that lie on one of the site's two grids."""
    images = []
    for path in (path for path in files if path.name.startswith(f"SIG0_{year}")):
        with rasterio.open(path) as file:
            if file.shape == shape:
                images.append(file.read(1, masked=True) / 10)
    return np.ma.median(np.ma.stack(images), axis=0).filled(np.nan)
