"""The numbers of the retrieval that could be tuned, each with its bounds and its reason.

They are part of the retrieval version, and no profile changes them. The accuracy benchmark does,
to show what each departure from the papers earns. Amounts of AGB are in Mg/ha.
"""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field


def _number(default: float, low: float, high: float, reason: str) -> Any:
    return Field(default=default, ge=low, le=high, description=reason)


def _switch(reason: str) -> Any:
    return Field(default=True, description=reason)


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class LevelSettings(_Frozen):
    """What a stand holds. An error is the SD of the logarithm of a region's mean."""

    linear_share: float = _number(0.6, 0, 1, "Of closed forest's AGB: sparse trees are not small")
    closed_cover: float = _number(95, 80, 100, "Percent. More cover says only that it is closed")
    cover_error: float = _number(0.68, 0, 2, "As measured on real regions, each source left out")
    height_error: float = _number(0.45, 0, 2, "As measured on three real regions")
    prior_error: float = _number(0.39, 0, 2, "As measured with two coarse maps in three regions")
    maximum_error: float = _number(0.2, 0, 2, "Of closed forest, where its maximum is given")
    shared_error: float = _number(0.27, 0, 1, "Maps are trained on like plots, and err together")
    shared_prior_sd: float = _number(0.5, 0, 1, "The part of a prior's SDs that does not cancel")
    agreement: float = _number(4, 1, 100, "Degrees of freedom: with fewer, discord widens more")
    cell_m: float = _number(11_000, 2000, 50_000, "The sources are weighed in cells of this size")
    open_agb: float = _number(5, 0.1, 20, "In the shrubs and lone trees that the layers miss")
    woodland_height: float = _number(12, 1, 30, "Metres: a lower mean is of scattered trees")
    bare_top_height: float = _number(3, 0, 10, "Metres: the width of lidar's echo from bare land")
    open_top_share: float = _number(0.3, 0, 1, "Of a stand's AGB, under a top height in the open")
    mangrove_gain: float = _number(1.8, 1, 4, "Mangroves hold so much more for their height")
    saturated_gain: float = _number(0.15, 0, 1, "A stand at a height map's ceiling holds more")
    height_weight: float = _number(0.8, 0, 1, "Of a height against a cover of the same age")
    height_gain: float = _number(0.6, 0, 1, "The share of a cover's variance that height explains")
    lifetime: float = _number(30, 1, 200, "Years in which a layer's say in a pixel falls by e")
    undated_age: int = _number(10, 1, 30, "Years: the age of a layer that states none")


class CalibrationSettings(_Frozen):
    """How backscatter follows opacity in one image."""

    least_open_share: float = _number(0.001, 0, 0.1, "Fewer open pixels may be the cover's errors")
    cover_sd: float = _number(9, 0, 30, "Percent: a pixel's error in a map of tree cover")
    outlier_db: float = _number(0.5, 0.1, 100, "A class of cover so far off the curve counts half")
    level_sd_db: float = _number(0.05, 0.01, 1, "How well all the pixels together fix the curve")
    contrast_sd_db: float = _number(3, 0.1, 10, "The prior SD of a contrast about the band's own")
    slope_sd_db: float = _number(1, 0, 5, "The prior SD of a change with angle, per 10°")
    curvature_sd_db: float = _number(0.3, 0, 5, "The same per (10°)²")
    attenuation_sd: float = _number(2, 0.01, 5, "Of the logarithm of L-band's α about 0.5 dB/m")
    block_m: float = _number(15_000, 1000, 1e6, "GlobBiomass's blocks at L-band (ATBD 4.4.1)")
    free_attenuation: bool = _switch("L-band's α is fitted to each image (ATBD 4.4.2)")
    without_changes: bool = _switch("Felling and planting would shift it, and so cancel themselves")
    fields: bool = _switch("Dark fields bound L-band's ground, since open land may be planted")
    borrow_dates: bool = _switch("An image that cannot be fitted takes the other dates' contrast")


class InversionSettings(_Frozen):
    """`cci` and `globbiomass`, which invert each image."""

    image_correlation: float = _number(0.5, 0, 1, "Of one year's errors, after CCI's error budget")
    ground_sd_db: float = _number(0.3, 0, 3, "Of a fitted γ_ground")
    borrowed_ground_sd_db: float = _number(1, 0, 3, "Of a γ_ground that the image did not see")
    vegetation_sd_db: float = _number(0.1, 0, 3, "Of γ_veg")
    check: bool = _switch("Noise inflates an inverted map, so it is held to the posterior")
    tolerated_excess: float = _number(0.02, 0, 0.5, "Over the posterior's mean, which is no surer")
    tolerated_lack: float = _number(0.06, 0, 0.5, "Without noise, the posterior reads that high")
    tolerated_flattening: float = _number(0.1, 0, 1, "The posterior flattens even a true map")
    least_slope: float = _number(0.3, 0, 1, "So that the fullest stands stay the radar's own")
    open_ground: bool = _switch("L-band decides on open ground, where debris misleads C-band")
    pool_years: bool = _switch("Harmonising also scales each year, and pools stable pixels")


