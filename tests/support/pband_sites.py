"""Simulated P-band canopy backscatter over forests like the six in the CASINO paper.

The physics is not the power law that CASINO fits. The canopy attenuates itself (the paper's Eq. 5),
the notch passes more of a tall forest than of a short one, the ground leaks through an imperfect
terrain model, slopes along the track mix the polarisations, and there is a noise floor.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from stacproc.science.arrays import Floats

SITE_PIXEL_M = 50.0
LOOKS = 6  # of such a pixel, as for the BIOMASS satellite

_KZ = 2 * np.pi / 100  # the paper's height of ambiguity
_NOISE_FLOOR = 10 ** (-30 / 10)
_STRUCTURE_DB = 0.5  # wood density and architecture: alike in every channel and from every side
_TEXTURE_DB = 0.4  # what differs between channels and headings
_MOISTURE_DB = 0.3  # between stacks
_COPOLAR_CORRELATION = 0.35


@dataclass(frozen=True)
class PaperSite:
    """A test site of Soja et al. (2021), from their Table 2 and section 3.1."""

    name: str
    agb: dict[int, int]  # Mg/ha by percentile
    slope: float  # the mean, in degrees
    angles: tuple[float, float]  # of incidence, at near and far range
    headings: tuple[float, ...]
    spacing_m: float  # between sampling areas
    terrain_error_m: float = 3.0  # the SD of the terrain model, here one from radar tomography


# The 5th, 50th and 95th percentiles are the paper's, and the others are set to give its mean.
# Paracou's are inferred from its section 4.3. Nouragues's slope follows from its section 4.2, and
# the other slopes from how it ranks the sites.
_LOPE = {0: 1, 5: 6, 16: 20, 24: 250, 50: 339, 95: 436, 100: 520}
_MABOUNIE = {0: 90, 5: 211, 20: 270, 50: 311, 95: 383, 100: 460}
_NOURAGUES = {0: 60, 5: 168, 20: 310, 50: 381, 95: 465, 100: 540}
SITES = (
    PaperSite("Nouragues", _NOURAGUES, 11, (33, 49), (179,), 250),
    PaperSite("Paracou", {0: 150, 5: 260, 50: 355, 95: 430, 100: 500}, 5, (30, 50), (8,), 200),
    PaperSite("Lopé", _LOPE, 6, (19, 56), (124, 230, 275, 320), 250),
    PaperSite("Mabounié", _MABOUNIE, 9, (21, 57), (180,), 550),
    PaperSite("Mondah", {0: 2, 5: 31, 50: 181, 95: 434, 100: 520}, 3, (22, 57), (90,), 400),
    PaperSite("Rabi", {0: 80, 5: 184, 50: 280, 95: 358, 100: 440}, 4, (23, 51), (310,), 200),
)


@dataclass(frozen=True)
class _Scattering:
    volume_db: float  # of an opaque canopy of 300 Mg/ha, seen from above
    growth: float  # Eq. 5's α
    depth: float  # the canopy's optical depth at 300 Mg/ha
    roll_off: float  # the power of the cosine of the local angle
    ground_db: float  # double bounce and surface, on the flat under 300 Mg/ha


_CHANNELS = {
    "hh": _Scattering(-6.0, 0.20, 0.8, 2.6, -7.0),
    "hv": _Scattering(-11.5, 0.25, 0.9, 2.0, -17.0),
    "vv": _Scattering(-6.5, 0.15, 1.1, 2.1, -10.0),
}


@dataclass(frozen=True)
class PbandForest:
    """A landscape on north-up pixels of SITE_PIXEL_M."""

    agb: Floats  # Mg/ha
    terrain: Floats  # m
    terrain_error: Floats  # of the model that steers the notch, in m
    structure_db: Floats


def grow_forest(site: PaperSite, shape: tuple[int, int], random: Generator) -> PbandForest:
    """A random landscape with the site's distribution of biomass and its mean slope."""
    stands = 0.85 * _field(shape, 300, random) + 0.53 * _field(shape, 60, random)
    percentile = 100 * ndtr(stands / stands.std())
    relief = _field(shape, 200, random)
    steepness = np.hypot(*np.gradient(relief, SITE_PIXEL_M)).mean()
    return PbandForest(
        agb=np.interp(percentile, list(site.agb), list(site.agb.values())),
        terrain=relief * np.tan(np.radians(site.slope)) / steepness,
        terrain_error=site.terrain_error_m * _field(shape, 100, random),
        structure_db=_STRUCTURE_DB * _field(shape, 150, random),
    )


