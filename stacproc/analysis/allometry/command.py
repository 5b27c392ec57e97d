"""`stacproc allometry`: read footprints, fit, and write what `run` takes."""

import json
import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stacproc.analysis.allometry.figure import plot_fits
from stacproc.analysis.allometry.fitting import fit_parameters
from stacproc.analysis.output_folder import output_folder, write_files
from stacproc.errors import InputError
from stacproc.inputs.lidar import FileAccount, Filters, read_footprints
from stacproc.inputs.plots import TableOptions
from stacproc.products.cog import cog_bytes
from stacproc.products.layers import Layer
from stacproc.science.arrays import Floats
from stacproc.science.statistics.allometry import MIN_FOOTPRINTS

PathLike = str | os.PathLike[str]

_LAYERS = {
    name: Layer(name, title, "float32", math.nan, unit)
    for name, title, unit in (
        ("q", "Rate of canopy closure with height", "1/m"),
        ("p1", "Factor of AGB = p1 * height^p2", None),
        ("p2", "Exponent of AGB = p1 * height^p2", None),
        ("max_agb", "Maximum above-ground biomass", "Mg/ha"),
        ("max_height", "Maximum canopy height", "m"),
    )
}


@dataclass(frozen=True)
class Parameter:
    """One raster that was written, and the range of its values."""

    raster: str
    minimum: float
    median: float
    maximum: float


@dataclass(frozen=True)
class AllometryResult:
    """What `allometry` fitted. `parameters` lacks what the footprints do not support."""

    footprints: int
    parameters: dict[str, Parameter]
    forest: str
    """The [forest] section, as TOML."""
    inputs: tuple[FileAccount, ...]
    notes: tuple[str, ...]
    files: tuple[str, ...]


def allometry(
    *,
    footprints: PathLike | Sequence[PathLike],
    out: PathLike,
    min_sensitivity: float = 0.95,
    keep: str | Sequence[str] = (),
    footprints_crs: str | None = None,
    column: str | Sequence[str] = (),
    sheet: str | None = None,
) -> AllometryResult:
    """Fit q, p1, p2 and the maximum AGB to lidar, and write them as `run` takes them.

    Args:
        footprints: GEDI L2A, L2B or L4A or ICESat-2 ATL08 files, zips or folders of those, or
            tables.
        out: A local folder for the rasters, forest.toml and a picture of the fit.
        min_sensitivity: The least beam sensitivity of a GEDI shot.
        keep: Quality filters to switch off: "degraded", "leaf-off", "weak-beam", "cloud" or "snow".
        footprints_crs: The CRS of a table that is not in degrees.
        column: "role=name" pairs for a table's columns, such as "height=RH98".
        sheet: The worksheet or layer to read.

    Returns:
        Each parameter's raster and range, the [forest] section, and an account of each file.

    Raises:
        InputError: A file cannot be read, or fewer than 100 footprints are usable.
        SourceError: `out` could not be written.
        MissingExtraError: The `analysis` extra is not installed.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> height = np.linspace(6, 40, 200)
        >>> shots = {"lon": 9.5, "lat": 49.5, "height": height, "cover": 1 - np.exp(-0.06 * height)}
        >>> pd.DataFrame(shots).to_csv("lidar.csv", index=False)
        >>> result = stacproc.allometry(footprints="lidar.csv", out="lidar")
        >>> round(result.parameters["q"].median, 3)
        0.06
    """
    folder = output_folder(out)
    filters = Filters(min_sensitivity, (keep,) if isinstance(keep, str) else tuple(keep))
    paths = [footprints] if isinstance(footprints, str | os.PathLike) else footprints
    options = TableOptions(footprints_crs, column, sheet)
    kept, inputs = read_footprints([Path(path).expanduser() for path in paths], filters, options)
    if len(kept) < MIN_FOOTPRINTS:
        raise _too_few(len(kept), inputs)
    fitted = fit_parameters(kept)
    if not fitted.maps:
        raise InputError(
            f"The {len(kept)} usable footprints lie too far apart: a fit needs {MIN_FOOTPRINTS} "
            "within a few degrees of each other. Add more files."
        )
    parameters = {name: _described(folder, name, values) for name, values in fitted.maps.items()}
    forest = _forest_section(parameters, len(kept))
    files = {
        **{f"{n}.tif": cog_bytes(v, fitted.grid, _LAYERS[n]) for n, v in fitted.maps.items()},
        "allometry.png": plot_fits(kept, {name: p.median for name, p in parameters.items()}),
        "forest.toml": forest.encode(),
    }
    written = write_files(folder, files)
    return AllometryResult(len(kept), parameters, forest, inputs, tuple(fitted.notes), written)


def _too_few(count: int, inputs: Sequence[FileAccount]) -> InputError:
    if not count and any(account.kept for account in inputs):
        return InputError(
            "These L4A files lack the layer xvar, and so heights. Add their L2A or L2B."
        )
    reasons = sum((Counter(account.left_out) for account in inputs), Counter[str]())
    left_out = "; ".join(f"{number} {reason}" for reason, number in reasons.most_common())
    return InputError(
        f"Too few footprints: {count} are usable, and a fit needs {MIN_FOOTPRINTS}, so add more "
        "files." + (f" Left out: {left_out}." if left_out else "")
    )


def _described(folder: Path, name: str, values: Floats) -> Parameter:
    low, median, high = np.percentile(values[np.isfinite(values)], [0, 50, 100]).tolist()
    return Parameter(str(folder / f"{name}.tif"), low, median, high)


def _forest_section(parameters: dict[str, Parameter], count: int) -> str:
    """With absolute paths, so that it can be pasted into a profile in any folder."""
    lines = [
        f"{name} = {json.dumps(each.raster, ensure_ascii=False)}  # median {each.median:.4g}"
        for name, each in parameters.items()
        if name != "max_height"
    ]
    return "\n".join(["", f"# Fitted to {count} lidar footprints.", "[forest]", *lines, ""])
