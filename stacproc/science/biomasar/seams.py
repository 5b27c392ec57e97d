"""Removing the steps that separate calibrations leave along the edges of tiles and swaths.

A step is measured as a function of the stock, because an error in γ_veg moves forest and leaves
open land alone. Its correction fades away from the edge.
"""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from stacproc.grid import PIXELS_PER_DEGREE
from stacproc.science.arrays import Floats, Mask
from stacproc.science.resample import bilinear, cell_counts, cell_sums, dilated, nearest

FADE_PIXELS = 0.15 * PIXELS_PER_DEGREE  # so gradual that no band shows beside the edge
RIM_PIXELS = 6  # how far from an edge its step is measured
_FEWEST_PIXELS = 300  # on each side, to measure a step
_QUANTILES = 24  # so that each has a dozen pixels at least
_CELL_PIXELS = 9  # a swath's outline is found in cells of this size
_HOLE_CELLS = 2  # a gap with no cell further than this from the swath is layover or water
# The land differs across any line. So a step is measured on several stretches of the edge, and
# must stand out from their scatter by so many standard errors.
_STRETCHES, _STEP_SES = 10, 2.5
_FEATHER_CELL_PIXELS, _FEATHER_CELLS = 4, 5  # together within a tile's margin
_LEAST_WEIGHT = (
    0.02  # at a swath's very edge, so that a pixel which no other image sees has a value
)


def step_between(own: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Quantile matching: a table of corrections that gives `own` the distribution of `target`.

    Returns stocks, and what to add at each. Nothing is added at 0.
    """
    own, target = np.sort(own), np.sort(target)
    target = np.interp(np.linspace(0, 1, len(own)), np.linspace(0, 1, len(target)), target)
    # Equal stocks, as at the maximum, must move together, so they share a class.
    classes = np.searchsorted(own, own - 0.5) * _QUANTILES // len(own)
    counts = np.maximum(np.bincount(classes), 1)
    stocks, steps = (np.bincount(classes, values) / counts for values in (own, target - own))
    return np.append(0, stocks[stocks > 1]), np.append(0, steps[stocks > 1])


def _fade(distance: Floats) -> Floats:
    return (0.5 + 0.5 * np.cos(np.pi * np.minimum(distance / FADE_PIXELS, 1))).astype(np.float32)


def _correction(stock: Floats, step: tuple[Floats, Floats]) -> Floats:
    """Look up each pixel's correction in a table from `step_between`."""
    table = np.interp(np.arange(step[0][-1] + 2), *step).astype(np.float32)
    return table.take(np.rint(np.nan_to_num(stock)).astype(np.intp), mode="clip")


def meet_neighbours(stock: Floats, shared: Mapping[str, Floats], movable: Mask) -> Floats:
    """Adjust a tile near its edges to the maps of its borders.

    A border straddles a tile edge, and is calibrated by itself. `shared` holds their maps by side:
    north, south, west or east. The neighbour makes the same map and adjusts to it too, so the two
    tiles meet though neither reads the other's result.
    """
    change, claims = np.zeros_like(stock), np.zeros_like(stock)
    reach = min(int(FADE_PIXELS), min(stock.shape))
    distance = np.arange(reach, dtype=np.float32)[:, None] + 0.5
    fade = _fade(distance)
    for side, border in shared.items():
        own, free, out, claimed, border = (
            _from(side, a) for a in (stock, movable, change, claims, border)
        )
        middle = len(border) // 2
        target = border[middle : middle + RIM_PIXELS]
        beyond = np.isfinite(border[middle - RIM_PIXELS : middle][::-1])
        valid = np.isfinite(own[:RIM_PIXELS] + target) & free[:RIM_PIXELS] & beyond
        if np.count_nonzero(valid) < _FEWEST_PIXELS:
            continue
        step = step_between(own[:RIM_PIXELS][valid], target[valid])
        # Towards a corner two edges pull at once, and the nearer one must win.
        claim = fade / distance
        out[:reach] += _correction(own[:reach], step) * (fade * claim)
        claimed[:reach] += claim
    return np.maximum(stock + movable * change / np.maximum(claims, 1e-12), 0)


def _from(side: str, values: np.ndarray) -> np.ndarray:
    """A view of the array whose rows run inwards from that side."""
    values = values if side in ("north", "south") else values.T
    return values if side in ("north", "west") else values[::-1]


def level_footprint(stock: Floats, seen: Mask, movable: Mask) -> Floats:
    """Remove the step along the edge of one swath or mosaic strip, half from each side."""
    cells = cell_counts(stock.shape, _CELL_PIXELS)
    unseen = ~seen & np.isfinite(stock)
    if np.count_nonzero(unseen) < _FEWEST_PIXELS:
        return stock
    # Layover and water leave small holes in a footprint. They are terrain, not an edge.
    beyond = ~dilated(cell_sums(seen, cells) > 0, _HOLE_CELLS) & (cell_sums(unseen, cells) > 0)
    if not beyond.any():
        return stock
    near = nearest(dilated(beyond, _HOLE_CELLS + 2), stock.shape)
    inside, outside = seen & near, unseen & near
    rims = inside & dilated(outside, RIM_PIXELS // 2), outside & dilated(inside, RIM_PIXELS // 2)
    samples = [stock[rim & movable & np.isfinite(stock)] for rim in rims]
    if min(map(len, samples)) < _FEWEST_PIXELS:
        return stock
    if (share := _real_share(*samples)) == 0:
        return stock
    distance = _CELL_PIXELS * ndimage.distance_transform_cdt(cell_sums(rims[0], cells) == 0)
    half = bilinear(_fade(distance) * share / 2, stock.shape)
    far_side = unseen & nearest(dilated(beyond, _HOLE_CELLS + 1), stock.shape)
    change = np.where(
        far_side,
        _correction(stock, step_between(samples[1], samples[0])),
        _correction(stock, step_between(samples[0], samples[1])),
    )
    return np.maximum(stock + movable * half * change, 0)


def _real_share(inside: Floats, outside: Floats) -> float:
    """The share of a measured step to remove: 0 within its noise, and near 1 far above it."""
    pairs = zip(*(np.array_split(side, _STRETCHES) for side in (inside, outside)), strict=True)
    steps = np.array([a.mean() - b.mean() for a, b in pairs])
    noise = _STEP_SES * steps.std(ddof=1) / np.sqrt(_STRETCHES)
    return float(1 - (noise / steps.mean()) ** 2) if abs(steps.mean()) > noise else 0.0


def feather(power: Floats) -> Floats | None:
    """A factor on an image's weight that falls towards its swath's edge. None if it has no edge.

    Where swaths overlap, the mean then passes from one set of images to the next without a step.
    """
    size = _FEATHER_CELL_PIXELS
    seen = np.isfinite(power[size // 4 :: size // 2, size // 4 :: size // 2])
    if seen.all():
        return None
    # Small holes are layover or water, not an edge.
    beyond = ~dilated(cell_sums(seen, cell_counts(power.shape, size)) > 0)
    if not beyond.any():
        return None
    inward = ndimage.distance_transform_cdt(~beyond) - 2  # in cells, from the swath's last pixel
    ramp = np.clip(inward / _FEATHER_CELLS, 0, 1)
    return bilinear(_LEAST_WEIGHT + (1 - _LEAST_WEIGHT) * ramp, power.shape)
