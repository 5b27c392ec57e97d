"""The joint estimator in one year: one posterior of AGB per pixel, from both bands at once."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from operator import methodcaller

import numpy as np

from stacproc.science.arrays import Floats, Integers
from stacproc.science.biomasar import scatter
from stacproc.science.biomasar.ancillary import Ancillary
from stacproc.science.biomasar.chain import Chain, RadarYear, Stratum
from stacproc.science.biomasar.inversion import Estimate
from stacproc.science.biomasar.layout import SURFACES, Layout, Surface
from stacproc.science.biomasar.level import Level
from stacproc.science.biomasar.likelihood import FEWEST_TO_FIT, MOST_PIXELS, BandCurve, MeanImage
from stacproc.science.biomasar.settings import ModelSettings
from stacproc.science.biomasar.stand import CLEARED, StandModel
from stacproc.science.codes import Land, among
from stacproc.science.resample import box_mean, cell_counts, cell_means, divide, nearest
from stacproc.science.units import NEPERS_PER_DB

ITERATIONS = 8  # of EM, after which the maps have settled
_THREADS = 2  # a chunk's many short steps hold the GIL too much for more
NEVER_FOREST = (Land.BUILT, Land.ICE, Land.WATER)
_ONE_SD_BELOW = 0.159  # a spread is measured on the dark half, which planting leaves alone
_BRIGHT_CELLS = 2  # the radius of a pixel's surroundings, in the cells that they are found in


class Posterior:
    """One year's model of an area, fitted to it. Amounts are in reference AGB."""

    def __init__(
        self,
        ancillary: Ancillary,
        level: Level,
        images: Mapping[str, MeanImage],
        settings: ModelSettings,
    ) -> None:
        self.level, self.model = level, StandModel(level, settings)
        seen = np.logical_or.reduce([image.seen for image in images.values()])
        self.layout = Layout(
            SURFACES.take(ancillary.land),
            level.expected < self.model.open_agb,
            ancillary.land == Land.FOREST,
            np.zeros(ancillary.shape, bool),
            seen & ~among(ancillary.land, NEVER_FOREST),
            level.loss_year,
            (level.age, ancillary.age(ancillary.land_year, settings.level.undated_age)),
        )
        self.radar = RadarYear(ancillary.year, images, {})
        self._own: dict[tuple[str, Surface], Callable[[BandCurve], BandCurve]] = {}
        for band, image in images.items():
            opacity = level.forest.opacity(self.model.nodes, band, image.attenuation)
            first = BandCurve.first(image, opacity, self.model.debris_left, settings.likelihood)
            self.radar.curves[band] = {Surface.NATURAL: first}
            self._measure_surfaces(image, ancillary.pixel_m, settings)
        self.chain = Chain(self.model, [self.radar], self.layout, settings.likelihood)
        self._derive_curves()
        for _ in range(ITERATIONS):
            self.chain.improve()
            self._derive_curves()

    def _measure_surfaces(self, image: MeanImage, pixel_m: float, settings: ModelSettings) -> None:
        """Find each surface's own brightness, and the open land that is brighter all around."""
        surfaces, treeless = self.layout.surfaces, self.layout.treeless
        seen, medians = image.seen & self.layout.wanted, np.full(len(Surface), np.nan, np.float32)
        for surface in Surface:
            is_forest = surface is Surface.MANGROVE
            pixels = np.flatnonzero(seen & (surfaces == surface) & (treeless != is_forest))
            pixels = pixels[:: 1 + len(pixels) // MOST_PIXELS]
            if len(pixels) < FEWEST_TO_FIT:
                continue
            low, median = np.quantile(
                image.log_power.take(pixels).astype(float), [_ONE_SD_BELOW, 0.5]
            )
            key, found = (image.band, surface), (median, median - low)
            if is_forest:
                agb = np.nanmedian(np.append(self.level.expected.take(pixels), 0))
                opacity = float(self.level.forest.opacity(agb, image.band, image.attenuation))
                self._own[key] = methodcaller("under_canopy", *found, opacity)
            else:
                # If a project has planted most grassland, the calibration took the fields' ground.
                most = np.log(image.ground) if surface is Surface.NATURAL else np.inf
                medians[surface] = min(median, most)
                self._own[key] = methodcaller("over_ground", *found)
        if not settings.likelihood.own_curves:
            self._own.clear()
        if image.band == "l":
            excess = np.where(seen & treeless, image.log_power, np.float32(np.nan))
            excess -= medians.take(surfaces)
            side = max(settings.stand.bright_radius_m / (_BRIGHT_CELLS + 0.5) / pixel_m, 1)
            around = box_mean(cell_means(excess, cell_counts(excess.shape, side)), _BRIGHT_CELLS)
            bright = nearest(around > settings.stand.bright_db * NEPERS_PER_DB, excess.shape)
            self.layout = replace(self.layout, bright=bright)

    def _derive_curves(self) -> None:
        for band, curves in self.radar.curves.items():
            for surface in list(Surface)[1:]:
                own = self._own.get((band, surface))
                curves[surface] = own(curves[Surface.NATURAL]) if own else curves[Surface.NATURAL]

    def estimate(self) -> Estimate:
        """The posterior's mean and SD."""
        mean, sd = moments(self.chain)[0].astype(np.float32)
        return as_estimate(self, self.radar, mean, sd * sd)


def moments(chain: Chain) -> list[Floats]:
    """Each year's posterior mean and SD, as (2, pixel). Half floats let a long series fit."""
    powers = np.array([chain.model.nodes, chain.model.nodes**2], np.float32)
    found = [np.zeros((2, len(chain.model.rows)), np.float16) for _ in chain.years]

    def fill(stratum: Stratum, pixels: Integers) -> None:
        for out, chances in zip(found, chain.posteriors(stratum, pixels), strict=True):
            mean, square = powers @ chances
            out[0, pixels], out[1, pixels] = mean, np.sqrt(np.maximum(square - mean * mean, 0))

    with ThreadPoolExecutor(_THREADS) as pool:
        list(pool.map(lambda chunk: fill(*chunk), chain.chunks()))
    return found


def as_estimate(first: Posterior, radar: RadarYear, mean: Floats, variance: Floats) -> Estimate:
    """With the variance that backscatter cannot show, and L-band's share of the information."""
    images, nodes, shape = radar.images.values(), first.model.nodes, first.layout.surfaces.shape
    gap = np.where(np.logical_or.reduce([one.seen for one in images]), 0, np.float32(np.nan))
    mean, unseen = mean.reshape(shape), 1 - first.model.settings.visible
    variance = variance.reshape(shape) + unseen * first.level.unexplained * scatter.variance(mean)
    information, index = {}, mean.astype(np.intp)
    for band, image in radar.images.items():
        by_node = radar.curves[band][Surface.NATURAL].information(nodes)
        table = np.interp(np.arange(nodes[-1] + 1), nodes[CLEARED + 1 :], by_node)
        information[band] = table.astype(np.float32).take(index, mode="clip") * image.precision
    return Estimate(
        mean + gap,
        np.sqrt(variance) + gap,
        np.bitwise_or.reduce([one.flags for one in images], dtype=np.uint16),
        np.add.reduce([one.observations for one in images], dtype=np.uint16),
        divide(information.get("l", gap), np.add.reduce(list(information.values())), 0) + gap,
    )
