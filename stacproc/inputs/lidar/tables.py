"""Footprints from a table, such as an export of GEDI or metrics of airborne lidar."""

from pathlib import Path

import numpy as np

from stacproc.errors import InputError
from stacproc.inputs.lidar.footprints import MAX_AGB, MAX_HEIGHT_M, Filters, Footprints
from stacproc.inputs.lidar.missions import BeamFootprints
from stacproc.inputs.plots.columns import parse_named, squash
from stacproc.inputs.plots.finding import read_table
from stacproc.inputs.plots.positions import read_positions
from stacproc.inputs.plots.quality import QUALITY_ROLES, read_flag, read_share, typical
from stacproc.inputs.plots.table import POSITION_ROLES, Table, TableOptions
from stacproc.science.arrays import Floats

_ROLES = (*POSITION_ROLES, "height", "cover", "agb", *QUALITY_ROLES)


def read_footprint_table(
    path: Path, options: TableOptions, filters: Filters
) -> tuple[BeamFootprints, dict[str, str], tuple[str, ...]]:
    """A table's footprints, the columns read, and notes on those. GEDI's flags apply if there."""
    table = read_table(path, ["height"], parse_named(options.column, _ROLES), options.sheet)
    where = read_positions(table, options.crs, "--footprints-crs")
    footprints = Footprints.of(
        where.longitude,
        where.latitude,
        _bounded(table, "height", MAX_HEIGHT_M, "height_cm"),
        cover=read_share(table, "cover") if table.has("cover") else np.nan,
        agb=_bounded(table, "agb", MAX_AGB, "agb_kg_ha") if table.has("agb") else np.nan,
        is_rh98=squash(table.used["height"]).startswith(("rh98", "hcanopy")),
    )
    reasons = np.array([table.reasons.get(index, "") for index in range(len(footprints))])
    fails = {reason: reasons == reason for reason in dict.fromkeys(table.reasons.values())}
    if table.has("quality"):
        fails["flagged as poor quality"] = read_flag(table, "quality") != 1
    if table.has("degrade"):
        fails |= filters.optional("degraded", read_flag(table, "degrade") != 0)
    if table.has("sensitivity"):
        fails |= filters.sensitive(read_share(table, "sensitivity"))
    readings = [table.reading(role) for role in ("height", "agb") if role in table.used]
    return (footprints, fails), table.used, (*readings, *table.notes)


def _bounded(table: Table, role: str, limit: float, example: str) -> Floats:
    values = table.values(role)
    if typical(values) > limit:
        raise InputError(
            f"The values of {table.used[role]!r} in {table.file} are mostly above {limit}. "
            + table.mend_unit(role, example)
        )
    return values
