"""A simulated landscape, published on loopback as each built-in profile's provider would."""

import json
import re
import uuid
from contextlib import ExitStack
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio.warp import Resampling, reproject
from rasterio.windows import Window

import stacproc
from stacproc.grid import Grid
from stacproc.science.resample import nearest
from tests.support.file_server import Buckets
from tests.support.l_band import gcov_name, projected, scansar_name, write_gcov, write_scansar
from tests.support.simulated_items import Image, simulated_items
from tests.support.stac_items import item
from tests.support.stac_server import Login, Signer, StacServer

_HANSEN = "earthenginepartners-hansen/GFC-2025-v1.13/Hansen_GFC-2025-v1.13_{}_60N_010E.tif"
HEIGHT = (
    "~pf/nlangdata/ETH_GlobalCanopyHeight_10m_2020_version1_downsampled/"
    "ETH_GlobalCanopyHeight_10m_2020_mosaic_Map_0.001deg.tif"
)
CTREES = "cogs/global_agb_100m_landsat0024_all_2020_densenet_l1_agb_mosaic_100m_base_cd_ts{}.tif"
STRIPS = {"blockysize": 1, "compress": "lzw"}
_CGLS_OF_WORLDCOVER = {10: 114, 20: 20, 30: 30, 40: 40, 50: 50, 60: 60, 80: 80, 90: 90}


