"""A report's opening: the answer in a few plain sentences."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from stacproc.analysis.totals import AreaStats, tables
from stacproc.analysis.totals.caveats import Caveat, Gravity
from stacproc.analysis.totals.survey import MAP, MIXED
from stacproc.science.statistics.intervals import quantile
from stacproc.science.units import CO2_PER_CARBON

_UNITS = ((1e9, " billion"), (1e6, " million"), (1, ""))
_WHOLLY = 0.995
_VERDICTS = {
    "loss": "That is a clear loss.",
    "gain": "That is a clear gain.",
    "likely loss": "A loss is likely, but not certain.",
    "likely gain": "A gain is likely, but not certain.",
    "no clear change": "That is too little to tell from no change.",
    "too fast for growth": "That is faster than forests grow, so it is not to be trusted.",
    "withheld": "No verdict is given on it, because the map's inputs contradict each other.",
}
_ONE_PIXEL = Caveat("The figures hold for whole areas. A single pixel of the map can be far off.")


def stock(whole: AreaStats, areas: int) -> str:
    """How much carbon there is."""
    place = whole.name if areas == 1 and not whole.name.isdecimal() else "the area"
    place = place if areas == 1 else f"the {areas:,} areas"
    if whole.carbon_mg is None:
        return f"The map of {whole.year} shows nothing of {place}, so no carbon can be counted."
    pools = "trees and their roots" if whole.root_shoot is not None else "trees above ground"
    is_forest = whole.forest_area_ha is not None
    text = (
        f"In {whole.year}, {'the forest of ' * is_forest}{place} held about "
        f"{tonnes(whole.carbon_mg)} of carbon in {pools}, on {tables.amount(whole.mapped_area_ha)} "
        f"hectares. That equals {tonnes(whole.carbon_mg * CO2_PER_CARBON)} of CO₂, or "
        f"{_figures([whole.co2e_per_ha or 0])[0][0]} tonnes a hectare."
    )
    if (share := whole.mapped_share or 0) < _WHOLLY:
        covered = f"{share:.0%}" if share >= 0.01 else "under 1%"
        land = "forest" if is_forest else "land"
        text += f" The map covers {covered} of the {land}, and the rest is not counted."
    return text


def certainty(whole: AreaStats, is_calibrated: bool) -> str:
    """How sure that is, and what it rests on."""
    if whole.carbon_mg is None:
        return ""
    basis = "a map that was calibrated on field plots" if is_calibrated else "the map alone"
    if whole.estimator not in (None, MAP):
        basis = f"{whole.plots_used:,} field plots together with the map"
        basis += ", and in part on the map alone" * (whole.estimator == MIXED)
    if whole.carbon_low_mg is None or whole.carbon_high_mg is None:
        return f"How far off this may be is unknown: it rests on {basis}, which states no error."
    (low, high), unit = _figures([whole.carbon_low_mg, whole.carbon_high_mg])
    between = f"between {low} and {high}{unit} tonnes of carbon"
    if whole.total_agb_systematic_mg is None:
        return (
            f"The known errors alone put it {between}, with {_percent(whole)} confidence. The "
            f"true range is wider, since the map does not say how far it may be off as a whole. "
            f"The estimate rests on {basis}."
        )
    return (
        f"With {_percent(whole)} confidence, the true amount lies {between}. It rests on {basis}."
    )


def change(whole: AreaStats, areas: Sequence[AreaStats]) -> str:
    """How it changed from the first year to the last, and where."""
    net, low, high = tables.ends(whole, "co2e_change{}_mg")
    if whole.earlier_year is None:
        return ""
    period, verdict = f"{whole.earlier_year} to {whole.year}", tables.change_in_words(whole)
    if net is None:
        return f"No land is mapped in both years, so the change from {period} is unknown."
    if verdict == "no biomass":
        return "The map shows no biomass in either year."
    by_plots = whole.change_estimator not in (None, MAP)
    text = f"From {period}, {'remeasured plots and the map show' if by_plots else 'the map shows'} "
    text += f"a {'fall' if net < 0 else 'rise'} of about {tonnes(abs(net))} of CO₂"
    if low is None or high is None:
        return f"{text}. How sure that is cannot be said."
    (least, most), unit = _figures(sorted([abs(low), abs(high)]))
    if low < 0 < high:
        fall, rise = (most, least) if -low > high else (least, most)
        text += f", but it could be anything from a fall of {fall} to a rise of {rise}{unit}."
    else:
        text += f" (between {least} and {most}{unit})."
    return " ".join(filter(None, [text, _VERDICTS.get(verdict), _detected(whole), _where(areas)]))


def _detected(whole: AreaStats) -> str:
    if not whole.gross_loss_mg or not whole.loss_area_ha or whole.change_class is None:
        return ""
    lost = tonnes(whole.gross_loss_mg * co2e_factor(whole))
    (area,), unit = _figures([whole.loss_area_ha])
    return (
        f"Clearing or other heavy loss was found on {area}{unit} hectares, and took {lost} of CO₂."
    )


def _where(areas: Sequence[AreaStats]) -> str:
    """Only clear verdicts: of many unchanged areas, one in ten gets a likely one by chance."""
    counts = Counter(row.change_class for row in areas)
    shown = [
        f"{counts[kind]:,} show{'s' * (counts[kind] == 1)} a clear {kind}"
        for kind in ("loss", "gain")
        if counts[kind]
    ]
    if len(areas) == 1 or not shown:
        return ""
    text = f"Of the areas, {' and '.join(shown)}."
    if losing := [row for row in areas if row.change_class == "loss"]:
        worst = min(losing, key=lambda row: row.total_change_mg or 0)
        text += f" The {'largest ' * (len(losing) > 1)}loss is in {tables.label(worst)}."
    return text


def main_caveat(whole: Sequence[AreaStats], areas: Sequence[AreaStats]) -> str:
    """The gravest note. One on some of the areas counts a little less than one on the whole."""
    of_areas = tables.caveats(areas)
    ranked = [(Gravity.DETAIL + 0.1, _ONE_PIXEL)]
    for less, notes in ((0, whole[-1].notes), (0.5, tables.caveats(whole)), (2.5, of_areas)):
        ranked += [(note.gravity - less, note) for note in map(Caveat.of, notes)]
    _, note = max(ranked, key=lambda one: one[0])
    names = of_areas.get(note, tables.EACH) if len(areas) > len(whole) else tables.EACH
    return for_readers(note) if names == tables.EACH else f"{names}: {for_readers(note)}"


def for_readers(note: Caveat) -> str:
    """A row's note, which may call its area "it"."""
    text = note.finding.replace("Its stock is model-assisted. That", "The estimate from the plots")
    text = re.sub("^The level ", "The overall amount of biomass ", text)
    return re.sub(r"^It(s?) ", lambda found: "The area's " if found[1] else "The area ", text)


