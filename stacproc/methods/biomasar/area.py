"""An area that is being mapped, which is a tile or one of its borders, and its running sums."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from stacproc.grid import Bounds
from stacproc.inputs.scenes import LeftOut
from stacproc.methods.biomasar.ancillary import Ancillary
from stacproc.science.arrays import Floats, Mask
from stacproc.science.biomasar.calibration.parameters import Calibration, Channel
from stacproc.science.biomasar.calibration.site import Site
from stacproc.science.biomasar.inversion import Estimate, Observation, Sums
from stacproc.science.biomasar.joint import MeanImage, mean_image
from stacproc.science.biomasar.level import Basis, Level
from stacproc.science.biomasar.model import ForestModel
from stacproc.science.codes import Land

FLAT = "forest and open land look alike in it, unlike in other images"
_UNSEEN = "it sees too little land of known tree cover to be calibrated"
_MOST_HELD = 8  # waiting channels whose pixels are kept; any more are read a second time

Label = dict[str, Any]
"""A channel's id, band, polarisation, date and items, as the calibration record gives them."""


@dataclass(frozen=True)
class Variant:
    """The steps in which `cci`, `joint` and `globbiomass` differ."""

    forest: type[ForestModel]
    calibrate: Callable[[Site, Channel], Calibration | None]
    observe: Callable[[Site, Channel, Calibration], Observation]
    combine: Callable[["Area"], Estimate]  # turns the bands' sums into one estimate
    despeckle: bool = True  # filter L-band where several mosaics cover a year
    inverts: bool = True  # each image is inverted by itself, so that noise biases the map
    # Where the stock is stem volume: gives an area's conversion to AGB.
    to_biomass: Callable[["Area"], Callable[[Estimate], Estimate]] | None = None


class Waiting(NamedTuple):
    """A channel that could not be fitted, and waits for the contrast of the other dates."""

    label: Label
    calibration: Calibration
    channel: Channel | None  # None if it has to be read again


class Accumulator:
    """Calibrates one band's channels over one area, and adds them to its sums.

    `observe` and `borrow` do the array work, in any thread. Each returns the step that changes the
    sums. The caller takes those steps in the images' order, so that threads change no pixel.
    """

    def __init__(self, site: Site, variant: Variant, can_fit: bool) -> None:
        """Without `can_fit`, the cover is too uniform for any image to fit, so none need wait."""
        self.site, self.sums = site, Sums(site.cover.shape)
        self.used: list[tuple[Label, Calibration]] = []
        self.left_out: list[LeftOut] = []
        self.waiting: list[Waiting] = []
        self._variant, self._can_fit = variant, can_fit
        self._contrasts: dict[str, list[float]] = {}  # by polarisation

    @property
    def has_fit(self) -> bool:
        """Whether any image has told forest from open land."""
        return bool(self._contrasts)

    def observe(
        self, label: Label, channel: Channel, wider: Callable[[], Calibration | None] | None
    ) -> Callable[[], None]:
        """Calibrate a channel. If it cannot be fitted here, `wider` tries it with the margin."""
        calibration = self._variant.calibrate(self.site, channel)
        if calibration is None:
            return partial(self._leave_out, label, _UNSEEN)
        if calibration.source == "stated" and not calibration.flat and wider is not None:
            beyond = wider()
            if beyond is not None and beyond.source == "fit":
                calibration = calibration.with_contrast(beyond.contrast_db, "window")
        if calibration.source == "stated" and (self._can_fit or calibration.flat):
            return partial(self._wait, Waiting(label, calibration, channel))
        return partial(self._add, label, self._variant.observe(self.site, channel, calibration))

    def borrow(self, waiting: Waiting, channel: Channel) -> Callable[[], None]:
        """Give a waiting channel the fitted dates' median contrast, if there are any."""
        label, calibration, _ = waiting
        if contrasts := self._contrasts.get(channel.polarisation):
            calibration = calibration.with_contrast(median(contrasts), "dates")
        return partial(self._add, label, self._variant.observe(self.site, channel, calibration))

    def leave_out_flat(self) -> None:
        """Drop the waiting channels in which forest and open land look alike."""
        for one in self.waiting:
            if one.calibration.flat:
                self._leave_out(one.label, FLAT)
        self.waiting = [one for one in self.waiting if not one.calibration.flat]

    def _add(self, label: Label, observation: Observation) -> None:
        calibration = observation.calibration
        if calibration.source in ("fit", "window"):
            self._contrasts.setdefault(label["polarisation"], []).append(calibration.contrast_db)
        self.sums.add(observation)
        self.used.append((label, calibration))

    def _wait(self, waiting: Waiting) -> None:
        held = sum(other.channel is not None for other in self.waiting)
        self.waiting.append(waiting if held < _MOST_HELD else waiting._replace(channel=None))

    def _leave_out(self, label: Label, reason: str) -> None:
        self.left_out.append(LeftOut(f"{label['id']} {label['polarisation'].upper()}", reason))


