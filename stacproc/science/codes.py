"""The codes in class and flag arrays. The published ones never change their values."""

from enum import IntEnum, IntFlag

import numpy as np

from stacproc.science.arrays import Integers, Mask


class Land(IntEnum):
    """The land cover classes that the retrieval tells apart."""

    UNKNOWN = 0
    FOREST = 1
    OPEN = 2  # shrubs, grass, moss
    CROP = 3
    BUILT = 4
    BARE = 5
    ICE = 6
    WATER = 7
    WETLAND = 8
    MANGROVE = 9


NO_BIOMASS = (Land.BUILT, Land.BARE, Land.ICE, Land.WATER)


class Flag(IntFlag):
    """The bits of `retrieval_flags`."""

    C_BAND = 1
    L_BAND = 2
    P_BAND = 4
    CLIPPED_LOW = 8
    CLIPPED_HIGH = 16
    OUT_OF_RANGE = 32
    MASKED = 64
    BORROWED_CALIBRATION = 128
    STATED_CONTRAST = 256
    LEVELLED = 512
    HARMONIZED = 1024
    NO_LOCAL_PLOTS = 2048


FLAG_MEANINGS = {
    Flag.C_BAND: "C-band was used",
    Flag.L_BAND: "L-band was used",
    Flag.P_BAND: "P-band was used",
    Flag.CLIPPED_LOW: "Backscatter was below that of bare ground",
    Flag.CLIPPED_HIGH: "Backscatter was above that of the maximum biomass",
    Flag.OUT_OF_RANGE: "Every observation of a band lay more than 3 SD outside the model",
    Flag.MASKED: "Set to 0 by land cover or water",
    Flag.BORROWED_CALIBRATION: "Calibration was borrowed from other angles, places or dates",
    Flag.STATED_CONTRAST: "No image could be fitted, so the band's stated contrast was used",
    Flag.LEVELLED: "Adjusted to meet a neighbouring tile",
    Flag.HARMONIZED: "Harmonised across years",
    Flag.NO_LOCAL_PLOTS: "Calibrated on plots that all lie in other tiles",
}


class Change(IntEnum):
    """The classes of `change_qf` (PUG section 4)."""

    NO_BIOMASS = 0
    LOSS = 1
    POTENTIAL_LOSS = 2
    IMPROBABLE = 3
    POTENTIAL_GAIN = 4
    GAIN = 5


def among(land: Integers, classes: tuple[Land, ...]) -> Mask:
    return np.isin(np.arange(256), classes).take(land)
