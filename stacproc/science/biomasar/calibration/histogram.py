"""GlobBiomass's self-calibration: histograms of ground and dense forest (ATBD 4.3.1, 4.4.1)."""

from dataclasses import replace

import numpy as np

from stacproc.grid import PIXELS_PER_DEGREE
from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.biomasar.calibration.binning import Binned, standing
from stacproc.science.biomasar.calibration.parameters import (
    LEAST_CONTRAST_DB,
    LEAST_CONTRAST_SHARE,
    Calibration,
    Channel,
    binned_by_cover,
)
from stacproc.science.biomasar.calibration.site import FEWEST_PIXELS, Pixels, Site, noise_db
from stacproc.science.biomasar.model import ATTENUATION_DB_M, vegetation_level
from stacproc.science.resample import cell_counts, inpaint
from stacproc.science.units import from_db, to_db
from stacproc.science.usual_backscatter import usual_backscatter

_OPEN_PERCENT = 30  # at C-band, less cover than this is ground
_DENSE_SHARE = 0.75  # of the tile's highest cover: at C-band, more than this is dense forest
_LEAST_SHARES = (0.01, 0.001)  # of the tile, for the ground and for dense forest to count

_BLOCK_PIXELS = PIXELS_PER_DEGREE / 7.5  # 15 km: L-band is calibrated in such blocks
_BLOCK_SAMPLE = 100  # pixels of each class that a block needs
_MOST_GROUND_PERCENT, _LEAST_DENSE_PERCENT = 20, 70  # how far the cover limits may be relaxed
_HISTOGRAM_DB = np.arange(-40, 5, 0.1)
_SMOOTHING_DB = 0.6  # about the speckle of a pixel, so that a histogram of 100 has one peak
_KERNEL = np.exp(-0.5 * ((_HISTOGRAM_DB[:, None] - _HISTOGRAM_DB) / _SMOOTHING_DB) ** 2)

# These bound the extrapolation to bare ground, where the two classes are alike.
_LEAST_OPACITY_GAP = 0.2
_DARKEST_GROUND = 0.5  # of the ground class's power

_ClassLevel = tuple[Floats, Floats]
"""Coarse maps of a class's backscatter in linear power, and of its opacity."""


def calibrate(site: Site, channel: Channel) -> Calibration | None:
    """Take γ_ground and γ_veg from a channel's backscatter in open land and in dense forest.

    Where either is missing, the result has the band's stated contrast. None if the channel sees
    too few pixels of known cover.
    """
    sample, power = site.sample(channel, thin=site.band == "c")
    if len(power) < FEWEST_PIXELS:
        return None
    decibels = to_db(power)
    attenuation = ATTENUATION_DB_M[site.band]
    opacity = site.opacity_by_cover(attenuation).take(sample.percent)
    levels = _tile_medians if site.band == "c" else _block_modes
    ground, dense = levels(site, sample, decibels, opacity)
    typical = dense or _median(decibels, opacity)
    stated = Calibration.stated(
        usual_backscatter(site.band, channel.polarisation).contrast,
        (typical[0], float(typical[1].mean())),
        attenuation,
        noise_db(channel, sample),
        binned_by_cover(site.band, np.zeros(len(power), np.uint16), sample.percent, decibels),
    )
    if ground is None or dense is None:
        return stated

    bare = _without_canopy(ground, dense)
    vegetation = vegetation_level(bare, *dense)
    contrast_db = float(np.median(to_db(np.maximum(vegetation / bare, 1))))
    if contrast_db < LEAST_CONTRAST_DB[site.band]:
        return replace(stated, flat=True)
    if not site.is_believable(channel, contrast_db):
        return stated
    brightest = np.maximum(vegetation, dense[0]) / from_db(LEAST_CONTRAST_SHARE * contrast_db)
    bare = np.minimum(bare, brightest)
    return stated.with_fit(bare, vegetation_level(bare, *dense), contrast_db)


