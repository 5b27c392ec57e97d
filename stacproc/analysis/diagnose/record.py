"""A tile's `calibration` asset, read back: the images, their fitted curves, and those left out."""

import json
from dataclasses import dataclass, field, replace
from typing import Any

from stacproc.errors import InputError
from stacproc.products import layout
from stacproc.products.entry import Entry
from stacproc.products.origins import describe_level
from stacproc.products.product import Product

SOURCES = {
    "fit": "fitted",
    "window": "from a wider window",
    "dates": "from other dates",
    "stated": "stated contrast",
    "plots": "from plots",
}


@dataclass(frozen=True)
class Curve:
    """Backscatter against tree cover in one image and one class of incidence angle."""

    angle: float | None
    """Degrees; None where the image has no angles."""
    pixels: int
    ground_db: float | None
    vegetation_db: float | None
    fitted: bool
    """False where the two levels were borrowed."""
    cover: list[float]
    """Percent."""
    backscatter_db: list[float | None]
    """Observed at each cover."""
    fitted_db: list[float | None]
    """Modelled at each cover."""


@dataclass(frozen=True)
class UsedImage:
    """One polarisation of one acquisition."""

    id: str
    channel: str
    """Band and polarisation, such as "C-band VH"."""
    date: str
    items: list[str]
    calibration: str
    """Where its ground and vegetation backscatter came from, in words."""
    contrast_db: float | None
    noise_db: float | None
    curves: list[Curve]


@dataclass(frozen=True)
class UnusedImage:
    """An image that was found, and why it was not used."""

    id: str
    reason: str


@dataclass(frozen=True)
class Diagnosis:
    """What went into one tile in one year."""

    item: str
    method: str
    forest: dict[str, str]
    """Each forest parameter's value or range and its source, in words."""
    images: list[UsedImage]
    left_out: list[UnusedImage]
    warnings: list[str]
    level: str | None = None
    """What set the level of biomass, and its error, in a sentence."""
    product_title: str | None = None
    sources: dict[str, str] = field(default_factory=dict)
    """What each source of the level said, in words."""


def _in_words(mean_agb: float | None, error: float, weight: float) -> str:
    if mean_agb is None:
        return "no values here"
    return f"{mean_agb:.0f} Mg/ha, with an error of {error:.0%} and {weight:.0%} of the weight"


def read_calibration(product: Product, entry: Entry) -> Diagnosis:
    """The calibration that was published with an item."""
    if "calibration" not in entry.assets:
        raise InputError(
            f"{entry.id} has no calibration record. Only the tiles that `stacproc run` writes "
            "have one; ESA's files and aggregates do not."
        )
    try:
        record = json.loads(product.store.read(entry.assets["calibration"]))
        layout.check_format(record["format"], f"The calibration record of {entry.id}")
        level, title = describe_level([entry]), product.about.title
        said = entry.facts.get("level", {}).get("sources", {})
        sources = {name: _in_words(**one) for name, one in said.items()}
        found = _diagnosis(entry.id, record)
        return replace(found, level=level, product_title=title, sources=sources)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"The calibration record of {entry.id} is damaged. Run the tile again with --overwrite."
        ) from error


def _diagnosis(item: str, record: dict[str, Any]) -> Diagnosis:
    images = [_image(image) for image in record.get("images", [])]
    return Diagnosis(
        item=item,
        method=record.get("method", ""),
        forest={name: _parameter(each) for name, each in record.get("forest", {}).items()},
        images=sorted(images, key=lambda image: (image.channel, image.date, image.id)),
        left_out=[UnusedImage(each["id"], each["reason"]) for each in record.get("left_out", [])],
        warnings=record.get("warnings", []),
    )


def _parameter(record: dict[str, Any]) -> str:
    ends = dict.fromkeys(f"{record[end]:.4g}" for end in ("min", "max"))
    return f"{' to '.join(ends)} ({record['source']})"


def _image(record: dict[str, Any]) -> UsedImage:
    return UsedImage(
        id=record["id"],
        channel=f"{record['band'][0].upper()}-band {record['polarisation'].upper()}",
        date=record["date"][:10],
        items=record["items"],
        calibration=SOURCES.get(record["source"], record["source"]),
        contrast_db=record.get("contrast_db"),
        noise_db=record.get("noise_db"),
        curves=[_curve(each) for each in record["classes"]],
    )


def _curve(record: dict[str, Any]) -> Curve:
    return Curve(**{name: record[name] for name in Curve.__dataclass_fields__})