class Providers(ExitStack):
    """The servers. Each public method publishes the simulation and returns a profile's path."""

    def __init__(self, simulation, folder, **faults):
        super().__init__()
        self.simulation, self.folder, self.faults = simulation, Path(folder), faults
        self.year = simulation.scenario.years[0]
        self.signer = self.enter_context(Signer(**faults))
        self.login = self.enter_context(Login("me", "hunter2", **faults))
        self.open, self.blobs, self.asf = (
            self.enter_context(Buckets(self.folder / "files", guard, **faults))
            for guard in (None, self.signer.guard, self.login.guard)
        )
        self.servers = [self.signer, self.login, self.open, self.blobs, self.asf]

    def planetary_computer(self):
        items = [one for scene in self._scenes() for one in self._slices(scene)]
        return self._profile("planetary-computer", self._microsoft(items))

    def opera(self):
        items = {one["id"]: one for scene in self._scenes() for one in self._bursts(scene)}
        cmr = self._api([*items.values(), *self._nisar()], "cmr")
        (self.folder / "netrc").write_text("machine localhost login me password hunter2")
        hosts = {"https://cmr.earthdata.nasa.gov/cloudstac/ASF": cmr, **self._microsoft([])}
        return self._profile("opera", hosts)

    def digital_earth_africa(self, mosaic_year=None):
        (mosaic,), (cover,), (land,), (dem,) = self._others()
        classes = Image.of(land["assets"]["map"])
        cgls = np.vectorize(_CGLS_OF_WORLDCOVER.get)(classes.pixels, 0).astype(np.uint8)
        layers = {"tree_cover_fraction": Image.of(cover["assets"]["cover"])}
        alos = {key.lower(): Image.of(asset) for key, asset in mosaic["assets"].items()}
        if mosaic_year:  # ALOS-1 counts days from 24 January 2006
            days = (datetime(mosaic_year, 7, 1) - datetime(2006, 1, 24)).days
            alos["date"] = alos["date"].like(np.uint16(days))
        items = [
            *(self._geographic(scene) for scene in self._scenes()),
            self._s3("alos_palsar_mosaic", alos, 0, **_span(mosaic_year or self.year)),
            self._s3(
                "cgls_landcover",
                {**layers, "classification": classes.like(cgls)},
                255,
                **_span(2019),
            ),
            self._s3(
                "dem_cop_90", {"elevation": Image.of(dem["assets"]["data"])}, **_span(1900, 2100)
            ),
        ]
        api = self._api(items, "digital-earth-africa")
        return self._profile(
            "digital-earth-africa", {"https://explorer.digitalearth.africa/stac": api}
        )

    def global_layers(self):
        """Hansen's tiles, CTrees' map and ETH's height at their full sizes, empty but for here.

        Hansen's tile to the west has cover and a mask, and no `lossyear`.
        """
        files, cover = self.folder / "files", Image.of(self._others()[1][0]["assets"]["cover"])
        west, south, east, north = cover.box

        def laid(image, step):
            shape = round((north - south) / step), round((east - west) / step)
            return nearest(image, shape), (west, north)

        percent = laid(cover.pixels, 0.00025)
        hansen = {"treecover2000": percent, "datamask": (np.ones_like(percent[0]), percent[1])}
        for name, layer in {
            **hansen,
            "lossyear": (15 * np.uint8(percent[0] == 37), percent[1]),
        }.items():
            path = files / _HANSEN.format(name)
            write_global(path, (10, 60), 0.00025, (40_000, 40_000), *layer, **STRIPS)
        for name in hansen:
            path = files / _HANSEN.format(name).replace("010E", "000E")
            write_global(
                path, (0, 60), 0.00025, (40_000, 40_000), np.uint8([[0]]), (1, 59), **STRIPS
            )
        agb = self.simulation.truth(self.year, Grid.covering(cover.box))
        write_ctrees(files, np.nan_to_num(agb), (west, north))
        top = laid((np.nan_to_num(agb) / 3.5) ** (1 / 1.2), 0.001)
        write_height(files, top[0].astype(np.uint8), top[1])

    def _profile(self, name, changes):
        """The built-in profile with only its addresses changed. None but loopback may remain."""
        self._scansar()
        return loopback_profile(name, self.folder, changes, self.open.url)

    def _mosaic_hv(self):
        hv = Image.of(self._others()[0][0]["assets"]["HV"])
        return hv.like(np.where(hv.pixels > 1, hv.pixels, np.nan))

    def _scansar(self):
        """The mosaic as a ScanSAR scene."""
        if self.year > 2021:
            hv = projected(self._mosaic_hv(), "EPSG:32632", 25)
            folder = self.folder / "files/jaxaalos2/palsar2/L2.2/2025"
            write_scansar(folder, scansar_name(date(self.year, 7, 1)), hv)

    def _nisar(self):
        """The mosaic as one pass that is in both releases."""
        hv = self._mosaic_hv()
        power = projected(hv.like(hv.pixels**2 * 10**-8.3), "EPSG:32632", 80, Resampling.average)
        for collection, release in (("V1_1", "P05036"), ("PROVISIONAL_V1_1", "P05023")):
            name = gcov_name(date(2026, 10, 22), release=release)
            write_gcov(self.folder / "files" / f"{name}.h5", B={"HVHV": power})
            one = item(name, "2026-10-22T04:44:09Z", power.box, (), f"NISAR_L2_GCOV_{collection}")
            for end in ("_QA_STATS", ""):
                one["assets"][f"gov/{name}{end}"] = {"href": f"{self.asf.url}/{name}{end}.h5"}
            yield one

    def _api(self, items, provider):
        self.servers.append(self.enter_context(StacServer(items, provider, **self.faults)))
        return self.servers[-1].url

    def _scenes(self):
        return simulated_items(self.simulation, "sentinel-1-rtc")

    def _others(self):
        names = ("alos-palsar-mosaic", "tree-cover", "land-cover", "dem")
        return [simulated_items(self.simulation, name) for name in names]

    def _item(self, name, collection, root, images, nodata, time=None, **properties):
        one = item(name, time, next(iter(images.values())).box, (), collection, **properties)
        for key, image in images.items():
            path = f"{collection}/{name}/{key}.tif"
            image.write(self.folder / "files" / path, nodata)
            one["assets"][key] = {"href": f"{root}{path}"}
        return one

    def _blob(self, name, collection, images, nodata=None, **properties):
        one = self._item(name, collection, f"{self.blobs.url}/", images, nodata, **properties)
        for asset in one["assets"].values():
            asset["href"] += "?st=2020-01-01&se=2020-01-02&sig=expired"
        return one

    def _s3(self, collection, images, nodata=None, **properties):
        name = str(uuid.uuid5(uuid.NAMESPACE_URL, f"{collection}{properties}"))
        return self._item(name, collection, "s3://", images, nodata, **properties)

    def _microsoft(self, radar):
        (mosaic, *_), (cover, *_), (land, *_), (dem,) = self._others()
        percent = Image.of(cover["assets"]["cover"])
        hansen = {"treecover2000": percent, "lossyear": percent.like(np.uint8(0))}
        for name, image in {**hansen, "datamask": percent.like(np.uint8(1))}.items():
            image.write(self.folder / "files" / _HANSEN.format(name), driver="GTiff")
        alos = {key: Image.of(asset) for key, asset in mosaic["assets"].items()}
        items = [
            self._blob("N52E010_MOS", "alos-palsar-mosaic", alos, **_span(self.year)),
            self._blob(
                "map", "esa-worldcover", {"map": Image.of(land["assets"]["map"])}, 0, **_span(2021)
            ),
            self._blob(
                "dem",
                "cop-dem-glo-90",
                {"data": Image.of(dem["assets"]["data"])},
                time="2021-04-22T00:00:00Z",
            ),
        ]
        return {
            "https://planetarycomputer.microsoft.com/api/stac/v1": self._api(
                radar + items, "planetary-computer"
            ),
            "https://planetarycomputer.microsoft.com/api/sas/v1/token": self.signer.url,
        }

    def _slices(self, scene):
        """Two slices, with spaces in their times and projection fields that are wrong."""
        vv, vh = (Image.of(scene["assets"][key]).parts(2) for key in ("vv", "vh"))
        for k, images in enumerate(zip(vv, vh, strict=True)):
            time = _time(scene) + timedelta(seconds=25 * k)
            properties = {
                **_orbit(scene),
                "start_datetime": str(time - timedelta(seconds=12.5)),
                "end_datetime": str(time + timedelta(seconds=12.5)),
                "proj:epsg": 32601,
                "proj:shape": images[0].pixels.shape[::-1],
                "proj:transform": [10.0, 0.0, 373180.0, 0.0, -10.0, 3424680.0],
            }
            images = dict(zip(("vv", "vh"), images, strict=True))
            yield self._blob(
                f"{scene['id']}_{k}",
                "sentinel-1-rtc",
                images,
                -32768,
                time=time.isoformat(),
                **properties,
            )

    def _bursts(self, scene):
        """Three bursts with no projection or nodata fields, static layers, and a lost copy."""
        track, root = scene["properties"]["sat:relative_orbit"], f"{self.asf.url}/"
        vv, vh = (_with_nan(Image.of(scene["assets"][key])).parts(3) for key in ("vv", "vh"))
        for k, (co, cross) in enumerate(zip(vv, vh, strict=True)):
            burst, time = f"T{track:03}-{k:06}-IW1", _time(scene) + timedelta(seconds=3 * k)
            mask = co.like(np.where(np.isnan(co.pixels), 255, 0).astype(np.uint8))
            name = f"OPERA_L2_RTC-S1_{burst}_{time:%Y%m%dT%H%M%S}Z_20240101T000000Z_S1A_30_v1.0"
            images = {"0_VV": co, "0_VH": cross, "0_mask": mask}
            one = self._item(name, "OPERA_L2_RTC-S1_V1_1", root, images, None, time.isoformat())
            yield one
            if k == 0:
                yield json.loads(json.dumps(one).replace("_20240101T", "_20230101T"))
            angle = {"0_local_incidence_angle": co.like(np.float32(38))}
            static = f"OPERA_L2_RTC-S1-STATIC_{burst}_20140403_S1A_30_v1.0"
            yield self._item(
                static, "OPERA_L2_RTC-S1-STATIC_V1_1", root, angle, None, "2014-04-03T00:00:00Z"
            )

    def _geographic(self, scene):
        """In EPSG:4326 with NaN for nodata, and a `proj:transform` in GDAL's order."""
        images = {key: _in_degrees(asset) for key, asset in scene["assets"].items()}
        valid = np.isfinite(images["vv"].pixels).astype(np.uint8)
        images |= {"mask": images["vv"].like(valid), "angle": images["vv"].like(np.uint8(38))}
        wrong = {"proj:transform": [10, 0.0002, 0, 52, 0, -0.0002]}
        one = self._s3(
            "s1_rtc", images, time=scene["properties"]["datetime"], **_orbit(scene), **wrong
        )
        return {**one, "geometry": shapely.box(10, 51, 11, 52).__geo_interface__}


