"""The published layers: each one's name, type, nodata, unit and colours, stated once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from stacproc.science.codes import FLAG_MEANINGS, Change

MOST_AGB = 10_000  # Mg/ha: the valid range of AGB and its SD in the Product User Guide

LOSS_YEAR = "loss_year"
CHANGE_ITEM_LAYERS = ("change", "change_sd", "change_qf", LOSS_YEAR)
_PALEST_YEAR = 64  # of the ramp's 255 shades: paler ones look like "not cleared"

Rgba = tuple[int, int, int, int]


@dataclass(frozen=True)
class Ramp:
    """Evenly spaced colours, and the name that titiler and Matplotlib know them by."""

    name: str
    colours: tuple[str, ...]


@dataclass(frozen=True)
class Code:
    """One class of a class layer, or one bit of a bit field."""

    value: int
    name: str
    title: str
    colour: str | None = None

    @property
    def rgba(self) -> Rgba:
        return (*_rgb(self.colour), 255) if self.colour else (0, 0, 0, 0)


@dataclass(frozen=True)
class Layer:
    """One raster asset."""

    name: str
    title: str
    dtype: str
    nodata: float | None
    unit: str | None = None
    display_range: tuple[float, float] = (0, 255)
    ramp: Ramp | None = None
    classes: tuple[Code, ...] = ()
    bits: tuple[Code, ...] = ()
    resampling: Literal["average", "mode", "nearest"] = "average"  # of overviews

    @property
    def colours(self) -> tuple[str, ...]:
        """As #rrggbb: evenly spaced over the display range, or one for each class."""
        if self.ramp:
            return self.ramp.colours
        return tuple(code.colour for code in self.classes if code.colour)

    def as_float(self) -> Self:
        """This layer unrounded, for coarse cells, whose errors can be below 1 Mg/ha."""
        return replace(self, dtype="float32", nodata=math.nan)

    def during(self, years: Sequence[int]) -> Self:
        """This layer as it is drawn for a period. A layer of years gets a class for each."""
        if self.name != LOSS_YEAR:
            return self
        cleared, colours = range(years[0] + 1, years[-1] + 1), self.colormap()
        shades = np.linspace(255, _PALEST_YEAR, len(cleared)).astype(int)[::-1]
        classes = [
            Code(year, f"loss_{year}", str(year), f"#{bytes(colours[shade][:3]).hex()}")
            for year, shade in zip(cleared, shades, strict=True)
        ]
        return replace(self, ramp=None, classes=(_NOT_CLEARED, *classes))

    def encode(self, values: NDArray[Any]) -> NDArray[Any]:
        """The numbers to store. NaN becomes nodata, and no real value can wrap round or do so."""
        if values.dtype == self.dtype or np.dtype(self.dtype).kind == "f":
            return values.astype(self.dtype, copy=False)
        limits = np.iinfo(self.dtype)
        lowest = limits.min + (self.nodata == limits.min)
        highest = limits.max - (self.nodata == limits.max)
        stored = np.clip(
            np.rint(values.astype(np.result_type(values, np.float32))), lowest, highest
        )
        stored[~np.isfinite(values)] = self.nodata or 0
        return stored.astype(self.dtype)

    def decode(self, stored: NDArray[Any]) -> NDArray[np.float32]:
        """Stored numbers as floats, with NaN for no data."""
        values = stored.astype(np.float32)
        if self.nodata is not None:
            values[stored == self.nodata] = np.nan
        return values

    def colormap(self) -> dict[int, Rgba]:
        """Colours for 0–255: the display range stretched over them, or the classes' own values."""
        if not self.ramp:
            known = {code.value: code.rgba for code in self.classes}
            return {index: known.get(index, (0, 0, 0, 0)) for index in range(256)}
        stops = np.array([_rgb(colour) for colour in self.ramp.colours])
        positions = np.linspace(0, 255, len(stops))
        channels = [np.interp(np.arange(256), positions, channel) for channel in stops.T]
        table = np.rint(channels).astype(int).T.tolist()
        return {index: (red, green, blue, 255) for index, (red, green, blue) in enumerate(table)}


