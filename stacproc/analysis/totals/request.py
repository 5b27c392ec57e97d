"""What `stats` or `report` is asked for, with each input opened once."""

import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import shapely

from stacproc.analysis.options import maps_of, mask_of, plots_of
from stacproc.analysis.provenance import input_name
from stacproc.analysis.selection import chosen_years
from stacproc.analysis.strata import Strata
from stacproc.analysis.totals.amounts import Reporting
from stacproc.analysis.zonal.aggregator import Aggregator
from stacproc.errors import InputError
from stacproc.inputs.plots import Plots
from stacproc.inputs.regions import Feature, read_region

_NO_GROUP = "no group"


@dataclass(frozen=True)
class StatsRequest:
    """Polygons and years of a product, and how they are to be reported."""

    aggregator: Aggregator
    features: Sequence[Feature]
    years: list[int]
    reporting: Reporting = field(default_factory=Reporting)
    notes: Sequence[str] = ()  # on how the inputs were read
    plots: Plots | None = None
    plots_file: str | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """From the arguments of `stats`, by name."""
        reporting = Reporting(
            options["confidence"], options["carbon_fraction"], options["root_shoot"]
        )
        group_by = options["group_by"]
        if group_by is not None and options["name_field"] not in (None, group_by):
            raise InputError("--group-by names the rows, so leave out --name-field.")
        mask, product = mask_of(options), maps_of(options)
        years = chosen_years(product, options["year"])
        strata = Strata.from_options(options["strata"], years)
        aggregator = Aggregator.of(product, mask, options["correlation_decay"], strata)
        features, notes = read_region(
            options["aoi"], options["name_field"], layer=options["aoi_layer"], group_field=group_by
        )
        features = features if group_by is None else _grouped(features)
        plots = plots_of(options)
        named = None if plots is None else input_name(options["plots"])
        return cls(aggregator, features, years, reporting, (*product.notes, *notes), plots, named)


def _grouped(features: Sequence[Feature]) -> list[Feature]:
    """A polygon for each group, in which overlaps count once.

    Names that differ only in their spaces or in how their accents are encoded look alike, and are
    one group, under the first spelling.
    """
    groups, spellings = defaultdict(list), dict[str, str]()
    for feature in features:
        name = feature.group or _NO_GROUP
        plain = " ".join(unicodedata.normalize("NFC", name).replace("\0", " ").split())
        groups[spellings.setdefault(plain, name)].append(feature.geometry)
    return [Feature(name, shapely.disjoint_subset_union_all(own)) for name, own in groups.items()]
