"""How well a map agrees with reference values. Differences are map minus reference.

The measures are those of Santoro et al. 2021, section 2.4, and the CCI Biomass PUG v5, 3.3.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stacproc.science.arrays import Floats

CLASS_EDGES = (0, 50, 100, 150, 200, 250, 300, 400, np.inf)


@dataclass(frozen=True)
class Agreement:
    """In the unit of the values. A measure is None where the pairs do not define it."""

    n: int
    mean_reference: float
    mean_map: float
    bias: float
    bias_se: float | None
    """As if the pairs were independent, so too small for clustered ones."""
    rmsd: float
    mae: float
    rel_bias: float | None
    """Percent of the mean reference."""
    rel_rmsd: float | None
    """Percent of the mean reference."""
    r: float | None
    r2: float | None
    """The square of `r`, which a bias does not lower."""
    efficiency: float | None
    """1 − (mean squared difference) / (variance of the reference), which a bias does lower."""


@dataclass(frozen=True)
class ClassAgreement:
    """The pairs whose reference is at least `low` and below `high`."""

    low: float
    high: float | None
    n: int
    mean_reference: float
    mean_map: float
    bias: float
    rmsd: float
    rel_rmsd: float | None

    @property
    def label(self) -> str:
        return f"{self.low:g}–{self.high:g}" if self.high else f"{self.low:g}+"


@dataclass(frozen=True)
class SdCheck:
    """Whether the stated SDs explain the differences. Normal errors give 68 %, 95 % and 1."""

    n: int
    within_1_sd: float
    """Percent."""
    within_2_sd: float
    """Percent."""
    ratio: float
    """RMSD over the root mean square of the SDs. Above 1, the SDs are too small."""
    with_reference_sd: int
    """For how many pairs the reference's own SD is known and included."""


def agreement(mapped: Floats, reference: Floats) -> Agreement:
    """The measures for one or more pairs with no NaN."""
    mapped, reference = mapped.astype(float), reference.astype(float)
    difference, n = mapped - reference, len(mapped)
    mean, bias = float(reference.mean()), float(difference.mean())
    rmsd = float(np.sqrt(np.mean(difference**2)))
    varies = n > 2 and np.ptp(reference) > 0
    r = float(np.corrcoef(mapped, reference)[0, 1]) if varies and np.ptp(mapped) > 0 else None
    return Agreement(
        n=n,
        mean_reference=mean,
        mean_map=float(mapped.mean()),
        bias=bias,
        bias_se=float(difference.std(ddof=1) / np.sqrt(n)) if n > 1 else None,
        rmsd=rmsd,
        mae=float(np.abs(difference).mean()),
        rel_bias=100 * bias / mean if mean else None,
        rel_rmsd=100 * rmsd / mean if mean else None,
        r=r,
        r2=None if r is None else r**2,
        efficiency=float(1 - rmsd**2 / reference.var()) if varies else None,
    )


def by_class(mapped: Floats, reference: Floats) -> tuple[ClassAgreement, ...]:
    """The agreement in each class of the reference that has any pairs."""
    classes = []
    for low, high in pairwise(CLASS_EDGES):
        inside = (reference >= low) & (reference < high)
        if inside.any():
            a = agreement(mapped[inside], reference[inside])
            limits = low, high if np.isfinite(high) else None
            classes.append(
                ClassAgreement(
                    *limits, a.n, a.mean_reference, a.mean_map, a.bias, a.rmsd, a.rel_rmsd
                )
            )
    return tuple(classes)


def stated_errors(
    difference: Floats, map_sd: Floats, reference_sd: Floats
) -> tuple[Floats, Floats]:
    """The size of each difference, and its SD from both sides, where the map states an SD.

    An SD of 0 states nothing: it marks land that was set to 0 by its cover, such as water.
    """
    stated = map_sd > 0
    sd = np.hypot(map_sd[stated], np.nan_to_num(reference_sd[stated]), dtype=float)
    return np.abs(difference[stated], dtype=float), sd


def check_sd(difference: Floats, map_sd: Floats, reference_sd: Floats) -> SdCheck | None:
    """Set differences against their SDs. None if the map states none."""
    size, sd = stated_errors(difference, map_sd, reference_sd)
    if not len(sd):
        return None
    return SdCheck(
        n=len(sd),
        within_1_sd=float(100 * np.mean(size <= sd)),
        within_2_sd=float(100 * np.mean(size <= 2 * sd)),
        ratio=float(np.sqrt(np.sum(size**2) / np.sum(sd**2))),
        with_reference_sd=int(np.isfinite(reference_sd[map_sd > 0]).sum()),
    )
