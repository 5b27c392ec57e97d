"""`stacproc validate`: pair the map with its reference, score it, and write the report."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from stacproc.analysis.forest_mask import ForestMask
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
from stacproc.analysis.validate.timing import Timing, at_year
from stacproc.analysis.zonal.aggregator import Aggregator
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE
from stacproc.inputs.plots import Plots, PlotsLike, read_plots, summarise
from stacproc.products.origins import warnings_of
from stacproc.products.product import Product
from stacproc.science.statistics.agreement import agreement, by_class, check_sd

PathLike = str | os.PathLike[str]

_UNITS = {"agb": "Mg/ha", "gsv": "m³/ha"}
_SMALL_PLOT_HA = 0.25
_FEW_PAIRS = 20
_FILES = ("scatter.png", "pairs.csv", "validation.json")


def validate(
    product: PathLike,
    *,
    year: int | Sequence[int],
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
        product: An `out` of `run`, local or at a URL, or a folder of ESA's CCI Biomass files.
        year: The map's year.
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
    timing = Timing(growth, max_years, loss_year)
    mask = ForestMask.from_options(forest_mask, forest_class, min_cover)
    opened = Product.open(product)
    year, *more = chosen_years(opened, [year] if year is None else year)
    if more:
        raise InputError("Validate one year at a time.")
    aggregator = Aggregator.of(_showing(opened, layer, year), mask)
    cells = None if cell is None else CellOptions(lattice(opened, cell), min_plots)

    used, calibrated = None, []
    if plots is not None:
        _only_with(
            "--reference",
            reference_sd=reference_sd,
            reference_band=reference_band,
            reference_nodata=reference_nodata,
        )
        table = read_plots(plots, plots_crs, column=column, sheet=sheet, quantity=layer)
        reading = table.reading
        require_overlap(opened, year, table)
        calibrated = calibration_notes(opened, year, table)
        table = at_year(on_the_map(opened, year, table), year, timing)
        pairs, used = _against_plots(aggregator, year, table, cells, at_plots)
    elif reference is not None:
        _only_with("--plots", **asdict(timing), at_plots=at_plots or None, plots_crs=plots_crs)
        values = UserRaster(reference, "--reference", layer, year, reference_band, reference_nodata)
        sd = (
            None if reference_sd is None else UserRaster(reference_sd, "--reference-sd", "sd", year)
        )
        reading = values.reading()
        pairs = against_raster(aggregator, year, Reference(values, sd), cells)

    maps = opened.entries(years=year)
    options: dict[str, object] = {"reference": input_name(reference if plots is None else plots)}
    options |= _given(
        **asdict(timing), at_plots=at_plots, min_plots=cell and min_plots, plots_crs=plots_crs
    )
    options |= _given(
        reference_sd=reference_sd, reference_band=reference_band, reference_nodata=reference_nodata
    )
    cautions = _cautions(aggregator, pairs, from_raster=not used)
    result = Validation(
        **asdict(agreement(pairs.map, pairs.reference)),
        year=year,
        layer=layer,
        unit=_UNITS[layer],
        compared="cells" if cells else "plots" if used else "pixels",
        cell=cell,
        classes=by_class(pairs.map, pairs.reference),
        sd_check=check_sd(pairs.map - pairs.reference, pairs.map_sd, pairs.reference_sd),
        plots_used=len(used) if used else None,
        left_out=used.left_out if used else (),
        columns=used.columns if used else {},
        notes=(*calibrated, *(used.notes if used else ()), *cautions, *warnings_of(maps)),
        pairs=pairs,
        provenance=provenance(opened, mask) | retrieval(maps) | options,
        reading=reading,
    )
    return result if folder is None else _written(result, None if cells else used, folder)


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
        raise InputError(
            f"The map of {year} has no gsv layer. `run --method globbiomass` makes one."
        )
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


def _against_plots(
    aggregator: Aggregator, year: int, plots: Plots, cells: CellOptions | None, at_plots: bool
) -> tuple[Pairs, Plots]:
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
        mend = " Give a larger --cell or a smaller --min-plots." if cells else ""
        raise InputError(
            f"No plot is left to compare: {'; '.join(summarise(used.left_out))}.{mend}"
        )
    notes = list(used.notes)
    if whole_cells and not aggregator.mask:
        notes.append(
            "The map is averaged over whole cells. If the plots sample only forest, give "
            "--forest-mask or --at-plots, or other land will show as a negative bias."
        )
    if not cells and aggregator.product.per_degree < PIXELS_PER_DEGREE:
        notes.append("Each plot is set against a whole coarse pixel. Give --cell to average them.")
    elif not cells and np.mean(used.area_ha < _SMALL_PLOT_HA) > 0.5:
        notes.append(
            f"Most plots are under {_SMALL_PLOT_HA} ha. Against 1 ha pixels they feign a map that "
            "is too high at low values and too low at high ones; --cell lessens that."
        )
    return pairs, replace(used, notes=tuple(notes))


def _cautions(aggregator: Aggregator, pairs: Pairs, from_raster: bool) -> list[str]:
    notes = []
    if len(pairs) < _FEW_PAIRS:
        notes.append(f"With fewer than {_FEW_PAIRS} pairs, these figures are rough.")
    if from_raster and np.mean((pairs.reference == 0) & (pairs.map > 0)) > 0.1:
        notes.append(
            "Much of the reference is 0. If that means no data, give --reference-nodata 0."
        )
    if first_property(aggregator.product, "stacproc:bias_model"):
        notes.append("This map was corrected with plots. Those plots cannot also judge it.")
    return notes


def _written(result: Validation, plots: Plots | None, folder: Path) -> Validation:
    result = replace(result, files=tuple(str(folder / name) for name in _FILES))
    contents = plot_validation(result), pairs_csv(result.pairs, plots), result.to_json().encode()
    write_files(folder, dict(zip(_FILES, contents, strict=True)))
    return result
