"""A user's forest mask, in any CRS and at any resolution, as the forest share of each pixel."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import shapely

from stacproc.analysis.user_raster import UserRaster, decoded
from stacproc.errors import InputError
from stacproc.grid import Grid, split_at_180
from stacproc.inputs.reading.legends import check_percent
from stacproc.inputs.reading.raster import Raster
from stacproc.products.frames import Frame
from stacproc.science.arrays import Floats

_SAMPLE_SIDE = 300
_ANY_YEAR = 9999  # of a series, the latest


@dataclass(frozen=True)
class ForestMask:
    """A raster of 0 to 1, or a class map with `classes`, or tree cover with `min_cover`.

    Its nodata, and all that lies outside it, is not forest. Of a band for each year, each map
    takes the nearest, and a change counts what is forest in either of its years.
    """

    href: str
    classes: tuple[int, ...] = ()
    min_cover: float | None = None

    @classmethod
    def from_options(
        cls,
        raster: str | os.PathLike[str] | None,
        classes: int | Sequence[int] = (),
        min_cover: float | None = None,
    ) -> Self | None:
        """The mask that a command's options describe, if any."""
        codes = tuple(np.atleast_1d(classes).tolist())
        if raster is None:
            if codes or min_cover is not None:
                raise InputError("--forest-class and --min-cover need a --forest-mask to apply to.")
            return None
        if codes and min_cover is not None:
            raise InputError(
                "Give --forest-class for a class map or --min-cover for cover, not both."
            )
        if min_cover is not None and not 0 < min_cover <= 100:
            raise InputError(f"--min-cover is a percentage above 0, such as 30, not {min_cover:g}.")
        mask = cls(os.fspath(raster), codes, min_cover)
        mask.raster().use(mask._check)
        return mask

    def described(self) -> dict[str, Any]:
        """Fit to publish."""
        name = self.raster().name
        return {"name": name, "classes": list(self.classes), "min_cover": self.min_cover}

    def in_words(self) -> str:
        """The file's name, and what counts as forest in it."""
        name = self.raster().name
        if self.classes:
            return f"{name}, classes {' '.join(map(str, self.classes))}"
        return name if self.min_cover is None else f"{name}, cover of {self.min_cover:g} % or more"

    def share(self, grid: Grid, years: Iterable[int] = (), frame: Frame | None = None) -> Floats:
        """The part of each pixel that is forest in any of these years."""
        shares = [raster.share(grid, frame, self.forest) for raster in self.rasters(years)]
        return np.maximum.reduce(shares)

    def footprint(self) -> shapely.Geometry:
        """The box around the raster in EPSG:4326, split at 180°."""
        bounds, _ = self.raster().extent()
        return shapely.union_all([shapely.box(*part) for part in split_at_180(bounds)])

    def raster(self, year: int = _ANY_YEAR) -> UserRaster:
        role = "land_cover" if self.classes else "tree_cover" if self.min_cover else "forest_mask"
        return UserRaster(self.href, "The forest mask", role, year, has_codes=bool(self.classes))

    def rasters(self, years: Iterable[int]) -> list[UserRaster]:
        """The distinct bands that these years take."""
        years = list(dict.fromkeys(years)) or [_ANY_YEAR]
        if years[1:]:
            years = list({band: y for y, band in self.raster().bands_of(years).items()}.values())
        return [self.raster(year) for year in years]

    def forest(self, values: Floats) -> Floats:
        """How much of the land with these values is forest."""
        if self.classes:
            return np.isin(values, self.classes).astype(np.float32)
        values = np.nan_to_num(values).round(3)  # a scale in a file's tags may be float32
        if self.min_cover is not None:
            # Codes above 100 mark water or no data in the usual tree cover maps.
            return ((values >= self.min_cover) & (values <= 100)).astype(np.float32)
        if values.min() < 0 or values.max() > 1:
            value = values.max() if values.max() > 1 else values.min()
            raise InputError(
                f"The forest mask holds the value {value:g}, but a mask is 1 in forest and 0 "
                "elsewhere. Say which values are forest: --forest-class N for a class map or any "
                "other coding, or --min-cover PERCENT for tree cover."
            )
        return values.astype(np.float32)

    def _check(self, raster: Raster) -> None:
        """Refuse a class map or a fraction that is given as percent."""
        if self.min_cover is not None:
            shape = tuple(min(size, _SAMPLE_SIDE) for size in raster.dataset.shape)
            stored = raster.dataset.read(raster.band, masked=True, out_shape=shape).compressed()
            values = decoded(raster, stored.astype(np.float64)).round(3)
            codes = np.ceil(values[(values >= 0) & (values < 255)]).astype(np.intp)
            mend = (
                "For a class map, give --forest-class in place of --min-cover. For a share of 0 "
                "to 1, give neither."
            )
            check_percent(np.bincount(codes, minlength=256), raster.label, mend)