class StandSettings(_Frozen):
    """How a stand moves in a year. Rates are yearly chances, from which the fit starts."""

    clearing: float = _number(0.005, 0, 0.5, "About the world's yearly loss of tree cover")
    cutting: float = _number(0.002, 0, 0.5, "Thinning, or a clearing's edge")
    planting: float = _number(0.002, 0, 0.5, "Open land begins to grow forest")
    bright_planting: float = _number(0.05, 0, 0.5, "The same where L-band or land cover hints so")
    scattered_planting: float = _number(0.02, 0, 1, "The most on fields that are not bright")
    regenerating: float = _number(0.3, 0, 0.5, "The same on forest land, which seldom stays bare")
    resuming: float = _number(0.01, 0, 0.5, "A steady stand begins to grow")
    settling: float = _number(0.04, 0, 1, "A growing stand becomes steady")
    regrowing: float = _number(0.6, 0, 1, "The share of clearings that grow back at once")
    growing: float = _number(0.3, 0, 1, "The share of the forest that grows as a series begins")
    growth: float = _number(0.035, 0, 0.2, "Of closed forest's AGB a year, in a young stand")
    spurting: float = _number(0.2, 0, 1, "A growing stand adds three times as much as that")
    planted_spurting: float = _number(0.6, 0, 1, "The same on open land: plantations grow fast")
    staying_fresh: float = _number(0.5, 0, 1, "A clearing stays as it is for another year")
    debris_fading: float = _number(0.12, 1e-6, 1, "Of closed forest's AGB: debris falls by e")
    rate_weight: float = _number(200, 1, 1e6, "The starting rates count as so many pixel-years")
    mismapped: float = _number(0.04, 0, 0.5, "The chance that the layers say nothing of a stand")
    outgrown: float = _number(0.004, 0, 0.02, "The same per year of their age, if more")
    visible: float = _number(0.55, 0.1, 1, "Of a stand's variance: the rest is in wood and girth")
    bright_db: float = _number(1.5, 0, 100, "Open land so much brighter all around may be planted")
    bright_radius_m: float = _number(750, 0, 5000, "Wide enough to hold several fields")


class LikelihoodSettings(_Frozen):
    """How a year's mean image scatters about a stand's opacity."""

    debris_db: float = _number(1, 0, 5, "A clearing is so much brighter than soil, and as unsure")
    open_weight: float = _number(30, 1, 1000, "Of open land, which ties a series' years together")
    least_scatter_db: float = _number(0.15, 0.01, 1, "No set of images is calibrated better")
    contrast_weight: float = _number(0.01, 0, 1, "The images' own contrast, as a share of the data")
    speckle_share: float = _number(0.5, 0, 1, "Of the variance: only this falls with more images")
    outlier: float = _number(11, 3, 50, "No year speaks against an AGB by more than e to this")
    field_outlier: float = _number(4, 1, 50, "The same in a series: crops and floods pass")
    lasting_errors: bool = _switch("Most of a pixel's error is the same in every year")
    usual_attenuation: bool = _switch("`joint` holds α: a fitted one takes regrowth for saturation")
    own_curves: bool = _switch("Fields, bare land and mangroves have a brightness of their own")


class ModelSettings(_Frozen):
    """All of them."""

    level: LevelSettings = Field(default_factory=LevelSettings)
    calibration: CalibrationSettings = Field(default_factory=CalibrationSettings)
    inversion: InversionSettings = Field(default_factory=InversionSettings)
    stand: StandSettings = Field(default_factory=StandSettings)
    likelihood: LikelihoodSettings = Field(default_factory=LikelihoodSettings)

    def but(self, group: str, **values: float) -> "ModelSettings":
        """With other values in one group."""
        return ModelSettings(**{**dict(self), group: {**dict(getattr(self, group)), **values}})

    def as_published(self) -> "ModelSettings":
        """`check_inversion = false`: images are inverted and merged as the papers give it."""
        return self.but("inversion", check=False, open_ground=False, pool_years=False)
