"""The picture of the footprints and of the curves fitted to them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from stacproc.analysis.output_folder import new_figure, png_bytes
from stacproc.inputs.lidar import Footprints
from stacproc.science.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _CURVE = "#238443", "#8c510a"
_MOST_POINTS = 5000


def plot_fits(footprints: Footprints, typical: Mapping[str, float]) -> bytes:
    """A PNG. The curves are those of each raster's median, the `typical` values."""
    panels = [name for name in ("cover", "agb") if np.isfinite(getattr(footprints, name)).any()]
    figure = new_figure(1 + len(panels))
    axes = dict(zip(["height", *panels], figure.axes, strict=True))
    heights = np.arange(np.ceil(footprints.height.max()) + 2)

    axes["height"].hist(footprints.height, bins=heights.tolist(), color=_POINTS, alpha=0.6)
    axes["height"].set_ylabel("Footprints")
    if top := typical.get("max_height"):
        axes["height"].axvline(top, color=_CURVE, label=f"Maximum height {top:.1f} m")
    if "cover" in axes:
        _scatter(axes["cover"], footprints.height, footprints.cover, "Canopy cover")
        if q := typical.get("q"):
            seen = heights[heights <= footprints.height[footprints.cover >= 0].max()]
            axes["cover"].plot(seen, -np.expm1(-q * seen), _CURVE, label=f"q = {q:.3g}")
    if "agb" in axes:
        _scatter(axes["agb"], footprints.height, footprints.agb, "AGB (Mg/ha)")
        if p1 := typical.get("p1"):
            label = f"p1 = {p1:.3g}, p2 = {typical['p2']:.3g}"
            seen = heights[heights <= np.percentile(footprints.height[footprints.agb >= 0], 95) + 1]
            axes["agb"].plot(seen, p1 * seen ** typical["p2"], _CURVE, label=label)
    for each in figure.axes:
        each.set(xlabel="Canopy height (m)", xlim=(0, heights[-1]), ylim=(0, None))
        if each.lines:
            each.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return png_bytes(figure)


def _scatter(axes: "Axes", height: Floats, values: Floats, label: str) -> None:
    known = np.flatnonzero(np.isfinite(values))
    shown = known[:: len(known) // _MOST_POINTS + 1]
    axes.scatter(height[shown], values[shown], s=8, color=_POINTS, alpha=0.35, linewidths=0)
    axes.set_ylabel(label)
