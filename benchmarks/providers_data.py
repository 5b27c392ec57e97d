"""Simulated files and items of one tile, in the layout of each public provider.

Pixel sizes, blocks, compression and overviews are the providers'. So are the files' sizes, but for
the Planetary Computer's scenes, WorldCover and CGLS, which are cut to the tile's
surroundings, and for NISAR, which has frequency B alone. Dates are hard links to a few scenes.
"""

import json
import os
import struct
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import shapely
from rasterio.enums import Resampling
from rasterio.warp import transform, transform_bounds

from benchmarks import speed_data
from tests.support import l_band, providers
from tests.support.simulated_items import Image
from tests.support.stac_items import item

YEARS = (2020, 2024, 2026)
PASSES = 30  # a year on each of two tracks, as from one Sentinel-1 satellite
SCANSAR_SCENES, SCANSAR_WORLDWIDE = 10, 19_400
UTM, DEGREES, TILE = "EPSG:32632", "EPSG:4326", (10, 51, 11, 52)
_HANSEN = "earthenginepartners-hansen/GFC-2025-v1.13/Hansen_GFC-2025-v1.13_{}_60N_010E.tif"
_CGLS = np.zeros(256, np.uint8)
_CGLS[[10, 20, 30, 40, 50, 60, 80, 90]] = 114, 20, 30, 40, 50, 60, 80, 90
_NEIGHBOURS = list(product((-1, 0, 1), repeat=2))

Item = dict[str, Any]


