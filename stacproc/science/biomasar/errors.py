"""The random error of an inverted map (Santoro et al. 2021, Eq. 7–9)."""

import numpy as np

from stacproc.science.arrays import Floats, Mask
from stacproc.science.biomasar.settings import InversionSettings
from stacproc.science.units import NEPERS_PER_DB, from_db


def independent(images: Floats, correlation: float) -> Floats:
    """How many independent images are worth as much as these."""
    return images / (1 + np.float32(correlation) * np.maximum(images - 1, 0))


def opacity_noise(noise_db: Floats | float, contrast_db: Floats | float, opacity: Floats) -> Floats:
    """The SD of a measured opacity. Noise multiplies the power, so it grows with the opacity."""
    return NEPERS_PER_DB * noise_db * (opacity + 1 / (from_db(contrast_db) - 1))


def opacity_sd(
    opacity: Floats, contrast_db: Floats, noise_db: float, borrowed: Mask, s: InversionSettings
) -> Floats:
    """The SD of one image's opacity: from its noise, γ_ground and γ_veg.

    `borrowed` is where the image had no fit of its own.
    """
    measured = opacity_noise(noise_db, contrast_db, opacity)
    ground_db = np.where(borrowed, np.float32(s.borrowed_ground_sd_db), np.float32(s.ground_sd_db))
    ground = opacity_noise(ground_db, contrast_db, np.zeros((), np.float32)) * (1 - opacity)
    vegetation = opacity_noise(s.vegetation_sd_db, contrast_db, np.ones((), np.float32)) * opacity
    return np.sqrt(measured**2 + ground**2 + vegetation**2)


def gauss_points(opacity: Floats, sd: Floats, top: Floats) -> tuple[Floats, Floats]:
    """Two opacities at which to evaluate the inversion, in place of its derivative.

    They are the two-point Gauss rule for a uniform error of this SD that is cut off at 0 and at
    `top`. Away from those ends, they lie one SD below and above.
    """
    reach = sd * np.float32(3**0.5)
    low, high = np.maximum(opacity - reach, 0), np.minimum(opacity + reach, top)
    middle, step = (low + high) / 2, (high - low) / np.float32(12**0.5)
    return middle - step, middle + step
