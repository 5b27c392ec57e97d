"""Holding tree cover, land cover, canopy height and priors against each other.

A file can be misread in more ways than rules for its name and tags will ever cover. But the layers
all show one forest, so most misreadings leave values that another layer rules out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stacproc.errors import InputError
from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.codes import NO_BIOMASS, Land, among
from stacproc.science.resample import dilated

# Percent cover of closed forest, of land that surely has trees, and of open land.
_CLOSED, _WOODED, _OPEN = 60, 20, 5
_FEWEST = 200  # pixels, for a share of them to mean anything
_MANY = 0.05  # of the closed forest. Felling between two layers' dates seldom takes more.
_MUCH, _MOST = 0.15, 0.8
_FIELD = 10  # pixels, from the middle of a large field to its edge
_TREES = (Land.FOREST, Land.MANGROVE, Land.WETLAND)
_WIDEST_RIM = 30  # pixels, over which a coarse layer is interpolated towards its fill

_TREE_M = 10  # no shrub is as tall
# Mg/ha for each metre of height. Mangroves reach 25, and northern woodland falls to 2.5.
_LEAST_AGB_PER_M, _MOST_AGB_PER_M = 1.5, 45


@dataclass(frozen=True)
class _Range:
    """What a pixel of closed forest can hold."""

    unit: str
    least: float  # nine tenths of a closed forest are never below this
    rare: float  # few forests have any pixel above this
    most: float  # and none has one above this
    fills: tuple[float, ...]  # that lie within the range of real values
    other_units: str


_HEIGHT = _Range(
    "m", 1.5, 60, 85, (), "If it is in feet, give it a `scale` of 0.3048, or in decimetres 0.1"
)
_AGB = _Range(
    "Mg/ha", 2, 1000, 2500, (255, 999), "If it is stored as Mg/ha × 10, give it a `scale` of 0.1"
)


@dataclass(frozen=True)
class Reconciled:
    """The layers with gaps where they cannot be right. One that needed none is the array given."""

    cover: Floats
    land: Integers | None
    height: Floats | None
    priors: list[Floats]
    warnings: list[str]


def reconcile(
    cover: Floats,
    land: Integers | None = None,
    height: Floats | None = None,
    priors: Sequence[Floats] = (),
    stated: Sequence[str] = (),
) -> Reconciled:
    """Take out what the other layers rule out. All arrays share one grid, and none is changed.

    Args:
        cover: Percent tree cover. NaN where it is missing, or is known to have been cleared.
        land: Codes of `Land`.
        height: Canopy height in metres, NaN in gaps.
        priors: Maps of AGB in Mg/ha, NaN in gaps.
        stated: The layers whose unit the user vouches for, which are not refused as too large:
            "canopy_height", "biomass_prior", "biomass_prior.2" and so on.

    Raises:
        InputError: A layer is wrong as a whole, as with another legend or unit.
    """
    warnings: list[str] = []
    cover = _without_blank_cover(cover, land, height, warnings)
    if land is not None:
        land = _without_drowned_forest(land, cover, warnings)
    if height is not None:
        height = _possible(height, cover, "canopy_height", _HEIGHT, stated, warnings)
        warnings += _surface_model(height, cover)
    kept = []
    for number, prior in enumerate(priors, 1):
        name = "biomass_prior" if number == 1 else f"biomass_prior.{number}"
        kept.append(_possible(prior, cover, name, _AGB, stated, warnings))
        warnings += _against_height(kept[-1], height, cover, name)
    return Reconciled(cover, land, height, kept, warnings)


def _share(part: Mask, whole: Mask) -> float:
    """0 if the whole is too small to tell."""
    count = np.count_nonzero(whole)
    return np.count_nonzero(part & whole) / count if count >= _FEWEST else 0


def _with_gaps(values: Floats, gaps: Mask) -> Floats:
    return np.where(gaps, np.float32(np.nan), values) if gaps.any() else values


def _without_blank_cover(
    cover: Floats, land: Integers | None, height: Floats | None, warnings: list[str]
) -> Floats:
    """Zeros under forest, where the rest of that forest is closed.

    Cover maps miss much of dry woodland, but then they give the rest of it a low cover too.
    """
    shown = [] if land is None or not land.any() else [land == Land.FOREST]
    shown += [] if height is None or not np.isfinite(height).any() else [height >= _TREE_M]
    if not shown:
        return cover
    forest, blank = np.logical_and.reduce(shown) & np.isfinite(cover), cover == 0
    if _share(blank, forest) < _MUCH or _share(cover >= _CLOSED, forest & ~blank) < 1 / 2:
        return cover
    wide = blank & ~dilated(cover > 0, _FIELD)  # a coarse layer calls the fields in a forest forest
    if _share(wide, forest) < _MUCH:
        return cover
    warnings.append(
        "[tree_cover] is 0 in much of what the other layers show as forest, as if it were clipped "
        "with no nodata value or were older than that forest. Those zeros were left out."
    )
    return _with_gaps(cover, blank & forest & dilated(wide, _FIELD))


def _without_drowned_forest(land: Integers, cover: Floats, warnings: list[str]) -> Integers:
    known = (land != Land.UNKNOWN) & np.isfinite(cover)
    closed, is_open = known & (cover >= _CLOSED), known & (cover <= _OPEN)
    trees, barren = among(land, _TREES), _share(among(land, NO_BIOMASS), closed)
    is_swapped = barren > _MOST or _share(trees, is_open) > _share(trees, closed) + 1 / 3
    # A lake or a town can have taken all of a little forest, but not of a landscape's.
    if is_swapped and _share(closed, known) >= _MANY and np.count_nonzero(closed) >= _FEWEST:
        commonest = Land(int(np.bincount(land[closed]).argmax())).name.lower()
        raise InputError(
            f"[land_cover] has the class {commonest!r} in most of the closed forest of "
            "[tree_cover], so one of them is misread. Check that its `legend` is the map's own."
        )
    wet = among(land, (Land.WATER, Land.ICE))
    if _share(wet, closed) <= _MANY:
        return land
    warnings.append(
        "[land_cover] has water or ice in much of the closed forest of [tree_cover], so its class "
        "was left out there. Check its `legend` and its `nodata`, unless that forest was flooded."
    )
    return np.where(wet & (cover >= _WOODED), np.uint8(Land.UNKNOWN), land)


def _possible(
    values: Floats,
    cover: Floats,
    name: str,
    limits: _Range,
    stated: Sequence[str],
    warnings: list[str],
) -> Floats:
    """A height or an AGB without its fills, and without what no forest has."""
    closed = cover >= _CLOSED
    values = _without_flat_fill(values, closed, name, limits, warnings)
    zeros = values == 0
    if _share(zeros, closed & np.isfinite(values)) > _MANY:
        warnings.append(
            f"[{name}] is 0 in much of the closed forest of [tree_cover], as if it were clipped "
            "with no nodata value or that forest had been felled. Those zeros were left out."
        )
        values = _with_gaps(values, _with_rim(zeros & (cover > _OPEN), values, closed))
    wooded = (cover >= _WOODED) & np.isfinite(values)
    if name not in stated and _share(values > limits.rare, wooded) > _MANY:
        raise InputError(
            f"[{name}] is above {limits.rare:,} {limits.unit} in much of the forest, and "
            f"reaches {np.nanmax(values):,.0f}. {limits.other_units}. If the forest really is "
            "one of the world's tallest, give it a `scale` of 1."
        )
    if _share(values < limits.least, closed & np.isfinite(values)) > 0.9:
        warnings.append(
            f"[{name}] is under {limits.least:g} {limits.unit} in nearly all the closed forest "
            "of [tree_cover], so it was left out. Check its unit, and that it is the right file."
        )
        return np.full_like(values, np.nan)
    return values if name in stated else _with_gaps(values, values > limits.most)


def _without_flat_fill(
    values: Floats, closed: Mask, name: str, limits: _Range, warnings: list[str]
) -> Floats:
    """The largest value is a fill if much land has exactly it, and it is odd or a usual fill."""
    top = np.fmax.reduce(values, axis=None)
    if not (top > limits.rare or np.isclose(top, limits.fills, atol=0.01).any()):
        return values
    flat, known = values > top - 0.01, np.isfinite(values)
    # Values that were capped at the top crowd below it too.
    if not 1 > _share(flat, known) > max(_MANY / 5, _share(values > 0.9 * top, known & ~flat)):
        return values
    warnings.append(
        f"[{name}] is exactly {top:.0f} on much of the ground, which was taken for its fill. Set "
        f"nodata = {top:.0f} if it is."
    )
    return _with_gaps(values, _with_rim(flat, values, closed))


def _with_rim(gaps: Mask, values: Floats, closed: Mask) -> Mask:
    """`gaps` and the rings around them in which the fill has been averaged into the values."""
    forest = closed & np.isfinite(values) & ~gaps
    if np.count_nonzero(forest) < _FEWEST:
        return gaps
    usual = np.median(values[forest])
    for _ in range(_WIDEST_RIM):
        wider = dilated(gaps)
        ring = values[wider & ~gaps & forest]
        if not ring.size or abs(ring.mean() - usual) < 0.15 * usual:
            break
        gaps = wider
    return gaps


def _surface_model(height: Floats, cover: Floats) -> Iterator[str]:
    if _share(height > 1.5 * _TREE_M, (cover <= _OPEN) & np.isfinite(height)) > 0.95:
        yield (
            "[canopy_height] shows tall trees on nearly all the open land of [tree_cover]. Check "
            "that it is height above the ground, and not elevation."
        )


def _against_height(agb: Floats, height: Floats | None, cover: Floats, name: str) -> Iterator[str]:
    if height is None:
        return
    both = (cover >= _CLOSED) & (height >= _TREE_M) & np.isfinite(agb)
    if np.count_nonzero(both) >= _FEWEST:
        ratio = agb[both].mean() / height[both].mean()
        if not _LEAST_AGB_PER_M < ratio < _MOST_AGB_PER_M:
            yield (
                f"[{name}] has far too {'little' if ratio < _MOST_AGB_PER_M else 'much'} biomass "
                "for the trees of [canopy_height]. Check that it is dry mass in Mg/ha, and that "
                "the height is in metres."
            )
