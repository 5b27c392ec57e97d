"""The picture of a validation: the scatter, the bias by class, and the check of the SDs."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from stacproc.analysis.output_folder import new_figure, png_bytes
from stacproc.analysis.validate.result import Validation
from stacproc.science.statistics.agreement import stated_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _MEANS, _GUIDE = "#238443", "#8c510a", "#555555"
_MOST_POINTS = 3000


def plot_validation(result: Validation) -> bytes:
    """A PNG."""
    figure = new_figure(3 if result.sd_check else 2)
    _scatter(figure.axes[0], result)
    _classes(figure.axes[1], result)
    if result.sd_check:
        _errors(figure.axes[2], result)
    return png_bytes(figure)


def _scatter(axes: "Axes", result: Validation) -> None:
    x, y = result.pairs.reference, result.pairs.map
    # A few giants among thousands of plots would squeeze all the others into a corner.
    top = 1.05 * max(*np.percentile([x, y], 99.8 if result.n > 500 else 100, axis=1), 10)
    shown = (x <= top) & (y <= top)
    if result.n > _MOST_POINTS:
        limits = (0, top, 0, top)
        style: dict[str, Any] = {"cmap": "Greens", "norm": "log", "vmin": 0.2, "mincnt": 1}
        density = axes.hexbin(
            x[shown], y[shown], gridsize=40, extent=limits, linewidths=0.2, **style
        )
        axes.figure.colorbar(density, shrink=0.6, label=result.compared.capitalize())
    else:
        axes.scatter(
            x[shown], y[shown], s=14, color=_POINTS, alpha=0.5, linewidths=0, clip_on=False
        )
    axes.axline((0, 0), slope=1, color=_GUIDE, linewidth=1)
    means = np.array([(each.mean_reference, each.mean_map) for each in result.classes])
    axes.plot(*means.T, "o-", color=_MEANS, markersize=5, label="Class means")
    axes.legend(frameon=False, loc="upper left")
    beyond = "" if shown.all() else f", {np.sum(~shown):,} beyond the axes"
    r2 = "" if result.r2 is None else f", r² {result.r2:.2f}"
    axes.set_title(
        f"{result.layer.upper()} {result.year}: {result.n:,} {result.compared}{beyond}\n"
        f"Bias {result.bias:+.1f}, RMSD {result.rmsd:.1f} {result.unit}{r2}",
        loc="left",
        fontsize=10,
    )
    axes.set(xlim=(0, top), ylim=(0, top))
    axes.set(xlabel=f"Reference ({result.unit})", ylabel=f"Map ({result.unit})")


def _classes(axes: "Axes", result: Validation) -> None:
    labels = [f"{each.label} ({each.n:,})" for each in result.classes]
    axes.barh(labels, [each.bias for each in result.classes], 0.6, color=_MEANS, label="Bias")
    axes.plot([each.rmsd for each in result.classes], labels, "D", color=_GUIDE, label="RMSD")
    axes.axvline(0, color=_GUIDE, linewidth=1)
    axes.use_sticky_edges = False
    axes.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    axes.set_xlabel(f"Map minus reference ({result.unit})")
    axes.set_ylabel(f"Class of the reference (number of {result.compared})")


def _errors(axes: "Axes", result: Validation) -> None:
    pairs = result.pairs
    size, sd = stated_errors(pairs.map - pairs.reference, pairs.map_sd, pairs.reference_sd)
    steps = np.linspace(0, 3, 121)
    within = np.searchsorted(np.sort(size / sd), steps, side="right") / len(sd)
    normal = [100 * math.erf(step / math.sqrt(2)) for step in steps]
    axes.plot(steps, 100 * within, color=_POINTS, label="Found", clip_on=False)
    axes.plot(steps, normal, "--", color=_GUIDE, linewidth=1, label="If the SDs were right")
    axes.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    axes.set(xlim=(0, 3), ylim=(0, 100), xlabel="Difference, in SDs")
    axes.set_ylabel(f"Share of {result.compared} within it (%)")
