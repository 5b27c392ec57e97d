"""The windows that a tile job reads: the tile, a margin, and the borders across its edges."""

from collections.abc import Sequence

from stacproc.grid import PIXELS_PER_DEGREE, Bounds, Grid, Tile
from stacproc.inputs.discover.selection import spread
from stacproc.inputs.profile.sections import Profile
from stacproc.inputs.scenes import Acquisition, Scene

PER_DEGREE = {"c": 720, "l": PIXELS_PER_DEGREE, "p": PIXELS_PER_DEGREE}

# Multiples of 1/45°, which is a whole number of pixels in every band's grid.
MARGIN = 2 / 45
WIDE_MARGIN = 9 / 45
MOST_IN_BORDER = 8  # passes: a border gives only the distribution of its AGB


def padded(tile: Tile, margin: float) -> Bounds:
    west, south, east, north = tile.bounds
    return west - margin, max(south - margin, -90), east + margin, min(north + margin, 90)


def search_bounds(tile: Tile) -> Bounds:
    """The widest window that the tile's job may read."""
    return padded(tile, WIDE_MARGIN)


def read_grid(tile: Tile, band: str) -> Grid:
    """The window that the tile's job usually reads."""
    return Grid.covering(padded(tile, MARGIN), PER_DEGREE[band])


def borders(tile: Tile) -> dict[str, Bounds]:
    """By side, the border: a band across the edge, which this tile and its neighbour both map."""
    west, south, east, north = tile.bounds
    sides = {
        "north": (west, north - MARGIN, east, north + MARGIN),
        "south": (west, south - MARGIN, east, south + MARGIN),
        "west": (west - MARGIN, south, west + MARGIN, north),
        "east": (east - MARGIN, south, east + MARGIN, north),
    }
    return {side: box for side, box in sides.items() if box[1] >= -90 and box[3] <= 90}


def has_borders(method: str, profile: Profile) -> bool:
    """Whether radar is read beyond the tile. `joint`'s tiles meet without that."""
    return profile.retrieval.blend_edges and method in ("cci", "globbiomass")


def has_level_borders(profile: Profile) -> bool:
    """Whether the layers are read beyond the tile, because they move its level."""
    return profile.retrieval.blend_edges and bool(profile.canopy_height or profile.priors)


def border_dates(acquisitions: Sequence[Acquisition], border: Bounds) -> set[str]:
    """The ids of the few acquisitions that a border is mapped from. Both tiles choose alike."""
    seen = [one for one in acquisitions if any(scene.overlaps(border) for scene in one.scenes)]
    return {one.id for one in spread(seen)[:MOST_IN_BORDER]}


def needed_scenes(
    acquisitions: Sequence[Acquisition], tile: Bounds, edges: Sequence[Bounds]
) -> dict[str, tuple[tuple[Scene, ...], bool]]:
    """By acquisition, the scenes to read, and whether with the margin.

    Only the borders' dates need the margin, and of the neighbouring files only those under their
    own borders.
    """
    dates = {edge: border_dates(acquisitions, edge) for edge in edges}
    needed = {}
    for one in acquisitions:
        boxes = [tile, *(edge for edge in edges if one.id in dates[edge])]
        scenes = tuple(s for s in one.scenes if any(s.overlaps(box) for box in boxes))
        needed[one.id] = scenes, len(boxes) > 1
    return needed
