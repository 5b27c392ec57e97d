"""Footprints, the filters that they pass, and joining the products of one GEDI shot."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import NDArray

from stacproc.errors import InputError
from stacproc.science.arrays import Floats, Mask

GEDI_FOOTPRINT_M2 = 490.0  # 25 m across
MIN_HEIGHT_M = 5  # the width of GEDI's pulse makes bare ground look up to about this tall
MAX_HEIGHT_M = 120
MAX_AGB = 5000

OPTIONAL_FILTERS = {
    "degraded": "with degraded pointing or position",
    "leaf-off": "taken with the leaves off",
    "weak-beam": "from a weak beam",
    "cloud": "under cloud or aerosol",
    "snow": "on snow or ice",
}


@dataclass(frozen=True)
class Filters:
    """What the user may loosen. `keep` names those of OPTIONAL_FILTERS that are switched off."""

    min_sensitivity: float
    keep: tuple[str, ...]

    def __post_init__(self) -> None:
        if not 0 <= self.min_sensitivity <= 1:
            raise InputError("--min-sensitivity is a share between 0 and 1, such as 0.95.")
        for name in set(self.keep) - set(OPTIONAL_FILTERS):
            raise InputError(f"--keep {name!r} is not one of {', '.join(OPTIONAL_FILTERS)}.")

    def optional(self, name: str, fails: Mask) -> dict[str, Mask]:
        """{reason: footprints that fail}, or nothing if the user keeps them."""
        return {} if name in self.keep else {f"{OPTIONAL_FILTERS[name]} (--keep {name})": fails}

    def sensitive(self, sensitivity: Floats) -> dict[str, Mask]:
        """A beam's sensitivity is the densest cover through which it would find the ground."""
        passes = (sensitivity >= np.float32(self.min_sensitivity)) & (sensitivity <= 1)
        return {f"with a sensitivity below {self.min_sensitivity:g}": ~passes}


@dataclass(frozen=True, eq=False)
class Footprints:
    """One entry per footprint in each array. NaN means that the source does not give it."""

    longitude: Floats
    latitude: Floats
    height: Floats
    """m."""
    cover: Floats
    """0–1."""
    agb: Floats
    """Mg/ha."""
    area_m2: Floats
    shot: NDArray[np.uint64]
    """GEDI's shot number; 0 for other sources."""
    is_rh98: Mask
    """Where the height is RH98, for want of RH100."""

    @classmethod
    def of(
        cls, longitude: Floats, latitude: Floats, height: Floats, **known: object
    ) -> "Footprints":
        """Footprints from the arrays or constants that a source has."""
        values = {"cover": np.nan, "agb": np.nan, "area_m2": GEDI_FOOTPRINT_M2} | known
        values |= {"longitude": longitude, "latitude": latitude, "height": height}
        return cls(
            shot=np.full(len(height), values.pop("shot", 0), dtype=np.uint64),
            is_rh98=np.full(len(height), values.pop("is_rh98", False), dtype=bool),
            **{name: np.full(len(height), each, dtype=float) for name, each in values.items()},
        )

    def __len__(self) -> int:
        return len(self.height)

    def __getitem__(self, which: NDArray[np.generic]) -> "Footprints":
        return Footprints(*(getattr(self, each.name)[which] for each in fields(self)))


@dataclass(frozen=True)
class FileAccount:
    """What became of one file's footprints."""

    file: str
    kind: str
    read: int
    kept: int
    left_out: dict[str, int]
    """By the first filter that each failed."""
    columns: dict[str, str] = field(default_factory=dict)
    """Of a table, by the role that each was taken for."""
    notes: tuple[str, ...] = ()
    """Of a table, the units that were taken, and how it was read."""


def screen(footprints: Footprints, fails: dict[str, Mask], tally: Counter[str]) -> Footprints:
    """Those that pass a source's own filters and the common ones. The rest are added to `tally`."""
    f = footprints
    awaits = np.isnan(f.height) & (f.shot > 0)  # from a subset: another product may give it
    common = {
        "with no position": ~((np.abs(f.longitude) <= 180) & (np.abs(f.latitude) <= 90)),
        "with no plausible height": ~((f.height > -10) & (f.height <= MAX_HEIGHT_M) | awaits),
        f"lower than {MIN_HEIGHT_M} m": f.height < MIN_HEIGHT_M,
    }
    kept = np.ones(len(f), dtype=bool)
    for reason, failing in (fails | common).items():
        if count := int((kept & failing).sum()):
            tally[reason] += count
        kept &= ~failing
    passed = f[kept]
    passed.cover[(passed.cover < 0) | (passed.cover > 1)] = np.nan
    passed.agb[(passed.agb < 0) | (passed.agb > MAX_AGB)] = np.nan
    return passed


def join(parts: Sequence[Footprints]) -> Footprints:
    """All parts as one. A GEDI shot counts once, with what each product knows of it."""
    every = Footprints(
        *(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Footprints))
    )
    every = every[np.lexsort((every.is_rh98, np.isnan(every.height), every.shot))]  # RH100 first
    if not len(every):
        return every
    first = np.ones(len(every), dtype=bool)
    first[1:] = (every.shot[1:] != every.shot[:-1]) | (every.shot[1:] == 0)
    joined, starts = every[first], np.flatnonzero(first)
    joined.cover[:] = np.fmax.reduceat(every.cover, starts)
    joined.agb[:] = np.fmax.reduceat(every.agb, starts)
    return joined
