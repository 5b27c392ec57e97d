"""The audit trail of a result: the product, the retrieval and the files that it was made from."""

import json
import os
from collections.abc import Sequence
from pathlib import PurePath
from statistics import fmean
from typing import Any

from stacproc._version import __version__
from stacproc.analysis.forest_mask import ForestMask
from stacproc.inputs.plots import Plots, digest, shared_share
from stacproc.products import origins
from stacproc.products.entry import Entry
from stacproc.products.origins import describe_level
from stacproc.products.product import Product
from stacproc.text import without_folders


def provenance(product: Product, mask: ForestMask | None) -> dict[str, Any]:
    """The fields that name a result's product, mask and software."""
    return {
        "product": product.location,
        "product_title": product.about.title,
        "forest_mask": mask and mask.in_words(),
        "software": f"stacproc {__version__}",
    }


def retrieval(maps: Sequence[Entry]) -> dict[str, str | None]:
    """The fields that say how some maps were made. They are None for ESA's."""
    said = origins.attributes(maps)
    latest = [entry for entry in maps if entry.years == maps[-1].years]
    return {name: said.get(name) for name in ("method", "retrieval_version")} | {
        "level": describe_level(latest)
    }


def totals_tag(maps: Sequence[Entry]) -> dict[str, str]:
    """The tag or attribute from which `stats` takes some maps' level and warnings."""
    years: dict[int, dict[str, Any]] = {}
    for year in sorted({entry.years[0] for entry in maps}):
        own = [entry for entry in maps if entry.years == (year,)]
        facts = [entry.facts for entry in own]
        years[year] = {"warnings": [*map(without_folders, origins.warnings_of(own))]}
        biomass = [one.get("mean_agb", 0) * one.get("mapped_ha", 0) + 1e-9 for one in facts]
        if all("systematic_error" in one for one in facts):
            errors = [one["systematic_error"] for one in facts]
            years[year]["systematic_error"] = round(fmean(errors, biomass), 4)
        if any(one.get("level", {}).get("contradicted") for one in facts):
            years[year]["level"] = {"contradicted": True}
    made = {name: text for name, text in retrieval(maps).items() if text and name != "level"}
    return {"stacproc": json.dumps(made | {"years": years})}


def input_name(given: Any) -> str:
    """A file's name, or else the type of the object that stood in for one."""
    return PurePath(given).name if isinstance(given, str | os.PathLike) else type(given).__name__


def calibration_notes(product: Product, year: int, plots: Plots) -> list[str]:
    """A note if plots calibrated this map, and whether they were these."""
    fitted = origins.plots_fit(product.entries(years=year)[0].item["properties"])
    if not fitted:
        return []
    share = 1.0 if fitted.get("plots") == digest(plots) else None
    if share is None and "fingerprints" in fitted:
        share = shared_share(plots, fitted["fingerprints"])
    if share == 0:
        return []
    if share is None:
        return [
            "This map was calibrated on plots. If they are these, they are no independent check."
        ]
    some = "These plots" if share > 0.95 else f"About {max(share, 0.01):.0%} of these plots"
    return [f"{some} calibrated this map, so they are no independent check, and flatter it."]
