"""The profile as a whole, and its sections of settings."""

import re
from collections.abc import Collection
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    model_validator,
)

from stacproc.inputs.access.hrefs import is_remote, shown
from stacproc.inputs.access.settings import Section
from stacproc.inputs.profile.sources import (
    BiomassPrior,
    CanopyHeight,
    Dem,
    Href,
    LandCover,
    LayerSource,
    RadarSource,
    Source,
    TreeCover,
)
from stacproc.inputs.scenes import Band

Interval = tuple[float, float]

FORMAT = 1


class CasinoSettings(BaseModel):
    """How `--method casino` reads P-band images and fits them. Intervals are Soja's Table 1."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    min_plot_agb: float = Field(
        default=100, ge=1, description="Plots below this, in Mg/ha, are left out."
    )
    max_plot_age: int = Field(
        default=10, ge=0, description="The most years between a plot and the map."
    )
    agb: Interval = Field(default=(1, 700), description="The interval of AGB, in Mg/ha.")
    level: Interval = Field(default=(-60, 0), description="The interval of l, in dB.")
    alpha: Interval = Field(default=(0.01, 2), description="The interval of α, in dB/dB.")
    n: Interval = Field(default=(0, 3), description="The interval of n.")
    prior: bool = Field(
        default=True, description="Lean on the paper's α and n where plots are few."
    )

    angle_variable: str | None = Field(
        default=None,
        min_length=1,
        description="Where the angle is, if its asset is a NetCDF-4 file.",
    )

    stack_gap_days: float = Field(
        default=7, gt=0, le=366, description="The longest wait between two images of one SLC stack."
    )
    height_of_ambiguity: float = Field(
        default=100, ge=10, le=1000, description="In metres. SLC stacks are equalised to it."
    )
    canopy_height: float = Field(
        default=35,
        ge=1,
        le=100,
        description="In metres, for scaling between the baselines of SLC stacks.",
    )
    calibration_db: float = Field(
        default=0, ge=-200, le=200, description="Turns an SLC image's squared modulus into β⁰."
    )

    @model_validator(mode="after")
    def _intervals(self) -> Self:
        for name in ("agb", "level", "alpha", "n"):
            low, high = getattr(self, name)
            if low >= high:
                raise ValueError(f"{name} must be [lowest, highest], with the lowest first")
            if low <= 0 and name in ("agb", "alpha"):
                raise ValueError(f"{name} must start above 0")
        return self


def _number_or_raster(low: float, high: float) -> BeforeValidator:
    def check(value: Any) -> Any:
        if isinstance(value, str):
            try:
                value = float(value.replace(",", "."))  # a number in quotes is no file name
            except ValueError:
                return value
        if value is None or (type(value) in (int, float) and low <= value <= high):
            return value
        raise ValueError(f"give a number from {low:g} to {high:g}, or the path of a raster")

    return BeforeValidator(check)


_Parameter = float | Href | None


class ForestSettings(Section):
    """Forest parameters. One that is not given comes from the climate zone."""

    q: Annotated[_Parameter, _number_or_raster(0.001, 1)] = None  # canopy closure, per metre
    p1: Annotated[_Parameter, _number_or_raster(0.001, 500)] = None  # AGB = p1 · height^p2
    p2: Annotated[_Parameter, _number_or_raster(0.1, 5)] = None
    max_agb: Annotated[_Parameter, _number_or_raster(1, 10_000)] = None  # Mg/ha
    max_gsv: Annotated[_Parameter, _number_or_raster(1, 10_000)] = None  # m³/ha
    beta_c: Annotated[_Parameter, _number_or_raster(0.0001, 0.5)] = None  # ha/m³
    beta_l: Annotated[_Parameter, _number_or_raster(0.0001, 0.5)] = None
    wood_density: Annotated[_Parameter, _number_or_raster(0.05, 1.5)] = None  # Mg/m³
    bef: Annotated[_Parameter, _number_or_raster(1, 10)] = None  # total over stem biomass
    q_sd: float = Field(default=0.2, ge=0, lt=1, description="The SD of q, as a share of it")
    p1_sd: float = Field(default=0.15, ge=0, lt=1, description="The SD of p1, as a share of it")
    p2_sd: float = Field(default=0.03, ge=0, lt=1, description="The SD of p2, as a share of it")


class RetrievalOptions(Section):
    """Switches of the retrieval."""

    blend_edges: bool = Field(default=True, description="Blend calibrations across tile edges")
    level_strips: bool = Field(
        default=True, description="Level the steps between strips and swaths"
    )
    check_inversion: bool = Field(
        default=True, description="Hold the maps of `cci` and `globbiomass` against the radar"
    )


class ProductInfo(Section):
    """What the catalog, the viewer and reports say of the product."""

    title: str | None = Field(default=None, max_length=200)
    provider: str | None = Field(default=None, max_length=200)
    license: str | None = Field(default=None, max_length=100)

    @model_validator(mode="after")
    def _spdx(self) -> Self:
        if self.license and not re.fullmatch(r"[A-Za-z0-9.+-]+", self.license):
            raise ValueError('`license` is an SPDX identifier, such as "CC-BY-4.0", or "other"')
        return self


def _alone_if_single(value: Any) -> Any:
    return value[0] if isinstance(value, list | tuple) and len(value) == 1 else value


_S = TypeVar("_S", bound=Source)
# One table, or an array of them. The brackets keep these tags out of error messages.
_OneOrSeveral = Annotated[
    Annotated[_S, Tag("[one]")] | Annotated[tuple[_S, ...], Field(min_length=1), Tag("[several]")],
    Discriminator(lambda value: "[several]" if isinstance(value, list | tuple) else "[one]"),
    BeforeValidator(_alone_if_single),
]
# These change no tile that succeeded without them, so a rerun may add them.
_NOT_SETTINGS = {"access", "skip_unreadable", "optional", "indexed"}
# Keys that the first stored settings lack. At these values they are left out, so that a finished
# map keeps its settings' id.
_LATER_DEFAULTS = {("retrieval", "check_inversion"): True}


class Profile(Section):
    """The inputs of a run. Its paths are absolute, and it survives a trip through JSON."""

    format: int = Field(default=FORMAT, ge=1, le=FORMAT)
    c_band: _OneOrSeveral[RadarSource] | None = None
    l_band: _OneOrSeveral[RadarSource] | None = None
    p_band: RadarSource | None = None
    tree_cover: TreeCover | None = None
    land_cover: LandCover | None = None
    dem: Dem | None = None
    canopy_height: CanopyHeight | None = None
    biomass_prior: _OneOrSeveral[BiomassPrior] | None = None
    predictors: dict[str, LayerSource] = Field(default={})
    forest: ForestSettings = ForestSettings()
    retrieval: RetrievalOptions = RetrievalOptions()
    product: ProductInfo = Field(default=ProductInfo(), exclude=True)  # no job needs it
    casino: CasinoSettings = CasinoSettings.model_validate({})

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, table: Any) -> Any:
        version = table.get("format") if isinstance(table, dict) else None
        if isinstance(version, int) and version > FORMAT:
            raise ValueError(
                f"it has format {version}, and this version reads {FORMAT}; upgrade stacproc"
            )
        return table

    @model_validator(mode="after")
    def _has_radar(self) -> Self:
        if not (self.c_band or self.l_band or self.p_band):
            raise ValueError("it names no radar; add [c_band], [l_band] or [p_band]")
        if any(source.units == "slc" for source in (*self.radar("c"), *self.radar("l"))):
            raise ValueError('only [p_band] may have units = "slc"')
        return self

    def radar(self, band: Band) -> tuple[RadarSource, ...]:
        """A band's sources, of all years."""
        given = getattr(self, f"{band}_band")
        return (given,) if isinstance(given, RadarSource) else given or ()

    @property
    def priors(self) -> list[BiomassPrior]:
        """The maps of [biomass_prior], in the order given."""
        given = self.biomass_prior
        return [given] if isinstance(given, BiomassPrior) else list(given or ())

    def layers(self) -> dict[str, LayerSource]:
        """Every layer, by the name of its section. A second prior is "biomass_prior.2"."""
        sections = {name: value for name, value in self if isinstance(value, LayerSource)}
        for number, prior in enumerate(self.priors, 1):
            sections["biomass_prior" if number == 1 else f"biomass_prior.{number}"] = prior
        return sections | {f"predictors.{name}": value for name, value in self.predictors.items()}

    def without(self, sections: Collection[str]) -> Self:
        """This profile less some of its `layers`."""
        kept = {name: layer for name, layer in self.layers().items() if name not in sections}
        priors = tuple(layer for layer in kept.values() if isinstance(layer, BiomassPrior))
        update: dict[str, Any] = {name: None for name in sections if "." not in name}
        update["biomass_prior"] = _alone_if_single(priors) or None
        update["predictors"] = {
            name: layer for name, layer in self.predictors.items() if f"predictors.{name}" in kept
        }
        return self.model_copy(update=update)

    def pixel_settings(self) -> dict[str, Any]:
        """The settings that decide pixels, as JSON that is fit to publish."""
        hidden: dict[str, Any] = {"predictors": {"__all__": _NOT_SETTINGS}}
        for name, value in self:
            if isinstance(value, Source | tuple):
                hidden[name] = _NOT_SETTINGS if isinstance(value, Source) else hidden["predictors"]
        if self.p_band is None:
            hidden["casino"] = True
        settings = _public(self.model_dump(mode="json", exclude=hidden))
        for (section, key), default in _LATER_DEFAULTS.items():
            if settings.get(section, {}).get(key) == default:
                del settings[section][key]
        return settings


def _public(value: Any) -> Any:
    """Without tokens, and without unset keys, so that a key added later alters nothing."""
    if isinstance(value, dict):
        return {key: _public(part) for key, part in value.items() if part not in (None, {}, [])}
    if isinstance(value, list):
        return [_public(part) for part in value]
    return shown(value) if isinstance(value, str) and is_remote(value) else value
