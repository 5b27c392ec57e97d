"""What a validation found, as data and as files."""

import csv
import io
import json
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from stacproc.analysis.validate.pairs import Pairs
from stacproc.inputs.plots import LeftOutRow, Plots
from stacproc.science.statistics.agreement import Agreement, ClassAgreement, SdCheck
from stacproc.text import spreadsheet_text


@dataclass(frozen=True)
class Validation(Agreement):
    """The agreement over all pairs, and more. Differences are map minus reference."""

    year: int
    layer: str
    unit: str
    compared: str
    """"plots", "pixels" or "cells"."""
    cell: float | None
    classes: tuple[ClassAgreement, ...]
    sd_check: SdCheck | None
    plots_used: int | None
    left_out: tuple[LeftOutRow, ...]
    columns: dict[str, str]
    """Of the plot table, by the role that each was taken for."""
    notes: tuple[str, ...]
    pairs: Pairs = field(repr=False, compare=False)
    files: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)
    """The product, retrieval and options."""
    reading: str = ""
    """The column or band, and the unit, that were taken for the reference."""

    def to_json(self) -> str:
        """Everything but the pairs."""
        document: dict[str, Any] = asdict(replace(self, pairs=None))  # type: ignore[arg-type]
        del document["pairs"]
        document["left_out"] = [row._asdict() for row in self.left_out]
        return json.dumps(document, indent=2, allow_nan=False)


def pairs_csv(pairs: Pairs, plots: Plots | None) -> bytes:
    """A row per pair. With `plots`, each pair is one of them, and carries its name and row."""
    columns: dict[str, Any] = {}
    if plots is not None:
        columns = {"name": map(spreadsheet_text, plots.names), "row": plots.rows}
    for name in (each.name for each in fields(pairs)):
        digits = 6 if name in ("longitude", "latitude") else 2
        values = np.round(getattr(pairs, name).astype(float), digits).tolist()
        columns[name] = ("" if np.isnan(value) else value for value in values)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows(zip(*columns.values(), strict=True))
    return text.getvalue().encode("utf-8-sig")  # the mark tells Excel that it is UTF-8
