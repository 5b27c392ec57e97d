"""Stacks of geocoded SLC images: grouped, ground-cancelled and averaged onto a grid."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

import numpy as np

from stacproc.errors import InputError, SourceError
from stacproc.grid import Grid
from stacproc.inputs.access import Access, with_retries
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.pband.window import Files, SlcWindow, lattice_of
from stacproc.inputs.profile.sections import CasinoSettings
from stacproc.inputs.reading.raster import MAX_PIXELS, Lattice, zero_outside
from stacproc.inputs.reading.warp.mosaic import TIE, Mosaic
from stacproc.inputs.reading.warp.placement import Slab, placements
from stacproc.inputs.scenes import Acquisition, Scene
from stacproc.science.arrays import Floats
from stacproc.science.casino import cancellation
from stacproc.science.casino.observations import in_degrees

MAX_IMAGES = 32  # in one stack: the work grows with the square of it

_MARGIN = 1  # pixel, for slopes
_LEAST_COHERENCE = 0.3
_CANOPY_M = (-5, 45)  # where the phase centre of a whole scene can be, above a true terrain model


def group_stacks(images: Iterable[Acquisition], gap_days: float) -> list[Acquisition]:
    """Join images of one viewing geometry that follow each other within `gap_days`.

    Each stack's scenes are its images. Over a longer gap a forest no longer stays coherent.
    """
    geometries: dict[Hashable, list[tuple[Acquisition, Scene]]] = defaultdict(list)
    for image in sorted(images, key=lambda image: (image.time, image.id)):
        for scene in image.scenes:
            geometries[_geometry(image, scene)].append((image, scene))
    stacks = []
    for members in geometries.values():
        times = [image.time for image, _ in members]
        gap = timedelta(gap_days, hours=1)  # repeat passes are never on the second
        starts = [k for k in range(len(times)) if k == 0 or times[k] - times[k - 1] > gap]
        for start, stop in zip(starts, [*starts[1:], None], strict=True):
            first, scenes = members[start][0], tuple(scene for _, scene in members[start:stop])
            stacks.append(
                Acquisition(scenes[0].id, first.time, scenes, first.orbit, first.ascending)
            )
    return sorted(stacks, key=lambda stack: (stack.time, stack.id))


def _geometry(image: Acquisition, scene: Scene) -> Hashable:
    """What the images of a stack share: their track and extent, or else their angle file."""
    if image.orbit is not None:
        return image.orbit, image.ascending, tuple(round(edge, 3) for edge in scene.bounds)
    return scene.assets.get("angle")


class UnusableStackError(Exception):
    """A stack gives no canopy backscatter here. The message is the reason."""


@dataclass(frozen=True)
class TerrainModel:
    """The terrain model's scenes. The first that has a value counts."""

    scenes: Sequence[Scene]
    access: Access

    def read(self, window: SlcWindow) -> Floats:
        """Heights in metres."""
        heights = np.full(window.shape, np.nan, np.float32)
        for scene in self.scenes:
            found = window.warp(scene.assets["data"], self.access)
            heights = np.where(np.isnan(heights) & (found > -1000), found, heights)
        return heights


