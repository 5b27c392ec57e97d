"""What each departure from the papers, and each special case of `joint`, earns."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.accuracy_checks import series, stands
from benchmarks.accuracy_checks.workshop import Workshop
from stacproc.science.biomasar.settings import ModelSettings
from stacproc.simulate.biomes import HILLS


@dataclass(frozen=True)
class Departure:
    """The settings that switch one off, in the run where it matters."""

    name: str
    method: str
    harmonize: bool = False
    group: str = "stand"
    values: tuple[tuple[str, float], ...] = ()


def _off(name: str, method: str, harmonize: bool, group: str, **values: float) -> Departure:
    return Departure(name, method, harmonize, group, tuple(values.items()))


DEPARTURES = (
    Departure("nothing", "cci"),
    _off("The check", "cci", False, "inversion", check=False),
    _off("The check's flattening", "cci", False, "inversion", least_slope=1),
    _off("L-band on open ground", "cci", False, "inversion", open_ground=False),
    _off("Calibration's robust loss", "cci", False, "calibration", outlier_db=100),
    _off("Leaving changed land out", "cci", False, "calibration", without_changes=False),
    _off("The cover's own errors", "cci", False, "calibration", cover_sd=0),
    _off("The other dates' contrast", "cci", False, "calibration", borrow_dates=False),
    Departure("nothing", "cci", True),
    _off("Pooling the years", "cci", True, "inversion", pool_years=False),
    Departure("nothing", "joint"),
    _off("The usual α", "joint", False, "likelihood", usual_attenuation=False),
    _off("Each surface's brightness", "joint", False, "likelihood", own_curves=False),
    _off("The fields' bound on the ground", "joint", False, "calibration", fields=False),
    _off("Debris", "joint", False, "likelihood", debris_db=0),
    _off("Mismapped stands", "joint", False, "stand", mismapped=0, outgrown=0),
    _off("Bright surroundings", "joint", False, "stand", bright_db=100),
    Departure("nothing", "joint", True),
    _off("Lasting errors", "joint", True, "likelihood", lasting_errors=False),
    _off("Spurts of growth", "joint", True, "stand", spurting=0, planted_spurting=0),
    _off("Fading debris", "joint", True, "stand", debris_fading=1e-6),
    _off("Forest land grows back", "joint", True, "stand", regenerating=0.002),
    _off("Open land ties the years", "joint", True, "likelihood", open_weight=1),
    _off("A crop lasts a year", "joint", True, "likelihood", field_outlier=50),
)


def measure(shop: Workshop, data: Path, one: Departure) -> tuple[float, series.SeriesScores]:
    """The mean relative RMSD on the real inventory stands, and the simulated series' scores."""
    shop = replace(shop, model=ModelSettings().but(one.group, **dict(one.values)))
    real = []
    if data.is_dir() and not one.harmonize:
        real = [
            stands.Stand.named(shop, data, name).score(shop, one.method) for name in stands.STANDS
        ]
    rmsd = float(np.mean([score.plots.rel_rmsd for score in real])) if real else np.nan
    return rmsd, series.score_arrays(shop, HILLS, one.method, one.harmonize)
