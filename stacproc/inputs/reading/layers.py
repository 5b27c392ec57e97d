"""One scene of an ancillary layer on the grid: a mean, tree cover, loss or land cover classes."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stacproc.errors import InputError
from stacproc.inputs.profile.sources import LandCover, LayerSource, TreeCover
from stacproc.inputs.reading import overviews
from stacproc.inputs.reading.files import SceneFiles
from stacproc.inputs.reading.masks import Companion
from stacproc.inputs.reading.raster import Raster, zero_outside
from stacproc.inputs.reading.units import CoverCheck
from stacproc.inputs.reading.warp.mosaic import Piece
from stacproc.science.arrays import Integers, Mask
from stacproc.science.codes import Land

_FILLS = (
    -999,
    -9999,
    -99999,
    -32768,
    -32767,
    32767,
    65535,
)  # undeclared, in elevations and the like
_LOSS_YEAR_ZERO = 2000
_NO_DATA, _WATER = 0, 2  # in Hansen's datamask


@dataclass(frozen=True)
class Quantity:
    """What a layer holds. Values beyond its range are taken for codes."""

    unit: str
    least: float
    most: float
    has_zeros: bool = False  # much land is 0, which exporters like to tag as nodata


# A canopy height model is a little below 0 over open ground. GLAD's codes begin at 101.
HEIGHT = Quantity("canopy height in metres", -5, 100, has_zeros=True)
AGB = Quantity("AGB in Mg/ha", -5, 3000, has_zeros=True)
ELEVATION = Quantity("elevation in metres", -450, 9000)
_MOST_CODES = 8
_CLIPPED_EDGE = 0.9  # a raster that was clipped to an outline has this share of fill on its edges


@dataclass
class LayerParts:
    """A scene's pieces, and a histogram of a sample of its values from 0 to 255."""

    pieces: list[Piece] = field(default_factory=list)
    counts: Integers = field(default_factory=lambda: np.zeros(256, np.int64))
    warnings: set[str] = field(default_factory=set)

    def count(self, raster: Raster, values: NDArray[Any]) -> None:
        step = max(int((values.size / 2000) ** 0.5), 1)
        sample = values[::step, ::step]
        codes = np.ceil(sample[raster.valid(sample, -1, 255)]).astype(np.intp)
        self.counts += np.bincount(codes, minlength=256)


Action = Callable[[SceneFiles], LayerParts]


# By what a layer is read for: the fewest rows of an overview to a row of the grid, and its test.
_OVERVIEWS = {
    "means": (overviews.ROWS_FOR_MEAN, overviews.keeps_mean),
    "classes": (overviews.ROWS_FOR_MAJORITY, overviews.keeps_classes),
    "class shares": (overviews.ROWS_FOR_SHARE, overviews.keeps_classes),
}


def purpose_of(source: LayerSource, name: str) -> str:
    """What an asset of a layer is read for."""
    if isinstance(source, TreeCover):
        return "class shares" if source.tree_classes and name == "data" else "codes"
    return "classes" if isinstance(source, LandCover) else "means"


def open_layer(files: SceneFiles, name: str, purpose: str = "means") -> Raster:
    """An asset, or the overview that may stand in for it.

    Codes are read in full. So is percent cover, whose overviews may have averaged flags in.
    """
    return files.open(name) if purpose == "codes" else files.coarsened(name, *_OVERVIEWS[purpose])


def read_mean(
    files: SceneFiles, name: str = "data", quantity: Quantity | None = None
) -> LayerParts:
    """The mean of a continuous layer, interpolated where its pixels are the coarser.

    Values outside a `quantity`'s range are fills, and are dropped before the mean.
    """
    parts = LayerParts()
    if name not in files.scene.assets:
        return parts
    raster, limits = open_layer(files, name), (-1e30, 1e30)
    if quantity:
        _check_unit(files, raster, quantity)
        limits = quantity.least, quantity.most + 0.01
        if quantity.has_zeros and name == "data":
            parts.warnings |= _keep_tagged_zeros(raster)
    for slab in files.slabs(raster, smooth=True):
        values = raster.read(slab.patch)
        valid = raster.valid(values, *limits)
        for fill in _FILLS:
            valid &= values != fill
        total = slab.averager.total(zero_outside(values, valid))
        parts.pieces.append(slab.piece(slab.averager.share(valid), {"mean": total}))
    return parts


