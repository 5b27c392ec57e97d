"""Default forest parameters by climate zone. docs/method.md says where each comes from."""

import numpy as np
import scipy

from stacproc.science.arrays import Floats, Integers

ZONES = ("tropical wet", "tropical dry", "temperate wet", "temperate dry", "boreal")
NO_ZONE = 255

DEFAULTS = {
    "q": (0.12, 0.12, 0.045, 0.045, 0.05),
    "p1": (2.7544, 2.7544, 3.4957, 3.4957, 6.5873),
    "p2": (1.3914, 1.3914, 1.1963, 1.1963, 1.0226),
    "closed_agb": (309, 218, 275, 214, 106),  # Mg/ha under a closed canopy, fitted to real regions
    "typical_agb": (230, 120, 200, 100, 85),  # Mg/ha in all that a class map calls forest
    "beta_c": (0.012, 0.008, 0.009, 0.006, 0.006),
    "beta_l": (0.011, 0.006, 0.007, 0.005, 0.004),
    "wood_density": (0.60, 0.62, 0.50, 0.55, 0.42),
    "bef": (1.36, 1.36, 1.20, 1.20, 1.15),
}

_BLEND_CELLS = 7.0  # the Gaussian's sigma, in cells of the climate map: about 0.2°
REACH_CELLS = 28  # four sigmas, where it is cut off
_AT_SEA = ((23.5, "tropical wet"), (55, "temperate wet"), (np.inf, "boreal"))  # by latitude
_KOPPEN = ("Af Am", "As Aw BSh BWh", "Cf Cw Dfa Dfb Dwa Dwb", "Cs Dsa Dsb B", "D E")  # by zone


def zone_of(koppen: str) -> int:
    """The index in ZONES of a Köppen class such as "Cfb"."""
    matches = (koppen.startswith(tuple(prefixes.split())) for prefixes in _KOPPEN)
    return next((zone for zone, match in enumerate(matches) if match), NO_ZONE)


def zone_shares(zones: Integers, latitude: float) -> Floats:
    """Each zone's smooth share, (zone, row, column), less a rim of REACH_CELLS.

    Sea takes its shares from the land nearby, and from the latitude where there is none.
    """
    inner = np.s_[:, REACH_CELLS:-REACH_CELLS, REACH_CELLS:-REACH_CELLS]
    members = (zones == np.arange(len(ZONES))[:, None, None]).astype(float)
    weights = scipy.ndimage.gaussian_filter(members, _BLEND_CELLS, radius=REACH_CELLS, axes=(1, 2))[
        inner
    ]
    at_sea = next(zone for limit, zone in _AT_SEA if abs(latitude) < limit)
    weights[ZONES.index(at_sea)] += 1e-12
    return (weights / weights.sum(axis=0)).round(4)


def blended(name: str, shares: Floats) -> Floats:
    """A parameter's default under zone shares of shape (zone, ...).

    p1 is blended in logarithm and p2 linearly, so that the AGB at any height lies between the
    zones' own values.
    """
    values = np.array(DEFAULTS[name], float)
    shares = shares / shares.sum(axis=0)
    if name == "p1":
        return np.exp(np.tensordot(np.log(values), shares, 1))
    return np.tensordot(values, shares, 1)