def observe(
    forest: PbandForest, heading: float, angles: tuple[float, float], random: Generator
) -> tuple[dict[str, Floats], Floats]:
    """One right-looking stack: speckled canopy backscatter by polarisation, and the local angle."""
    shape = forest.agb.shape
    local, rotation, slope = _geometry(forest.terrain, heading, angles)
    power = {
        name: _backscatter(forest, channel, np.cos(local), slope)
        for name, channel in _CHANNELS.items()
    }
    turned = 0.1 * np.sin(2 * rotation) ** 2
    power["hv"] = power["hv"] + turned * (power["hh"] + power["vv"]) / 2
    power["hh"], power["vv"] = power["hh"] * (1 - turned), power["vv"] * (1 - turned)
    moisture = random.normal(0, _MOISTURE_DB)
    for name, speckle in _speckle(shape, random).items():
        gain_db = moisture + _TEXTURE_DB * _field(shape, 100, random)
        power[name] = (power[name] * 10 ** (gain_db / 10) + _NOISE_FLOOR) * speckle
    return power, np.degrees(local)


def _geometry(
    terrain: Floats, heading: float, angles: tuple[float, float]
) -> tuple[Floats, Floats, Floats]:
    """The local incidence angle, the turn of the plane of polarisation, and the slope, in rad."""
    south, east = np.gradient(terrain, SITE_PIXEL_M)
    sine, cosine = np.sin(np.radians(heading)), np.cos(np.radians(heading))
    rows, columns = np.indices(terrain.shape)
    ground_range = columns * cosine + rows * sine
    span = (ground_range.min(), ground_range.max())
    incidence = np.radians(np.interp(ground_range, span, angles))
    across, along = east * cosine + south * sine, east * sine - south * cosine
    facing = (np.cos(incidence) + across * np.sin(incidence)) / np.sqrt(1 + east**2 + south**2)
    rotation = np.arctan2(along, np.sin(incidence) - across * np.cos(incidence))
    return np.arccos(np.clip(facing, 0.02, 1)), rotation, np.arctan(np.hypot(east, south))


def _backscatter(
    forest: PbandForest, channel: _Scattering, cosine: Floats, slope: Floats
) -> Floats:
    stock = forest.agb / 300
    height = 35 * stock**0.35
    opacity = 1 - np.exp(-channel.depth * stock**0.7 / cosine)
    volume = 10 ** ((channel.volume_db + forest.structure_db) / 10) * stock**channel.growth
    volume *= opacity * cosine**channel.roll_off
    bounce = stock**0.4 * np.exp(-((slope / np.radians(8)) ** 2))
    ground = 10 ** (channel.ground_db / 10) * (0.15 + 0.85 * bounce)
    # On a slope, one range cell holds ground of several heights.
    smear = SITE_PIXEL_M * np.tan(slope) / np.sqrt(12)
    canopy = _passed(0.6 * height + forest.terrain_error, np.hypot(0.25 * height, smear))
    return volume * canopy + ground * _passed(forest.terrain_error, smear)


def _passed(height: Floats, spread: Floats) -> Floats:
    """The power that the ground notch passes (Eq. 2), for normally distributed heights."""
    return 2 * (1 - np.cos(_KZ * height) * np.exp(-((_KZ * spread) ** 2) / 2))


def _speckle(shape: tuple[int, ...], random: Generator) -> dict[str, Floats]:
    real, imaginary = random.standard_normal((2, 3, LOOKS, *shape), np.float32)
    hh, hv, other = real + 1j * imaginary
    vv = _COPOLAR_CORRELATION * hh + (1 - _COPOLAR_CORRELATION**2) ** 0.5 * other
    looks = {"hh": hh, "hv": hv, "vv": vv}
    return {name: np.mean(np.abs(look) ** 2, axis=0) / 2 for name, look in looks.items()}


def _field(shape: tuple[int, ...], scale_m: float, random: Generator) -> Floats:
    """Smooth noise of mean 0 and SD 1."""
    field = gaussian_filter(random.standard_normal(shape), scale_m / SITE_PIXEL_M, mode="wrap")
    return (field - field.mean()) / field.std()
