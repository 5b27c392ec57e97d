"""A year's P-band stacks on a grid, whether they come ground-cancelled or as SLC images."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stacproc.errors import InputError, SourceError
from stacproc.grid import Bounds, Grid
from stacproc.inputs.discover import Finder
from stacproc.inputs.pband.angle_table import read_angle_table
from stacproc.inputs.pband.slc import SlcStack, TerrainModel, UnusableStackError, group_stacks
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.reading import Reader
from stacproc.inputs.scenes import Acquisition, LeftOut
from stacproc.science.arrays import Floats
from stacproc.threads import stream


@dataclass(frozen=True)
class Canopy:
    """One stack's canopy backscatter on a grid."""

    stack: Acquisition
    power: Mapping[str, Floats]  # linear, under hh, hv and vv
    angle: Floats  # the local incidence angle in degrees


class CanopyReader:
    """Reads one year's canopy backscatter within `bounds`, and keeps account of what it used."""

    def __init__(
        self, profile: Profile, bounds: Bounds, year: int, threads: int | None = None
    ) -> None:
        if profile.p_band is None:
            raise InputError("The profile has no [p_band].")
        self.reader = Reader(profile, bounds, threads)
        self._source, self._settings, self._year = profile.p_band, profile.casino, year
        self._terrain = None
        if self._source.units == "slc" and profile.dem:
            scenes = Finder(profile).layer(profile.dem, bounds, None)
            self._terrain = TerrainModel(scenes, profile.dem.access)
        self._used: set[str] = set()
        self._refused: list[LeftOut] = []

    def stacks(self, grid: Grid) -> list[Acquisition]:
        """The stacks that touch the grid, in time order."""
        found = self.reader.acquisitions("p", self._year, grid)
        return group_stacks(found, self._settings.stack_gap_days) if self._terrain else found

    def read(self, stacks: Sequence[Acquisition], grid: Grid) -> Iterator[Canopy | None]:
        """Each stack in turn, a few being read ahead. None for one that gives nothing."""
        return stream(partial(self._canopy, grid=grid), stacks, self.reader.threads("p"))

    def refused(self) -> list[LeftOut]:
        """The stacks that were tried and gave no canopy backscatter, each with its reason."""
        return sorted(self._refused, key=lambda item: item.id)

    def left_out(self) -> list[LeftOut]:
        """Those, and the items that were found and passed over."""
        return [*self.refused(), *self.reader.left_out(self._year)]

    def provenance(self) -> dict[str, Any]:
        """The items that were read, by section of the profile."""
        sections = self.reader.provenance(self._year)
        if self._terrain:
            terrain = [scene.id for scene in self._terrain.scenes]
            for name, items, year in (("p_band", self._used, self._year), ("dem", terrain, None)):
                collection = getattr(self.reader.profile, name).collection
                sections[name] = {"collection": collection, "items": sorted(items), "year": year}
        return sections

    def _canopy(self, stack: Acquisition, grid: Grid) -> Canopy | None:
        if lacking := [scene.id for scene in stack.scenes if "angle" not in scene.assets]:
            raise InputError(
                f"Item {lacking[0]} has no local incidence angle, which CASINO needs. "
                "Name it as `angle` in [p_band]."
            )
        try:
            terrain = self._terrain
            canopy = self._slc(stack, grid, terrain) if terrain else self._ready(stack, grid)
        except (SourceError, UnusableStackError) as error:
            if isinstance(error, SourceError) and not self._source.skip_unreadable:
                raise
            self._refused.append(LeftOut(stack.id, str(error)))
            return None
        return canopy and replace(canopy, power=_reciprocal(canopy.power))

    def _slc(self, stack: Acquisition, grid: Grid, terrain: TerrainModel) -> Canopy:
        found = SlcStack(stack, self._source.access, terrain, self._settings).read(grid)
        self._used.update(scene.id for scene in stack.scenes)
        return Canopy(stack, *found)

    def _ready(self, stack: Acquisition, grid: Grid) -> Canopy | None:
        variable = self._settings.angle_variable
        images = self.reader.read("p", _without_angle(stack) if variable else stack, grid)
        if not images:
            return None
        angle = images[0].angle
        if variable:
            lost = {item.id for item in self.reader.left_out(self._year)}
            scenes = tuple(scene for scene in stack.scenes if scene.id not in lost)
            angle = read_angle_table(scenes, variable, self._source.access, grid)
        if angle is None or np.isnan(angle).all():
            raise UnusableStackError("its angle layer is empty here")
        return Canopy(stack, images[0].power, angle)


def _without_angle(stack: Acquisition) -> Acquisition:
    scenes = (
        replace(scene, assets={k: asset for k, asset in scene.assets.items() if k != "angle"})
        for scene in stack.scenes
    )
    return replace(stack, scenes=tuple(scenes))


def _reciprocal(power: Mapping[str, Floats]) -> dict[str, Floats]:
    """HV and VH are one channel seen twice."""
    merged = {name: image for name, image in power.items() if name != "vh"}
    if "vh" in power:
        hv, vh = power.get("hv", power["vh"]), power["vh"]
        merged["hv"] = (np.fmin(hv, vh) + np.fmax(hv, vh)) / 2  # either alone, in the other's gaps
    return merged
