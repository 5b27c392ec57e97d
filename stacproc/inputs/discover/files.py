"""Plain files as a catalog: dates come from their names, and places from their headers."""

from collections import defaultdict
from datetime import UTC, datetime, time
from functools import cache

from stacproc.errors import InputError, SourceError, StacprocError
from stacproc.grid import Bounds
from stacproc.inputs.access.hrefs import is_remote, shown
from stacproc.inputs.access.statuses import with_skipping_advice
from stacproc.inputs.discover import listing, sorting
from stacproc.inputs.discover.assets import band_of, completed, role_of
from stacproc.inputs.discover.headers import Header, read_header
from stacproc.inputs.discover.index import EXCLUDED, Index
from stacproc.inputs.discover.listing import File
from stacproc.inputs.discover.pairing import Group, pair
from stacproc.inputs.discover.passes import NO_MOMENT
from stacproc.inputs.metadata import dates, names
from stacproc.inputs.profile.sources import LayerSource, RadarSource, Source
from stacproc.inputs.scenes import UNREADABLE, Asset, LeftOut, Scene

_WORLD = (-180.0, -90.0, 180.0, 90.0)

_Shelf = dict[str, list[File]]
"""By asset name, the files whose names place them within one box."""


class FileCatalog:
    """The files of one source. Only those that may be of the area and year wanted are opened."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._radar = source if isinstance(source, RadarSource) else None
        self._shelves = cache(self._shelves_of)
        self._indexes = cache(self._index_of)
        self._header = cache(lambda asset: read_header(asset, source.access))
        self._member_names = cache(listing.member_names)

    def search(self, bounds: Bounds, year: int | None) -> tuple[list[Scene], list[LeftOut]]:
        """The scenes in an area, of one year or of any, and those that were not opened."""
        if size := self._source.tile_degrees:
            boxes = listing.tiles(bounds, size)
        else:
            boxes = [self._box(shelf) for shelf in self._shelves(year)[1].touching(bounds)]
        scenes: list[Scene] = []
        left_out: list[LeftOut] = []
        for box in dict.fromkeys(boxes):
            index, unopened = self._indexes(box, year)
            scenes += index.touching(bounds)
            left_out += unopened
        return scenes, left_out

    @staticmethod
    def _box(shelf: Scene) -> Bounds:
        return shelf.properties["box"]  # its own `bounds` may have been moved by 360°

    def _shelves_of(self, year: int | None) -> tuple[dict[Bounds, _Shelf], Index]:
        """All the files, by the box that JAXA's names put them in. Other names say nothing."""
        listed = self._list(None, year)
        placed = all(names.jaxa_reach(file.name) for files in listed.values() for file in files)
        shelves: dict[Bounds, _Shelf] = defaultdict(lambda: {role: [] for role in listed})
        for role, files in listed.items():
            for file in files:
                shelves[(placed and names.jaxa_reach(file.name)) or _WORLD][role].append(file)
        return shelves, Index(Scene("", None, box, {}, properties={"box": box}) for box in shelves)

    def _list(self, tile: Bounds | None, year: int | None) -> _Shelf:
        source = self._source
        year = year or getattr(source, "year", None)
        listed: _Shelf = defaultdict(list)
        for role, patterns in source.files.items():
            for pattern in patterns:
                filled = listing.fill(pattern, tile, source.tile_corner, year)
                files = listing.match(filled, source.access)
                if filled != pattern:
                    files = [file for file in files if listing.exists(file, source.access)]
                elif not files:
                    raise InputError(
                        f"No file matches {shown(pattern)}. "
                        "A relative path in `files` starts from the profile's folder."
                    )
                listed[role] = sorted({*listed[role], *files})
        return listed

    def _index_of(self, box: Bounds, year: int | None) -> tuple[Index, list[LeftOut]]:
        tile = box if self._source.tile_degrees else None
        try:
            shelf = self._list(tile, year) if tile else self._shelves(year)[0][box]
        except SourceError as error:
            if self._radar:
                raise
            return Index([]), [LeftOut(str(box), f"{UNREADABLE}. {error}")]
        left_out: list[LeftOut] = []
        found = {role: self._unpack(shelf[role], role, year, left_out) for role in shelf}
        # A tiled layer's companions have tiles of their own. Hansen has no `lossyear` for many.
        is_tiled = tile or all(names.place_in(file.name) for file in found.get("data", ()))
        required = () if is_tiled and not self._radar else self._source.files
        groups = pair(self._sorted(found, year, bool(tile), left_out), required)
        self._check_one_date(groups)
        short_days = dates.has_short_days([group.main.name for group in groups], year)
        scenes = []
        for group in groups:
            taken = self._time(group, year, short_days)
            if year and taken and taken.year != year:
                continue
            if group.id in self._source.exclude:
                left_out.append(LeftOut(group.id, EXCLUDED))
                continue
            try:
                bounds = tile or self._header_of(group.main, next(iter(group.files))).bounds
                assets, properties = self._assets(group), self._properties(group)
                scenes.append(Scene(group.id, taken, bounds, assets, properties=properties))
            except SourceError as error:
                left_out.append(self._lost(group.id, error))
        return Index(scenes), left_out

    def _sorted(
        self,
        found: sorting.FilesByRole,
        year: int | None,
        is_template: bool,
        left_out: list[LeftOut],
    ) -> sorting.FilesByRole:
        def header(file: File, name: str) -> Header | None:
            try:
                return None if is_template else self._header_of(file, name)
            except StacprocError:  # which is raised again if the file turns out to be needed
                return None

        if isinstance(self._source, LayerSource):
            return sorting.sort_layer(found, self._source, header)
        if self._radar:
            return sorting.sort_radar(found, self._radar, header, year, left_out)
        return found

    def _header_of(self, file: File, name: str) -> Header:
        """The role matters only in a NetCDF file, where it chooses the variable."""
        band, role = band_of(self._source, name), role_of(self._source, name)
        asset = Asset(file.href, band, role=role, in_profile=True)
        return self._header(asset if asset.is_netcdf else Asset(file.href))

    def _unpack(
        self, files: list[File], role: str, year: int | None, left_out: list[LeftOut]
    ) -> list[File]:
        """With each archive replaced by its members, unless it is JAXA's of another year."""
        unpacked = [file for file in files if file.members is None]
        for archive in (file for file in files if file.members):
            named = dates.jaxa_year(archive.name)
            if year and named and named.year != year and not (self._radar and self._radar.date):
                continue
            try:
                inside = None if is_remote(archive.href) else self._member_names(archive.href)
                unpacked += listing.members(archive, inside, role)
            except SourceError as error:
                left_out.append(self._lost(archive.name, error))
        return unpacked

    def _lost(self, name: str, error: SourceError) -> LeftOut:
        if name in self._source.exclude:
            return LeftOut(name, EXCLUDED)
        if not self._radar or self._radar.skip_unreadable:  # `Finder.layer` raises a layer's
            return LeftOut(name, f"{UNREADABLE}. {error}")
        raise with_skipping_advice(error, name, self._source.exclude)

    def _check_one_date(self, groups: list[Group]) -> None:
        """Refuse a profile's `date` for files of several dates, which it would make one image."""
        if self._radar and self._radar.date:
            days = {time.date() for group in groups if (time := dates.time_in(group.main.name))}
            if len(days) > 1:
                raise InputError(
                    f"{shown(groups[0].main.href)} and the files that go with it have {len(days)} "
                    "dates in their names, but the profile gives them all one. Remove `date`."
                )

    def _time(self, group: Group, year: int | None, short_days: bool) -> datetime | None:
        if self._radar and self._radar.date:
            return datetime.combine(self._radar.date, time(), UTC)
        name = group.main.name
        taken = dates.time_in(name, short_days) if self._radar else dates.year_in(name)
        if taken is None and year and listing.has_year(self._source):
            return datetime(year, 1, 1, tzinfo=UTC)
        if taken is None and self._radar:
            raise InputError(
                f"There is no date in the name of {shown(group.main.href)}. "
                "Put one there, such as 20210701, or add `date = 2021-07-01` to its section."
            )
        return taken

    def _properties(self, group: Group) -> dict[str, object]:
        """What tells apart radar images whose names give them the same time."""
        if not self._radar:
            return {}
        name = group.main.name
        return {
            "sat:orbit_state": names.direction_in(name),
            NO_MOMENT: not dates.names_a_moment(name),
        }

    def _assets(self, group: Group) -> dict[str, Asset]:
        if self._radar and "mask" in group.files and not self._radar.knows_mask_codes:
            raise InputError(
                f"{shown(group.files['mask'].href)} is a mask. Say which of its values mean a "
                "usable pixel, as with `mask_valid = [0]` for OPERA."
            )
        assets = {role: Asset(file.href, file.band or None) for role, file in group.files.items()}
        return completed(assets, self._source)
