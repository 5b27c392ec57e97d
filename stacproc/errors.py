"""The errors that stacproc expects. Each message names the cause, and what to do."""

from importlib import import_module
from types import ModuleType


class StacprocError(Exception):
    """The base of every expected error."""

    exit_code = 1


class InputError(StacprocError, ValueError):
    """An argument, profile or file is wrong. Trying again will not help."""

    exit_code = 2


class SourceError(StacprocError):
    """A catalog, image or store could not be read or written. Trying again may help."""


class MissingExtraError(StacprocError, ImportError):
    """An optional part of stacproc is not installed."""

    exit_code = 2


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {error.name or module}, which is not installed. Install stacproc again "
            f"with its `{extra}` extra: pip install '.[{extra}]' in a clone, or add [{extra}] "
            "after the wheel's name."
        ) from error
