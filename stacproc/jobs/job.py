"""A tile job, the message that carries it to a worker, and the events that it reports."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from pydantic import ValidationError

from stacproc.errors import InputError
from stacproc.grid import Tile
from stacproc.inputs.profile.sections import Profile
from stacproc.methods.base import Settings
from stacproc.products import layout
from stacproc.products.store import json_bytes


@dataclass(frozen=True)
class Job:
    """All that it takes to map and publish one tile, but for credentials."""

    run: str  # the id of the run that asks for it; a later run's id sorts later
    out: str
    tile: Tile
    years: tuple[int, ...]
    settings: Settings
    settings_id: str
    replace: tuple[int, ...] = ()  # the years whose results from earlier runs are overwritten
    revision: str | None = None  # of the same settings before their files were moved
    plots_options: Mapping[str, Any] | None = None  # how the run was given its plots, to publish

    def to_message(self) -> str:
        """One line of JSON."""
        document = {
            "format": layout.FORMAT,
            "run": self.run,
            "out": self.out,
            "tile": self.tile.id,
            "years": self.years,
            "replace": self.replace,
            "settings_id": self.settings_id,
            "revision": self.revision,
            **({"plots_options": self.plots_options} if self.plots_options else {}),
            "method": self.settings.method,
            "harmonize": self.settings.harmonize,
            "regional": self.settings.regional,
            "builtin": self.settings.builtin,
            "unreached": dict(self.settings.unreached),
            "profile": self.settings.profile.model_dump(mode="json"),
        }
        return json_bytes(document).decode().rstrip()

    @classmethod
    def from_message(cls, message: str) -> Self:
        """Read what `to_message` wrote, in this release or an earlier one."""
        try:
            fields = json.loads(message)
            layout.check_format(fields.get("format"), "The job message")
            profile = Profile.model_validate(fields["profile"])
            return cls(
                run=str(fields["run"]),
                out=str(fields["out"]),
                tile=Tile.parse(fields["tile"]),
                years=tuple(int(year) for year in fields["years"]),
                settings=Settings(
                    profile,
                    fields["method"],
                    fields["harmonize"],
                    fields["regional"],
                    fields.get("builtin"),
                    fields.get("unreached", {}),
                ),
                settings_id=str(fields["settings_id"]),
                replace=tuple(int(year) for year in fields["replace"]),
                revision=fields.get("revision"),
                plots_options=fields.get("plots_options"),
            )
        except InputError:
            raise
        except ValidationError as error:
            raise InputError(
                "The job message's profile is not one that this release reads. Use one release of "
                "stacproc to send jobs and to do them."
            ) from error
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
            raise InputError("This is not a job message. Send jobs with `stacproc run`.") from error


def describe(settings: Settings, years: Sequence[int]) -> dict[str, Any]:
    """The settings as items record them: all that decides pixels, and no credential."""
    described = {"method": settings.method, **settings.profile.pixel_settings()}
    if settings.harmonize:  # each year's pixels then depend on which other years there are
        described["harmonize"] = list(years)
    if settings.regional is not None:
        # Fits under "years" follow from the rest, one for each year, so a run may add a year.
        described["plots"] = {k: v for k, v in settings.regional.items() if k != "years"}
    return json.loads(json_bytes(described))


def settings_id(described: dict[str, Any]) -> str:
    """A short hash of described settings. It ignores the last bits, which vary between CPUs."""
    rounded = json.loads(json.dumps(described), parse_float=lambda text: f"{float(text):.8g}")
    return hashlib.sha256(json.dumps(rounded, sort_keys=True).encode()).hexdigest()[:12]


@dataclass(frozen=True)
class ImagesRead:
    """A job has read some of a year's images."""

    tile: str
    done: int
    total: int


@dataclass(frozen=True)
class Finished:
    """A job has ended."""

    tile: str
    failure: str | None = None  # the cause
    bad_input: bool = False
    lasting: bool = False  # trying again will not help


Event = ImagesRead | Finished
