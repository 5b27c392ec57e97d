"""Decibels and linear power; dry mass, carbon and CO₂."""

import math

import numpy as np

from stacproc.science.arrays import Floats

CARBON_FRACTION = 0.47  # the IPCC's default (2006 Guidelines, volume 4, table 4.3)
CO2_PER_CARBON = 44 / 12
NEPERS_PER_DB = math.log(10) / 10
SD_PER_MAD = 1.4826  # a normal distribution's SD over its median absolute deviation


def to_db(power: Floats | float) -> Floats:
    return np.asarray(10 * np.log10(power))


def from_db(decibels: Floats | float) -> Floats:
    return np.asarray(np.exp(NEPERS_PER_DB * decibels))
