"""`stacproc validate`: pair the map with its reference, score it, and write the report."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stacproc.analysis.options import band_of, maps_of, mask_of, plots_of
from stacproc.analysis.output_folder import output_folder, write_files
from stacproc.analysis.provenance import calibration_notes, input_name, provenance, retrieval
from stacproc.analysis.selection import chosen_years, first_property
from stacproc.analysis.user_raster import UserRaster
from stacproc.analysis.validate.against_plots import (
    CellOptions,
    in_cells,
    on_the_map,
    plot_by_plot,
    require_overlap,
)
from stacproc.analysis.validate.against_raster import Reference, against_raster
from stacproc.analysis.validate.figure import plot_validation
from stacproc.analysis.validate.pairs import Pairs, lattice
from stacproc.analysis.validate.result import Validation, pairs_csv
from stacproc.analysis.validate.timing import Timing, at_year, nearest_visits
from stacproc.analysis.zonal.aggregator import Aggregator
from stacproc.errors import InputError
from stacproc.inputs.plots import Plots, PlotsLike, summarise
from stacproc.products.origins import warnings_of
from stacproc.products.product import Product
from stacproc.products.rasters import Files, MapsLike
from stacproc.science.statistics.agreement import agreement, by_class, check_sd
from stacproc.years import YearsLike

PathLike = str | os.PathLike[str]

_UNITS = {"agb": "Mg/ha", "gsv": "m³/ha"}
_SMALL_PLOT_HA = 0.25  # against a pixel of 100 m
_COARSER = 1.5  # times that pixel
_FEW_PAIRS = 20
_FILES = ("scatter.png", "pairs.csv", "validation.json")


def validate(
    product: MapsLike,
    *,
    year: YearsLike,
    sd: Files | None = None,
    band: int | str | None = None,
    scale: float | None = None,
    nodata: float | None = None,
    plots: PlotsLike | None = None,
    reference: PathLike | None = None,
    layer: str = "agb",
    cell: float | None = None,
    min_plots: int = 5,
    at_plots: bool = False,
    plots_crs: str | None = None,
    column: str | Sequence[str] = (),
    sheet: str | None = None,
    growth: float | None = None,
    max_years: float | None = None,
    loss_year: PathLike | None = None,
    forest_mask: PathLike | None = None,
    forest_class: int | Sequence[int] = (),
    min_cover: float | None = None,
    reference_sd: PathLike | None = None,
    reference_band: int | str | None = None,
    reference_nodata: float | None = None,
    out: PathLike | None = None,
) -> Validation:
    """Compare one year's map with field plots or a reference raster.

    Args:
        product: As in `stats`: a product, rasters of AGB, or a Dataset.
        year: The map's year.
        sd: The rasters of the SD, where `product` is rasters that do not hold it.
        band: The number or description of a raster's band, where that is in doubt.
        scale: Mg/ha of dry biomass for each stored unit, in place of what a raster states.
        nodata: A raster's fill value, in place of the one that it tags.
        plots: Field plots, as a file or a DataFrame. Give these or `reference`.
        reference: A raster of the same quantity, in any CRS.
        layer: "agb" or "gsv".
        cell: Compare the means of cells of this side in degrees. By default, single plots or pixels
            are compared.
        min_plots: The fewest plots that make a cell's reference.
        at_plots: In a cell, average the map at the plots only.
        plots_crs: The CRS of plots that are not in degrees, such as "EPSG:32632".
        column: "role=name" pairs for columns that are not recognised, such as "agb=Biomass".
        sheet: The worksheet or layer to read.
        growth: Mg/ha a year, by which plots are moved to the map's year.
        max_years: Leave out plots that lie further from the map's year.
        loss_year: Hansen's lossyear raster, to leave out plots cleared between the two years.
        forest_mask: A raster that says where forest is, from 0 to 1. With `cell`, a cell's plots
            are scaled by its share of forest. With `reference`, only forest pixels count.
        forest_class: The values that are forest, where `forest_mask` is a class map.
        min_cover: The least percent cover of forest, where `forest_mask` is tree cover.
        reference_sd: A raster of the reference's SD.
        reference_band: The number or description of the reference's band.
        reference_nodata: A fill value that the reference does not tag.
        out: A local folder for a picture, the pairs and the figures.

    Returns:
        The bias, RMSD and other figures, overall and by class. Differences are map minus reference.

    Raises:
        InputError: An argument or a file is wrong, or nothing is left to compare.
        SourceError: The product or a raster could not be read.
        MissingExtraError: `out` and .xlsx files need the `analysis` extra.

    Examples:
        >>> result = stacproc.validate("stacproc-demo", year=2021, plots="stacproc-demo/plots.csv")
        >>> result.n, result.unit, result.r > 0.7
        (600, 'Mg/ha', True)
    """
    folder = None if out is None else output_folder(out)
    is_path = isinstance(plots, str | os.PathLike)
    if is_path and reference is None and str(plots).lower().endswith((".tif", ".tiff", ".nc")):
        plots, reference = None, plots
    if (plots is None) == (reference is None):
        raise InputError("Give either --plots FILE or --reference RASTER.")
    reference_band = band_of(reference_band)
    given = dict(locals())
    timing, mask, opened = Timing(growth, max_years, loss_year), mask_of(given), maps_of(given)
    year, *more = chosen_years(opened, year)
    if more:
        raise InputError("Validate one year at a time.")
    aggregator = Aggregator.of(_showing(opened, layer, year), mask)
    cells = None if cell is None else CellOptions(lattice(opened, cell), min_plots)
    of_reference = {name: given[name] for name in given if name.startswith("reference_")}
    if reference is None:
        _only_with("--reference", **of_reference)
        table = plots_of(given, layer)
        assert table is not None
        compared = compare_plots(aggregator, year, table, timing, cells, at_plots)
    else:
        _only_with("--plots", **asdict(timing), at_plots=at_plots or None, plots_crs=plots_crs)
        values = UserRaster(reference, "--reference", layer, year, reference_band, reference_nodata)
        errors = reference_sd and UserRaster(reference_sd, "--reference-sd", "sd", year)
        reading = values.reading()
        pairs = against_raster(aggregator, year, Reference(values, errors or None), cells)
        compared = Comparison(pairs, None, reading, _on_zeros(pairs, reference_nodata))

    options = {"reference": input_name(reference if plots is None else plots)} | _given(
        **asdict(timing),
        at_plots=at_plots,
        min_plots=cell and min_plots,
        plots_crs=plots_crs,
        **of_reference,
    )
    result = scored(compared, aggregator, year, layer, cell, options)
    return result if folder is None else _written(result, None if cells else compared.plots, folder)


class Comparison(NamedTuple):
    """The pairs, and how their reference was read."""

    pairs: Pairs
    plots: Plots | None
    reading: str
    notes: Sequence[str]


def scored(
    compared: Comparison,
    aggregator: Aggregator,
    year: int,
    layer: str = "agb",
    cell: float | None = None,
    options: Mapping[str, object] | None = None,
) -> Validation:
    """The figures of some pairs, with what they were made from."""
    (pairs, used, reading, notes), product = compared, aggregator.product
    maps = product.entries(years=year)
    return Validation(
        **asdict(agreement(pairs.map, pairs.reference)),
        year=year,
        layer=layer,
        unit=_UNITS[layer],
        compared="cells" if cell else "plots" if used else "pixels",
        cell=cell,
        classes=by_class(pairs.map, pairs.reference),
        sd_check=check_sd(pairs.map - pairs.reference, pairs.map_sd, pairs.reference_sd),
        plots_used=len(used) if used else None,
        left_out=used.left_out if used else (),
        columns=used.columns if used else {},
        notes=(*notes, *_cautions(product, pairs), *product.notes, *warnings_of(maps)),
        pairs=pairs,
        provenance={**provenance(product, aggregator.mask), **retrieval(maps), **(options or {})},
        reading=reading,
    )


def _showing(product: Product, layer: str, year: int) -> Product:
    """The product with `layer` and its SD in the place of AGB's, so that one code serves both."""
    if layer not in _UNITS:
        raise InputError(f"--layer is agb or gsv, not {layer!r}.")
    if layer == "agb":
        return product
    entries = [
        replace(
            entry,
            assets={n.replace("gsv", "agb"): p for n, p in entry.assets.items() if "gsv" in n},
        )
        for entry in product.entries(years=year)
        if layer in entry.assets
    ]
    if not entries:
        mend = "" if product.is_raster else " `run --method globbiomass` makes one."
        raise InputError(f"The map of {year} has no gsv layer.{mend}")
    return Product(product.store, entries)