class Publisher:
    """Writes the files once. Hrefs begin with BLOBS/, ASF/ or s3://, for the servers to replace."""

    def __init__(self, folder: Path) -> None:
        speed_data.one_tile(folder, 1)
        self._from, self.folder = folder, folder / "providers"
        self._base = json.loads((folder / "base.json").read_text())

    def items(self) -> list[Item]:
        done = self.folder / "items.json"
        if not done.exists():
            parts = self._hansen, self._scansar, self._scenes, self._bursts, self._tiles
            parts += self._mosaics, self._layers, self._prior, self._nisar
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                lists = list(pool.map(lambda part: list(part() or ()), parts))
            done.write_text(json.dumps([one for items in lists for one in items]))
        return json.loads(done.read_text())

    def _source(self, collection: str, key: str, index: int = 0) -> Path:
        items = [one for one in self._base if one["collection"] == collection]
        if collection != speed_data.RADAR:  # these are tiled, with the tile itself the largest
            items.sort(key=lambda one: -shapely.box(*one["bbox"]).area)
        return self._from / items[index]["assets"][key]["href"]

    def _laid(self, collection: str, key: str, crs: str, bounds: Any, pixel: float) -> Image:
        """A simulated layer on another lattice. The landscape repeats where it runs out."""
        with rasterio.open(self._source(collection, key)) as file:
            coarse = {"resampling": Resampling.average} if key in ("vv", "vh", "HV") else {}
            known, source = file.read(1, out_shape=(1300, 1300), **coarse), file.bounds
            source_crs = file.crs
        known = np.where(known > (1 if key == "HV" else -1), known, np.median(known))
        west, south, east, north = bounds
        shape = round((north - south) / pixel), round((east - west) / pixel)
        step = max(shape) // 1500 + 1
        x, y = np.meshgrid(
            west + pixel * (np.arange(0, shape[1], step) + step / 2),
            north - pixel * (np.arange(0, shape[0], step) + step / 2),
        )
        x, y = (np.reshape(v, x.shape) for v in transform(crs, source_crs, x.ravel(), y.ravel()))
        rows = ((source.top - y) / (source.top - source.bottom) * 1300).astype(int) % 1300
        columns = ((x - source.left) / (source.right - source.left) * 1300).astype(int) % 1300
        pixels = known[rows, columns].astype(file.dtypes[0]).repeat(step, 0).repeat(step, 1)
        return Image(pixels[: shape[0], : shape[1]], bounds, crs)

    def _cog(
        self, path: str, image: Image, nodata: Any = None, factors: Any = None, **more: Any
    ) -> Path:
        target, (height, width) = self.folder / path, image.pixels.shape
        target.parent.mkdir(parents=True, exist_ok=True)
        header = {"crs": image.crs, "transform": image.transform, "nodata": nodata}
        how = "average" if image.pixels.dtype.kind == "f" else "nearest"
        with rasterio.open(
            "", "w+", "MEM", width, height, 1, dtype=image.pixels.dtype, **header
        ) as m:
            m.write(image.pixels, 1)
            if factors:
                m.build_overviews(factors, Resampling[how])
            options = {"resampling": how, **(more or {"compress": "deflate", "level": 1})}
            rasterio.shutil.copy(m, target, driver="COG", **options)
        return target

    def _linked(self, source: Path, path: str) -> str:
        (self.folder / path).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / path).unlink(missing_ok=True)
        os.link(source, self.folder / path)
        return path

    def _item(
        self,
        name: str,
        collection: str,
        root: str,
        files: dict[str, Path],
        time: datetime,
        box: Any,
        **more: Any,
    ) -> Item:
        one = item(name, f"{time.isoformat()}Z", box, (), collection, **more)
        for key, source in files.items():
            one["assets"][key] = {
                "href": root + self._linked(source, f"{collection}/{name}/{key}.tif")
            }
        return one

    def _with_neighbours(
        self, name: str, images: dict[str, Image], **options: Any
    ) -> Iterator[Any]:
        """A 1° tile and eight copies, whose tie points are moved by whole degrees."""
        own = {key: self._cog(f"base/{name}/{key}.tif", v, **options) for key, v in images.items()}
        for east, north in _NEIGHBOURS:
            moved = {key: path.with_stem(f"{key}_{east}_{north}") for key, path in own.items()}
            for key, path in moved.items():
                old, new = struct.pack("<2d", 10, 52), struct.pack("<2d", 10 + east, 52 + north)
                path.write_bytes(own[key].read_bytes().replace(old, new, 1))
            yield f"{east}_{north}", moved, (10 + east, 51 + north, 11 + east, 52 + north)

    def _scenes(self) -> Iterator[Item]:
        """The Planetary Computer's, at 10 m. A second collection has overviews that fail."""
        for track, index in ((15, 0), (44, 2)):
            sound = {key: self._source(speed_data.RADAR, key, index) for key in ("vv", "vh")}
            unsound = {key: self.folder / f"base/nearest_{index}_{key}.tif" for key in sound}
            for key, path in unsound.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                options = {"overviews": "ignore_existing", "resampling": "nearest", "level": 1}
                rasterio.shutil.copy(
                    sound[key], path, driver="COG", compress="deflate", predictor="yes", **options
                )
            like = [one for one in self._base if one["collection"] == speed_data.RADAR][index]
            for (collection, files), time in product(
                (("sentinel-1-rtc", sound), ("unsound", unsound)), _passes(track)
            ):
                one = self._item(
                    f"S1_{time:%Y%m%d%H}",
                    collection,
                    "BLOBS/",
                    files,
                    time,
                    like["bbox"],
                    **_orbit(track),
                )
                yield one | {"geometry": like["geometry"]}

    def _bursts(self) -> Iterator[Item]:
        """OPERA's: two sub-swaths of seven bursts on each track."""
        (west,), (north,) = np.round(transform(DEGREES, UTM, [9.5], [52.1]), -2)
        for swath, along in product((1, 2), range(7)):
            left, top = west + 81_000 * (swath - 1), north - 18_600 * along
            bounds = left, top - 21_000, left + 90_000, top
            images = {
                f"0_{k.upper()}": _speckled(self._laid(speed_data.RADAR, k, UTM, bounds, 30), 9)
                for k in ("vv", "vh")
            }
            like = images["0_VV"]
            rough = np.random.default_rng(0).normal(38, 2, like.pixels.shape).astype(np.float32)
            images |= {
                "0_mask": like.like((rough > 44.5).astype(np.uint8)),
                "angle": like.like(rough),
            }
            files = {
                key: self._cog(
                    f"base/burst_{swath}{along}_{key}.tif",
                    image,
                    255 if "mask" in key else np.nan,
                    [4, 16, 64, 128],
                )
                for key, image in images.items()
            }
            angle = {"0_local_incidence_angle": files.pop("angle")}
            for track in (15, 44):
                burst = f"T{track:03}-{along:06}-IW{swath}"
                name = f"OPERA_L2_RTC-S1-STATIC_{burst}_20140403_S1A_30_v1.0"
                yield self._item(
                    name,
                    "OPERA_L2_RTC-S1-STATIC_V1_1",
                    "ASF/",
                    angle,
                    datetime(2014, 4, 3),
                    like.box,
                )
                for time in (one + timedelta(seconds=3 * along + swath) for one in _passes(track)):
                    name = f"OPERA_L2_RTC-S1_{burst}_{time:%Y%m%dT%H%M%S}Z_20261201T000000Z_S1A"
                    yield self._item(name, "OPERA_L2_RTC-S1_V1_1", "ASF/", files, time, like.box)

    def _tiles(self) -> Iterator[Item]:
        """Digital Earth Africa's, of 5000 × 5000 pixels."""
        images = {
            k: _speckled(self._laid(speed_data.RADAR, k, DEGREES, TILE, 0.0002), 5)
            for k in ("vv", "vh")
        }
        like, angle = images["vv"], self._laid(speed_data.MOSAIC, "linci", DEGREES, TILE, 0.0002)
        images |= {"mask": like.like(np.ones_like(angle.pixels)), "angle": angle}
        for (place, files, box), track in product(
            self._with_neighbours("s1_rtc", images), (15, 44)
        ):
            for time in _passes(track):
                yield self._item(
                    f"{place}_{time:%Y%m%d%H}", "s1_rtc", "s3://", files, time, box, **_orbit(track)
                )

    def _mosaics(self) -> Iterator[Item]:
        images = {
            k: self._laid(speed_data.MOSAIC, k, DEGREES, TILE, 1 / 4500)
            for k in ("HV", "linci", "date", "mask")
        }
        images["HV"] = _speckled(images["HV"], 5)
        for place, files, box in self._with_neighbours("mosaic", images):
            files["HH"], time = files["HV"], datetime(2020, 1, 1)
            yield self._item(place, "alos-palsar-mosaic", "BLOBS/", files, time, box)
            yield self._item(
                place,
                "alos_palsar_mosaic",
                "s3://",
                {k.lower(): v for k, v in files.items()},
                time,
                box,
            )

    def _layers(self) -> Iterator[Item]:
        time, wide = datetime(2019, 1, 1), (9, 50, 12, 53)
        dem = self._laid("dem", "data", DEGREES, TILE, 1 / 1200)
        for place, files, box in self._with_neighbours("dem", {"data": dem}):
            yield self._item(place, "cop-dem-glo-90", "BLOBS/", files, time, box)
            yield self._item(place, "dem_cop_90", "s3://", {"elevation": files["data"]}, time, box)
        for one in (one for one in self._base if one["collection"] == "land-cover"):
            land = {"map": self._from / one["assets"]["map"]["href"]}
            yield self._item(one["id"], "esa-worldcover", "BLOBS/", land, time, one["bbox"])
        cover, classes = (
            self._laid(*named, DEGREES, wide, 1 / 1008)
            for named in (("tree-cover", "cover"), ("land-cover", "map"))
        )
        cgls = {"tree_cover_fraction": cover, "classification": classes.like(_CGLS[classes.pixels])}
        files = {key: self._cog(f"base/{key}.tif", image, 255) for key, image in cgls.items()}
        yield self._item("cgls", "cgls_landcover", "s3://", files, time, wide)

    def _prior(self) -> None:
        wide, random = (9, 50, 12, 53), np.random.default_rng(0)
        cover = self._laid("tree-cover", "cover", DEGREES, wide, 1 / 1125).pixels
        providers.write_ctrees(
            self.folder, 2.5 * cover * random.gamma(9, 1 / 9, cover.shape), (9, 53)
        )

    def _hansen(self) -> None:
        """10° in strips of one row, which must be fetched whole. The tile's margin meets two."""
        cover = np.tile(self._laid("tree-cover", "cover", DEGREES, TILE, 0.00025).pixels, 10)
        rows = np.concatenate([cover[-1000:], cover, cover[:1000]])
        for name, pixels in (
            ("treecover2000", rows),
            ("lossyear", np.where(rows % 16 == 5, rows // 4, 0)),  # in a twentieth, of any year
            ("datamask", np.ones_like(rows)),
        ):
            for west in (0, 10):
                path = self.folder / _HANSEN.format(name).replace("010E", f"{west:03}E")
                whole = (west, 60), 0.00025, (40_000, 40_000)
                providers.write_global(path, *whole, pixels, (west, 52.25), **providers.STRIPS)

    def _scansar(self) -> None:
        bounds = 420_000, 5_500_000, 820_000, 5_900_000
        hv = _speckled(self._laid(speed_data.MOSAIC, "HV", UTM, bounds, 25), 3)
        angle = _speckled(hv.like(np.full(hv.pixels.shape, 3800, np.uint16)), 100)
        layers = {"HV_SLP": hv, "LIN": angle, "MSK": hv.like(np.ones(hv.pixels.shape, np.uint8))}
        files = {k: self._cog(f"base/{k}.tif", v, compress="lzw") for k, v in layers.items()}
        within = "jaxaalos2/palsar2/L2.2/2025"
        for year, number in product(YEARS[1:], range(SCANSAR_SCENES)):
            name = l_band.scansar_name(datetime(year, 1, 9).date() + timedelta(28 * number))
            for layer, path in {**files, "HH_SLP": files["HV_SLP"]}.items():
                self._linked(path, f"{within}/{name}_{layer}.tif")
            l_band.write_scansar_item(
                self.folder / within, name, transform_bounds(UTM, DEGREES, *bounds)
            )
        for number in range(SCANSAR_WORLDWIDE):
            name = l_band.scansar_name(
                datetime(2024, 1, 1).date() + timedelta(number % 365), 2000 + number // 365
            )
            l_band.write_scansar_item(self.folder / within, name, (-60, -5, -57, -2))
            (self.folder / within / f"{name}_HV_SLP.tif").touch()

    def _nisar(self) -> Iterator[Item]:
        numbers = self._laid(
            speed_data.MOSAIC, "HV", UTM, (440_000, 5_540_000, 776_000, 5_876_000), 80
        )
        power = _speckled(numbers.like((numbers.pixels**2.0 * 10**-8.3).astype(np.float32)), 20)
        path = l_band.write_gcov(self.folder / "base/gcov.h5", B={"HHHH": power, "HVHV": power})
        for track, day in product((29, 101), range(0, 180, 12)):
            time = datetime(2026, 6, 17, 4, 44, 9) + timedelta(day + track // 100)
            name = l_band.gcov_name(time.date(), track)
            release = "" if day > 125 else "PROVISIONAL_"
            one = item(name, f"{time.isoformat()}Z", power.box, (), f"NISAR_L2_GCOV_{release}V1_1")
            yield one | {
                "assets": {name: {"href": "ASF/" + self._linked(path, f"nisar/{name}.h5")}}
            }


def _passes(track: int) -> list[datetime]:
    return [
        datetime(year, 1, 1 + track % 6, track % 20) + timedelta(12 * k)
        for year in YEARS
        for k in range(PASSES)
    ]


def _orbit(track: int) -> dict[str, Any]:
    return {
        "sat:relative_orbit": track,
        "sat:orbit_state": "ascending" if track % 2 else "descending",
    }


def _speckled(image: Image, looks: float) -> Image:
    """Power, or whole numbers of amplitude, with speckle that compresses as badly as real."""
    pixels, random = image.pixels.copy(), np.random.default_rng(0)
    for rows in np.array_split(pixels, 32):
        speckle = random.standard_gamma(looks, rows.shape, np.float32) / np.float32(looks)
        rows[:] = rows * (speckle if pixels.dtype.kind == "f" else np.sqrt(speckle))
    return image.like(pixels)