class SlcStack:
    """The images of one stack. They share a lattice; kz, angle and terrain may have their own."""

    def __init__(
        self, stack: Acquisition, access: Access, terrain: TerrainModel, settings: CasinoSettings
    ) -> None:
        self.stack, self.access, self.terrain = stack, access, terrain
        self.notch = cancellation.Notch(settings.height_of_ambiguity, settings.canopy_height)
        self.constant = 10 ** (settings.calibration_db / 10)
        shared = set.intersection(*(set(scene.assets) for scene in stack.scenes))
        self.polarisations = [name for name in ("hh", "hv", "vh", "vv") if name in shared]
        self._slabs: list[tuple[int, float, float]] = []  # valid pixels, coherence, phase centre
        self._check()

    def _check(self) -> None:
        scenes = self.stack.scenes
        if len(scenes) < 2 or not self.polarisations:
            raise UnusableStackError(
                "no other image shares its polarisations and its track or angle file "
                "within `stack_gap_days`"
            )
        if len(scenes) > MAX_IMAGES:
            raise InputError(
                f"The stack of {self.stack.id} has {len(scenes)} images, and the limit is "
                f"{MAX_IMAGES}. Lower `stack_gap_days`, or `exclude` some."
            )
        if sum("kz" not in scene.assets for scene in scenes) > 1:
            raise InputError(
                f"The stack of {self.stack.id} lacks kz. Give every image but the reference an "
                "asset `kz`, in rad/m."
            )

    def read(self, grid: Grid) -> tuple[dict[str, Floats], Floats]:
        """Canopy backscatter as linear σ⁰ by polarisation (Eq. 3), and the angle in degrees."""
        href = self.stack.scenes[0].assets[self.polarisations[0]].href
        files = Files(self.access)
        try:
            return with_retries(partial(self._read, grid, files), href, self.access)
        except SourceError as error:
            cause = str(error).replace(shown(href), shown(files.latest or href), 1)
            raise SourceError(f"In the stack of item {self.stack.id}: {cause}") from None

    def _read(self, grid: Grid, files: Files) -> tuple[dict[str, Floats], Floats]:
        mosaics = {name: Mosaic(grid) for name in (*self.polarisations, "angle")}
        self._slabs.clear()
        with files:
            lattice = self._lattice(files)
            for slab in self._cut(lattice, grid):
                for name, values in self._cancel(SlcWindow(lattice, slab.patch), files):
                    valid = np.isfinite(values)
                    totals = {"mean": slab.averager.total(zero_outside(values, valid))}
                    mosaics[name].add(slab.piece(slab.averager.share(valid), totals))
        self._judge()
        angles = mosaics.pop("angle")
        power = {name: mosaic.mean("mean") for name, mosaic in mosaics.items()}
        return power, angles.mean("mean", angles.share > TIE)

    def _lattice(self, files: Files) -> Lattice:
        lattices = {
            lattice_of(files.open(scene.assets[name].href), scene.assets[name], scene.id)
            for scene in self.stack.scenes
            for name in self.polarisations
        }
        if len(lattices) > 1:
            raise InputError(
                f"The images in the stack of {self.stack.id} differ in size or georeference. "
                "Co-register them onto one grid."
            )
        return lattices.pop()

    def _cut(self, lattice: Lattice, grid: Grid) -> Iterator[Slab]:
        for placed in placements(lattice, grid):
            cropped = placed.cropped() if placed.upright else placed
            if cropped and (not placed.upright or cropped.extent().size > MAX_PIXELS):
                raise InputError(
                    f"The stack of {self.stack.id} must be north-up, with pixels of 5 m or more. "
                    "Geocode it to UTM or to degrees."
                )
            if cropped:
                yield from cropped.slabs(cropped.extent(_MARGIN), _MARGIN, smooth=False)

    def _cancel(self, window: SlcWindow, files: Files) -> Iterator[tuple[str, Floats]]:
        scenes = self.stack.scenes
        terrain, kz = self.terrain.read(window), np.zeros((len(scenes), *window.shape), np.float32)
        for plane, scene in zip(kz, scenes, strict=True):
            if "kz" in scene.assets:
                plane[:] = window.warp(scene.assets["kz"], self.access)
        angle = in_degrees(window.warp(scenes[0].assets["angle"], self.access))
        angle[(angle <= 0) | (angle >= 90)] = np.nan
        azimuth = scenes[0].properties.get("view:azimuth")
        along = (
            window.normal_towards(terrain, azimuth + 90)
            if isinstance(azimuth, int | float)
            else 0.0
        )
        to_sigma = self.constant * cancellation.projection_cosine(angle, along)
        yield "angle", angle
        for name in self.polarisations:
            assets = [scene.assets[name] for scene in scenes]
            images = np.stack([window.read_complex(files.open(a.href), a) for a in assets])
            steered = cancellation.steer(images, kz, terrain)
            if name == self.polarisations[0]:
                centre = cancellation.phase_centre(steered, kz, self.notch)
                self._slabs.append((int(np.isfinite(images).any(axis=0).sum()), *centre))
            yield name, cancellation.cancel_ground(steered, kz, self.notch) * to_sigma

    def _judge(self) -> None:
        """Refuse a stack whose ground did not cancel. Its image would still look plausible."""
        pixels, coherence, height = np.reshape(self._slabs, (-1, 3)).T
        if not pixels.sum():
            return
        known = np.isfinite(coherence)
        if not known.any():
            wanted, reach = self.notch.height_of_ambiguity, cancellation.REACH
            raise UnusableStackError(
                f"no pair of its images has a height of ambiguity from {wanted / reach:g} to "
                f"{wanted * reach:g} m over the terrain model; check [dem], that kz is in rad/m, "
                "and `height_of_ambiguity`"
            )
        coherence, height = (
            np.average(x[known], weights=pixels[known]) for x in (coherence, height)
        )
        if coherence < _LEAST_COHERENCE or not _CANOPY_M[0] < height < _CANOPY_M[1]:
            raise UnusableStackError(
                f"its ground does not cancel (coherence {coherence:.2f}, phase centre "
                f"{height:.0f} m above [dem]); check the sign of kz, and that [dem] is the bare "
                "ground in the stack's vertical datum"
            )
