"""The fit to plots: once for each year, before any tile is mapped."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from stacproc.errors import InputError
from stacproc.grid import Tile
from stacproc.inputs.plots import Plots, digest, summarise
from stacproc.inputs.profile.sections import Profile
from stacproc.methods.base import Keep, RegionalFit, Settings
from stacproc.methods.casino.areas import SampledAreas, eligible, sample
from stacproc.methods.casino.parameters import FORMAT, YearFit, limits_of
from stacproc.science.casino.fit import NO_PRIOR, Areas, LawPrior
from stacproc.science.casino.model import Limits, PowerLaw
from stacproc.science.casino.observations import POLARISATIONS
from stacproc.science.casino.uncertainty import cross_validate, fit_with_errors

_ENOUGH_ESTIMATION_AREAS = 150  # section 2.2.3
_ENOUGH_TO_CROSS_VALIDATE = 5
_PLAUSIBLE_DB = (15, 5)  # forest is this much brighter than the lowest and the highest l allowed
_POOR_SCATTER_DB = 2.0


def fit_region(
    settings: Settings,
    tiles: Sequence[Tile],
    years: Sequence[int],
    table: Plots | None,
    keep: Keep | None = None,  # it reads only the ground around the plots, and maps no tile
) -> RegionalFit:
    """Fit each year apart, on every usable plot, inside `tiles` or not.

    So neither the region nor the other years that are asked for can change a pixel.
    """
    if table is None:
        raise InputError(
            "--method casino is calibrated on plots. Give --plots a file with two or more above "
            f"{settings.profile.casino.min_plot_agb:g} Mg/ha."
        )
    fits, summary = {}, list(table.notes)
    for year in years:
        fit, sentences = _fit_year(settings.profile, table, year)
        fits[str(year)] = fit.to_json()
        summary += [f"{year}: {sentence}" for sentence in sentences]
    return RegionalFit(
        {"format": FORMAT, "plots": digest(table), "years": fits}, [*summary, table.reading]
    )


def _fit_year(profile: Profile, plots: Plots, year: int) -> tuple[YearFit, list[str]]:
    limits, prior = limits_of(profile.casino), LawPrior() if profile.casino.prior else NO_PRIOR
    found = sample(profile, eligible(plots, year, profile.casino), year)
    areas = found.areas
    _check_count(found, year)
    _check_level(areas, limits)
    calibration = fit_with_errors(areas, limits, prior)
    used = list(compress(POLARISATIONS, areas.calibration.polarisations))
    warnings = list(_doubts(areas, calibration.law, limits))
    if calibration.shared_db > _POOR_SCATTER_DB:
        warnings.append(
            f"The plots scatter by {calibration.shared_db:.1f} dB about the fit, where about 1 is "
            "usual. Check their positions and units, and whether some have been cleared."
        )
    fit = YearFit(calibration, used, len(areas.agb), found.tiles, warnings)
    return fit, list(_report(found, limits, prior))


def _check_count(found: SampledAreas, year: int) -> None:
    count = len(found.areas.agb)
    if count < 2:
        reasons = summarise(found.plots.left_out)
        reasons += [f"image {item.id}: {item.reason}" for item in found.left_out[:2]]
        raise InputError(
            f"CASINO needs two or more plots under the P-band images of {year}, and "
            f"{'only one is' if count else 'none is'} usable. "
            + (f"Left out: {'; '.join(reasons)}." if reasons else "Add another.")
        )
    if not len(found.areas.estimation):
        raise InputError(
            "[land_cover] shows no vegetation under the P-band images around the plots. "
            "Check its `legend`."
        )


def _check_level(areas: Areas, limits: Limits) -> None:
    """Refuse backscatter on a wrong scale. The fit would absorb it into α and look plausible."""
    known = areas.calibration
    level = np.average(known.s, weights=known.count)
    low, high = np.add(limits.level, _PLAUSIBLE_DB)
    if not low <= level <= high:
        raise InputError(
            f"Canopy backscatter at the plots is {level:.0f} dB, where forest has about −10. Check "
            "`units` in [p_band], or for SLC images `calibration_db` in [casino]."
        )


def _doubts(areas: Areas, law: PowerLaw, limits: Limits) -> Iterator[str]:
    if len(areas.estimation) < _ENOUGH_ESTIMATION_AREAS:
        yield (
            f"The images around the plots hold only {len(areas.estimation)} estimation areas, "
            f"and the fit should have {_ENOUGH_ESTIMATION_AREAS}."
        )
    # n often ends at a limit, in the paper too, and does no harm there.
    held = [
        f"{name} of {polarisation.upper()}"
        for name in ("level", "alpha")
        for row, polarisation in enumerate(POLARISATIONS)
        if areas.calibration.polarisations[row]
        and np.isclose(getattr(law, name)[row], getattr(limits, name), atol=1e-3).any()
    ]
    if held:
        yield (
            f"The fit ended at its limits for {', '.join(held)}. Add plots over a wider range of "
            "biomass, or widen the limits in [casino]."
        )


def _report(found: SampledAreas, limits: Limits, prior: LawPrior) -> Iterator[str]:
    areas, count = found.areas, len(found.areas.agb)
    chosen = (
        f"{count}" if count == len(found.plots) else f"{count} of the {len(found.plots)} usable"
    )
    yield f"CASINO was fitted to {chosen} plots and {len(areas.estimation)} estimation areas."
    if count >= _ENOUGH_TO_CROSS_VALIDATE:
        error = cross_validate(areas, limits, prior) - areas.agb
        rmsd = np.sqrt(np.mean(error**2))
        yield (
            f"Cross-validated at the plots, the RMSD is {rmsd:.0f} Mg/ha "
            f"({rmsd / areas.agb.mean():.0%}) and the bias {error.mean():+z.0f} Mg/ha."
        )
    if reasons := summarise(found.plots.left_out):
        yield f"Plots left out: {'; '.join(reasons)}."
