"""Merging the C- and L-band maps (ATBD 4.5 and 6.1.5; Product User Guide 3.1 and 3.4)."""

from collections.abc import Mapping

import numpy as np

from stacproc.science.arrays import Floats, Integers
from stacproc.science.biomasar.errors import independent
from stacproc.science.biomasar.inversion import Estimate
from stacproc.science.biomasar.model import ATTENUATION_DB_M, ForestModel
from stacproc.science.codes import Land
from stacproc.science.resample import Shape, bilinear, cell_means, divide, inpaint

CELL_M = 11_100  # the 0.1° in which the bands are weighed
_FLAT_TERRAIN_DEGREES = 38.0  # the incidence angle of the ALOS mosaics on level ground
_MOST_AREA_CHANGE = 0.3  # of the scattering area, at which L-band has no weight left (ATBD 4.5.4)
# L-band's opacity over a fresh clearing with its debris, and over the youngest closed canopy.
_OPEN_OPACITY, _CANOPY_OPACITY = 0.15, 0.35
_LEAST_WEIGHT = 0.005  # less is published as 0 %, so the band is not flagged as used


def sensitivity_weight(
    bands: Mapping[str, Estimate],
    forest: ForestModel,
    correlations: Mapping[str, float],
    cells: Shape,
) -> Floats:
    """L-band's share of |d opacity / d AGB| · √(independent images), in cells (after Eq. 4-18)."""
    both = bands["c"].stock + bands["l"].stock
    guess, strength = np.nan_to_num(cell_means(both, cells) / 2), {}
    for band, estimate in bands.items():
        low, high = (forest.opacity(guess + step, band, ATTENUATION_DB_M[band]) for step in (0, 1))
        images = independent(
            cell_means(estimate.observations + 0 * both, cells), correlations[band]
        )
        strength[band] = np.maximum(high - low, 1e-12) * np.sqrt(images)
    weight = inpaint(divide(strength["l"], strength["l"] + strength["c"]))
    return bilinear(np.nan_to_num(weight, nan=0.5), both.shape)


def terrain_weight(angle: Floats) -> Floats:
    """Scales L-band's weight: 1 on flat land, and less as a slope changes the scattering area."""
    flat = np.float32(np.sin(np.radians(_FLAT_TERRAIN_DEGREES)))
    change = np.abs(flat / np.sin(np.radians(np.maximum(angle, 1))) - 1)
    return np.nan_to_num(np.maximum(1 - change / np.float32(_MOST_AREA_CHANGE), 0), nan=1)


def openness(l_opacity: Floats) -> Floats:
    """1 where L-band shows nearly open ground, falling to 0 where it shows a young canopy.

    Felling debris and rough soil are as bright as forest at C-band. The ATBD lets L-band decide on
    cropland for the same reason (6.1.5), but no land cover map knows of last month's clear-cut.
    """
    below = np.float32(_CANOPY_OPACITY) - l_opacity
    return np.nan_to_num(np.clip(below / np.float32(_CANOPY_OPACITY - _OPEN_OPACITY), 0, 1))


def with_land_rules(weight: Floats, land: Integers, l_alone: Floats) -> Floats:
    """Raise L-band's weight by the share `l_alone`. It is 1 on cropland, and 0 in mangroves."""
    weight = weight + l_alone * (1 - weight)
    weight[land == Land.CROP] = 1
    weight[land == Land.MANGROVE] = 0
    return weight


def merge(bands: Mapping[str, Estimate], weight: Floats) -> Estimate:
    """w · L + (1 − w) · C, for the stock and its SD. Where one band is missing, the other."""
    c_band, l_band = bands["c"], bands["l"]
    has_c, has_l = np.isfinite(c_band.stock), np.isfinite(l_band.stock)
    weight = np.where(has_c & has_l, weight, has_l.astype(np.float32))
    uses_c, uses_l = has_c & (weight < 1 - _LEAST_WEIGHT), has_l & (weight > _LEAST_WEIGHT)
    gap = np.where(has_c | has_l, np.float32(0), np.float32(np.nan))

    def mixed(name: str) -> Floats:
        from_c = np.where(has_c, getattr(c_band, name), gap)
        return from_c + weight * (np.where(has_l, getattr(l_band, name), gap) - from_c)

    return Estimate(
        mixed("stock"),
        mixed("sd"),
        c_band.flags * uses_c | l_band.flags * uses_l,
        c_band.observations * uses_c + l_band.observations * uses_l,
        weight + gap,
        np.nan_to_num(l_band.stock - c_band.stock) * (uses_c & uses_l),
    )
