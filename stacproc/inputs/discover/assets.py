"""A scene's assets, with what the profile and the provider's conventions add to their hrefs."""

from collections.abc import Mapping
from dataclasses import replace

from stacproc.inputs.gcov import is_gcov, term_of
from stacproc.inputs.metadata import names
from stacproc.inputs.profile.sources import (
    POLARISATIONS,
    LayerSource,
    RadarSource,
    Source,
    TreeCover,
)
from stacproc.inputs.scenes import Asset

MAIN = (*POLARISATIONS, "data")
_SCANSAR_DEGREES_PER_UNIT = 0.01  # of the angle layer, whose file does not say so


def completed(found: Mapping[str, Asset], source: Source) -> dict[str, Asset]:
    """`found` by our names, without the polarisations that a NISAR product lacks."""
    assets = {}
    for name, asset in found.items():
        nodata, scaling = asset.nodata, asset.scaling
        if name in (*MAIN, "sd"):
            nodata = source.fills or nodata
            if (source.scale, source.offset) != (None, None):
                scaling = source.scale or 1, (source.offset or 0) * (name != "sd")
        role, band = role_of(source, name), asset.band or band_of(source, name)
        asset = replace(
            asset, role=role, band=band, nodata=nodata, scaling=scaling, in_profile=True
        )
        if name == "angle" and names.scansar_scene(asset.href):
            asset = replace(asset, scaling=(_SCANSAR_DEGREES_PER_UNIT, 0))
        if isinstance(source, RadarSource) and is_gcov(asset.href):
            if not (frequencies := _frequencies(asset.href, name, source)):
                continue
            asset = replace(asset, variable=term_of(name, frequencies[0]))
        assets[name] = asset
    return assets


def role_of(source: Source, name: str) -> str | None:
    """What a source's asset should hold."""
    if isinstance(source, TreeCover) and source.tree_classes and name == "data":
        return "land_cover"
    return source.ROLE if isinstance(source, LayerSource) and name == "data" else name


def band_of(source: Source, name: str) -> int | str | None:
    """The band that the profile gives for an asset."""
    if isinstance(source, LayerSource):
        return source.band if name == "data" else None
    return source.bands.get(name) if isinstance(source, RadarSource) else None


def _frequencies(href: str, polarisation: str, source: RadarSource) -> list[str]:
    """Those that hold a polarisation, the wanted one first. A renamed file may hold any."""
    held = {f: names.nisar_polarisations(href.rpartition("/")[2], f) for f in "AB"}
    order = "BA" if source.frequency == "b" else "AB"
    return [f for f in order if (known := held[f]) is None or polarisation in known]
