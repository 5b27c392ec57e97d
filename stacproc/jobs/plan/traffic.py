"""About how many bytes a tile job fetches, judged from a few files of each kind.

The files are opened as a run would open them, so their overviews meet the same test.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import mean

import numpy as np
import rasterio
import shapely
from rasterio.errors import RasterBlockError
from rasterio.session import DummySession

from stacproc.errors import InputError, StacprocError
from stacproc.grid import METRES_PER_DEGREE, Grid
from stacproc.inputs.discover.index import footprint
from stacproc.inputs.gcov import Granule
from stacproc.inputs.profile.sources import POLARISATIONS, LayerSource, RadarSource, Source
from stacproc.inputs.reading import backscatter, layers, overviews
from stacproc.inputs.reading.files import SceneFiles, read_scene
from stacproc.inputs.reading.raster import Raster
from stacproc.inputs.reading.reader import overviews_refused, read_options, static_angles
from stacproc.inputs.scenes import BAND_OF_SECTION, Acquisition, Asset, Scene
from stacproc.science.usual_backscatter import clearest

_SAMPLED_PASSES = 3  # a collection may have been reprocessed in part
_SAMPLED_BLOCKS = 16  # along each side of a file
_HEADER_BYTES = 30_000
_GCOV_HEADER_BYTES = 500_000


@dataclass(frozen=True, eq=False)
class _ReadCost:
    """What one kind of file costs to read."""

    block: tuple[float, float]  # its width in degrees of longitude, and its height
    per_square_degree: float  # bytes, within the scene's footprint
    probe: float = 0  # bytes, to test its overviews

    def of(self, scenes: Sequence[Scene], grid: Grid) -> float:
        """A window at a random place reaches half a block further on each side."""
        west, south, east, north = grid.bounds
        across, down = self.block[0] / 2, self.block[1] / 2
        box = west - across, south - down, east + across, north + down
        area = shapely.area(
            shapely.clip_by_rect([footprint(scene) for scene in scenes], *box)
        ).sum()
        return _HEADER_BYTES * len(scenes) + self.per_square_degree * float(area)


class Traffic:
    """Estimates a profile's reads. Its samples double as a test of each source's access."""

    def __init__(self) -> None:
        self._costs: dict[Hashable, _ReadCost | None] = {}
        self.warnings: list[str] = []
        self.failed: set[str] = set()  # the sections that could not be opened

    def layer(self, section: str, source: LayerSource, scenes: Sequence[Scene], grid: Grid) -> int:
        """What reading a layer's scenes fetches. An asset that cannot be opened adds 0."""
        total = 0.0
        for name in {name for scene in scenes for name in scene.assets}:
            having = [scene for scene in scenes if name in scene.assets]
            opener = partial(layers.open_layer, name=name, purpose=layers.purpose_of(source, name))
            if cost := self._cost((section, name), section, source, having[:1], opener, grid):
                total += cost.of(having, grid) + cost.probe * len(having)
        return round(total)

    def radar(
        self, section: str, source: RadarSource, reads: Sequence[tuple[Acquisition, Grid]]
    ) -> int:
        """What reading one source's acquisitions fetches, each onto its own grid."""
        band, total = BAND_OF_SECTION[section], 0.0
        acquisitions = [one for one, _ in reads]
        options, static = read_options(source, band, None), static_angles(acquisitions)
        sampled = acquisitions[:: math.ceil(len(reads) / _SAMPLED_PASSES) or 1]
        counted: set[Asset] = set()
        alike: dict[tuple[_ReadCost, Grid], list[Scene]] = defaultdict(list)
        for acquisition, grid in reads:
            probe = 0.0
            for scene in acquisition.scenes:
                for name in _names_read(scene, band):
                    asset = scene.assets[name]
                    if name == "angle" and asset in static:
                        if asset in counted:
                            continue
                        counted.add(asset)
                    key = section, acquisition.source, name, asset.variable
                    if key in self._costs:
                        cost = self._costs[key]
                    elif asset.variable:
                        cost = self._sampled(key, section, partial(_gcov_cost, scene, name, source))
                    else:
                        samples = [s for one in sampled for s in one.scenes[:1] if name in s.assets]
                        opener = partial(backscatter.open_layer, name=name, options=options)
                        cost = self._cost(key, section, source, samples or [scene], opener, grid)
                    if cost:
                        alike[cost, grid].append(scene)
                        total += _GCOV_HEADER_BYTES * bool(asset.variable)
                        probe = max(probe, cost.probe)
            total += probe
        return round(total + sum(cost.of(scenes, grid) for (cost, grid), scenes in alike.items()))

    def _cost(
        self,
        key: Hashable,
        section: str,
        source: Source,
        scenes: Sequence[Scene],
        opener: Callable[[SceneFiles], Raster],
        grid: Grid,
    ) -> _ReadCost | None:
        def measure(files: SceneFiles) -> _ReadCost:
            raster = opener(files)
            if files.refused_overviews and section in BAND_OF_SECTION:
                self._warn(overviews_refused(section))
            return _raster_cost(raster, files)

        def sample() -> _ReadCost:
            # Have the blocks' sizes fetched on opening: `block_size` would wait with the GIL held.
            with rasterio.Env(session=DummySession(), GTIFF_USE_DEFER_STRILE_LOADING="NO"):
                costs = [read_scene(scene, source.access, grid, measure) for scene in scenes]
            width, height = (mean(cost.block[axis] for cost in costs) for axis in (0, 1))
            density = mean(cost.per_square_degree for cost in costs)
            return _ReadCost((width, height), density, mean(cost.probe for cost in costs))

        return self._sampled(key, section, sample)

    def _sampled(
        self, key: Hashable, section: str, sample: Callable[[], _ReadCost]
    ) -> _ReadCost | None:
        if key not in self._costs:
            try:
                self._costs[key] = sample()
            except StacprocError as error:
                self._costs[key] = None
                if section not in self.failed:
                    self.failed.add(section)
                    refused = "would be refused, and " * isinstance(error, InputError)
                    self._warn(f"[{section}] {refused}is not fully counted in the bytes. {error}")
        return self._costs[key]

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)


