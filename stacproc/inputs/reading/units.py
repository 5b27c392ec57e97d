"""Backscatter in a file's units to linear power, and checks that the units are the right ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stacproc.errors import InputError
from stacproc.inputs.reading.raster import Raster, zero_outside
from stacproc.science.arrays import Floats, Mask

JAXA_FACTOR = 10**-8.3  # γ⁰ = DN² · 10^−8.3, from the mosaics' calibration factor of −83 dB

# Values outside the limits, and the fills within them, are no data whether declared or not.
_LIMITS = {"power": (0, 1e9), "amplitude": (0, 3e4), "db": (-80, 90), "jaxa_dn": (1, 65535)}
_FILLS = {"power": (9999, 65535), "amplitude": (9999,), "db": (0,), "jaxa_dn": ()}
_USUAL_FILLS = (-999, -100, -99, -1, 0, 1, 9999)
_DARKEST_DB = -45  # far below any radar's noise
_SAMPLES = 400  # of each slab
_MIN_SAMPLES = 16
_MOST_FLAGS = 8  # codes above 100 in a map of percent cover: water, cloud, shadow, fill and so on


def valid_backscatter(raster: Raster, values: NDArray[Any], units: str) -> Mask:
    """Which values are measurements."""
    valid = raster.valid(values, *_LIMITS[units])
    highest = np.fmax.reduce(values, axis=None)
    for fill in _FILLS[units]:
        if not highest < fill:
            valid &= values != fill
    return valid


def to_power(values: NDArray[Any], valid: Mask, units: str) -> Floats:
    """Linear power as float32, and 0 where not `valid`."""
    values = zero_outside(values, valid).astype(np.float32, copy=False)
    if units == "power":
        return values
    if units == "db":
        return np.exp(values * np.float32(np.log(10) / 10)) * valid
    power = values * values
    if units == "jaxa_dn":
        power *= np.float32(JAXA_FACTOR)
    return power


def scale_advice(raster: Raster, likely: str = "") -> str:
    """The start of a sentence on how to bring a raster's values to their unit."""
    if not raster.asset.in_profile:
        return "Convert it"
    if raster.asset.scaling:
        return f"Correct its `scale`, which is {raster.asset.scaling[0]:g}"
    return f"Set its `scale`{f', which may be {likely}' if likely else ''}"


class Sample:
    """A few of the values of each slab that is read."""

    def __init__(self, raster: Raster) -> None:
        self.raster = raster
        self._samples: list[NDArray[Any]] = []

    def see(self, values: NDArray[Any]) -> None:
        step = max(int((values.size / _SAMPLES) ** 0.5), 1)
        self._samples.append(values[::step, ::step].flatten())

    def values(self) -> Floats:
        """Without the usual fills."""
        values = np.concatenate([np.empty(0), *self._samples])
        valid = self.raster.valid(values, -9000) & (values != 65535)
        for fill in _USUAL_FILLS:
            valid &= values != fill
        return values[valid]


class UnitCheck(Sample):
    """Refuses a raster whose values cannot be in `units`.

    Only what no landscape could give is refused, so a scene of calm water passes.
    """

    def __init__(self, raster: Raster, units: str) -> None:
        super().__init__(raster)
        self.units = units
        # The values cannot tell these two apart, but a tag can.
        tagged = (raster.dataset.units[raster.band - 1] or raster.asset.item_unit).lower()
        if {tagged, units} == {"power", "amplitude"}:
            raise InputError(
                f'{raster.label} is tagged as {tagged}, but the profile says units = "{units}".'
            )

    def values(self) -> Floats:
        return (values := super().values())[values < 65535]

    def finish(self) -> None:
        values = self.values()
        if values.size >= _MIN_SAMPLES and (
            found := _contradiction(values, self.units, self.raster)
        ):
            looks_like, mend = found
            raise InputError(
                f"{self.raster.label} holds {looks_like} (half lie above "
                f'{np.median(values):.3g}), but the profile says units = "{self.units}". {mend}.'
            )


class AngleCheck(UnitCheck):
    """Refuses angles in neither degrees nor radians."""

    def finish(self) -> None:
        values = self.values()
        values = values[(values > 0) & (values != 255)]
        if values.size >= _MIN_SAMPLES and np.mean(values > 180) > 0.5:
            raise InputError(
                f"{self.raster.label} holds values around {np.median(values):.4g}, which are not "
                "degrees or radians. Give the file its scale, or leave `angle` out of the assets."
            )


class CoverCheck(UnitCheck):
    """Refuses tree cover on a scale that runs past 100, whose forest would be dropped as flags."""

    def finish(self) -> None:
        values = self.values()
        counts = np.sort(np.unique(values[values > 100.01], return_counts=True)[1])
        if counts[:-_MOST_FLAGS].sum() > max(values.size / 3, _MIN_SAMPLES):
            raise InputError(
                f"{self.raster.label} has tree cover of up to {values.max():.5g}, which is not in "
                f"percent. {scale_advice(self.raster)}, so that it runs from 0 to 100."
            )


def _contradiction(values: Floats, units: str, raster: Raster) -> tuple[str, str] | None:
    """What the values look like and the mend for that, if they cannot be in `units`."""
    deep = values[values < _DARKEST_DB]
    if deep.size > values.size / 2 and len(np.unique(deep)) > _MOST_FLAGS:
        scale = 10.0 ** -np.ceil(np.log10(np.median(deep) / _DARKEST_DB))
        as_db = "" if units == "db" else ', and set units = "db"'
        return "values like scaled decibels", scale_advice(raster, f"{scale:g}") + as_db
    values = values[values > -80]
    if values.size < _MIN_SAMPLES:
        return None
    if units != "db" and np.mean(values < -1) > 0.5:
        return "negative values, like decibels", 'Set units = "db"'
    if units != "jaxa_dn" and np.mean(values > 20) > 0.8:
        may_be_jaxa = raster.asset.role != "vv" and not raster.asset.scaling
        jaxa = 'Set units = "jaxa_dn" for a JAXA mosaic, or give its `scale`'
        return "large values, like digital numbers", jaxa if may_be_jaxa else scale_advice(raster)
    small = np.mean((values > 0) & (values < 1))
    if units in ("db", "jaxa_dn") and small > 0.5 and np.mean(values > 0) > 0.95:
        return (
            "small positive values, like linear backscatter",
            'Set units = "power" or "amplitude"',
        )
    return None
