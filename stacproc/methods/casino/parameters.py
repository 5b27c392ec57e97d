"""A regional fit as the plain JSON that travels in a job message."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stacproc.errors import InputError
from stacproc.inputs.profile.sections import CasinoSettings
from stacproc.science.casino.model import Limits, PowerLaw
from stacproc.science.casino.observations import POLARISATIONS
from stacproc.science.casino.uncertainty import FittedLaw

FORMAT = 1
_DECIMALS = 3  # which moves a pixel by 0.3 % at most


def limits_of(settings: CasinoSettings) -> Limits:
    """The profile's intervals."""
    return Limits(settings.agb, settings.level, settings.alpha, settings.n)


@dataclass(frozen=True)
class YearFit:
    """One year's calibration. It names the tiles that hold plots, but never a plot's position."""

    calibration: FittedLaw
    polarisations: list[str]  # those that the plots were seen in
    plots: int
    tiles: list[str]
    warnings: list[str]

    def describe(self) -> dict[str, Any]:
        """What a reader of the calibration asset wants to know."""
        law, scatter = self.calibration.law, self.calibration
        rows = np.array([law.level, law.alpha, law.n], float).round(_DECIMALS).T.tolist()
        return {
            "law": {
                name: dict(zip(("level", "alpha", "n"), row, strict=True))
                for name, row in zip(POLARISATIONS, rows, strict=True)
                if name in self.polarisations
            },
            "ratio": round(float(law.ratio), _DECIMALS),
            "shared_db": round(scatter.shared_db, _DECIMALS),
            "channel_db": round(scatter.channel_db, _DECIMALS),
            "plots": self.plots,
            "tiles": self.tiles,
        }

    def to_json(self) -> dict[str, Any]:
        """All that a tile job needs."""
        draws = vars(self.calibration.draws)
        rounded = {name: np.round(values, _DECIMALS).tolist() for name, values in draws.items()}
        return {**self.describe(), "draws": rounded, "warnings": self.warnings}

    @classmethod
    def from_json(cls, regional: Mapping[str, Any] | None, year: int, limits: Limits) -> Self:
        """One year out of `RegionalFit.parameters`."""
        if regional and regional.get("format") != FORMAT:
            raise InputError(
                f"The job's CASINO fit has format {regional.get('format')}, and this stacproc "
                f"reads format {FORMAT}. Run the same release wherever the jobs run."
            )
        if not regional or str(year) not in regional["years"]:
            raise InputError(f"The job has no CASINO fit for {year}. Run it again with --plots.")
        fit = regional["years"][str(year)]
        unused = {"level": 0.0, "alpha": 1.0, "n": 0.0}
        rows = [fit["law"].get(name, unused) for name in POLARISATIONS]
        columns = {key: np.array([row[key] for row in rows], np.float32) for key in unused}
        law = PowerLaw(**columns, ratio=fit["ratio"])
        draws = PowerLaw(**{key: np.array(x, np.float32) for key, x in fit["draws"].items()})
        calibration = FittedLaw(law, draws, fit["shared_db"], fit["channel_db"], limits)
        return cls(calibration, list(fit["law"]), fit["plots"], fit["tiles"], fit["warnings"])
