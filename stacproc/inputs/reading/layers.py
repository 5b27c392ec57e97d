"""One scene of an ancillary layer on the grid: a mean, tree cover or land cover classes."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stacproc.errors import InputError
from stacproc.grid import Grid
from stacproc.inputs.metadata.bands import Coding
from stacproc.inputs.profile.sources import LandCover, LayerSource, TreeCover
from stacproc.inputs.reading import overviews
from stacproc.inputs.reading.clip import Clip
from stacproc.inputs.reading.files import SceneFiles
from stacproc.inputs.reading.masks import Companion
from stacproc.inputs.reading.raster import Raster, zero_outside
from stacproc.inputs.reading.units import CoverCheck, Sample, scale_advice
from stacproc.inputs.reading.warp.mosaic import HALF, TIE, Mosaic, Piece, largest
from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.codes import Land

CODES = 2**16  # of a class map, from 0
_FILLS = (-999, -9999, -99999, -32768, -32767, 32767, 65535)  # undeclared, in elevations and others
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


@dataclass
class LayerParts:
    """A scene's pieces, a sample of its codes, and how its files were understood."""

    pieces: list[Piece] = field(default_factory=list)
    codes: list[Integers] = field(default_factory=list)
    warnings: set[str] = field(default_factory=set)
    codings: dict[str, Coding] = field(default_factory=dict)  # by asset

    def opened(self, name: str, raster: Raster) -> Raster:
        """Note how an asset is read."""
        self.codings[name] = raster.coding
        self.warnings.update(raster.coding.warnings)
        return raster

    def count(self, raster: Raster, values: NDArray[Any]) -> None:
        step = max(int((values.size / 2000) ** 0.5), 1)
        sample = values[::step, ::step]
        self.codes.append(np.ceil(sample[raster.valid(sample, -1, CODES - 1)]).astype(np.uint16))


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
    raster = parts.opened(name, open_layer(files, name))
    least, most = (quantity.least, quantity.most + 0.01) if quantity else (-1e30, 1e30)
    has_zeros = quantity and quantity.has_zeros and name == "data"
    clip, sample = _tagged_zeros(raster, parts) if has_zeros else None, Sample(raster)
    for slab in files.slabs(raster, smooth=True):
        values = raster.read(slab.patch)
        sample.see(values)
        valid = raster.valid(values, least, most)
        for fill in (fill for fill in _FILLS if least < fill < most):
            valid &= values != fill
        if clip:
            valid &= ~clip.fill(slab.patch, values)
        total = slab.averager.total(zero_outside(values, valid))
        parts.pieces.append(slab.piece(slab.averager.share(valid), {"mean": total}))
    if quantity:
        _check_unit(sample.values(), raster, quantity)
    return parts


def _check_unit(values: NDArray[Any], raster: Raster, quantity: Quantity) -> None:
    """Refuse a layer whose values run on far beyond the quantity's, as no fill does."""
    beyond = values[values > quantity.most]
    if len(beyond) > 0.2 * np.count_nonzero(values > 0) and len(np.unique(beyond)) > _MOST_CODES:
        raise InputError(
            f"{raster.label} should hold {quantity.unit}, but has many values up to "
            f"{np.quantile(beyond, 0.9):.0f}. {scale_advice(raster)}, or check that it is the "
            "right file."
        )


def _tagged_zeros(raster: Raster, parts: LayerParts) -> Clip | None:
    """Take a file's nodata of 0 for a value, but for the zeros around a clip, which it gives."""
    if 0 not in raster.coding.fills or 0 in raster.asset.nodata:
        return None
    raster.nodata.remove(0)
    clip, name = Clip.of(raster), str(raster.asset.role).replace("agb", "biomass_prior")
    parts.warnings.add(
        f"[{name}] tags 0 as nodata, but its zeros were taken for treeless land"
        f"{', except around the outline that it is clipped to' if clip else ''}. Set nodata = 0 "
        "if they are all gaps."
    )
    return clip


