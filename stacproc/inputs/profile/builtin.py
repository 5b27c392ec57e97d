"""The profiles that ship with stacproc."""

import os
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from stacproc.errors import InputError


@dataclass(frozen=True)
class BuiltinProfile:
    """A profile that `--profile` takes by name."""

    name: str
    description: str
    text: str
    """Its commented TOML, to save and edit."""


def catalogs(name: str | None = None) -> list[BuiltinProfile]:
    """List the built-in profiles.

    Args:
        name: Give only the profile of this name.

    Returns:
        Each profile's name, description and TOML text.

    Raises:
        InputError: No built-in profile has that name.

    Examples:
        >>> [profile.name for profile in stacproc.catalogs()]
        ['digital-earth-africa', 'esa-biomass', 'opera', 'planetary-computer']
    """
    paths = _paths()
    if name is not None and name not in paths:
        raise InputError(f"There is no built-in profile {name!r}. {_suggest(name)}")
    texts = {key: paths[key].read_text("utf-8") for key in ([name] if name else paths)}
    return [
        BuiltinProfile(key, text.partition("\n")[0].lstrip("# "), text)
        for key, text in texts.items()
    ]


def builtin_name(name_or_path: object) -> str | None:
    """The built-in profile that `--profile` names, if it does not name a file."""
    name = name_or_path.lower() if isinstance(name_or_path, str) else None
    return name if name in _paths() else None


def profile_path(name_or_path: str | os.PathLike[str]) -> Path:
    """The file that `--profile` means. A built-in name wins; write ./NAME for a file so called."""
    text = os.fspath(name_or_path)
    if name := builtin_name(name_or_path):
        return _paths()[name]
    if "://" in text:
        raise InputError(
            'A catalog\'s URL goes inside a profile, as stac = "…". '
            "`stacproc catalogs planetary-computer` prints one to start from."
        )
    path = Path(os.path.abspath(os.path.expanduser(text)))  # noqa: PTH100, PTH111 (never raise)
    if not os.path.exists(path):  # noqa: PTH110
        raise InputError(f"{text!r} is neither a file nor a built-in profile. {_suggest(text)}")
    return path


def _paths() -> dict[str, Path]:
    package = Path(__file__).resolve().parents[2]
    in_wheel, in_checkout = package / "_catalogs", package.parent / "catalogs"
    folder = in_wheel if in_wheel.is_dir() else in_checkout
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _suggest(name: str) -> str:
    names = list(_paths())
    nearest = get_close_matches(name, names, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Built in are {', '.join(names)}."
