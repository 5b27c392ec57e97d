"""The maps that a fit to plots makes, kept on disk until they can be adjusted and published."""

import pickle
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from stacproc.errors import StacprocError
from stacproc.grid import Tile
from stacproc.inputs.reading.library import Library
from stacproc.jobs.freshness import Fingerprints
from stacproc.jobs.job import Job
from stacproc.jobs.worker import publish_maps, years_to_do
from stacproc.methods.base import Retrieve, Settings, Unfitted, YearMap, years_together
from stacproc.threads import ONE_BLAS_THREAD

_MOST_BYTES = 8_000_000_000  # a tile-year takes about 60 MB
_MOST_OF_FREE_SPACE = 1 / 4  # the temporary folder may be in memory, or hold the product too

_Key = tuple[Tile, tuple[int, ...]]


class KeptMaps(ExitStack):
    """Spares a run's jobs the tile-years that its fit has retrieved. Leaving it deletes them.

    A map that finds no room is not kept, and its job retrieves it again.
    """

    def __init__(self, settings: Settings, tiles: Sequence[Tile], years: Sequence[int]) -> None:
        super().__init__()
        self._settings, self._tiles = settings, set(tiles)
        self._groups = years_together(settings, years)
        self._files: dict[_Key, list[Path]] = {}
        self._facts: dict[_Key, dict[int, dict[str, Any]]] = {}  # of their inputs, by year
        self._folder: Path | None = None
        self._room, self._lock = 0.0, threading.Lock()

    def retrieved(
        self, settings: Settings, tile: Tile, years: Sequence[int], retrieve: Retrieve
    ) -> Iterator[Unfitted]:
        """A `Keep`. Only maps of the jobs' own settings and years are of use later."""
        library = Library(settings.profile)
        prints = Fingerprints(settings.profile, library.finder)
        for together in years_together(settings, years):
            if (tile, together) in self._files:
                yield from self._loaded((tile, together))
                continue
            # Plots with no year ask for a series once for each year, also outside the region.
            is_wanted = tile in self._tiles or len(together) > 1
            if not (is_wanted and settings == self._settings and together in self._groups):
                with library.shared():
                    yield from retrieve(settings, tile, together)
                continue
            hashes = {year: prints.of_local_files(tile, year) for year in together}
            files: dict[int, Path | None] = {}
            with library.shared():
                for one in retrieve(settings, tile, together):
                    files[one.year] = self._saved(tile, one)
                    yield one
            if files and None not in files.values():
                self._files[tile, together] = list(filter(None, files.values()))
                self._facts[tile, together] = {
                    year: {"local_inputs": hashes[year], "level_files": library.level_files(year)}
                    for year in files
                }

    def publish(self, jobs: Iterable[Job]) -> None:
        """Finish what is kept of these jobs. They then skip it, wherever they run."""
        for job in jobs:
            for together in self._groups:
                if (job.tile, together) in self._files:
                    with suppress(StacprocError):  # the job will try again, and record the cause
                        self._publish(job, together)

    def _publish(self, job: Job, years: tuple[int, ...]) -> None:
        facts, prints = self._facts[job.tile, years], Fingerprints(job.settings.profile)
        # Only the job can tell whether radar that gave no map was lost.
        in_doubt = (year not in facts and prints.has_radar(job.tile, year) for year in years)
        if years_to_do(job, years) and not any(in_doubt):
            maps: dict[int, YearMap | None] = dict.fromkeys(years)
            with ONE_BLAS_THREAD:
                for one in self._loaded((job.tile, years)):
                    maps[one.year] = one.finished(job.settings)
            publish_maps(job, maps, facts, prints)

    def _saved(self, tile: Tile, one: Unfitted) -> Path | None:
        data = pickle.dumps(one, pickle.HIGHEST_PROTOCOL)
        with self._lock, suppress(OSError):
            if self._folder is None:  # it is this user's alone, so its pickles can be trusted
                made = tempfile.TemporaryDirectory(prefix="stacproc-", ignore_cleanup_errors=True)
                self._folder = Path(self.enter_context(made))
                free = shutil.disk_usage(self._folder).free
                self._room = min(_MOST_BYTES, _MOST_OF_FREE_SPACE * free)
            if len(data) <= self._room:
                self._room -= len(data)
                (path := self._folder / f"{tile.id}_{one.year}").write_bytes(data)
                return path
        return None

    def _loaded(self, key: _Key) -> Iterator[Unfitted]:
        return (pickle.loads(path.read_bytes()) for path in self._files[key])
