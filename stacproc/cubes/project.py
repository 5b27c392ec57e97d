"""`map`: one styled COG of a project, on its own grid."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from rasterio.windows import Window

from stacproc.analysis.export.extract import OutputBand
from stacproc.analysis.export.raster import write_tiff
from stacproc.analysis.export.target import Target
from stacproc.cubes.load import Project
from stacproc.cubes.retrieve import check_method, retrieve
from stacproc.errors import InputError
from stacproc.inputs.profile.loading import ProfileLike, given_profile
from stacproc.inputs.reading.warp.gdal import touched_by
from stacproc.inputs.regions import AreaLike
from stacproc.methods.base import Progress
from stacproc.products.catalog import check_writable
from stacproc.products.layers import LAYERS
from stacproc.years import YearsLike

if TYPE_CHECKING:
    from stacproc.inputs.plots import PlotsLike

_YEARLY = ("agb", "agb_sd", "gsv", "gsv_sd", "retrieval_flags")


@dataclass(frozen=True)
class ProjectMap:
    """What `map` wrote."""

    files: tuple[str, ...]
    """The COG, and its QGIS style."""
    crs: str
    resolution: float
    """In metres."""
    mean_agb: dict[int, float]
    """Of the project's mapped pixels by year, in Mg/ha. `stats` gives totals with their errors."""
    level: str
    """What set the level of biomass, and its error, in a sentence."""
    plots: str | None
    """What the fit to plots did."""
    warnings: tuple[str, ...]


def map(
    profile: ProfileLike | None = None,
    *,
    catalog: ProfileLike | None = None,
    aoi: AreaLike,
    year: YearsLike,
    out: str | os.PathLike[str],
    resolution: float = 30,
    crs: str | int = "utm",
    aoi_layer: str | None = None,
    method: str = "cci",
    harmonize: bool = False,
    plots: "PlotsLike | None" = None,
    plots_crs: str | None = None,
    column: str | Sequence[str] | None = None,
    sheet: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> ProjectMap:
    """Map a project at its own pixel size and in its own CRS, as one COG with a QGIS style.

    It is `retrieve` of `load`, cut to the project. The file has the bands `agb_2020`,
    `agb_sd_2020` and `retrieval_flags_2020` for each year, and `stats` and `report` read it.

    Args:
        profile: A built-in profile's name, the path of a TOML profile, or a dict of its keys.
        catalog: Another name for `profile`.
        aoi: The project: a vector file, a shapely geometry, a GeoJSON dict or a GeoDataFrame.
        year: One year, several, or a range such as "2017-2024".
        out: The GeoTIFF to write, as a path or a bucket's URL.
        resolution: The side of a pixel in metres, from 20 to 1,000.
        crs: A projected CRS such as "EPSG:3035", or "utm" for the project's own zone.
        aoi_layer: The layer of `aoi` to read.
        method: "cci", "joint" or "globbiomass".
        harmonize: Map the years together. `joint` then adds a band of the year of loss.
        plots: Field plots to calibrate on, as a file or a DataFrame.
        plots_crs: The CRS of plots that are not in degrees, such as "EPSG:32632".
        column: "role=name" pairs for columns that are not recognised, such as "agb=Biomass".
        sheet: The worksheet or layer to read.
        overwrite: Replace `out` if it exists.
        progress: Is called with the number of passes done and their total.

    Returns:
        The files, each year's mean AGB, the level and the warnings.

    Raises:
        InputError: An argument, the profile or the plots are wrong, `out` exists, or a year has no
            radar over the project.
        SourceError: An input could not be reached, or `out` could not be written.

    Examples:
        >>> profile = "stacproc-demo/simulated/profile.toml"
        >>> aoi = "stacproc-demo/plantation.geojson"
        >>> made = stacproc.map(profile, aoi=aoi, year=2021, resolution=100, out="project.tif")
        >>> made.crs, list(made.mean_agb)
        ('EPSG:32632', [2021])
    """
    check_method(method)
    target = Target.at(os.fspath(out), "agb.tif", (".tif", ".tiff"))
    if not overwrite and target.store.exists(target.name):
        raise InputError(
            f"{target.href} exists. Give another --out, or replace it with --overwrite."
        )
    project = Project.of(given_profile(profile, catalog), aoi, aoi_layer, year, resolution, crs)
    check_writable(target.store)
    options = {"plots_crs": plots_crs, "column": column, "sheet": sheet, "progress": progress}
    maps = retrieve(**project.inputs(), method=method, harmonize=harmonize, plots=plots, **options)  # type: ignore[arg-type]

    # Every pixel that the project touches is kept, so that its totals find it wholly mapped.
    around = project.source.grid
    inside = touched_by(project.outline, around.shape.yx, around.transform, str(around.crs))
    rows, columns = (np.flatnonzero(inside.any(axis=axis)) for axis in (1, 0))
    window = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    years = tuple(project.years)
    bands = [OutputBand(LAYERS[n], (y,)) for n in _YEARLY if n in maps for y in years]
    planes = [maps[band.layer.name].sel(year=band.years[0]).to_numpy() for band in bands]
    if "loss_year" in maps:
        bands.append(OutputBand(LAYERS["loss_year"], (years[0], years[-1])))
        planes.append(maps["loss_year"].to_numpy())
    stack = np.stack(
        [np.where(inside[window], plane[window], np.float32(np.nan)) for plane in planes]
    )
    for one, agb in zip(years, stack, strict=False):
        if np.isnan(agb).all():
            raise InputError(f"The radar of {one} has no values within the project itself.")

    facts = json.loads(maps.attrs["stacproc"])
    for one in years:
        reader, radars = project.source.reader, (project.source.radar(b, one) for b in ("c", "l"))
        read = (
            *project.notes,
            *reader.warnings(one),
            *(text for r in radars for text in r.warnings()),
        )
        facts["years"][str(one)]["warnings"] += read

    def read_window(part: Window) -> np.ndarray:
        return stack[(slice(None), *part.toslices())]

    with target.scratch() as path:
        write_tiff(path, around[window], bands, read_window, {"stacproc": json.dumps(facts)}, True)
    return ProjectMap(
        (target.href, *target.write_style(LAYERS["agb"], len(years))),
        f"EPSG:{around.crs.epsg}" if around.crs and around.crs.epsg else str(around.crs),
        resolution,
        {one: round(float(np.nanmean(agb)), 1) for one, agb in zip(years, stack, strict=False)},
        maps.attrs["level"],
        maps.attrs.get("plots"),
        tuple(dict.fromkeys(text for one in facts["years"].values() for text in one["warnings"])),
    )
