"""Which files belong to one scene."""

from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import dataclass

from stacproc.errors import InputError
from stacproc.inputs.access.hrefs import shown
from stacproc.inputs.discover.assets import MAIN
from stacproc.inputs.discover.listing import File
from stacproc.inputs.gcov import is_gcov
from stacproc.inputs.metadata import dates, names
from stacproc.inputs.profile.sources import BY_NAME, POLARISATIONS

_Clue = tuple[str, object]


@dataclass
class Group:
    """The files of one scene, by asset name. The first is backscatter, or a layer's data."""

    id: str
    files: dict[str, File]

    @property
    def main(self) -> File:
        return next(iter(self.files.values()))


def pair(found: Mapping[str, list[File]], required: Container[str]) -> list[Group]:
    """Join each asset's files into scenes, by what their names share.

    A scene that lacks a companion which is `required` is refused.
    """
    by_role = _by_role(found)
    groups: list[Group] = []
    for role in (role for role in sorted(MAIN) if by_role[role]):
        _add_main(groups, role, by_role[role])
    for role in sorted(by_role.keys() - MAIN):
        _add_companion(groups, role, by_role[role], required=role in required)
    return groups


def _by_role(found: Mapping[str, list[File]]) -> dict[str, list[File]]:
    by_role = defaultdict(list, {r: list(files) for r, files in found.items() if r != BY_NAME})
    for file in found.get(BY_NAME, ()):
        for role in POLARISATIONS if is_gcov(file.href) else [names.role_in(file.name)]:
            if role and role not in found:
                by_role[role].append(file)
    if found.get(BY_NAME) and not any(by_role[role] for role in MAIN):
        raise InputError(
            f"The name of {shown(found[BY_NAME][0].href)} does not say its polarisation, nor do "
            "its bands' descriptions. "
            'Say it in the profile, as in files = { hv = "…" } or bands = { hv = 1 }.'
        )
    return by_role


def _add_main(groups: list[Group], role: str, files: list[File]) -> None:
    """Add each backscatter file to the scene of the same name, or start a scene with it."""
    by_id = {group.id: group for group in groups}
    for file in files:
        name = names.scene_name(file.name)
        group = by_id.get(name)
        if len(groups) == len(files) == 1 and _same_time(file, groups[0].main):
            group = groups[0]
        if group and role not in group.files:
            group.files[role] = file
        else:  # a name taken twice, as by two patterns' folders, is told apart by a number
            twins = sum(other.id.partition("#")[0] == name for other in groups) if group else 0
            groups.append(Group(f"{name}#{twins + 1}" if twins else name, {role: file}))
            by_id.setdefault(name, groups[-1])


def _add_companion(groups: list[Group], role: str, files: list[File], required: bool) -> None:
    """An angle, mask or date layer may serve many scenes. Each takes the best clue it has."""
    by_clue: dict[_Clue, list[File]] = defaultdict(list)
    for file in files:
        for clue in _offers(file, role):
            by_clue[clue].append(file)
    for group in groups:
        matches = (by_clue[clue] for clue in _clues(group.main).items())
        if partner := next((match[0] for match in matches if len(match) == 1), None):
            group.files[role] = partner
        elif len(groups) == len(files) == 1 and _same_time(files[0], group.main):
            group.files[role] = files[0]
        elif required:
            raise InputError(
                f"No `{role}` file goes with {shown(group.main.href)}. "
                "Name the files of one scene alike, but for the polarisation or layer."
            )


def _clues(file: File) -> dict[str, object]:
    """What a file may share with the others of its scene, from the surest to the loosest."""
    scene, place = names.scene_name(file.name), names.place_in(file.name)
    time = dates.time_in(file.name)
    return {
        "path": scene,
        "name": scene.rpartition("/")[2],
        "place and time": (place, time),
        "place": place,
        "folder": file.name.rpartition("/")[0],
        "anywhere": None,
    }


def _offers(file: File, role: str) -> list[_Clue]:
    """The clues that a companion file matches. One that names a place or date serves only that."""
    clues = _clues(file)
    # The date in the name of a static layer, or of Hansen's layers, is that of their making.
    timeless = role in ("loss_year", "datamask") or "static" in file.name.lower()
    dated = not timeless and dates.time_in(file.name) is not None
    if dated or clues["place"]:
        del clues["folder"], clues["anywhere"]
    if dated or not clues["place"]:
        del clues["place"]
    if not dated:
        del clues["place and time"]
    return list(clues.items())


def _same_time(one: File, other: File) -> bool:
    times = {dates.time_in(one.name), dates.time_in(other.name)}
    return len(times - {None}) < 2
