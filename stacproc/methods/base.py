"""What a retrieval method is given, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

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