def _without_canopy(ground: _ClassLevel, dense: _ClassLevel) -> Floats:
    """γ_ground, by extending the line through both classes to an opacity of 0."""
    slope = (dense[0] - ground[0]) / np.maximum(dense[1] - ground[1], _LEAST_OPACITY_GAP)
    return np.maximum(ground[0] - slope * ground[1], _DARKEST_GROUND * ground[0])


def _median(decibels: Floats, opacity: Floats) -> _ClassLevel:
    kept = Binned(np.zeros(len(decibels), np.uint16), decibels, 1).without_clearings()
    return from_db(kept.quantile(0.5).reshape(1, 1)), np.median(opacity).reshape(1, 1)


def _tile_medians(
    site: Site, sample: Pixels, decibels: Floats, opacity: Floats
) -> tuple[_ClassLevel | None, _ClassLevel | None]:
    """C-band: the medians of the ground and of dense forest, over the whole tile."""
    highest = int(np.flatnonzero(site.counts)[-1])
    cover = np.arange(101)
    levels = []
    classes = cover < _OPEN_PERCENT, cover >= max(_DENSE_SHARE * highest, _OPEN_PERCENT)
    for members, least_share in zip(classes, _LEAST_SHARES, strict=True):
        chosen = members.take(sample.percent)
        common = site.counts[members].sum() >= least_share * site.counts.sum()
        enough = common and np.count_nonzero(chosen) >= FEWEST_PIXELS
        levels.append(_median(decibels[chosen], opacity[chosen]) if enough else None)
    return levels[0], levels[1]


def _block_modes(
    site: Site, sample: Pixels, decibels: Floats, opacity: Floats
) -> tuple[_ClassLevel | None, _ClassLevel | None]:
    """L-band: the modes of each block. Each cover limit is relaxed until enough pixels pass."""
    shape = site.cover.shape
    cells = cell_counts(shape, _BLOCK_PIXELS)
    blocks = sample.rows * cells[0] // shape[0] * cells[1] + sample.columns * cells[1] // shape[1]
    levels = []
    is_dense = standing(decibels, sample.percent >= _LEAST_DENSE_PERCENT)
    gaps = np.where(is_dense, 100 - sample.percent, 100)
    for rank, most in ((sample.percent, _MOST_GROUND_PERCENT), (gaps, 100 - _LEAST_DENSE_PERCENT)):
        counts = np.bincount(blocks * 101 + rank, minlength=cells[0] * cells[1] * 101)
        limit = np.sum(counts.reshape(-1, 101).cumsum(axis=1) < _BLOCK_SAMPLE, axis=1)
        chosen = rank <= np.where(limit <= most, limit, -1).take(blocks)
        levels.append(_modes(blocks, decibels, opacity, chosen, cells) if chosen.any() else None)
    return levels[0], levels[1]


def _modes(
    blocks: Integers, decibels: Floats, opacity: Floats, chosen: Mask, cells: tuple[int, ...]
) -> _ClassLevel:
    """The peak of each block's smoothed histogram. Blocks with none are filled from the rest."""
    blocks, count, bins = blocks[chosen], cells[0] * cells[1], len(_HISTOGRAM_DB)
    index = np.clip(np.rint((decibels[chosen] - _HISTOGRAM_DB[0]) * 10), 0, bins - 1).astype(int)
    histograms = np.bincount(blocks * bins + index, minlength=count * bins).reshape(count, bins)
    pixels = histograms.sum(axis=1)
    modes = _HISTOGRAM_DB[np.argmax(histograms @ _KERNEL, axis=1)]
    mean_opacity = np.bincount(blocks, opacity[chosen], count) / np.maximum(pixels, 1)
    modes, mean_opacity = (
        inpaint(np.where(pixels > 0, values, np.nan).reshape(cells))
        for values in (modes, mean_opacity)
    )
    return from_db(modes), mean_opacity
