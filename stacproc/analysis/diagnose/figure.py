"""The picture of a tile's calibration: a row of two panels for each band and polarisation."""

import io
import textwrap
import threading
from collections import Counter
from dataclasses import replace
from datetime import date
from typing import TYPE_CHECKING

import numpy as np

from stacproc.analysis.diagnose.record import SOURCES, Curve, Diagnosis, UsedImage
from stacproc.errors import InputError, require
from stacproc.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")

_WIDTH_IN, _ROW_IN, _LINE_IN = 10.0, 2.7, 0.17
_MOST_NOTES = 25
_GROUND, _VEGETATION = "#b5651d", "#0b6e75"
_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "svg.fonttype": "none",  # so that ids can be searched for and copied
    "text.parse_math": False,  # a $ in an item's id is text
}
_drawing = threading.Lock()  # Matplotlib's style is global, and the server has threads


def plot_calibration(diagnosis: Diagnosis, file_format: str, image: str | None = None) -> bytes:
    """The plot as a file's content: of all images, or of each incidence angle of one `image`."""
    style = require("matplotlib.style", "serve")
    content = io.BytesIO()
    with _drawing, style.context(_STYLE, after_reset=True):
        draw(diagnosis, image).savefig(content, format=file_format, dpi=150)
    return content.getvalue()


def _only(diagnosis: Diagnosis, image: str) -> Diagnosis:
    images = [each for each in diagnosis.images if each.id == image]
    if not images:
        raise InputError(
            f"{diagnosis.item} used no image {image!r}. `stacproc diagnose` lists those it used."
        )
    return replace(diagnosis, images=images, forest={}, left_out=[], warnings=[], level=None)


def draw(diagnosis: Diagnosis, only: str | None = None) -> "Figure":
    """The figure of all images, or of `only` one."""
    from matplotlib.figure import Figure

    diagnosis = diagnosis if only is None else _only(diagnosis, only)
    channels: dict[str, list[UsedImage]] = {}
    for image in diagnosis.images:
        if image.curves:
            channels.setdefault(image.channel, []).append(image)
    notes = _notes(diagnosis, drawn=bool(channels))
    heights = [_ROW_IN] * len(channels) + [_LINE_IN * (len(notes) + 1)]
    figure = Figure(figsize=(_WIDTH_IN, sum(heights) + 0.5), layout="constrained")
    subject = only or f"method {diagnosis.method}"
    subject += f" ({diagnosis.product_title})" if diagnosis.product_title else ""
    figure.suptitle(printable(f"{diagnosis.item}, {subject}"), x=0.01, ha="left", weight="bold")

    rows = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    for row, (channel, images) in enumerate(channels.items()):
        left = figure.add_subplot(rows[row, 0])
        right = figure.add_subplot(rows[row, 1], sharey=left)
        left.set(title=channel, xlabel="Tree cover (%)", ylabel="Backscatter (dB)", xlim=(-2, 102))
        (_draw_angles if only or len(images) == 1 else _draw_dates)(left, right, images)
    foot = figure.add_subplot(rows[-1, :])
    foot.set_axis_off()
    foot.text(0, 1, "\n".join(notes), va="top", size=8, linespacing=1.4, in_layout=False)
    return figure


def _draw_dates(left: "Axes", right: "Axes", images: list[UsedImage]) -> None:
    """Many images, each by its commonest class of angle."""
    from matplotlib.dates import DateFormatter, MonthLocator

    curves = [max(image.curves, key=lambda curve: curve.pixels) for image in images]
    dates = [date.fromisoformat(image.date) for image in images]
    _draw_curves(left, curves, [image.date for image in images])
    fitted = [image.calibration == SOURCES["fit"] for image in images]
    _draw_levels(right, np.array(dates, "datetime64[D]"), curves, fitted)
    right.xaxis.set_major_locator(MonthLocator(range(1, 13, 2)))
    right.xaxis.set_major_formatter(DateFormatter("%b"))
    right.set(xlabel="Date", xlim=(date(dates[0].year - 1, 12, 24), date(dates[-1].year + 1, 1, 8)))


def _draw_angles(left: "Axes", right: "Axes", images: list[UsedImage]) -> None:
    """One image, with all its classes of angle."""
    curves = [curve for image in images for curve in image.curves]
    names = ["all angles" if curve.angle is None else f"{curve.angle:g}°" for curve in curves]
    _draw_curves(left, curves, names)
    _draw_levels(right, np.array(names), curves, [curve.fitted for curve in curves])
    right.set_xlabel("Local incidence angle")


def _draw_curves(axes: "Axes", curves: list[Curve], names: list[str]) -> None:
    from matplotlib import colormaps

    count, few = len(curves), len(curves) < 10
    colours = colormaps["viridis"](np.linspace(0.05, 0.88, count))
    named = np.linspace(0, count - 1, min(count, 6)).round()
    for index, (curve, colour) in enumerate(zip(curves, colours, strict=True)):
        observed, fitted = np.array(curve.backscatter_db, float), np.array(curve.fitted_db, float)
        axes.plot(curve.cover, observed, ".", color=colour, ms=6 if few else 4, mew=0, alpha=0.8)
        label = names[index] if index in named else None
        axes.plot(curve.cover, fitted, color=colour, lw=1.3 if few else 0.7, label=label)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)


def _draw_levels(axes: "Axes", at: np.ndarray, curves: list[Curve], fitted: list[bool]) -> None:
    """The model's two ends. The gap between them is the contrast that biomass is read from."""
    ground = np.array([curve.ground_db for curve in curves], float)
    vegetation = np.array([curve.vegetation_db for curve in curves], float)
    axes.vlines(at, ground, vegetation, color="#c8c8c8", lw=1)
    for name, levels, colour, marker in (
        ("opaque canopy", vegetation, _VEGETATION, "^"),
        ("bare ground", ground, _GROUND, "o"),
    ):
        faces = [colour if own else "white" for own in fitted]
        axes.scatter(at, levels, 22, marker=marker, facecolors=faces, edgecolors=colour, zorder=3)
        axes.plot([], [], marker, color=colour, ms=5, label=name)
    if not all(fitted):
        axes.plot([], [], "o", color="grey", mfc="white", ms=5, label="borrowed")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 0.98), ncols=3, handletextpad=0.1)


def _notes(diagnosis: Diagnosis, drawn: bool) -> list[str]:
    notes = [
        "Points are observed backscatter; lines are the fitted model."
        if drawn
        else "No backscatter was fitted against tree cover in this tile."
    ]
    for channel in dict.fromkeys(image.channel for image in diagnosis.images):
        tally = Counter(image.calibration for image in diagnosis.images if image.channel == channel)
        notes.append(f"Used, {channel}: " + ", ".join(f"{n} {how}" for how, n in tally.items()))
    notes += [f"Level: {diagnosis.level}"] if diagnosis.level else []
    notes += [f"Level by {name}: {words}" for name, words in diagnosis.sources.items()]
    notes += [f"Forest parameter {name}: {words}" for name, words in diagnosis.forest.items()]
    notes += [f"Warning: {warning}" for warning in diagnosis.warnings]
    notes += [f"Left out, {each.id}: {each.reason}" for each in diagnosis.left_out]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"`stacproc diagnose` lists {len(notes) - _MOST_NOTES} more."]
    return [
        line
        for note in notes
        for line in textwrap.wrap(printable(note), 140, subsequent_indent="    ")
    ]
