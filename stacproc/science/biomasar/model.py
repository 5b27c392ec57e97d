"""The Water Cloud Model with gaps: γ = γ_ground + (γ_veg − γ_ground) · opacity, in linear power.

Equation numbers are the ATBD's. AGB is in Mg/ha, height in m and two-way attenuation in dB/m.
Forest parameters vary over a tile, so its pixels are sorted into kinds that share them. Each kind
gets look-up tables of opacity against stock, and no pixel needs an optimiser.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np

from stacproc.science.arrays import Floats, Integers
from stacproc.science.units import NEPERS_PER_DB

ATTENUATION_DB_M = {"c": 2.0, "l": 0.5}
_DENSEST = 0.995  # a density of 1 would mean an infinite height

NODES = np.linspace(0, 1, 129) ** 2
"""Where tables are tabulated, as shares of the ceiling: closest where the curve is steepest."""

_STEPS = 2047  # of opacity, in the inverse table

MOST_KINDS = 2048  # their inverse tables take 16 MB
_KIND_WIDTH, _WIDENING = 0.01, 1.4  # in logarithm, and its growth while there are too many kinds


def height_from_agb(agb: Floats, p1: Floats | float, p2: Floats | float) -> Floats:
    """Eq. 3-6, AGB = p1 · h^p2, solved for height."""
    return (agb / p1) ** (1 / p2)


def density_from_height(height: Floats, q: Floats | float) -> Floats:
    """Eq. 3-5: canopy density, from 0 to 1."""
    return -np.expm1(-q * height)


def height_from_density(density: Floats, q: Floats | float) -> Floats:
    """Eq. 4-16."""
    return -np.log1p(-np.minimum(density, _DENSEST)) / q


def opacity(density: Floats, height: Floats, attenuation: Floats | float) -> Floats:
    """The share of the signal that the canopy stops: 1 minus the transmissivity of Eq. 4-12."""
    return density * -np.expm1(-NEPERS_PER_DB * attenuation * height)


def vegetation_level(ground: Floats, dense: Floats, dense_opacity: Floats | float) -> Floats:
    """Eq. 4-10: an opaque canopy's backscatter, from that of dense forest and of the ground."""
    return ground + (dense - ground) / dense_opacity


class Response:
    """One band's curve. `stock` and `opacity` have the shape (kind, node)."""

    def __init__(self, stock: Floats, opacity: Floats) -> None:
        # The slight tilt keeps a saturated curve rising, and so invertible.
        self.stock, self.opacity = stock, opacity * (1 - 1e-7 * (1 - NODES))

    def stock_at(self, opacity: Floats) -> Floats:
        """The stock at opacities of the shape (kind, any), held between 0 and the ceiling."""
        # Kinds are laid end to end, so that one interpolation serves them all.
        apart = 2 * np.arange(len(self.stock))[:, None]
        wanted = np.clip(opacity, 0, self.opacity[:, -1:]) + apart
        return np.interp(wanted, (self.opacity + apart).ravel(), self.stock.ravel())

    @cached_property
    def _inverse(self) -> Floats:
        return self.stock_at(np.linspace(0, 1, _STEPS + 1)[None]).astype(np.float32).ravel()

    def invert(self, opacity: Floats, kinds: Integers) -> Floats:
        """The stock at a finite opacity, held between 0 and the ceiling."""
        position = opacity * np.float32(_STEPS)
        position += np.float32(0.5)
        index = np.clip(position, 0, _STEPS, out=position).astype(np.intp)
        if len(self.stock) > 1:
            index += kinds * (_STEPS + 1)
        return self._inverse.take(index, mode="clip")

    def read(self, stock: Floats, kinds: Integers, *tables: Floats) -> list[Floats]:
        """Interpolate tables of the shape (kind, node) at a finite stock."""
        last = len(NODES) - 1
        share = stock / np.float32(self.stock[0, -1])
        position = np.sqrt(np.clip(share, 0, 1)) * np.float32(last)
        below = np.minimum(np.floor(position), np.float32(last - 1))
        position -= below
        index = below.astype(np.intp) + kinds * len(NODES)
        flat = [table.astype(np.float32).ravel() for table in tables]
        return [t.take(index) + np.diff(t).take(index) * position for t in flat]


