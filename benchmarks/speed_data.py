"""Simulated inputs for the speed benchmark, at the size and in the layout of the real ones.

The simulator's landscape is refined to 10 or 20 m and speckled, so it compresses as badly as real
radar does. A few scenes are written, and each stands for many dates under hard links.
"""

import json
import os
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import shapely
from affine import Affine

from stacproc.simulate.biomes import HILLS
from stacproc.simulate.simulation import Scenario, simulate

YEAR = 2020
BOUNDS = (9.92, 50.92, 11.08, 52.08)
RADAR, MOSAIC = "sentinel-1-rtc", "alos-palsar-mosaic"
ZONE_DEGREES = 6  # a copy moved by one UTM zone keeps its pixels

# The simulator's passes, in its order. The first and last cover the tile, the others part of it.
_PIXEL_M = (10, 20, 10, 20)
# Pixels to the degree, and how the overviews are made, as the providers have them.
_LAYERS = {
    MOSAIC: (4500, "nearest"),
    "tree-cover": (4000, None),
    "land-cover": (12000, "nearest"),
    "dem": (3600, "average"),
}
_PROFILE = """\
[c_band]
stac = "{items}"
collection = "sentinel-1-rtc"
assets = {{ vv = "vv", vh = "vh" }}
units = "power"

[l_band]
stac = "{items}"
collection = "alos-palsar-mosaic"
assets = {{ hv = "HV", angle = "linci", date = "date", mask = "mask" }}
units = "jaxa_dn"

[tree_cover]
stac = "{items}"
collection = "tree-cover"
asset = "cover"

[land_cover]
stac = "{items}"
collection = "land-cover"
asset = "map"
legend = "worldcover"

[dem]
stac = "{items}"
collection = "dem"
asset = "data"
"""

Item = dict[str, Any]


def write_profile(path: Path, items: str) -> Path:
    """A profile for the item list at a path or URL."""
    path.write_text(_PROFILE.format(items=items), encoding="utf-8")
    return path


def one_tile(folder: Path, dates: int) -> Path:
    """The item list of a tile-year with this many dual-polarised dates."""
    return _item_list(folder, f"dates-{dates}.json", _dated(folder, _base(folder), dates))


def many_years(folder: Path, years: range, dates: int) -> Path:
    """The profile of a tile whose radar is the same in each year. Its mosaics have no strips."""
    items = []
    for item in _dated(folder, _base(folder), dates):
        if item["collection"] not in ("sentinel-1-rtc", "alos-palsar-mosaic"):
            items.append(item)
            continue
        for year in map(str, years):
            times = {k: v for k, v in item["properties"].items() if k.endswith("datetime")}
            moved = {key: year + at[4:].replace("-02-29", "-02-28") for key, at in times.items()}
            name = item["id"].replace("2020", year)
            items.append(item | {"id": name, "properties": item["properties"] | moved})
    path = _item_list(folder, f"years-{len(years)}-{dates}.json", items)
    profile = write_profile(path.with_suffix(".toml"), str(path))
    profile.write_text(profile.read_text().replace(' date = "date",', ""))
    return profile


def many_tiles(folder: Path, tiles: int, dates: int) -> tuple[Path, list[str]]:
    """An item list of copies of the tile, a UTM zone apart, and their names.

    To spare the disk, the scenes are their 80 m overviews.
    """
    items = []
    for zone in range(tiles):
        items += _dated(folder, [_moved(folder, item, zone) for item in _base(folder)], dates)
    names = [f"N52E{10 + ZONE_DEGREES * zone:03d}" for zone in range(tiles)]
    return _item_list(folder, f"tiles-{tiles}.json", items), names


def _item_list(folder: Path, name: str, items: list[Item]) -> Path:
    (folder / name).write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    return folder / name


def _base(folder: Path) -> list[Item]:
    """The items whose files are really written, the first time that they are asked for."""
    done = folder / "base.json"
    if not done.exists():
        small = folder / "simulated"
        simulate(Scenario(HILLS, BOUNDS, (YEAR,), dates=len(_PIXEL_M)), small)
        random, items = np.random.default_rng(0), []
        for collection in (RADAR, *_LAYERS):
            for number, path in enumerate(sorted((small / collection).glob("*/*.json"))):
                item = json.loads(path.read_text()) | {"links": []}
                for name, asset in item["assets"].items():
                    asset["href"] = f"base/{collection}/{item['id']}/{name}.tif"
                    source, target = path.with_name(f"{name}.tif"), folder / asset["href"]
                    if collection == RADAR:
                        _refine_scene(source, target, _PIXEL_M[number], random)
                    else:
                        _refine_layer(source, target, collection, random)
                items.append(_with_header(item, target))
        shutil.rmtree(small)
        done.write_text(json.dumps(items))
    return json.loads(done.read_text())


