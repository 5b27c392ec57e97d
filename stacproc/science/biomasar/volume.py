"""GlobBiomass's steps beyond the inversion.

Equation numbers are those of Santoro et al. 2021, "The global forest above-ground biomass pool for
2010 estimated from high-resolution satellite observations".
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from stacproc.science.arrays import Floats
from stacproc.science.biomasar import model
from stacproc.science.biomasar.inversion import Estimate
from stacproc.science.resample import Shape, bilinear, cell_counts, cell_means, divide, inpaint

_BEF_EXPONENT = 0.8  # p2 of Eq. 6
_BEF_LARGE_STEMS = 300.0  # Mg/ha of stems at which a zone's factor is reached
_BEF_SD = 0.25  # of the branches' and leaves' share
_WOOD_DENSITY_SD = 0.12  # relative
_SMALLEST_STAND = 0.01  # of that: the factor grows without bound as the stems vanish
_CELLS_PER_TERM = 10  # the fewest for a regression
_BETAS = np.geomspace(0.001, 0.05, 40)  # ha/m³: the transmissivity coefficients that are tried
_SAMPLE_STEP = 17  # pixels: a prime, so that the sample follows no row


def expansion_factor(stem_biomass: Floats, large_stand_factor: Floats) -> Floats:
    """Eq. 6, with p1 set by the factor of a stand of large stems."""
    size = np.clip(stem_biomass / _BEF_LARGE_STEMS, _SMALLEST_STAND, 1)
    return 1 + (large_stand_factor - 1) * size ** (_BEF_EXPONENT - 1)


def to_biomass(volume: Estimate, wood_density: Floats, factor: Floats) -> Estimate:
    """AGB = GSV · WD · BEF (Eq. 5), with its SD by Eq. 13."""
    conversion = wood_density * factor
    agb = volume.stock * conversion
    converting = agb * np.hypot(_WOOD_DENSITY_SD, _BEF_SD * (factor - 1) / factor)
    return replace(volume, stock=agb, sd=np.hypot(volume.sd * conversion, converting))


def rescale(
    coarse: Estimate, predictors: Sequence[Floats], pixels: float, most: Floats
) -> Estimate:
    """BIOMASAR-C+ (Eq. 3): sharpen a volume map whose true pixel is `pixels` wide.

    log V is regressed on the predictors at the coarse size and predicted at the fine size. Each
    coarse cell then gets its own mean back, which undoes the bias of leaving the logarithm.
    """
    shape = coarse.stock.shape
    cells = cell_counts(shape, pixels)
    volume = cell_means(coarse.stock, cells)
    design = np.stack([np.ones(cells)] + [cell_means(p, cells) for p in predictors], axis=-1)
    known = (volume > 1) & np.isfinite(design).all(axis=-1)
    if np.count_nonzero(known) < _CELLS_PER_TERM * design.shape[-1]:
        return coarse
    terms = np.linalg.lstsq(design[known], np.log(volume[known]))[0].astype(np.float32)
    logarithm = terms[0] + sum(t * p for t, p in zip(terms[1:], predictors, strict=True))
    predicted = np.exp(np.minimum(logarithm, np.log(most)))
    aggregated = cell_means(predicted, cells)
    misfit = np.sqrt(np.mean((aggregated - volume)[known] ** 2)) / volume[known].mean()
    fine = np.minimum(predicted * bilinear(divide(volume, aggregated), shape), most)
    fine = np.where(np.isfinite(fine + coarse.stock), fine, coarse.stock)
    return replace(coarse, stock=fine, sd=np.hypot(coarse.sd, misfit * fine))


def consistency_weight(
    bands: Mapping[str, Estimate], cover: Floats, height: Floats, cells: Shape
) -> Floats:
    """L-band's weight by how well each map follows the transmissivity that cover and height imply.

    ATBD 4.5.3. NaN where the height is unknown throughout.
    """
    misfit = {}
    for band, estimate in bands.items():
        attenuation = model.ATTENUATION_DB_M[band]
        simulated = 1 - model.opacity(cover / 100, height, attenuation)
        known = np.isfinite(simulated + estimate.stock)
        target, volume = simulated[known][::_SAMPLE_STEP], estimate.stock[known][::_SAMPLE_STEP]
        errors = [np.sum((np.exp(-beta * volume) - target) ** 2) for beta in _BETAS]
        modelled = np.exp(-np.float32(_BETAS[np.argmin(errors)]) * estimate.stock)
        misfit[band] = cell_means(np.abs(simulated - modelled), cells)
    return bilinear(inpaint(divide(misfit["c"], misfit["c"] + misfit["l"])), cover.shape)