def _check_unit(files: SceneFiles, raster: Raster, quantity: Quantity) -> None:
    """Refuse a layer whose values run on far beyond the quantity's, as no fill does."""
    slabs = list(files.slabs(raster))
    samples = [raster.read(s.patch)[::3, ::3] for s in slabs[:: max(len(slabs) // 3, 1)]]
    values = np.concatenate([[], *(v[raster.valid(v, 0)] for v in samples)])
    beyond = values[values > quantity.most]
    if len(beyond) > 0.2 * len(values) and len(np.unique(beyond)) > _MOST_CODES:
        raise InputError(
            f"{raster.label} should hold {quantity.unit}, but has many values up to "
            f"{np.quantile(beyond, 0.9):.0f}. Give its `scale`, or check that it is the right file."
        )


def _keep_tagged_zeros(raster: Raster) -> set[str]:
    """Take a file's nodata of 0 for a value, unless it fills the edges. Gives the warning."""
    if 0 not in raster.coding.fills or 0 in raster.asset.nodata:
        return set()
    height, width = raster.dataset.shape
    edges = [
        raster.dataset.read(raster.band, window=((y, y + 1), (0, width))) for y in (0, height - 1)
    ]
    name = raster.asset.role.replace("agb", "biomass_prior") if raster.asset.role else "data"
    if np.mean(np.equal(edges, 0)) > _CLIPPED_EDGE:
        return {
            f"[{name}] tags 0 as nodata and seems to be clipped, so its zeros were left out, and "
            "treeless land with them. Save it with another nodata value, such as 255."
        }
    raster.nodata.remove(0)
    return {
        f"[{name}] tags 0 as nodata, but its zeros were taken for treeless land. If they are gaps, "
        "set nodata = 0."
    }


def read_tree_cover(files: SceneFiles, tree_classes: Collection[int] | None) -> LayerParts:
    """Percent cover, or the percentage of `tree_classes`. Zero is a value, and over 100 a flag."""
    raster = open_layer(files, "data", "class shares" if tree_classes else "codes")
    mapped, parts, check = None, LayerParts(), CoverCheck(raster, "percent")
    if not tree_classes:
        parts.warnings |= _keep_tagged_zeros(raster)
    if "datamask" in files.scene.assets:
        mapped = Companion(files.open("datamask"), raster, lambda codes: codes != _NO_DATA)
    for slab in files.slabs(raster):
        values = raster.read(slab.patch)
        parts.count(raster, values)
        valid = raster.valid(values, -0.01, 1e30 if tree_classes else 100.01)
        if mapped:
            valid &= mapped.read(slab.patch) > 0
        if tree_classes:
            total = 100 * slab.averager.total(_among(values, tree_classes) & valid)
        else:
            check.see(values)
            total = slab.averager.total(zero_outside(values, valid))
        parts.pieces.append(slab.piece(slab.averager.share(valid), {"mean": total}))
    check.finish()
    return parts


def read_loss(files: SceneFiles, until: int) -> LayerParts:
    """The share of each pixel that Hansen's loss year puts after the cover, up to a year."""
    after = files.scene.time.year if files.scene.time else _LOSS_YEAR_ZERO
    if after > until:
        # The cover is younger than the map, or the item bears the date of its last loss year.
        # All loss up to that date holds the pixels that are wrong in either case.
        after, until = _LOSS_YEAR_ZERO, after
    first, last = max(after - _LOSS_YEAR_ZERO, 0), until - _LOSS_YEAR_ZERO
    return _share_between(files, "loss_year", first, last + 1)


def read_water(files: SceneFiles) -> LayerParts:
    """The share of each pixel that Hansen's datamask calls water."""
    return _share_between(files, "datamask", _WATER - 1, _WATER + 1)


def _share_between(files: SceneFiles, name: str, above: int, below: int) -> LayerParts:
    parts = LayerParts()
    if name in files.scene.assets:
        raster = files.open(name)
        for slab in files.slabs(raster):
            inside = raster.valid(raster.read(slab.patch), above, below)
            totals = {"mean": slab.averager.total(inside)} if inside.any() else {}
            parts.pieces.append(slab.piece(slab.averager.share(np.ones_like(inside)), totals))
    return parts


def read_classes(files: SceneFiles, legend: Mapping[int, Land]) -> LayerParts:
    """The share of each pixel that each class of land covers, under the class's name."""
    raster = open_layer(files, "data", "classes")
    classes = {
        land: [code for code in legend if legend[code] == land and code not in raster.nodata]
        for land in Land
        if land != Land.UNKNOWN
    }
    parts = LayerParts()
    for slab in files.slabs(raster):
        values = raster.read(slab.patch)
        parts.count(raster, values)
        found = {land: _among(values, codes) for land, codes in classes.items()}
        totals = {land.name: slab.averager.total(at) for land, at in found.items() if at.any()}
        parts.pieces.append(slab.piece(sum(totals.values(), 0.0), totals))
    return parts


def _among(values: NDArray[Any], codes: Collection[int]) -> Mask:
    """As np.isin, but several times quicker for a few codes."""
    found = np.zeros(values.shape, bool)
    for code in codes:
        found |= values == code
    return found
