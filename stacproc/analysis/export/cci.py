"""10° tiles, laid out and named like CCI Biomass's (Product User Guide, Tables 3-2 and 4-2)."""

from collections.abc import Iterator

from odc.geo.geobox import GeoBox

from stacproc._version import __version__
from stacproc.analysis.export.extract import Extract, OutputBand, nothing_mapped
from stacproc.analysis.export.raster import write_tiff
from stacproc.analysis.export.target import Target
from stacproc.analysis.selection import part_of
from stacproc.errors import InputError
from stacproc.grid import PIXELS_PER_DEGREE, Grid, Tile, tiles_under
from stacproc.products import layout
from stacproc.products.changes import pairs
from stacproc.products.layers import LAYERS
from stacproc.products.store import Store

_VARIABLES = {
    "agb": "AGB-MERGED",
    "agb_sd": "AGB_SD-MERGED",
    "change_sd": "AGB-MERGED-DIFF_SD",
    "change_qf": "AGB-MERGED-DIFF_QF",
}


def write_cci_tiles(extract: Extract, out: str) -> list[str]:
    """AGB and SD of each year, and the SD and flag of change as `run` pairs the years."""
    if extract.product.per_degree != PIXELS_PER_DEGREE:
        raise InputError("CCI's tiles are of full resolution. Export a coarse map as geotiff.")
    source = extract.product.store
    within = f"{Store(out).url}/".startswith(f"{source.url}/")
    if within and not source.exists(layout.CATALOG):
        raise InputError(
            "These tiles would mix with the source's. Give them a folder of their own."
        )
    tiles = tiles_under(extract.windows, degrees=10)
    written = [_write(extract, tile, band, out) for tile in tiles for band in _bands(extract)]
    if not any(written):
        raise nothing_mapped()
    return [href for hrefs in written for href in hrefs]


def _bands(extract: Extract) -> Iterator[OutputBand]:
    yield from extract.bands(["agb", "agb_sd"])
    for pair in sorted(pairs(extract.years)):
        yield from (OutputBand(LAYERS[name], pair) for name in ("change_sd", "change_qf"))


def _write(extract: Extract, corner: Tile, band: OutputBand, out: str) -> list[str]:
    grid = Grid.covering((corner.west, corner.north - 10, corner.west + 10, corner.north))
    # The project field says STACPROC where ESA's says ESACCI, so that neither passes for the other.
    epochs = "-".join(map(str, reversed(band.years)))
    version = ".".join(__version__.split(".")[:2])
    name = (
        f"{corner.id}_STACPROC-BIOMASS-L4-{_VARIABLES[band.layer.name]}-100m-{epochs}-fv{version}"
    )
    target = Target.at(out, f"{name}.tif")
    with target.scratch(extract.product) as path:
        filled = write_tiff(
            path,
            GeoBox(grid.shape, grid.transform, "EPSG:4326"),
            [band],
            lambda window: extract.read([band], part_of(grid, window)),
            extract.maker(),
        )
    return [target.href, *target.write_style(band.layer)] if filled else []
