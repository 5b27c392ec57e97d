"""A user's class map, or two for the transitions between them, as the classes in each pixel."""

import os
import threading
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Self

import numpy as np

from stacproc.analysis.class_names import class_names
from stacproc.analysis.forest_mask import ForestMask
from stacproc.analysis.user_raster import UserRaster, sampled
from stacproc.analysis.zonal.polygons import ClassShares
from stacproc.errors import InputError
from stacproc.grid import Bounds, Grid
from stacproc.products.frames import Frame
from stacproc.science.arrays import Floats, Integers

NO_CLASS = "no class"
_MOST_CLASSES = 1000  # in one raster. More are values, and not classes.
_MOST_SAMPLES = 12  # along a pixel's side: each of WorldCover's pixels under ours
_KEPT_WINDOWS = 2  # each year's sums ask for the same ones

PathLike = str | os.PathLike[str]
Codes = tuple[float, ...]  # in each raster, and infinite where it has none


class Strata:
    """Classes and transitions are numbered as they are met. 0 is land with no class."""

    def __init__(self, rasters: Sequence[UserRaster]) -> None:
        self._rasters = rasters
        self._names = [one.use(lambda r: class_names(r.dataset, r.band)) for one in rasters]
        self._numbers: dict[Codes, int] = {(np.inf,) * len(rasters): 0}
        self._lock = threading.Lock()
        self.labels = cache(self._labels)
        self.shares: Callable[..., ClassShares] = lru_cache(_KEPT_WINDOWS)(self._shares)

    @classmethod
    def from_options(
        cls, strata: PathLike | Sequence[PathLike] | None, years: list[int]
    ) -> Self | None:
        """Of rasters with a band for each year, the first is of the first year asked for."""
        files = [strata] if isinstance(strata, str | os.PathLike) else list(strata or ())
        if len(files) > 2:
            raise InputError("--strata takes one class map, or an earlier and a later one.")
        rasters = [
            UserRaster(file, "--strata", "land_cover", year, has_codes=True)
            for file, year in zip(files, (years[0], years[-1]), strict=False)
        ]
        if len(rasters) == 1 and len(set(rasters[0].bands_of(years).values())) > 1:
            raise InputError(
                "--strata has a band for each year, so the years would have different classes. "
                "Give it twice for the transitions from the first year to the last."
            )
        return cls(rasters) if rasters else None

    def in_words(self) -> str:
        """The files' names."""
        return " to ".join(raster.name for raster in self._rasters)

    def extents(self) -> list[Bounds]:
        return [raster.extent()[0] for raster in self._rasters]

    def codes(self) -> list[Codes]:
        """Of each class met so far, by its number."""
        return list(self._numbers)

    def _labels(self, number: int) -> list[str]:
        """A class's name in each raster, or its code where the raster has no names."""
        return [
            NO_CLASS if code == np.inf else names.get(int(code), str(int(code)))
            for code, names in zip(self.codes()[number], self._names, strict=True)
        ]

    def at(self, longitude: Floats, latitude: Floats) -> Integers:
        """The class at each point."""
        return self._numbered([raster.at(longitude, latitude) for raster in self._rasters])

    def _shares(
        self, frame: Frame, mask: ForestMask | None, years: tuple[int, ...], grid: Grid
    ) -> ClassShares:
        """The mask is sampled at the same points, so a class holds the forest that lies in it."""
        count = len(self._rasters)

        def of_strip(*samples: Floats) -> ClassShares:
            forests = [mask.forest(values) for values in samples[count:]] if mask else []
            forest = np.maximum.reduce(forests) if forests else None
            return _in_pixels(self._numbered(samples[:count]), forest)

        rasters = [*self._rasters, *(mask.rasters(years) if mask else ())]
        strips = sampled(rasters, frame, grid, of_strip, _MOST_SAMPLES)
        return ClassShares(*map(np.concatenate, zip(*strips, strict=True)))

    def _numbered(self, layers: Sequence[Floats]) -> Integers:
        from pandas import factorize

        combined, legends = np.zeros(layers[0].size, np.intp), []
        for values in layers:
            index, codes = factorize(np.where(np.isnan(values), np.inf, values).ravel())
            _check_classes(codes)
            combined = combined * len(codes) + index
            legends.append(codes)
        held = np.flatnonzero(np.bincount(combined))
        places = np.unravel_index(held, [len(codes) for codes in legends])
        met = zip(
            *(codes[at].tolist() for codes, at in zip(legends, places, strict=True)), strict=True
        )
        table = np.zeros(held[-1] + 1, np.int32)
        with self._lock:
            table[held] = [self._numbers.setdefault(codes, len(self._numbers)) for codes in met]
        return table[combined].reshape(layers[0].shape)


def _check_classes(codes: Floats) -> None:
    if len(codes) > _MOST_CLASSES or (codes != codes.round()).any():
        raise InputError(
            f"--strata is no class map: it holds fractions, or over {_MOST_CLASSES:,} values. Give "
            "a raster of whole numbers, and resample it only by the nearest pixel or the mode."
        )


def _in_pixels(numbers: Integers, forest: Floats | None) -> ClassShares:
    """From the class and the forest at each sample, as (pixel, sample)."""
    samples = numbers.shape[1]
    if forest is None:
        numbers = np.sort(numbers, axis=1)
    else:
        order = np.argsort(numbers, axis=1)
        numbers = np.take_along_axis(numbers, order, 1)
        forest = np.take_along_axis(forest, order, 1)
    first = np.ones(numbers.shape, bool)
    first[:, 1:] = numbers[:, 1:] != numbers[:, :-1]
    starts = np.flatnonzero(first)
    of_area = of_forest = (np.diff(starts, append=numbers.size) / samples).astype(np.float32)
    if forest is not None:
        whole = forest.sum(axis=1)[starts // samples]
        own = np.add.reduceat(forest.ravel(), starts)
        of_forest = np.divide(own, whole, out=of_area.copy(), where=whole > 0)
    counts = first.sum(axis=1, dtype=np.int32)
    return ClassShares(counts, numbers.ravel()[starts], of_area, of_forest)
