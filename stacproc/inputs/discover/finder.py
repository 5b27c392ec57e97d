"""`Finder`: the scenes of a profile's sources, whichever kind of catalog each is in."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, get_args

from stacproc.errors import InputError, SourceError
from stacproc.grid import Bounds
from stacproc.inputs.access import Access
from stacproc.inputs.access.hrefs import is_remote
from stacproc.inputs.discover import passes, selection
from stacproc.inputs.discover.files import FileCatalog
from stacproc.inputs.discover.index import EXCLUDED, Catalog
from stacproc.inputs.discover.items import OFFERED, links, read_document
from stacproc.inputs.discover.layer_years import nearest_scenes
from stacproc.inputs.discover.scansar import ScansarArchive, is_archive
from stacproc.inputs.discover.static import StaticCatalog, remembered
from stacproc.inputs.metadata.names import burst_in, pass_in
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.profile.sources import LayerSource, RadarSource, Source
from stacproc.inputs.scenes import UNREADABLE, Acquisition, Asset, Band, LeftOut, Scene
from stacproc.text import printable


class Finder:
    """Finds a profile's scenes. It is thread-safe, and reads each catalog and header once."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        own = *profile.layers().values(), *(s for b in get_args(Band) for s in profile.radar(b))
        self._keys = {id(source): source.key for source in own}  # a plan asks for them very often
        self._lock, self._root_lock = threading.Lock(), threading.Lock()
        self._roots: dict[tuple[str, Access], Any] = {}
        self._catalogs: dict[str, Catalog] = {}
        self._locks: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def radar(
        self, band: Band, bounds: Bounds, year: int
    ) -> tuple[list[Acquisition], list[LeftOut]]:
        """A band's acquisitions in an area and a year, in time order, and what was passed over.

        Where two sources hold the same ground of one pass, the first source's counts.
        """
        acquisitions: list[Acquisition] = []
        left_out: set[LeftOut] = set()
        for place, source in enumerate(self._profile.radar(band)):
            if not source.serves(year):
                continue
            scenes, unusable = self._usable(source, bounds, year)
            if source.static and scenes:
                scenes = self._with_static_layers(scenes, source, bounds)
            # The complex images of a stack share their footprint, and may share their day.
            joined, copies = passes.join(scenes, drop_copies=source.units != "slc")
            new = [part for one in joined if (part := passes.unseen(one, acquisitions))]
            kept, unwanted = selection.chosen(new, source, bounds)
            acquisitions += [replace(one, source=place) for one in kept] if place else kept
            left_out |= {*unusable, *copies, *unwanted}
        acquisitions.sort(key=lambda one: (one.time, one.id))
        return acquisitions, sorted(left_out, key=lambda left: (left.id, left.reason))

    def layer(
        self, source: LayerSource, bounds: Bounds, year: int | None, lost: list[str] | None = None
    ) -> list[Scene]:
        """A layer's scenes in an area: those nearest to `year` first, or all, newest first.

        A file that cannot be reached is an error, unless there is a list `lost` for its cause.
        """
        scenes, left_out = self._usable(source, bounds, None)
        for cause in (one.reason for one in left_out if one.reason.startswith(UNREADABLE)):
            if lost is None:
                raise SourceError(cause.removeprefix(f"{UNREADABLE}. "))
            lost.append(cause.removeprefix(f"{UNREADABLE}. "))
        scenes.sort(key=lambda s: (-s.time.timestamp() if s.time else 0, s.id, s.bounds))
        if wanted := source.year or year:
            near = nearest_scenes(scenes, wanted, bounds)
            return [_for_year(scene, wanted, source.year) for scene in near]
        return scenes

    def prefetch(self, bounds: Bounds, years: Sequence[int]) -> int:
        """Search the STAC APIs once for a large area, and count the scenes that they give.

        Searches within it then need no request.
        """
        searches: list[tuple[Source, int | None]] = []
        searches += [(layer, None) for layer in self._profile.layers().values() if layer.stac]
        for source in (s for band in get_args(Band) for s in self._profile.radar(band) if s.stac):
            searches += [(source, year) for year in years if source.serves(year)]
            searches += [(_static_source(source), None)] if source.static else []

        def fetch(source: Source, year: int | None) -> int:
            with self._catalog(source) as catalog:
                ahead = getattr(catalog, "prefetch", None)
            # Outside the lock, so that searches in the last area go on.
            return len(ahead(bounds, year).scenes) if ahead else 0

        with ThreadPoolExecutor(4) as pool:
            return sum(pool.map(lambda search: fetch(*search), searches))

    def _search(
        self, source: Source, bounds: Bounds, year: int | None
    ) -> tuple[list[Scene], list[LeftOut]]:
        with self._catalog(source) as catalog:
            return catalog.search(bounds, year)

    @contextmanager
    def _catalog(self, source: Source) -> Iterator[Catalog]:
        """Sources are searched side by side, each by one thread at a time."""
        key = self._keys.get(id(source)) or source.key
        with self._lock:
            lock = self._locks[key]
        with lock:
            if key not in self._catalogs:
                self._catalogs[key] = self._open(source)
            yield self._catalogs[key]

    def _open(self, source: Source) -> Catalog:
        if isinstance(source, RadarSource) and is_archive(source):
            return ScansarArchive(source)
        if source.stac is None:
            return FileCatalog(source)
        if catalog := remembered(source):
            return catalog
        key = source.stac, source.access
        with self._root_lock:
            if key not in self._roots:
                self._roots[key] = read_document(*key)
        root = self._roots[key]
        if is_remote(source.stac) and _is_api(root):
            from stacproc.inputs.discover.api import ApiCatalog  # pystac is slow to import

            return ApiCatalog(source, source.stac, root)
        return StaticCatalog(source, source.stac, root)

    def _usable(
        self, source: Source, bounds: Bounds, year: int | None
    ) -> tuple[list[Scene], list[LeftOut]]:
        """The scenes that are not excluded and have an asset to read."""
        found, left_out = self._search(source, bounds, year)
        scenes: list[Scene] = []
        lacking: list[Scene] = []
        for scene in found:
            if scene.id in source.exclude:
                left_out.append(LeftOut(scene.id, EXCLUDED))
            else:
                (lacking if OFFERED in scene.properties else scenes).append(scene)
        if lacking and not scenes:
            _refuse_assets(lacking[0], source)
        wanted = ", ".join(source.assets.values())
        return scenes, left_out + [LeftOut(s.id, f"has none of {wanted}") for s in lacking]

    def _with_static_layers(
        self, scenes: list[Scene], source: RadarSource, bounds: Bounds
    ) -> list[Scene]:
        """Add each burst's static assets, from the latest version of them."""
        found, _ = self._search(_static_source(source), bounds, None)
        by_burst = {burst_in(s.id): s.assets for s in sorted(found, key=lambda s: s.id)}
        by_burst.pop(None, None)
        return [replace(s, assets={**by_burst.get(burst_in(s.id), {}), **s.assets}) for s in scenes]


def _for_year(scene: Scene, year: int, own_year: int | None) -> Scene:
    """The scene with its assets set to take the band of a year, and dated as the profile says."""
    assets = {name: Asset(**{**vars(one), "year": year}) for name, one in scene.assets.items()}
    time = datetime(own_year, 1, 1, tzinfo=UTC) if own_year else scene.time
    return Scene(**{**vars(scene), "assets": assets, "time": time})  # twice as quick as `replace`


def _is_api(root: Any) -> bool:
    return isinstance(root, dict) and bool(
        links(root, "search") or "item-search" in str(root.get("conformsTo"))
    )


def _static_source(source: RadarSource) -> Source:
    return source.model_copy(update={**dict(source.static or ()), "query": {}})


def _refuse_assets(scene: Scene, source: Source) -> None:
    """Where no item of a collection has the assets named, the profile is taken to be wrong."""
    if source.collection and not pass_in(scene.id):  # some of NISAR's modes have no HV or HH
        wanted, offered = ", ".join(source.assets.values()), scene.properties[OFFERED]
        raise InputError(
            f"No item of {source.collection} here has the assets that the profile names "
            f"({wanted}). {printable(scene.id)} has {printable(offered)}: correct `assets`."
        )
