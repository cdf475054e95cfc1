"""Footprints and walls as shapes, and the region that they leave."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import InputError, require_within_limit
from cranpos.scenario import quantities
from cranpos.scenario.schema import Obstacles, Scenario

ON_THE_WALL_M = 0.05  # A site that is inside a footprint by less than this is mounted on its outer wall.


@dataclass(frozen=True, eq=False)
class Solids:
    shapes: np.ndarray  # polygons and lines
    heights_m: np.ndarray  # infinite where no height is given

    def holding(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Indices of the `places`, `(count, 3)`, m, that are inside a footprint and under its roof, and its index."""
        points = shapely.points(places[:, :2])
        place, shape = shapely.STRtree(self.shapes).query(points, "within")
        deep = shapely.distance(shapely.boundary(self.shapes[shape]), points[place]) > ON_THE_WALL_M
        inside = deep & (shapely.area(self.shapes[shape]) > 0) & (places[place, 2] < self.heights_m[shape])
        return place[inside], shape[inside]


@lru_cache(maxsize=4)
def _solids(obstacles: Obstacles, outline: shapely.Geometry) -> tuple[Solids, shapely.Geometry]:
    listed = obstacles.shapes or ()
    corners = sum(len(ring) for shape in listed for ring in shape.rings_m or [shape.line_m or ()])
    found = f"the obstacles have {corners:,} corners"
    require_within_limit(corners, limits.OBSTACLE_CORNERS, found, "Crop or simplify them.")
    shapes = np.array(
        [shapely.Polygon(s.rings_m[0], s.rings_m[1:]) if s.rings_m else shapely.LineString(s.line_m) for s in listed],
        object,
    )
    for n in np.flatnonzero(~shapely.is_valid(shapes)):
        raise InputError(
            f"obstacles.shapes[{n}] is not valid ({shapely.is_valid_reason(shapes[n])}). A ring must not cross itself."
        )
    usual = np.inf if obstacles.height_m is None else obstacles.height_m
    heights = np.array([usual if shape.height_m is None else shape.height_m for shape in listed])
    # A building that holds the whole region is the room itself. Only its walls block.
    is_area = shapely.area(shapes) > 0
    around = is_area & (shapely.area(shapes) > 0.999 * outline.area)
    around[around] = shapely.area(shapely.intersection(shapes[around], outline)) > 0.999 * outline.area
    shapes[around] = shapely.boundary(shapes[around])
    cut = shapes[is_area & ~around]
    left = shapely.get_parts(shapely.difference(outline, shapely.union_all(cut[shapely.intersects(outline, cut)])))
    left = left[shapely.area(left) > 1e-9 * outline.area]
    if outline.area and not len(left):
        raise InputError(
            "the obstacles' footprints cover all of the region. For a floor plan, give its walls as lines."
        )
    return Solids(shapes, heights), shapely.union_all(left) if len(left) else outline


def solids(scenario: Scenario) -> Solids | None:
    """The obstacles in the sites' metres, or None without any."""
    return _solids(scenario.obstacles, quantities.outline(scenario))[0] if scenario.obstacles else None


def region_shape(scenario: Scenario) -> shapely.Geometry:
    """Where the target can be, in metres."""
    outline = quantities.outline(scenario)
    return _solids(scenario.obstacles, outline)[1] if scenario.obstacles else outline