def level(whole: AreaStats) -> str:
    """What set the amount of biomass overall, and how far off it may be."""
    total, mapped = whole.total_agb_mg, whole.map_total_agb_mg
    if total and mapped and whole.estimator not in (None, MAP):
        moved = total / mapped - 1
        return (
            f"Here the field plots set it, at {abs(moved):.0%} {'above' if moved > 0 else 'below'} "
            "what the map alone gives. Where there are plots, the intervals come from them."
        )
    if not total:
        return ""
    if whole.total_agb_systematic_mg is None:
        lacking = "" if whole.total_agb_low_mg is None else ", so the intervals leave it out"
        return f"These maps do not state that error{lacking}."
    basis = re.sub(r", with a systematic error.*", ".", Caveat.of(whole.level or "").finding)
    basis = re.sub("^Set by", "Here it was set by", basis)
    reach = quantile(whole.confidence or 0, None) * whole.total_agb_systematic_mg / total
    return (
        f"{basis} By this error alone, the truth may lie {1 - math.exp(-reach):.0%} below the map "
        f"or {math.exp(reach) - 1:.0%} above it. It scales both years alike, so it cannot turn a "
        "loss into a gain."
    ).strip()


def co2e_factor(row: AreaStats) -> float:
    """Tonnes of CO₂ for each tonne of AGB."""
    return (row.carbon_fraction or 0) * (1 + (row.root_shoot or 0)) * CO2_PER_CARBON


def tonnes(mass: float) -> str:
    (figure,), unit = _figures([mass])
    return f"{figure}{unit} tonnes"


def unit_of(size: float) -> tuple[float, str]:
    """The unit in which a figure is spoken, and its word with a space in front."""
    return next((one for one in _UNITS if size >= one[0]), _UNITS[-1])


def _figures(numbers: Sequence[float]) -> tuple[list[str], str]:
    """Positive numbers in one unit, each to three digits."""
    size, word = unit_of(max(numbers))
    scaled = [number / size for number in numbers]
    digits = [min(2 - math.floor(math.log10(one)), 2) if one else 0 for one in scaled]
    return [tables.fixed(*one) for one in zip(scaled, digits, strict=True)], word


def _percent(row: AreaStats) -> str:
    return f"{100 * (row.confidence or 0):g}%"
