"""Noticing that the inputs of a finished tile-year are no longer those that it was made from."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from stacproc.errors import StacprocError
from stacproc.grid import Tile
from stacproc.inputs.access.hrefs import is_remote, split_archive, version_of
from stacproc.inputs.discover import Finder
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.profile.sources import Source
from stacproc.inputs.scenes import BAND_OF_SECTION, Scene
from stacproc.jobs.ledger import Key, Note
from stacproc.methods.windows import search_bounds
from stacproc.products.entry import Entry

# A smaller file is known by its content, so that a copy is the same. A larger one is known by its
# size and time, which costs no reading.
_HASHED_BYTES = 4_000_000


class Fingerprints:
    """Short hashes of what a profile finds. None where that cannot be told."""

    def __init__(self, profile: Profile, finder: Finder | None = None) -> None:
        self._profile, self._finder = profile, finder or Finder(profile)

    def of_local_files(self, tile: Tile, year: int) -> str | None:
        """Of the local files that a map is made from. Remote sources are not asked."""
        with suppress(StacprocError):
            scenes = list(self._radar(tile, year, only_local=True))
            for name, source in self._profile.layers().items():
                if _is_local(source):
                    scenes += self._finder.layer(
                        source, tile.bounds, None if name == "dem" else year
                    )
            rasters = [
                v for _, v in self._profile.forest if isinstance(v, str) and not is_remote(v)
            ]
            return _digest(scenes, rasters) if scenes or rasters else None
        return None

    def radar(self, tile: Tile, year: int) -> str | None:
        """Of all the radar that there is."""
        with suppress(StacprocError):
            return _digest(self._radar(tile, year, only_local=False))
        return None

    def has_radar(self, tile: Tile, year: int) -> bool:
        """Whether any radar can be found."""
        return self.radar(tile, year) not in (_digest([]), None)

    def _radar(self, tile: Tile, year: int, only_local: bool) -> Iterator[Scene]:
        for band in BAND_OF_SECTION.values():
            sources = [source for source in self._profile.radar(band) if source.serves(year)]
            if not only_local or all(map(_is_local, sources)):
                for one in self._finder.radar(band, search_bounds(tile), year)[0]:
                    yield from one.scenes

    def changed(self, maps: Mapping[Key, Entry]) -> list[str]:
        """The ids of the maps whose local inputs have changed since."""
        return [
            entry.id
            for (tile, year), entry in maps.items()
            if (then := entry.facts.get("local_inputs"))
            and self.of_local_files(Tile.parse(tile), year) not in (then, None)
        ]

    def no_longer_empty(self, notes: Mapping[Key, Note]) -> list[Key]:
        """The tile-years that were empty, and have other radar now."""
        return [
            (tile, year)
            for (tile, year), note in notes.items()
            if note.state == "empty"
            and self.radar(Tile.parse(tile), year) not in (note.radar or _digest([]), None)
        ]


def _is_local(source: Source) -> bool:
    hrefs = [source.stac] if source.stac else [h for each in source.files.values() for h in each]
    return not any(map(is_remote, hrefs))


def _digest(scenes: Iterable[Scene], files: Iterable[str] = ()) -> str:
    """Folders do not count, so that a project may be moved."""
    hrefs = {*files, *(asset.href for scene in scenes for asset in scene.assets.values())}
    marks = sorted(f"{href.partition('?')[0].rpartition('/')[2]} {_mark(href)}" for href in hrefs)
    return hashlib.sha256("\n".join(marks).encode(errors="replace")).hexdigest()[:12]


def _mark(href: str) -> str:
    file = (split_archive(href) or (href,))[0]
    if (version := version_of(file)) is None:
        return ""
    _, size, modified_ns = version
    return _content(file, version) if size <= _HASHED_BYTES else f"{size} {modified_ns // 10**9}"


@lru_cache(maxsize=100_000)
def _content(file: str, version: object) -> str:
    with suppress(OSError):
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    return ""
