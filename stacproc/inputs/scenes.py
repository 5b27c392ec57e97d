"""What discovery finds and what reading returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal

from stacproc.grid import Bounds, Grid
from stacproc.science.arrays import Floats, Integers, Mask
from stacproc.science.usual_backscatter import clearest

if TYPE_CHECKING:
    from shapely import Geometry

Band = Literal["c", "l", "p"]
FIRST_RADAR_YEAR = 1978  # Seasat, the first imaging radar in orbit
BAND_OF_SECTION: dict[str, Band] = {"c_band": "c", "l_band": "l", "p_band": "p"}
UNREADABLE = "unreadable"  # begins the reason of a `LeftOut` that is there, and could not be read
ANOTHER_FORM = "another form of"  # begins that of a file that may have been the one wanted
_GRAZING_DEGREES = 1e-5  # about a metre


@dataclass(frozen=True)
class Asset:
    """One band of one raster file. The href is a path or URL, and never carries a token."""

    href: str
    band: int | str | None = None  # a number or a description. None: the band that has the role.
    nodata: tuple[float, ...] = ()  # as the catalog declares it; the file's own tag counts too
    role: str | None = None  # what it should hold: vv, angle, tree_cover, agb and so on
    year: int | None = None  # picks among the bands of a time series
    scaling: tuple[float, float] | None = None  # scale and offset, in place of any that is stated
    item_scaling: tuple[float, float] = (1, 0)  # these two count where the file states none
    item_unit: str = ""
    variable: str | None = None  # in a NISAR product, such as frequencyB/HVHV
    in_profile: bool = False  # so that its `band`, `scale` and `nodata` can be given there
    band_option: str | None = None  # otherwise, the command's option that chooses its band

    @property
    def is_netcdf(self) -> bool:
        """Such a file opens as one of its variables, which `band` or `role` chooses."""
        return self.href.lower().endswith((".nc", ".nc4"))


@dataclass(frozen=True)
class Scene:
    """One STAC item, with its assets under the profile's names: vv, angle, data and so on."""

    id: str
    time: datetime | None
    bounds: Bounds  # shifted by 360° where needed, to lie beside the area searched
    assets: Mapping[str, Asset]
    collection: str | None = None
    properties: Mapping[str, Any] = field(default_factory=dict)
    geometry: Mapping[str, Any] | None = None
    outline: "Geometry | None" = field(default=None, compare=False, repr=False)  # of `geometry`

    def overlaps(self, bounds: Bounds, by: float = _GRAZING_DEGREES) -> bool:
        """Whether its box reaches into an area by more than so many degrees."""
        (west, south, east, north), (left, bottom, right, top) = self.bounds, bounds
        return (  # without min and max, since a plan asks this millions of times
            east - left > by
            and right - west > by
            and north - bottom > by
            and top - south > by
            and east - west > by
            and north - south > by
        )


@dataclass(frozen=True)
class Acquisition:
    """The scenes that make one image: a pass's slices or bursts, or a mosaic's tiles.

    Where scenes overlap, the first one counts.
    """

    id: str
    time: datetime
    scenes: tuple[Scene, ...]
    orbit: str | None = None  # the same for acquisitions that share their viewing geometry
    ascending: bool | None = None
    looks_left: bool = False
    source: int = 0  # its place among the band's sources


@dataclass(frozen=True)
class RadarImage:
    """One acquisition, or one date's strip of a mosaic, read onto a grid."""

    id: str
    time: datetime
    acquisition: Acquisition
    grid: Grid
    power: Mapping[str, Floats]  # by polarisation: linear γ⁰, NaN in gaps, layover and shadow
    looks: float  # the equivalent number of looks of one grid pixel, roughly
    angle: Floats | None = None  # local incidence angle in degrees, from an angle layer
    water: Mask | None = None  # where the source's own mask says so
    # A method adds these two as it prepares the image.
    angle_codes: Integers | None = None  # from `angle`, or else from the orbit and the DEM
    shift_m: tuple[int, int] | None = None  # east and north, if it was co-registered

    @property
    def track(self) -> str:
        """The same for images that share a footprint."""
        is_strip = self.id != self.acquisition.id
        return self.id if is_strip else self.acquisition.orbit or self.id

    @property
    def clearest(self) -> str:
        """The polarisation that best tells forest from open land."""
        return clearest(self.power) or next(iter(self.power))


@dataclass(frozen=True)
class LeftOut:
    """An item or image that was found but not used."""

    id: str
    reason: str