def _refine_scene(source: Path, target: Path, pixel_m: int, random: np.random.Generator) -> None:
    with rasterio.open(source) as file:
        coarse, profile = file.read(1), file.profile
    factor = round(profile["transform"].a / pixel_m)
    # Real scenes start anywhere, and their sizes are no multiples of the overviews' factors.
    cut = 1 + int(target.parent.name.split("_")[3]) % 7
    pixels = coarse.repeat(factor, 0).repeat(factor, 1)[cut:, cut:]
    for rows in np.array_split(pixels, 64):
        speckle = random.standard_gamma(4.4, rows.shape, np.float32) / np.float32(4.4)
        np.multiply(rows, speckle, out=rows, where=rows > 0)
    transform = profile["transform"] @ Affine.scale(1 / factor) @ Affine.translation(cut, cut)
    _write_cog(target, pixels, profile | {"transform": transform}, "average")


def _refine_layer(source: Path, target: Path, collection: str, random: np.random.Generator) -> None:
    per_degree, resampling = _LAYERS[collection]
    with rasterio.open(source) as file:
        factor = per_degree * file.transform.a
        shape = round(file.height * factor), round(file.width * factor)
        pixels, profile = file.read(1, out_shape=shape), file.profile
    if target.stem in ("HH", "HV"):
        speckled = pixels * np.sqrt(random.standard_gamma(5, shape, np.float32) / 5)
        pixels = np.where(pixels > 1, speckled.clip(2, 65535), 1).astype(np.uint16)
    elif collection == "dem":
        pixels = pixels + random.standard_normal(shape, np.float32)
    transform = profile["transform"] @ Affine.scale(1 / factor)
    _write_cog(target, pixels, profile | {"transform": transform}, resampling)


def _write_cog(
    path: Path, pixels: np.ndarray, like: dict[str, Any], resampling: str | None
) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    header = {key: like[key] for key in ("crs", "transform", "nodata")}
    height, width = pixels.shape
    overviews = {"resampling": resampling} if resampling else {"overviews": "none"}
    with rasterio.open("", "w+", "MEM", width, height, 1, dtype=pixels.dtype, **header) as memory:
        memory.write(pixels, 1)
        rasterio.shutil.copy(
            memory, path, driver="COG", compress="deflate", predictor="yes", level=1, **overviews
        )


def _with_header(item: Item, path: Path) -> Item:
    with rasterio.open(path) as file:
        item["properties"] |= {
            "proj:code": file.crs.to_string(),
            "proj:shape": list(file.shape),
            "proj:transform": list(file.transform)[:6],
        }
    return item


def _dated(folder: Path, base: list[Item], dates: int) -> list[Item]:
    """The layers as they are, and the scenes in turn under new dates and file names."""
    scenes = [item for item in base if item["collection"] == RADAR]
    items = [item for item in base if item["collection"] != RADAR]
    for number in range(dates):
        item = json.loads(json.dumps(scenes[number % len(scenes)]))
        time = datetime(YEAR, 1, 1, tzinfo=UTC) + timedelta(days=365 * (number + 0.5) / dates)
        item["id"] = f"S1A_IW_{time:%Y%m%dT%H%M%S}_{item['id'].split('_', 3)[3]}"
        item["properties"]["datetime"] = f"{time:%Y-%m-%dT%H:%M:%SZ}"
        for name, asset in item["assets"].items():
            link = folder / "dates" / f"{item['id']}_{name}.tif"
            link.parent.mkdir(exist_ok=True)
            link.unlink(missing_ok=True)
            os.link(folder / asset["href"], link)
            asset["href"] = link.relative_to(folder).as_posix()
        items.append(item)
    return items


def _moved(folder: Path, item: Item, zone: int) -> Item:
    """A copy of an item and its files, some UTM zones to the east."""
    east = ZONE_DEGREES * zone
    for asset in item["assets"].values():
        source, asset["href"] = folder / asset["href"], f"zone-{zone}/{asset['href']}"
        target = folder / asset["href"]
        if not target.exists():
            _copy_east(source, target, zone)
    outline = shapely.transform(
        shapely.geometry.shape(item["geometry"]), lambda xy: np.add(xy, (east, 0))
    )
    moved = {"geometry": outline.__geo_interface__, "bbox": list(outline.bounds)}
    return _with_header(item | moved | {"id": f"{item['id']}_{zone}"}, target)


def _copy_east(source: Path, target: Path, zone: int) -> None:
    draft = target.with_suffix(".draft")
    draft.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(source) as file:
        crs, transform = file.crs, file.transform
    if crs.is_geographic:
        shutil.copy(source, draft)
        with rasterio.open(draft, "r+", ignore_cog_layout_break="yes") as file:
            file.transform = Affine.translation(ZONE_DEGREES * zone, 0) @ transform
    else:
        with rasterio.open(source, overview_level=int(np.log2(80 / transform.a)) - 1) as file:
            like = file.profile | {"crs": rasterio.CRS.from_epsg(crs.to_epsg() + zone)}
            _write_cog(draft, file.read(1), like, None)
    draft.rename(target)
