"""Removing the steps that separate calibrations leave along the edges of tiles.

A step is measured as a function of the stock, because an error in γ_veg moves forest and leaves
open land alone. Its correction fades away from the edge.
"""

from collections.abc import Mapping

import numpy as np

from stacproc.grid import PIXELS_PER_DEGREE
from stacproc.science.arrays import Floats, Mask

FADE_PIXELS = 0.15 * PIXELS_PER_DEGREE  # so gradual that no band shows beside the edge
RIM_PIXELS = 6  # how far from an edge its step is measured
_FEWEST_PIXELS = 300  # on each side, to measure a step
_QUANTILES = 24  # so that each has a dozen pixels at least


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
