"""JAXA's bucket of ALOS-2 ScanSAR scenes, which has no search API and is indexed instead.

Its keys sort by orbit, so a year is listed without the rest. Only each scene's own STAC item says
where it lies. A run reads those that the user's cache lacks, and hands each job the scenes of its
tile.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from functools import cache
from itertools import chain
from urllib.parse import unquote_plus
from xml.etree import ElementTree

import shapely
from shapely.geometry import mapping

from stacproc.errors import InputError, SourceError
from stacproc.grid import Bounds
from stacproc.inputs.access import Access
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.discover import footprint_cache
from stacproc.inputs.discover.assets import completed
from stacproc.inputs.discover.footprint_cache import Outline
from stacproc.inputs.discover.headers import read_header
from stacproc.inputs.discover.index import Index, of_year
from stacproc.inputs.discover.items import MALFORMED, outline_of, read_document
from stacproc.inputs.metadata import dates, names
from stacproc.inputs.profile.sources import BY_NAME, IndexedScene, RadarSource, Source
from stacproc.inputs.scenes import Asset, LeftOut, Scene

_EPOCH, _ORBIT_AT_EPOCH, _ORBITS_PER_DAY = date(2014, 8, 4), 1069, 207 / 14
_SLACK_ORBITS = 100  # that rule is known to hold within 9
_THREADS = 32
_PAGE_LIMIT_BYTES = 10_000_000
_INDEXED = "stacproc:indexed"
_REPORTS = 20  # lines of progress in a year

_log = logging.getLogger(__name__)


def is_archive(source: Source) -> bool:
    """Whether a source names a folder of a bucket that holds JAXA's digital numbers."""
    folders = source.files.get(BY_NAME, ())
    is_folder = len(folders) == 1 and folders[0].startswith("s3://") and folders[0].endswith("/")
    return is_folder and isinstance(source, RadarSource) and source.units == "jaxa_dn"


class ScansarArchive:
    """The scenes that a job was handed, or else the bucket's own, indexed year by year."""

    def __init__(self, source: RadarSource) -> None:
        self._source, (self._folder,) = source, source.files[BY_NAME]
        self._index = cache(self._index_of)

    def search(self, bounds: Bounds, year: int | None) -> tuple[list[Scene], list[LeftOut]]:
        """The scenes in an area and a year."""
        assert year is not None
        return list(self._index(year).touching(bounds)), []

    def narrowed(self, bounds: Bounds, years: Sequence[int]) -> RadarSource:
        """The source with its scenes of an area, which then needs no index."""
        found = (self.search(bounds, year)[0] for year in years if self._source.serves(year))
        indexed = tuple(scene.properties[_INDEXED] for scene in chain(*found))
        return self._source.model_copy(update={"indexed": indexed})

    def _index_of(self, year: int) -> Index:
        indexed = self._source.indexed
        scenes = map(self._scene, self._read(year) if indexed is None else indexed)
        return Index(of_year(scenes, year))

    def _scene(self, indexed: IndexedScene) -> Scene:
        first, outline = indexed.files[0], shapely.Polygon(indexed.outline)
        found = {str(names.role_in(file)): Asset(self._folder + file) for file in indexed.files}
        return Scene(
            str(names.scansar_scene(first)),
            dates.time_in(first),
            outline.bounds,
            completed(found, self._source),
            properties={_INDEXED: indexed},
            geometry=mapping(outline),
            outline=outline,
        )

    def _read(self, year: int) -> list[IndexedScene]:
        first, last = (
            _ORBIT_AT_EPOCH + _ORBITS_PER_DAY * (date(one, 1, 1) - _EPOCH).days
            for one in (year, year + 1)
        )
        hundreds = range(int(first - _SLACK_ORBITS) // 100, int(last + _SLACK_ORBITS) // 100 + 1)
        prefixes = [f"ALOS2{hundred:03}" for hundred in hundreds if hundred >= 0]
        by_scene: dict[str, list[str]] = defaultdict(list)
        _log.info("Listing the ScanSAR scenes of %d.", year)
        pool = ThreadPoolExecutor(_THREADS)
        try:
            for file in chain(*pool.map(lambda prefix: list(self._list(prefix)), prefixes)):
                scene = names.scansar_scene(file)
                if scene and f"-{year % 100:02}" in scene and scene not in self._source.exclude:
                    by_scene[scene].append(file)
            if not by_scene and not any(self._list("ALOS2")):
                raise InputError(
                    f"{shown(self._folder)} holds no ScanSAR scene. For other files, end `files` "
                    "with a pattern such as *.tif."
                )
            return self._placed(by_scene, year, pool)
        finally:
            pool.shutdown(cancel_futures=True)

    def _list(self, prefix: str) -> Iterator[str]:
        """The files whose names begin with `prefix`, relative to the folder."""
        from stacproc.inputs.access import http, signing

        access, after, more = self._source.access, "", True
        within = self._folder[len("s3://") :].partition("/")[2]
        while more:
            url = signing.listing_url(self._folder + prefix, access, after)
            try:
                page = ElementTree.fromstring(http.request(url, access, _PAGE_LIMIT_BYTES).body)
            except ElementTree.ParseError:
                raise SourceError(f"{shown(url)} did not answer as a bucket does.") from None
            keys = [unquote_plus(key.text or "") for key in page.iterfind("{*}Contents/{*}Key")]
            yield from (key.removeprefix(within) for key in keys)
            more = page.findtext("{*}IsTruncated") == "true" and max(keys, default="") > after
            after = max(keys, default="")

    def _placed(
        self, by_scene: dict[str, list[str]], year: int, pool: ThreadPoolExecutor
    ) -> list[IndexedScene]:
        access = self._source.access
        rasters = {
            scene: own
            for scene, files in by_scene.items()
            if (own := tuple(f for f in files if f.endswith(".tif") and names.role_in(f)))
        }

        def fetch(scene: str) -> Outline:
            item = next((self._folder + f for f in by_scene[scene] if f.endswith(".json")), None)
            return _outline(item, self._folder + rasters[scene][0], access)

        with footprint_cache.opened(f"{access.endpoint} {self._folder}", year) as outlines:
            new = [scene for scene in rasters if scene not in outlines]
            step = max(len(new) // _REPORTS, _THREADS)
            for count, (scene, outline) in enumerate(zip(new, pool.map(fetch, new), strict=True)):
                if count % step == 0:
                    _log.info("Footprints of %d: %s of %s", year, f"{count:,}", f"{len(new):,}")
                outlines[scene] = outline
        return [IndexedScene(files=own, outline=outlines[scene]) for scene, own in rasters.items()]


def _outline(item: str | None, raster: str, access: Access) -> Outline:
    """A scene's footprint, which never changes. Without a sound item, its raster's box."""
    try:
        outline = outline_of(read_document(item, access)).convex_hull if item else None
    except MALFORMED:
        outline = None
    corners = shapely.get_coordinates(
        outline or shapely.box(*read_header(Asset(raster), access).bounds)
    )
    return tuple(map(tuple, corners[:-1].round(3).tolist()))
