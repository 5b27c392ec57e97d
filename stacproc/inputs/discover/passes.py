"""Joining a pass's slices or bursts, or a mosaic's tiles, into one acquisition."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise, permutations

import shapely

from stacproc.inputs.discover.index import footprint
from stacproc.inputs.gcov import is_gcov
from stacproc.inputs.metadata.names import burst_in, nisar_frame, pass_in
from stacproc.inputs.scenes import Acquisition, LeftOut, Scene
from stacproc.science.usual_backscatter import clearest

NO_MOMENT = "stacproc:no_moment"  # a file whose name gives no time of day

_SAME_PASS = timedelta(minutes=5)  # a slice takes 25 s, and the next pass comes 99 minutes later
_SAME_MOMENT = timedelta(seconds=2)  # reprocessing moves a scene's time by a fraction of a second
_IS_ASCENDING = {"ascending": True, "descending": False}
_SAME_GROUND = 0.95
_PROCESSED = ("processing:datetime", "odc:processing_datetime", "updated", "created")
_OPERA_PROCESSED = re.compile(r"\d{8}T\d{6}Z_(\d{8}T\d{6})Z")


def join(
    scenes: Iterable[Scene], drop_copies: bool = True
) -> tuple[list[Acquisition], list[LeftOut]]:
    """The acquisitions in time order, whatever the scenes' order, and the copies dropped."""
    tracks: dict[tuple[str | None, bool | None], list[Scene]] = defaultdict(list)
    for scene in sorted(scenes, key=lambda scene: (_time(scene), scene.id, scene.bounds)):
        tracks[_orbit(scene), _ascending(scene)].append(scene)
    acquisitions, left_out = [], []
    for (orbit, ascending), on_track in tracks.items():
        for run in (part for whole in _runs(on_track) for part in _without_repeats(whole)):
            kept, copies = _without_copies(run) if drop_copies else (tuple(run), [])
            first = kept[0]
            acquisitions.append(
                Acquisition(first.id, _time(first), kept, orbit, ascending, _looks_left(first))
            )
            left_out += copies
    return sorted(acquisitions, key=lambda found: (found.time, found.id)), left_out


def _runs(scenes: list[Scene]) -> Iterator[list[Scene]]:
    run = [scenes[0]]
    for before, scene in pairwise(scenes):
        if _time(scene) - _time(before) > _SAME_PASS:
            yield run
            run = []
        run.append(scene)
    yield run


def _without_repeats(run: list[Scene]) -> list[list[Scene]]:
    """Split files with no time of day into images: those that overlap much are different images."""
    if len(run) == 1 or not all(scene.properties.get(NO_MOMENT) for scene in run):
        return [run]
    images: list[list[Scene]] = []
    for scene in run:
        free = (image for image in images if not any(_repeats(scene, other) for other in image))
        if image := next(free, None):
            image.append(scene)
        else:
            images.append([scene])
    return images


def _repeats(scene: Scene, other: Scene) -> bool:
    one, two = footprint(scene), footprint(other)
    return (one & two).area > min(one.area, two.area) / 2


def _without_copies(run: list[Scene]) -> tuple[tuple[Scene, ...], list[LeftOut]]:
    """Of a scene and its reprocessed copies, keep the one processed last."""
    if len(run) == 1 or not any(_is_copy(*pair) for pair in _near_pairs(run)):
        return tuple(run), []
    kept: list[Scene] = []
    copies = []
    for scene in sorted(run, key=lambda scene: (_processed(scene), scene.id), reverse=True):
        newer = next((other for other in kept if _is_copy(scene, other)), None)
        if newer is None:
            kept.append(scene)
        elif newer.id != scene.id:
            copies.append(LeftOut(scene.id, f"a copy of {newer.id}"))
    return tuple(sorted(kept, key=lambda scene: (_time(scene), scene.id, scene.bounds))), copies


def _near_pairs(run: list[Scene]) -> Iterator[tuple[Scene, Scene]]:
    """The pairs whose boxes overlap in their middles, as those of copies do."""
    for one, other in permutations(run, 2):
        (west, south, east, north), box = one.bounds, other.bounds
        if box[0] <= (west + east) / 2 <= box[2] and box[1] <= (south + north) / 2 <= box[3]:
            yield one, other


def _is_copy(scene: Scene, other: Scene) -> bool:
    if abs(_time(scene) - _time(other)) > _SAME_MOMENT or scene.assets.keys() - other.assets.keys():
        return False
    if burst := burst_in(scene.id):
        return burst == burst_in(other.id)
    if frame := nisar_frame(scene.id):
        return frame == nisar_frame(other.id)
    if max(abs(a - b) for a, b in zip(scene.bounds, other.bounds, strict=True)) > 0.1:
        return False
    if scene.geometry is None and scene.id != other.id:
        return False  # a file's box is not its footprint: two strips of a mosaic may share one
    one, two = footprint(scene), footprint(other)
    return (one & two).area >= _SAME_GROUND * max(one.area, two.area)


def _processed(scene: Scene) -> str:
    """When it was processed, as digits that sort in time order."""
    if match := _OPERA_PROCESSED.search(scene.id):
        return match[1].replace("T", "")
    if nisar_frame(scene.id):  # the release and the counter, which end its name
        return re.sub(r"\D", "", scene.id[-18:])
    stamp = next((scene.properties[key] for key in _PROCESSED if scene.properties.get(key)), "")
    return re.sub(r"\D", "", str(stamp))[:14]


def _time(scene: Scene) -> datetime:
    return scene.time or datetime.min.replace(tzinfo=UTC)


def _orbit(scene: Scene) -> str | None:
    named = burst_in(scene.id) or pass_in(scene.id)
    track = named.track if named else scene.properties.get("sat:relative_orbit")
    return None if track is None else str(track)


def _ascending(scene: Scene) -> bool | None:
    if named := pass_in(scene.id):
        return named.ascending
    return _IS_ASCENDING.get(str(scene.properties.get("sat:orbit_state")).lower())


def _looks_left(scene: Scene) -> bool:
    if named := pass_in(scene.id):
        return named.looks_left
    return is_gcov(next(iter(scene.assets.values())).href) or (
        str(scene.properties.get("sar:observation_direction")).lower() == "left"
    )


def unseen(one: Acquisition, earlier: Iterable[Acquisition]) -> Acquisition | None:
    """What an earlier source lacks of a pass. Two releases of a product hold the same passes."""
    held = [scene for other in earlier if _same_pass(one, other) for scene in other.scenes]
    if not held:
        return one
    new = tuple(scene for scene in one.scenes if not _is_held(scene, held))
    return replace(one, id=new[0].id, scenes=new) if new else None


def _same_pass(one: Acquisition, other: Acquisition) -> bool:
    alike = one.orbit is not None and (one.orbit, one.ascending) == (other.orbit, other.ascending)
    return alike and abs(one.time - other.time) <= _SAME_PASS


def _is_held(scene: Scene, held: list[Scene]) -> bool:
    wanted, outline = clearest(scene.assets), footprint(scene)
    others = [footprint(other) for other in held if wanted in other.assets]
    return (outline & shapely.union_all(others)).area >= _SAME_GROUND * outline.area
