"""Reading a profile from TOML, with errors in the words of the person who wrote it."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from stacproc.errors import InputError
from stacproc.inputs.metadata.legends import LEGENDS
from stacproc.inputs.profile.builtin import profile_path
from stacproc.inputs.profile.sections import Profile
from stacproc.text import decode_surely, printable

ProfileLike = str | os.PathLike[str] | Mapping[str, Any]

MAX_PROFILE_BYTES = 1_000_000
_DEEPEST = 10  # no key lies deeper than 5
# Text copied from a web page has no-break spaces. Those within quotes may be part of a path.
_PASTED_SPACE = re.compile(r"""("[^"\n]*"|'[^'\n]*')|\xa0""")


def load_profile(profile: ProfileLike) -> Profile:
    """Read a built-in profile by its name, a TOML file, or a dict with a file's keys.

    Relative paths start at the file's folder, and for a dict at the working directory.
    """
    if isinstance(profile, Mapping):
        name, table, folder = "The profile", _as_toml(profile), Path.cwd()
    elif isinstance(profile, str | os.PathLike):
        path = profile_path(profile)
        name, table, folder = str(path), _read_toml(path), path.parent
    else:
        raise InputError(f"A profile is a name, a path or a dict, not {type(profile).__name__}.")
    try:
        return Profile.model_validate(table, context={"folder": folder})
    except ValidationError as error:
        raise InputError(f"{name}: {describe(error, Profile)}") from None


def given_profile(profile: ProfileLike | None, catalog: ProfileLike | None) -> ProfileLike:
    """The argument of a function that takes its profile under either name."""
    if profile is not None and catalog is not None:
        raise InputError("`catalog` is another name for `profile`. Give only one of them.")
    if (given := catalog if profile is None else profile) is None:
        raise InputError("Give a `profile`: a built-in one's name, a TOML file or a dict.")
    return given


def _as_toml(value: Any, depth: int = 0) -> Any:
    """Python's values as a file would give them: paths as text, and NumPy's numbers as plain."""
    if depth > _DEEPEST:
        raise InputError("The profile is nested too deeply.")
    if isinstance(value, Mapping):
        return {key: _as_toml(part, depth + 1) for key, part in value.items() if part is not None}
    if isinstance(value, list | tuple | range | set):
        parts = sorted(value) if isinstance(value, set) else value
        return [_as_toml(part, depth + 1) for part in parts]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_PROFILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Could not read the profile {path}: {error.strerror}.") from None
    if len(data) > MAX_PROFILE_BYTES:
        raise InputError(f"{path} is over 1 MB, the limit for a profile. Is it the right file?")
    try:
        text = decode_surely(data)
        return tomllib.loads(_PASTED_SPACE.sub(lambda found: found[1] or " ", text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a profile.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_toml_hint(text)}") from None


def _toml_hint(text: str) -> str:
    if text.lstrip().startswith("{"):
        return 'If it is a STAC catalog, name it in a profile, as stac = "…".'
    if "```" in text:
        return "Remove the lines with ```."
    if any(quote in text for quote in "“”‘’„"):
        return 'Use straight quotes ("), not curly ones.'
    if "\\" in text:
        return "Write paths with / or put them in single quotes."
    return "`stacproc catalogs planetary-computer` prints a profile to compare with."


def describe(error: ValidationError, model: type[BaseModel]) -> str:
    """The first problem, as a sentence or two. No value is repeated: it might be a secret."""
    # A misspelt key is also a missing one, and the spelling is the cause.
    problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    path = [p for p in problem["loc"] if isinstance(p, str) and "[" not in p and p != "float"]
    if problem["type"] == "extra_forbidden":
        return printable(_unknown_key(path, model))
    if problem["type"] == "missing":
        choices = f": {', '.join(LEGENDS)}, or a table" if path[-1] == "legend" else ""
        choices = choices or _choices(_table(model, path[:-1]).model_fields[path[-1]].annotation)
        return f"[{'.'.join(path[:-1])}] needs `{path[-1]}`{choices}."
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] in ("model_type", "dict_type"):
        message = "it should be a table"
    elif problem["type"] == "string_pattern_mismatch":
        message = _expected_text(path[-1])
    end = "" if message.endswith("?") else "."
    where = f"in `{'.'.join(path)}`, " if path else ""
    return printable(f"{where}{message[0].lower()}{message[1:].rstrip('.')}{end}")


def _unknown_key(path: list[str], model: type[BaseModel]) -> str:
    *parents, key = path
    fields = _table(model, parents).model_fields
    known = [name for name, field in fields.items() if field.repr]
    known += ["asset"] if "year" in fields else []
    place = f" in [{'.'.join(parents)}]" if parents else ""
    if "access" in fields and key in _table(model, [*parents, "access"]).model_fields:
        return f"`{key}`{place} belongs under `access`. Write `access.{key}`."
    nearest = get_close_matches(key.lower().replace("-", "_"), known, n=1)
    mend = f"Did you mean `{nearest[0]}`?" if nearest else f"The keys are {', '.join(known)}."
    return f"unknown key `{key}`{place}. {mend}"


def _table(model: type[BaseModel], path: list[str]) -> type[BaseModel]:
    """The model of the table at `path`. A part that is no field is a name of the user's own."""
    for key in path:
        if field := model.model_fields.get(key):
            model = next(_models_in(field.annotation), model)
    return model


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for part in get_args(annotation):
        yield from _models_in(part)


def _choices(annotation: Any) -> str:
    words = [word for word in get_args(annotation) if isinstance(word, str)]
    return f": one of {', '.join(words)}" if words else ""


def _expected_text(key: str) -> str:
    if key.endswith("_env"):
        return "give the name of an environment variable, not the secret itself"
    if key == "region":
        return "give a region such as af-south-1"
    return "give an http or https URL with no password in it"
