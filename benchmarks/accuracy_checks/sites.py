"""Errors on real radar data, against references that the retrieval never sees."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from rasterio.warp import Resampling, reproject, transform_bounds

from benchmarks.accuracy_checks.workshop import Workshop, systematic_error
from stacproc.grid import Grid
from stacproc.science.arrays import Floats, Mask
from stacproc.science.statistics.adjust import fit_adjustment
from stacproc.science.statistics.agreement import Agreement, agreement

BLOCK = 9  # pixels; a block counts if it has as many reference pixels, a ninth of it
POINTS, DRAWS = 30, 200
AGB_PER_VOLUME = 0.55  # Mg/m³, assumed: a wood density of 0.42 and an expansion factor of 1.3


@dataclass(frozen=True)
class Site:
    """A folder with a profile.toml, and a raster in it to compare with."""

    name: str
    tile: str
    year: int
    reference: str
    nodata: float | None
    is_volume: bool = False


HAINICH = Site("Hainich", "N52E010", 2021, "resampled100_agbd.tif", 0)
JUUPAJOKI = Site("Juupajoki", "N62E024", 2017, "derived_NFI_volume_20m.tif", 32767, is_volume=True)
MONDAH = Site("Mondah", "N01E009", 2010, "Hansen_GFC2015_treecover2000_10N_000E.tif", None)


@dataclass(frozen=True)
class HeldOut:
    """The bias on the half of a site that gave no points, in percent: medians over the draws."""

    size_before: float
    size_after: float
    signed_after: float  # in which lucky and unlucky draws cancel


@dataclass(frozen=True)
class Comparison:
    """A map and its site's reference on one grid, with NaN where either has no value."""

    mapped: Floats
    reference: Floats
    covered: Floats  # 1 within the site
    systematic_error: float = 0  # percent, as the map states it

    @property
    def mapped_percent(self) -> float:
        return float(100 * np.isfinite(self.mapped[self.covered == 1]).mean())

    @property
    def paired(self) -> Mask:
        return np.isfinite(self.mapped + self.reference)

    def per_pixel(self) -> Agreement:
        return agreement(self.mapped[self.paired], self.reference[self.paired])

    def in_blocks(self) -> Agreement:
        """Means over the pixels of each block that have both values."""
        rows, columns = np.nonzero(self.paired)
        block = rows // BLOCK * self.mapped.shape[1] + columns // BLOCK
        counts = np.bincount(block)
        kept = counts >= BLOCK
        sums = [np.bincount(block, side[self.paired]) for side in (self.mapped, self.reference)]
        return agreement(*(total[kept] / counts[kept] for total in sums))

    def held_out_bias(self, seed: int) -> HeldOut:
        """Fit to points drawn from one half and score the other, with each compass half in turn."""
        rows, columns = np.nonzero(self.paired)
        mapped, reference = self.mapped[self.paired], self.reference[self.paired]
        north, west = rows < np.median(rows), columns < np.median(columns)
        random, means = np.random.default_rng(seed), []
        for half in [north, ~north, west, ~west] * (DRAWS // 4):
            points = random.choice(np.flatnonzero(half), POINTS, replace=False)
            fit = fit_adjustment(mapped[points], reference[points], self.systematic_error / 100)
            adjusted = fit(mapped[~half], {})
            means.append([mapped[~half].mean(), adjusted.mean(), reference[~half].mean()])
        before, after, wanted = np.transpose(means)
        before, after = 100 * (before / wanted - 1), 100 * (after / wanted - 1)
        return HeldOut(*(float(np.median(bias)) for bias in (abs(before), abs(after), after)))


def compare(shop: Workshop, data: Path, site: Site, method: str) -> Comparison:
    """Run a site's profile as it is. Volume is compared as volume where the method maps that."""
    folder = data / site.name.lower()
    product = shop.run(folder / "profile.toml", [site.year], tile=site.tile, method=method)
    grid, reference, covered = _on_map_grid(folder / site.reference, site.nodata)
    as_volume = site.is_volume and method == "globbiomass"
    if site.is_volume and not as_volume:
        reference *= AGB_PER_VOLUME
    mapped = product.read("gsv" if as_volume else "agb", site.year, grid)
    return Comparison(mapped, reference, covered, systematic_error(product))


def water_and_forest(comparison: Comparison) -> tuple[float, float]:
    """The mean AGB where a reference of tree cover is 0, and where it is 80 % or more."""
    water, forest = comparison.reference == 0, comparison.reference >= 80
    return float(np.nanmean(comparison.mapped[water])), float(np.nanmean(comparison.mapped[forest]))


def _on_map_grid(path: Path, nodata: float | None) -> tuple[Grid, Floats, Floats]:
    """A raster's mean in each map pixel, and 1 in the pixels that lie wholly within the raster."""
    with rasterio.open(path) as file:
        values, crs, transform = file.read(1).astype(np.float32), file.crs, file.transform
        (west, east), (south, north) = sorted(file.bounds[::2]), sorted(file.bounds[1::2])
    grid = Grid.covering(transform_bounds(crs, 4326, west, south, east, north))
    onto = {"src_crs": crs, "dst_crs": "EPSG:4326", "dst_transform": grid.transform}
    mean, inside = np.full(grid.shape, np.nan, np.float32), np.zeros(grid.shape, np.float32)
    options = {"src_nodata": nodata, "dst_nodata": np.nan, "resampling": Resampling.average}
    reproject(values, mean, transform, **onto, **options)
    rimmed = np.pad(np.ones_like(values), 1)
    shifted = transform @ transform.translation(-1, -1)
    reproject(rimmed, inside, shifted, **onto, resampling=Resampling.min)
    return grid, mean, inside