def _untagged_clip(raster: Raster, parts: LayerParts) -> Clip | None:
    """The outline of a cover map that declares no gaps, and yet has nothing but zeros round it.

    Those may be the open land round a forest. They are spared if there is none within it.
    """
    if raster.coding.fills or raster.asset.nodata or raster.masked or not (clip := Clip.of(raster)):
        return None
    if clip.has_open_land:
        parts.warnings.add(
            "[tree_cover] seems to be clipped to an outline, so the zeros around that were left "
            "out. Set another fill, such as nodata = 255, if they are treeless land."
        )
        return clip
    parts.warnings.add(
        "[tree_cover] has only zeros along its edges, which were taken for treeless land. Give the "
        "whole map if it is clipped to an outline, or else set nodata = 0."
    )
    return None


def read_tree_cover(files: SceneFiles, tree_classes: Collection[int] | None) -> LayerParts:
    """Percent cover, or the percentage of `tree_classes`, and the share that is "water".

    Zero is a value, and over 100 a flag.
    """
    parts, datamask, clip = LayerParts(), None, None
    raster = open_layer(files, "data", "class shares" if tree_classes else "codes")
    check = CoverCheck(parts.opened("data", raster), "percent")
    if "datamask" in files.scene.assets:
        codes = parts.opened("datamask", files.open("datamask"))
        datamask = Companion(codes, raster, lambda values: values)
    if not tree_classes:
        clip = _tagged_zeros(raster, parts)
    if not (clip or datamask or (tree_classes and 0 in tree_classes)):
        clip = _untagged_clip(raster, parts)
    for slab in files.slabs(raster):
        values, totals = raster.read(slab.patch), {}
        parts.count(raster, values)
        valid = raster.valid(values, -0.01, 1e30 if tree_classes else 100.01)
        if clip:
            valid &= ~clip.fill(slab.patch, values)
        if datamask:
            states = datamask.read(slab.patch)
            valid &= states > _NO_DATA
            if (water := states == _WATER).any():
                totals["water"] = slab.averager.total(water)
        if tree_classes:
            totals["mean"] = 100 * slab.averager.total(_among(values, tree_classes) & valid)
        else:
            check.see(values)
            totals["mean"] = slab.averager.total(zero_outside(values, valid))
        parts.pieces.append(slab.piece(slab.averager.share(valid), totals))
    check.finish()
    return parts


def read_classes(files: SceneFiles, legend: Mapping[int, Land]) -> LayerParts:
    """The share of each pixel that each class of land covers, under the class's name."""
    parts = LayerParts()
    raster = parts.opened("data", open_layer(files, "data", "classes"))
    classes = {
        land: [code for code in legend if legend[code] == land and code not in raster.nodata]
        for land in Land
        if land != Land.UNKNOWN
    }
    for slab in files.slabs(raster):
        values = raster.read(slab.patch)
        parts.count(raster, values)
        found = {land: _among(values, codes) for land, codes in classes.items() if codes}
        totals = {land.name: slab.averager.total(at) for land, at in found.items() if at.any()}
        parts.pieces.append(slab.piece(sum(totals.values(), 0.0), totals))
    return parts


def interpolated(pieces: Sequence[Piece], grid: Grid) -> Floats:
    """Joins `read_mean`'s pieces. A coarse raster's corner holds a quarter of a footprint."""
    mosaic = _mosaic(pieces, grid)
    return mosaic.mean("mean", mosaic.share >= 0.25)


def cover_and_water(pieces: Sequence[Piece], grid: Grid) -> tuple[Floats, Mask]:
    """Joins `read_tree_cover`'s pieces."""
    mosaic = _mosaic(pieces, grid)
    water = mosaic.totals.get("water", np.zeros(grid.shape, bool)) > 0.5 + TIE
    return mosaic.mean("mean").clip(0, 100), water


def commonest(pieces: Sequence[Piece], grid: Grid) -> NDArray[np.uint8]:
    """Joins `read_classes`'s pieces."""
    mosaic = _mosaic(pieces, grid)
    shares = {Land[name].value: share for name, share in mosaic.totals.items()}
    winner = largest(shares, grid.shape, Land.UNKNOWN)
    return np.where(mosaic.share >= HALF, winner, Land.UNKNOWN).astype(np.uint8)


def _mosaic(pieces: Sequence[Piece], grid: Grid) -> Mosaic:
    mosaic = Mosaic(grid)
    for piece in pieces:
        mosaic.add(piece)
    return mosaic


def _among(values: NDArray[Any], codes: Collection[int]) -> Mask:
    """As np.isin, but several times quicker for a few codes."""
    found = np.zeros(values.shape, bool)
    for code in codes:
        found |= values == code
    return found