def _rgb(colour: str) -> tuple[int, int, int]:
    red, green, blue = bytes.fromhex(colour.removeprefix("#"))
    return red, green, blue


# Schemes by Cynthia Brewer (ColorBrewer), among those that she marks as colour-blind safe.
_GREENS = Ramp("ylgn", ("#ffffe5", "#d9f0a3", "#78c679", "#238443", "#004529"))
_PURPLES = Ramp("purples", ("#fcfbfd", "#dadaeb", "#9e9ac8", "#6a51a3", "#3f007d"))
_BLUES = Ramp("blues", ("#f7fbff", "#c6dbef", "#6baed6", "#2171b5", "#08306b"))
_REDS = Ramp("ylorrd", ("#ffffcc", "#fed976", "#fd8d3c", "#e31a1c", "#800026"))
_BROWN_TO_TEAL = Ramp(
    "brbg",
    (
        *("#543005", "#8c510a", "#bf812d", "#dfc27d", "#f6e8c3"),
        "#f5f5f5",
        *("#c7eae5", "#80cdc1", "#35978f", "#01665e", "#003c30"),
    ),
)

_CHANGE_CLASSES = tuple(
    Code(int(code), code.name.lower(), title, colour)
    for code, title, colour in (
        (Change.NO_BIOMASS, "No biomass in either year", "#ffffff"),
        (Change.LOSS, "Loss", "#8c510a"),
        (Change.POTENTIAL_LOSS, "Potential loss", "#d8b365"),
        (Change.IMPROBABLE, "No clear change", "#e0e0e0"),
        (Change.POTENTIAL_GAIN, "Potential gain", "#5ab4ac"),
        (Change.GAIN, "Gain", "#01665e"),
    )
)
_NOT_CLEARED = Code(0, "not_cleared", "Not cleared", "#e0e0e0")
_BITS = tuple(Code(int(bit), str(bit.name).lower(), title) for bit, title in FLAG_MEANINGS.items())

LAYERS = {
    layer.name: layer
    for layer in (
        Layer("agb", "Above-ground biomass", "uint16", 65535, "Mg/ha", (0, 400), _GREENS),
        Layer("agb_sd", "SD of above-ground biomass", "uint16", 65535, "Mg/ha", (0, 200), _PURPLES),
        Layer("gsv", "Growing stock volume", "uint16", 65535, "m3/ha", (0, 600), _GREENS),
        Layer("gsv_sd", "SD of growing stock volume", "uint16", 65535, "m3/ha", (0, 300), _PURPLES),
        Layer("l_weight", "Weight of L-band", "uint8", 255, "%", (0, 100), _BLUES),
        Layer("observations", "Images used", "uint16", None, None, (0, 120), _BLUES),
        Layer(
            "retrieval_flags", "Retrieval flags", "uint16", None, bits=_BITS, resampling="nearest"
        ),
        Layer("change", "Change in biomass", "int16", -32768, "Mg/ha", (-150, 150), _BROWN_TO_TEAL),
        Layer("change_sd", "SD of the change", "uint16", 65535, "Mg/ha", (0, 200), _PURPLES),
        Layer(
            "change_qf",
            "Quality flag of the change",
            "uint8",
            255,
            classes=_CHANGE_CLASSES,
            resampling="mode",
        ),
        Layer(
            LOSS_YEAR,
            "Year of the latest clearing",
            "uint16",
            65535,
            display_range=(2014, 2030),  # for programs that do not know the period
            ramp=_REDS,
            resampling="mode",
        ),
        Layer(
            "agb_bias",
            "Modelled bias, map minus reference",
            "int16",
            -32768,
            "Mg/ha",
            (-100, 100),
            _BROWN_TO_TEAL,
        ),
        # Of coarse cells only, so that totals survive rounding and cells that are mapped in part.
        Layer("agb_total", "Biomass in the cell", "float32", math.nan, "Mg"),
        Layer("mapped_area", "Mapped area of the cell", "float32", math.nan, "ha"),
    )
}