def _names_read(scene: Scene, band: str) -> Iterable[str]:
    """One name for each file that is read. At L-band that is one polarisation's."""
    unread = set(POLARISATIONS) - {clearest(scene.assets)} if band == "l" else ()
    return {a.href: name for name, a in scene.assets.items() if name not in unread}.values()


def _raster_cost(raster: Raster, files: SceneFiles) -> _ReadCost:
    dataset, scene = raster.dataset, files.scene
    rows, columns = dataset.block_shapes[0]
    counts = math.ceil(dataset.height / rows), math.ceil(dataset.width / columns)
    raw = rows * columns * np.dtype(dataset.dtypes[0]).itemsize

    def size(row: int, column: int) -> int:
        try:
            return dataset.block_size(raster.band, row, column)
        except RasterBlockError:  # an empty block, or a format that is not TIFF
            return 0 if dataset.driver == "GTiff" else raw

    down, across = (range(n // _SAMPLED_BLOCKS // 2, n, n // _SAMPLED_BLOCKS + 1) for n in counts)
    sizes = [size(row, column) for row in down for column in across]
    if "data" in scene.assets:  # a layer's empty blocks are sea, where no tile is mapped
        sizes = [one for one in sizes if one] or sizes
    width, height = columns * abs(dataset.res[0]), rows * abs(dataset.res[1])
    if not dataset.crs.is_geographic:
        width, height = _in_degrees(width, height, scene)
    width = width if counts[1] > 1 else 720  # a TIFF strip is fetched whole
    density = mean(sizes) * math.prod(counts) / max(footprint(scene).area, 1e-12)
    tested = bool(files.sound_layouts or files.refused_overviews)
    return _ReadCost(
        (width, height), density, max(sizes) * overviews.probed_blocks(raster) * tested
    )


def _gcov_cost(scene: Scene, name: str, source: Source) -> _ReadCost:
    asset = scene.assets[name]
    with Granule(asset.href, source.access) as granule:
        stored, chunk_m = granule.storage(str(asset.variable))
    return _ReadCost(
        _in_degrees(chunk_m, chunk_m, scene), stored / max(footprint(scene).area, 1e-12)
    )


def _in_degrees(east_m: float, north_m: float, scene: Scene) -> tuple[float, float]:
    shrink = math.cos(math.radians((scene.bounds[1] + scene.bounds[3]) / 2))
    return east_m / METRES_PER_DEGREE / shrink, north_m / METRES_PER_DEGREE
