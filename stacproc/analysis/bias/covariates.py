"""What the bias model knows of each cell: AGB, its SD, tree cover, slope and aspect."""

from functools import lru_cache

import numpy as np

from stacproc.analysis.validate.against_plots import cell_means
from stacproc.analysis.validate.pairs import Pairs, cell_spans, windows
from stacproc.analysis.zonal.aggregator import Aggregator
from stacproc.errors import InputError
from stacproc.grid import Grid, blocks, locate
from stacproc.inputs.profile.loading import ProfileLike, load_profile
from stacproc.inputs.reading import Reader
from stacproc.products.product import Product
from stacproc.science.arrays import Floats, Mask
from stacproc.science.incidence import slopes
from stacproc.science.statistics.aggregation import by_cell

_LANDSCAPE = ("tree_cover", "slope", "aspect")


class Covariates:
    """Cell means from a product, and from whichever of tree cover and a DEM a profile has."""

    def __init__(self, product: Product, per_degree: float, catalog: ProfileLike | None) -> None:
        self._aggregator, self._per_degree = Aggregator.of(product), per_degree
        self._profile = profile = None if catalog is None else load_profile(catalog)
        if profile and not (profile.tree_cover or profile.dem):
            raise InputError("The profile has neither [tree_cover] nor [dem]. Leave out --profile.")
        self._side = max(int(per_degree), 1)
        self._landscape = lru_cache(maxsize=1024)(self._read)  # training and mapping ask alike

    def of_pairs(self, year: int, pairs: Pairs) -> dict[str, Floats]:
        """The covariates of the cells that hold plots."""
        found = {name: np.full(len(pairs), np.nan) for name in _LANDSCAPE}
        rows, columns = locate(pairs.longitude, pairs.latitude, self._per_degree)
        for members, cells, inside in windows(rows, columns, self._per_degree, self._side):
            for name, values in self._around(year, cells, np.ones(cells.shape, bool)).items():
                found[name][members] = values[inside]
        return {"agb": pairs.map, "agb_sd": pairs.map_sd, **found}

    def on_cells(self, year: int, cells: Grid) -> tuple[dict[str, Floats], Floats]:
        """The covariates of every cell of a window, and each cell's mapped area."""
        agb, sd, area = cell_means(self._aggregator, year, cells)
        return {"agb": agb, "agb_sd": sd, **self._around(year, cells, np.isfinite(agb))}, area

    def _around(self, year: int, cells: Grid, wanted: Mask) -> dict[str, Floats]:
        """Read in whole blocks of the global lattice, and only those that hold `wanted` cells."""
        found = {name: np.full(cells.shape, np.nan) for name in _LANDSCAPE}
        left, top = cells.column % self._side, cells.row % self._side
        height, width = (
            -(-size // self._side) * self._side for size in (cells.height + top, cells.width + left)
        )
        aligned = Grid(cells.column - left, cells.row - top, width, height, cells.per_degree)
        for block in blocks(aligned, self._side):
            if (part := block.overlap(cells)) and wanted[cells.slices(part)].any():
                for name, values in self._landscape(year, block).items():
                    found[name][cells.slices(part)] = values[block.slices(part)]
        return found

    def _read(self, year: int, cells: Grid) -> dict[str, Floats]:
        if self._profile is None:
            return {}
        grid = Grid.covering(cells.bounds).padded(1)
        reader, found = Reader(self._profile, grid.bounds), {}
        if self._profile.tree_cover:
            found["tree_cover"] = _means(reader.tree_cover(year, grid), grid, cells)
        if (dem := reader.dem(grid)) is not None:
            east, north = (np.where(np.isnan(dem), np.nan, rise) for rise in slopes(dem, grid))
            found["slope"] = _means(np.degrees(np.arctan(np.hypot(east, north))), grid, cells)
            # The way that the cell as a whole faces: a mean of angles would make south of north.
            downhill = (-_means(rise, grid, cells) for rise in (east, north))
            found["aspect"] = np.degrees(np.arctan2(*downhill)) % 360
        return found


def _means(values: Floats, grid: Grid, cells: Grid) -> Floats:
    spans = cell_spans(grid, cells)
    total, count = (
        by_cell(each, *spans).sum(axis=(2, 3))
        for each in (np.nan_to_num(values), np.isfinite(values).astype(np.float32))
    )
    return total / np.where(count > 0, count, np.nan)
