"""GEDI's own flags, in a table of its footprints."""

import re

import numpy as np

from stacproc.errors import InputError
from stacproc.inputs.plots import parsing
from stacproc.inputs.plots.columns import squash
from stacproc.inputs.plots.table import Table
from stacproc.science.arrays import Floats

QUALITY_ROLES = ("quality", "degrade", "sensitivity")

_LEAST_SENSITIVITY = 0.95  # as L4A's own flag asks, and `allometry` by default
_OF_GEDI = re.compile(
    r".*(gedi|shotnumber|lowestmode).*|agbd(se)?|rh\d+|degradeflag|.*l[24][ab]?quality.*"
)


def leave_out_poor_shots(table: Table) -> None:
    """A field plot's "quality" or "degraded" means something else, and so does not count."""
    is_gedi = any(_OF_GEDI.fullmatch(squash(name)) for name in table.header)

    def counts(role: str) -> bool:
        return table.has(role) and (is_gedi or role in table.named)

    # A blank is no fault: field plots may stand in the same table.
    if counts("quality"):
        flags = read_flag(table, "quality")
        table.leave_out(np.isfinite(flags) & (flags != 1), "flagged as poor quality")
    elif table.has("quality") and "flag" in squash(
        name := table.header[table.candidates("quality")[0]]
    ):
        table.notes.append(
            f"{name!r} was not used. To keep only the rows where it is 1, give "
            f"--column quality={name!r}."
        )
    if counts("degrade"):
        table.leave_out(abs(read_flag(table, "degrade")) > 0, "with degraded pointing or position")
    if counts("sensitivity") and "l4" not in squash(table.used.get("quality")):
        values = read_share(table, "sensitivity")
        reason = f"with a sensitivity below {_LEAST_SENSITIVITY}"
        table.leave_out((values < _LEAST_SENSITIVITY) | (values > 1), reason)


def read_flag(table: Table, role: str) -> Floats:
    """A flag's numbers, also where it is spelled as true and false."""
    words = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
    spelled = np.array([words.get(parsing.clean(cell), np.nan) for cell in table.cells(role)])
    return np.where(np.isnan(spelled), table.values(role), spelled)


def read_share(table: Table, role: str) -> Floats:
    """0–1, from a fraction or a percentage."""
    values = table.values(role)
    if table.unit(role) is None and typical(values) > 1:
        return values / 100
    if table.unit(role) is None and np.mean((values > 1) & (values <= 100)) > 0.05:
        raise InputError(
            f"{table.used[role]!r} in {table.file} may be a fraction or a percentage. "
            f"Call it {role}_fraction or {role}_percent."
        )
    return values


def typical(values: Floats) -> float:
    """The median of the values that are no zeros or fills."""
    positive = values[(values > 0) & (values != 9999)]
    return float(np.median(positive)) if positive.size else 0
