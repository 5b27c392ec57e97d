"""The random error of an inverted map (Santoro et al. 2021, Eq. 7–9)."""

import numpy as np

from stacproc.science.arrays import Floats, Mask
from stacproc.science.units import NEPERS_PER_DB, from_db

IMAGE_CORRELATION = 0.5  # between the errors of one year's images
# The SDs of an image's two levels. Ground that was not seen in the image is far less sure.
_GROUND_SD_DB, _BORROWED_GROUND_SD_DB, _VEGETATION_SD_DB = 0.3, 1.0, 0.1


def opacity_noise(noise_db: Floats | float, contrast_db: Floats | float, opacity: Floats) -> Floats:
    """The SD of a measured opacity. Noise multiplies the power, so it grows with the opacity."""
    return NEPERS_PER_DB * noise_db * (opacity + 1 / (from_db(contrast_db) - 1))


def opacity_sd(
    opacity: Floats, contrast_db: Floats, noise_db: float, images: Floats, borrowed: Mask
) -> Floats:
    """The SD of the mean opacity of several images: from their noise, γ_ground and γ_veg.

    `borrowed` is where most of the images had no fit of their own.
    """
    measured = opacity_noise(noise_db, contrast_db, opacity)
    ground_db = np.where(borrowed, np.float32(_BORROWED_GROUND_SD_DB), np.float32(_GROUND_SD_DB))
    ground = opacity_noise(ground_db, contrast_db, np.zeros((), np.float32)) * (1 - opacity)
    vegetation = opacity_noise(_VEGETATION_SD_DB, contrast_db, np.ones((), np.float32)) * opacity
    independent = images / (1 + IMAGE_CORRELATION * (images - 1))
    return np.sqrt((measured**2 + ground**2 + vegetation**2) / independent)


def gauss_points(opacity: Floats, sd: Floats, top: Floats) -> tuple[Floats, Floats]:
    """Two opacities at which to evaluate the inversion, in place of its derivative.

    They are the two-point Gauss rule for a uniform error of this SD that is cut off at 0 and at
    `top`. Away from those ends, they lie one SD below and above.
    """
    reach = sd * np.float32(3**0.5)
    low, high = np.maximum(opacity - reach, 0), np.minimum(opacity + reach, top)
    middle, step = (low + high) / 2, (high - low) / np.float32(12**0.5)
    return middle - step, middle + step
