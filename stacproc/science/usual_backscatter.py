"""The backscatter that is usual for each band and polarisation, in dB of γ⁰."""

from collections.abc import Collection
from typing import NamedTuple


class UsualBackscatter(NamedTuple):
    """Of one band, either co- or cross-polarised."""

    water: float  # a treeless pixel that is darker is taken for open water
    canopy: tuple[float, float]  # the range of γ_veg, from frozen to wet
    contrast: float  # γ_veg / γ_ground, stated for where no image shows both


_USUAL = {
    ("c", True): UsualBackscatter(-24, (-20, -9), 3),
    ("c", False): UsualBackscatter(-19, (-14, -3), 2),
    ("l", True): UsualBackscatter(-25, (-19, -8), 8),
    ("l", False): UsualBackscatter(-19, (-13, -2), 4.5),
}


def usual_backscatter(band: str, polarisation: str) -> UsualBackscatter:
    return _USUAL[band, polarisation[0] != polarisation[1]]


def clearest(polarisations: Collection[str]) -> str | None:
    """The polarisation that best tells forest from ground and water: a crossed one, if any."""
    return next((name for name in ("hv", "vh", "hh", "vv") if name in polarisations), None)