def of_kind(values: Floats, kinds: Integers) -> Floats:
    """Each pixel's value in a table by kind; a scalar where there is one kind."""
    values = values.astype(np.float32)
    return values[0] if len(values) == 1 else values.take(kinds)


def sort_into_kinds(fields: Mapping[str, Floats]) -> tuple[Integers, dict[str, Floats]]:
    """Group the pixels whose positive parameters agree within 1 %, or more if kinds abound.

    Returns each pixel's kind, and each parameter's mean for each kind.
    """
    shape = next(iter(fields.values())).shape
    # An exponent's error is multiplied by the logarithm of the height, about 3.
    logs = [np.log(v.ravel()) * (3 if name == "p2" else 1) for name, v in fields.items()]
    step = _KIND_WIDTH
    while (kinds := _kinds(logs, step)) is None:
        step *= _WIDENING
    counts = np.bincount(kinds)
    means: dict[str, Floats] = {
        n: np.bincount(kinds, v.ravel()) / counts for n, v in fields.items()
    }
    return np.asarray(kinds.reshape(shape), np.int32), means


def _kinds(fields: list[Floats], step: float) -> Integers | None:
    """Number the combinations of levels that occur; None if there are too many."""
    kinds = np.zeros(fields[0].size, np.intp)
    for values in fields:
        level = ((values - values.min()) / step).astype(np.intp)
        kinds = kinds * (level.max() + 1) + level
        kinds = (np.cumsum(np.bincount(kinds) > 0) - 1)[kinds]
        if kinds.max() >= MOST_KINDS:
            return None
    return kinds


class ForestModel(ABC):
    """The forward model: opacity as a function of stock (AGB or stem volume), by kind of forest."""

    PARAMETERS: ClassVar[tuple[str, ...]] = ("q", "p1", "p2", "closed_agb", "typical_agb")
    MAXIMUM: ClassVar[str]

    def __init__(self, values: Mapping[str, Floats], most_agb: float) -> None:
        """`values` has one entry per kind. The tables reach to `most_agb`."""
        self.values = values
        self.ceiling = most_agb * float(self.stock_per_agb.max())
        self.nodes = np.tile(self.ceiling * NODES, (len(self.stock_per_agb), 1))
        self._responses: dict[tuple[str, float], Response] = {}

    def response(self, band: str, attenuation: float) -> Response:
        key = band, round(attenuation, 2)
        if key not in self._responses:
            self._responses[key] = Response(self.nodes, self.opacity(self.nodes, *key))
        return self._responses[key]

    def _column(self, name: str) -> Floats:
        return self.values[name][:, None]

    @property
    @abstractmethod
    def stock_per_agb(self) -> Floats:
        """By kind, the stock that holds 1 Mg/ha."""

    @abstractmethod
    def opacity(self, stock: Floats, band: str, attenuation: float) -> Floats:
        """The opacity of `stock`, of shape (kind, any)."""


class BiomassModel(ForestModel):
    """CCI Biomass: AGB gives height, and height gives canopy density (ATBD Eq. 4-14)."""

    MAXIMUM = "max_agb"

    @property
    def stock_per_agb(self) -> Floats:
        return np.ones_like(self.values["q"])

    def opacity(self, stock: Floats, band: str, attenuation: float) -> Floats:
        height = height_from_agb(stock, self._column("p1"), self._column("p2"))
        density = density_from_height(height, self._column("q"))
        return opacity(density, height, attenuation)


class VolumeModel(ForestModel):
    """GlobBiomass: transmissivity is exp(−βV) (Santoro et al. 2021, Eq. 1)."""

    PARAMETERS = (*ForestModel.PARAMETERS, "beta_c", "beta_l", "wood_density", "bef")
    MAXIMUM = "max_gsv"

    @property
    def stock_per_agb(self) -> Floats:
        return 1 / (self.values["wood_density"] * self.values["bef"])

    def opacity(self, stock: Floats, band: str, attenuation: float) -> Floats:
        return -np.expm1(-self._column(f"beta_{band}") * stock)