def _given(**options: object) -> dict[str, object]:
    """The options that were set, with each file by its name."""
    return {
        name: input_name(value) if isinstance(value, os.PathLike) else value
        for name, value in options.items()
        if value is not None and value is not False
    }


def _only_with(needed: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} applies only with {needed}.")


def compare_plots(
    aggregator: Aggregator,
    year: int,
    plots: Plots,
    timing: Timing,
    cells: CellOptions | None = None,
    at_plots: bool = False,
) -> Comparison:
    """Pair the map with the plots that lie on it."""
    product = aggregator.product
    require_overlap(product, year, plots)
    calibrated = calibration_notes(product, year, plots)
    plots = at_year(nearest_visits(on_the_map(product, year, plots), year), year, timing)
    whole_cells = cells is not None and not at_plots
    if aggregator.mask and not whole_cells:
        raise InputError(
            "With plots, --forest-mask gives each cell's forest fraction. It needs --cell, and "
            "does not go with --at-plots."
        )
    pairs, used = (
        in_cells(aggregator, year, plots, cells, at_plots)
        if cells
        else plot_by_plot(aggregator, year, plots)
    )
    if not len(pairs):
        mend = ""
        if any("fewer than" in row.reason for row in used.left_out):
            mend = " Give a larger --cell or a smaller --min-plots."
        raise InputError(
            f"No plot is left to compare: {'; '.join(summarise(used.left_out))}.{mend}"
        )
    notes = [*calibrated, *used.notes]
    if whole_cells and not aggregator.mask:
        mend = "--at-plots" if product.is_coarse else "--forest-mask or --at-plots"
        notes.append(
            f"The map is averaged over whole cells. If the plots sample only forest, give {mend}, "
            "or other land will show as a negative bias."
        )
    if not cells and max(product.frame.spacing) > _COARSER:
        notes.append("Each plot is set against a whole coarse pixel. Give --cell to average them.")
    elif (
        not cells
        and np.mean(used.area_ha < _SMALL_PLOT_HA * math.prod(product.frame.spacing)) > 0.5
    ):
        notes.append(
            "Most plots are much smaller than a pixel. Such plots feign a map that "
            "is too high at low values and too low at high ones. Give --cell to lessen that."
        )
    return Comparison(pairs, used, plots.reading, notes)


def _on_zeros(pairs: Pairs, nodata: float | None) -> list[str]:
    if nodata is None and np.mean((pairs.reference == 0) & (pairs.map > 0)) > 0.1:
        return ["Much of the reference is 0. If that means no data, give --reference-nodata 0."]
    return []


def _cautions(product: Product, pairs: Pairs) -> Iterator[str]:
    if len(pairs) < _FEW_PAIRS:
        yield f"With fewer than {_FEW_PAIRS} pairs, these figures are rough."
    if first_property(product, "stacproc:bias_model"):
        yield "This map was corrected with plots. Those plots cannot also judge it."


def _written(result: Validation, plots: Plots | None, folder: Path) -> Validation:
    result = replace(result, files=tuple(str(folder / name) for name in _FILES))
    contents = plot_validation(result), pairs_csv(result.pairs, plots), result.to_json().encode()
    write_files(folder, dict(zip(_FILES, contents, strict=True)))
    return result
