"""The results of validate, bias and allometry, as text for a terminal."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from stacproc.text import printable

if TYPE_CHECKING:
    from stacproc.analysis.allometry import AllometryResult
    from stacproc.analysis.bias import BiasResult
    from stacproc.analysis.validate import Validation
    from stacproc.inputs.plots import LeftOutRow
    from stacproc.science.statistics.agreement import Agreement, ClassAgreement


def validation(result: "Validation") -> str:
    """The overall figures, a row per class, and the check of the SDs."""
    what = f"{result.n:,} {result.compared}" + (f" of {result.cell:g}°" if result.cell else "")
    if result.cell and result.plots_used:
        what += f" with {result.plots_used:,} plots"
    lines = [
        f"{result.layer.upper()} of {result.year} against {what}, in {result.unit}",
        made_from(result.provenance),
        *_columns(result.columns),
        printable(result.reading),
        "",
        f"{'Class':<9}{'n':>10}{'Reference':>11}{'Map':>9}{'Bias':>9}{'RMSD':>9}{'RMSD %':>9}",
        *(_row(each.label, each) for each in result.classes),
        _row("All", result),
        "",
        f"Bias {result.bias:+.1f} ± {_shown(result.bias_se, '.1f')} "
        f"({_shown(result.rel_bias, '+.1f')} %), r {_shown(result.r, '.2f')}, "
        f"r² {_shown(result.r2, '.2f')}",
    ]
    if check := result.sd_check:
        whose = "the SDs of map and reference" if check.with_reference_sd else "the map's SD"
        lines += [
            f"By {whose}, in the {check.n:,} {result.compared} that have one:",
            f"  {check.within_1_sd:.0f} % within 1 SD (ideally 68), {check.within_2_sd:.0f} % "
            f"within 2 (95), RMSD {check.ratio:.2f} times the SD (1)",
        ]
    return "\n".join(lines)


def bias(result: "BiasResult") -> str:
    """Each model's cross-validated error, and what drives it."""
    lines = _columns(result.columns)
    for model in result.models:
        ranked = sorted(model.importance.items(), key=lambda each: -each[1])
        lines += [
            f"{', '.join(map(str, model.years))}: {model.plots:,} plots in {model.cells:,} cells, "
            f"mean bias {model.mean_bias:+.1f} Mg/ha",
            f"  RMSD in held-out regions: {model.rmsd_uncorrected:.1f} uncorrected, "
            f"{model.rmsd_offset_only:.1f} by an offset, {model.rmsd_corrected:.1f} corrected",
            f"  Rise when shuffled: {', '.join(f'{name} {rise:+.1f}' for name, rise in ranked)}",
        ]
    return "\n".join([*lines, f"Catalog: {result.catalog}"])


def allometry(result: "AllometryResult") -> str:
    """What became of each file, the parameters, and the section to paste."""
    lines = []
    for each in result.inputs:
        lines.append(f"{each.file!r} ({each.kind}): kept {each.kept:,} of {each.read:,}")
        lines += [f"  {count:,} {reason}" for reason, count in each.left_out.items()]
        lines += [f"  {line}" for line in _columns(each.columns)]
        lines += [printable(f"  {note}") for note in each.notes]
    lines += ["", f"{'':<11}{'Least':>9}{'Median':>9}{'Most':>9}"]
    lines += [
        f"{name:<11}{each.minimum:>9.4g}{each.median:>9.4g}{each.maximum:>9.4g}"
        for name, each in result.parameters.items()
    ]
    return "\n".join(
        [*lines, "", "Add this to your profile (it is in forest.toml):", result.forest]
    )


def made_from(fields: Mapping[str, object]) -> str:
    """A result's audit trail, on one line."""
    known = {name: value for name, value in fields.items() if value is not None and name != "level"}
    return printable(
        "; ".join(f"{name.replace('_', ' ')}: {value}" for name, value in known.items())
    )


def left_out(rows: Sequence["LeftOutRow"]) -> list[str]:
    """A line for each reason."""
    from stacproc.inputs.plots import summarise

    return summarise(rows)


def _columns(columns: dict[str, str]) -> list[str]:
    taken = ", ".join(f"{role}={name!r}" for role, name in columns.items())
    return [f"Columns: {taken}"] if taken else []


def _row(label: str, a: "Agreement | ClassAgreement") -> str:
    return (
        f"{label:<9}{a.n:>10,}{a.mean_reference:>11.1f}{a.mean_map:>9.1f}{a.bias:>+9.1f}"
        f"{a.rmsd:>9.1f}{_shown(a.rel_rmsd, '.1f'):>9}"
    )


def _shown(value: float | None, form: str) -> str:
    return "n/a" if value is None else format(value, form)
