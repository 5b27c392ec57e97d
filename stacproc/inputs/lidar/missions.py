"""The HDF5 layouts of GEDI L2A, L2B and L4A and of ICESat-2 ATL08, with their quality flags."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from stacproc.inputs.lidar.footprints import Filters, Footprints
from stacproc.science.arrays import Floats, Mask

Beam = Any  # an h5py.Group; h5py is optional
BeamFootprints = tuple[Footprints, dict[str, Mask]]
"""A beam's footprints, and for each filter those that fail it."""

_ATL08_SEGMENT_M2 = 2500.0  # 100 m by 25 m, as the CCI Biomass ATBD has it in 3.6
_MAX_SHOTS = 20_000_000


def is_empty(granule: Any) -> bool:
    """Whether it is a granule, by its beams or its metadata, with no shot in it."""
    beams = [beam for name, beam in granule.items() if name.startswith(("BEAM", "gt"))]
    if not beams:
        return "METADATA" in granule
    markers = ["shot_number", *(marker for marker, _ in _PRODUCTS.values())]
    shots = [len(beam[marker]) for beam in beams for marker in markers if marker in beam]
    return not any(shots or map(len, beams))


def read_beams(granule: Any, filters: Filters) -> Iterator[tuple[str, BeamFootprints]]:
    """Each beam's product name and footprints. A dataset that is missing raises KeyError."""
    for name, beam in granule.items():
        for product, (marker, read) in _PRODUCTS.items():
            if name.startswith(("BEAM", "gt")) and marker in beam and len(beam[marker]):
                if len(beam[marker]) > _MAX_SHOTS:
                    raise ValueError(f"{name} claims more than {_MAX_SHOTS:,} footprints")
                yield product, read(beam, filters)
                break


def _l2a(beam: Beam, filters: Filters) -> BeamFootprints:
    footprints = _shots(beam, beam["rh"][:, 100])
    return footprints, _gedi_filters(beam, filters, "quality_flag", "l2a_quality_flag_rel3")


def _l2b(beam: Beam, filters: Filters) -> BeamFootprints:
    footprints = _shots(beam, _rh100(beam), cover=beam["cover"][:])
    return footprints, _gedi_filters(beam, filters, "l2b_quality_flag", "l2b_quality_flag_rel3")


def _rh100(beam: Beam) -> Floats:
    """L2B has it in cm up to version 2. Later it is the highest return above the ground, or NaN."""
    if "rh100" in beam:
        return beam["rh100"][:] / 100
    try:
        return _dataset(beam, "elev_highestreturn") - _dataset(beam, "elev_lowestmode")
    except KeyError:  # L2A of the same shots may give it
        return np.full(len(beam["cover"]), np.nan)


def _l4a(beam: Beam, filters: Filters) -> BeamFootprints:
    footprints = _shots(beam, _rh98(beam), agb=beam["agbd"][:], is_rh98=True)
    return footprints, _gedi_filters(beam, filters, "l4_quality_flag", "l4a_quality_flag_rel3")


def _shots(beam: Beam, height: Floats, **known: object) -> Footprints:
    longitude, latitude = _dataset(beam, "lon_lowestmode"), _dataset(beam, "lat_lowestmode")
    return Footprints.of(longitude, latitude, height, shot=_dataset(beam, "shot_number"), **known)


def _gedi_filters(beam: Beam, filters: Filters, *quality_flags: str) -> dict[str, Mask]:
    fails = {"flagged as poor quality": _dataset(beam, *quality_flags) != 1}
    if "elev_highestreturn_outlier_flag" in beam:  # these two are in version 3 of L4A
        fails["flagged as an outlier"] = beam["elev_highestreturn_outlier_flag"][:] != 0
    if "degrade_include_flag" in beam:
        fails |= filters.optional("degraded", beam["degrade_include_flag"][:] != 1)
    else:
        fails |= filters.optional("degraded", _dataset(beam, "degrade_flag") != 0)
    fails |= filters.sensitive(_dataset(beam, "sensitivity"))
    land = beam.get("land_cover_data", {})  # version 1 has none of these three
    if "leaf_off_flag" in land:
        fails |= filters.optional("leaf-off", land["leaf_off_flag"][:] == 1)
    for name, limit, reason in (
        ("landsat_water_persistence", 10, "on water"),
        ("urban_proportion", 50, "in a town"),
    ):
        if name in land:
            fails[reason] = (land[name][:] >= limit) & (land[name][:] <= 100)
    return fails


def _dataset(beam: Beam, *names: str) -> Any:
    """The first of `names` that exists. Products differ in what they put under geolocation/."""
    for path in (f"{group}{name}" for name in names for group in ("", "geolocation/")):
        if path in beam:
            return beam[path][:]
    raise KeyError(f"it has no {names[0]}")


def _rh98(beam: Beam) -> Floats:
    """L4A holds no heights, but RH98 is a predictor of its models, stored as √(RH + offset)."""
    height = np.full(len(beam["agbd"]), np.nan)
    if "xvar" not in beam or "ANCILLARY/model_data" not in beam.file:
        return height
    predictors, strata = beam["xvar"][:].astype(float), beam["predict_stratum"][:]
    offset = beam["agbd_prediction"].attrs["predictor_offset"]
    for model in beam.file["ANCILLARY/model_data"][:]:
        ids = model["predictor_id"]
        # An id that occurs twice is a product of two heights.
        alone = [i for i in ids[model["rh_index"] == 98] if (ids == i).sum() == 1]
        if alone and model["x_transform"] == b"sqrt":
            shots = strata == model["predict_stratum"]
            height[shots] = predictors[shots, alone[0] - 1] ** 2 - offset
    return height


def _atl08(beam: Beam, filters: Filters) -> BeamFootprints:
    segments = beam["land_segments"]
    footprints = Footprints.of(
        segments["longitude"][:],
        segments["latitude"][:],
        segments["canopy/h_canopy"][:],
        area_m2=_ATL08_SEGMENT_M2,
        is_rh98=True,
    )
    weak = "weak" in str(beam.attrs["atlas_beam_type"])
    return footprints, {
        **filters.optional("weak-beam", np.full(len(footprints), weak)),
        **filters.optional("cloud", segments["layer_flag"][:] == 1),
        **filters.optional("snow", np.isin(segments["segment_snowcover"][:], (2, 3))),
        "on water": segments["segment_watermask"][:] == 1,
        "in a town": segments["urban_flag"][:] == 1,
    }


_PRODUCTS: dict[str, tuple[str, Callable[[Beam, Filters], BeamFootprints]]] = {
    "GEDI L4A": ("agbd", _l4a),
    "GEDI L2B": ("cover", _l2b),
    "GEDI L2A": ("rh", _l2a),
    "ICESat-2 ATL08": ("land_segments/canopy/h_canopy", _atl08),
}
