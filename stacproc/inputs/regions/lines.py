"""Boundaries that were drawn or walked as lines."""

import numpy as np
import shapely

_WIDEST_GAP = 0.02  # of a line's length: a walk or a drawing seldom ends on its very first point


def lines_of(geometry: shapely.Geometry | None) -> list[shapely.LineString]:
    """The lines in a geometry of any kind."""
    if isinstance(geometry, shapely.LineString):
        return [shapely.LineString(shapely.get_coordinates(geometry))] if geometry.length else []
    return [line for part in getattr(geometry, "geoms", ()) for line in lines_of(part)]


def enclosed(lines: list[shapely.LineString]) -> shapely.Geometry | None:
    """What these lines enclose, alone or joined end to end. An inner ring is a hole."""
    loose = shapely.MultiLineString([line for line in lines if not line.is_closed])
    joined = [*(line for line in lines if line.is_closed), *lines_of(shapely.line_merge(loose))]
    rings = [shapely.Polygon(line.coords) for line in joined if _is_closed(line)]
    if not rings:
        return None
    rings.sort(key=lambda ring: ring.area)
    inner, outer = shapely.STRtree(shapely.envelope(rings)).query(shapely.envelope(rings), "within")
    around: dict[int, list[int]] = {k: [] for k in range(len(rings))}
    for small, large in sorted(zip(inner.tolist(), outer.tolist(), strict=True)):
        points = shapely.get_coordinates(rings[small])
        if small < large and np.mean(shapely.contains_xy(rings[large], points)) > 0.5:
            around[small].append(large)
    holes: dict[int, list[shapely.LinearRing]] = {k: [] for k in around if not len(around[k]) % 2}
    for k in sorted(around.keys() - holes.keys()):
        holes.get(around[k][0], []).append(rings[k].exterior)
    return shapely.MultiPolygon([shapely.Polygon(rings[k].exterior, holes[k]) for k in holes])


def _is_closed(line: shapely.LineString) -> bool:
    points = shapely.get_coordinates(line)
    return len(points) > 3 and np.hypot(*(points[0] - points[-1])) <= _WIDEST_GAP * line.length