def write_global(path, corner, step, shape, pixels, at, **layout):
    """A file of a global product's size that holds only `pixels`, from the north-west `at`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    transform = rasterio.Affine(step, 0, corner[0], 0, -step, corner[1])
    row, column = round((corner[1] - at[1]) / step), round((at[0] - corner[0]) / step)
    header = {"crs": "EPSG:4326", "transform": transform, "dtype": pixels.dtype, "sparse_ok": True}
    with rasterio.open(path, "w", "GTiff", shape[1], shape[0], 1, **header, **layout) as file:
        file.write(pixels, 1, window=Window(column, row, *pixels.shape[::-1]))


def write_ctrees(folder, agb, at):
    """Mg/ha × 10 on our own lattice, in blocks of 512."""
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate"}
    for suffix, values in (("", 10 * agb), ("_uncertainty_sem", 100 + 2 * agb)):
        path, pixels = folder / CTREES.format(suffix), values.astype(np.int16)
        write_global(
            path, (-180, 90), 1 / 1125, (202_500, 405_000), pixels, at, nodata=-9999, **layout
        )


def write_height(folder, metres, at):
    """One file in strips of one row, each of which goes round the globe."""
    write_global(
        folder / HEIGHT, (-180, 84), 0.001, (144_000, 360_000), metres, at, nodata=255, **STRIPS
    )


def loopback_profile(name, folder, changes, open_url):
    """A built-in profile with other addresses and waits. No host but loopback may remain."""
    text = re.sub(r"(?m)^#.*\n", "", stacproc.catalogs(name)[0].text)
    everywhere = {
        "anonymous = true": f'anonymous = true, endpoint = "{open_url}"',
        "https://storage.googleapis.com": open_url,
        "https://ctrees-agb-100m-global.s3.us-west-2.amazonaws.com": open_url,
    }
    for old, new in (everywhere | changes).items():
        text = text.replace(old, new)
    assert set(re.findall(r"https?://([^:/]+)", text)) == {"127.0.0.1"}
    text = re.sub(r"(?m)^access = \{", "access = { backoff = 0.01,", text)
    text = re.sub(r"(?m)^(access\.|tile_degrees|optional)", r"access.backoff = 0.01\n\1", text)
    (folder / f"{name}.toml").write_text(text, "utf-8")
    return folder / f"{name}.toml"


def _span(first, last=None):
    """A null `datetime`, and an end on the next 1 January."""
    end = (last or first) + 1
    return {"start_datetime": f"{first}-01-01T00:00:00Z", "end_datetime": f"{end}-01-01T00:00:00Z"}


def _time(scene):
    return datetime.fromisoformat(scene["properties"]["datetime"])


def _orbit(scene):
    return {key: value for key, value in scene["properties"].items() if key.startswith("sat:")}


def _with_nan(image):
    return image.like(np.where(image.pixels < 0, np.float32(np.nan), image.pixels))


def _in_degrees(asset, step=0.0004):
    west, south, east, north = Image.of(asset).box
    height, width = round((north - south) / step), round((east - west) / step)
    pixels = np.full((height, width), np.nan, np.float32)
    with rasterio.open(asset["href"]) as file:
        grid = {
            "dst_transform": rasterio.Affine(step, 0, west, 0, -step, north),
            "dst_crs": "EPSG:4326",
        }
        reproject(rasterio.band(file, 1), pixels, dst_nodata=np.nan, **grid)
    return Image(pixels, (west, north - height * step, west + width * step, north), "EPSG:4326")
