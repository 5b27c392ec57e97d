"""What a retrieval method is given, and what it gives back."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from numpy.typing import NDArray

from stacproc.grid import Tile

if TYPE_CHECKING:
    from stacproc.inputs.profile.sections import Profile
    from stacproc.science.biomasar.settings import ModelSettings

CALIBRATION_FORMAT = 1  # of `YearMap.calibration`
BIOMASAR_VERSION = 3  # of the retrieval of `cci`, `joint` and `globbiomass`

Progress = Callable[[int, int], None]
"""Called with the number of images done and their total. It may raise, to stop the job."""


@dataclass(frozen=True)
class Settings:
    """All that decides a tile's pixels, beside the inputs themselves."""

    profile: "Profile"
    method: str = "cci"
    harmonize: bool = False
    regional: Mapping[str, Any] | None = None  # `RegionalFit.parameters`, where there are plots
    builtin: str | None = None  # the profile's name, if it is a built-in one
    # The optional layers that were taken out of the profile, and the warning of each.
    unreached: Mapping[str, str] = field(default_factory=dict)
    model: "ModelSettings | None" = (
        None  # other than the release's: for benchmarks, never for a job
    )


@dataclass(frozen=True)
class RegionalFit:
    """What plots gave, once for the whole region. Both parts are plain JSON."""

    parameters: dict[str, Any]
    summary: list[str]  # sentences for the user, such as the cross-validated error


@dataclass
class YearMap:
    """One tile in one year."""

    layers: dict[str, NDArray[Any]]  # by asset name, on the tile's grid; NaN is no data
    calibration: dict[str, Any]  # the `calibration` asset
    inputs: dict[str, Any]  # the items that were read, by profile section
    images_used: int
    properties: dict[str, Any] = field(default_factory=dict)  # further `stacproc:` item fields
    warnings: list[str] = field(default_factory=list)


class Unfitted(Protocol):
    """A tile-year that has been retrieved, and lacks only the fit to plots. It can be pickled."""

    @property
    def year(self) -> int: ...

    def finished(self, settings: Settings) -> YearMap: ...


Retrieve = Callable[[Settings, Tile, Sequence[int]], Iterator[Unfitted]]
Keep = Callable[[Settings, Tile, Sequence[int], Retrieve], Iterator[Any]]
"""Gives what `Retrieve` does. A fit that maps tiles through it spares their jobs that work."""


def keep_nothing(
    settings: Settings, tile: Tile, years: Sequence[int], retrieve: Retrieve
) -> Iterator[Unfitted]:
    """The `Keep` of a fit that no job follows."""
    return retrieve(settings, tile, years)


def years_together(settings: Settings, years: Sequence[int]) -> list[tuple[int, ...]]:
    """The years in the groups that are mapped at once: all if harmonised, or else each alone."""
    return [tuple(years)] if settings.harmonize and years else [(year,) for year in years]