@dataclass
class BandFacts:
    """What is kept of one band's images beside their sums, for a tile and all its borders."""

    pixel_m: float = 0
    saw_land: bool = False
    footprints: dict[str, Mask] = field(default_factory=dict)  # by track, of the tile alone
    # These lie on the ancillary layers' grid, and the last two are kept for L-band only.
    water: Mask | None = None  # from the radar's own masks, or its darkness
    angle: Floats | None = None
    power: dict[str, Floats] = field(default_factory=dict)  # the first image of each pixel


@dataclass
class Area:
    """A tile or a border, with all that a method combines into its estimate."""

    bounds: Bounds
    ancillary: Ancillary
    facts: dict[str, BandFacts]  # by band
    accumulators: dict[str, Accumulator] = field(default_factory=dict)  # by band

    def crop(self, values: np.ndarray) -> np.ndarray:
        """This area's part of an array on the ancillary layers' grid."""
        return self.ancillary.crop(values, self.bounds)

    @property
    def level(self) -> Level:
        return self.ancillary.level(self.bounds)

    @property
    def bands(self) -> dict[str, Accumulator]:
        """The accumulators that hold an image."""
        return {band: one for band, one in sorted(self.accumulators.items()) if one.used}

    @property
    def land(self) -> np.ndarray:
        """Land cover, with the radar's water mask where there is none."""
        land = self.crop(self.ancillary.land)
        for water in (facts.water for facts in self.facts.values()):
            if water is not None:
                is_water = self.crop(water) & (land == Land.UNKNOWN)
                land = np.where(is_water, np.uint8(Land.WATER), land)
        return land

    @cached_property
    def map_site(self) -> Site:
        """The site on the published grid, which is L-band's."""
        own = self.accumulators.get("l")
        return own.site if own else self.ancillary.site("l", self.bounds)

    @cached_property
    def mean_images(self) -> dict[str, MeanImage]:
        """Each band's, on the published grid. Ask only when all images have been summed."""
        shape = self.map_site.cover.shape
        bands = {band: mean_image(one.site, one.sums, shape) for band, one in self.bands.items()}
        if len(bands) == 2:
            # Crops mimic forest at C-band, and L-band falls as mangroves grow.
            both, land = np.isfinite(bands["c"].power + bands["l"].power), self.land
            for band, misleads in (("c", Land.CROP), ("l", Land.MANGROVE)):
                bands[band] = bands[band].without(both & (land == misleads))
        return bands


@dataclass(frozen=True)
class AreaMap:
    """An area's estimate in one year, and what is known of its level."""

    area: Area
    estimate: Estimate  # of stem volume, where there is a `to_biomass`
    to_biomass: Callable[[Estimate], Estimate] | None
    shares: Mapping[Basis, float]  # of the biomass, by what its level rests on
    systematic_error: float  # the relative SD of the total
    level_error: Floats | float  # the same for each pixel
    at_maximum: float  # the share of the forest's pixels
    inversion_factor: float  # which took out the bias of inverting noisy images
    warnings: tuple[str, ...] = ()
