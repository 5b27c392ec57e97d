"""Python objects as layers. pandas and GeoPandas are known by their attributes, not imported."""

from typing import Any

import shapely

from stacproc.errors import InputError
from stacproc.inputs.vectors.geojson import geojson_layers
from stacproc.inputs.vectors.layer import VectorLayer


def object_layers(held: Any) -> list[VectorLayer]:
    """The features of geometries, GeoJSON dicts, GeoDataFrames, or a list of any of those."""
    members = _flattened(held)
    if any(map(_is_geopandas, members)):
        return [
            layer
            for one in members
            for layer in ([frame_layer(one)] if _is_geopandas(one) else object_layers(one))
        ]
    return geojson_layers("", [_document(one) for one in members])


def frame_layer(frame: Any) -> VectorLayer:
    """A DataFrame, GeoDataFrame or GeoSeries, with a named index as a field and None for gaps."""
    is_spatial = _is_geopandas(frame)
    shapes = list(frame.geometry) if is_spatial else None
    crs = frame.crs.to_string() if is_spatial and frame.crs else None
    if is_spatial:
        frame = (
            frame.to_frame().iloc[:, :0]
            if frame.ndim == 1
            else frame.drop(columns=frame.geometry.name)
        )
    frame = frame.reset_index(drop=not all(frame.index.names), allow_duplicates=True)
    fields: dict[str, list[Any]] = {}
    for label, column in frame.items():
        name = str(label)
        while name in fields:  # a frame may have two columns of one name, which a reader must see
            name += " "
        fields[name] = column.astype(object).where(column.notna(), None).tolist()
    return VectorLayer("", crs, shapes, fields)


def _is_geopandas(held: Any) -> bool:
    return hasattr(type(held), "to_crs")


def _flattened(held: Any) -> list[Any]:
    if isinstance(held, list | tuple):
        return [one for member in held for one in _flattened(member)]
    return [held]


def _document(held: Any) -> dict[str, Any]:
    if isinstance(held, shapely.Geometry):
        return {"geometry": held}
    if not (hasattr(held, "keys") or hasattr(held, "__geo_interface__")) or hasattr(held, "iloc"):
        raise InputError(
            "give a file's path, a shapely geometry, a GeoJSON dict or a GeoDataFrame."
        )
    return dict(getattr(held, "__geo_interface__", held))
