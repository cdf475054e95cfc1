"""Footprints and walls as shapes, and the region that they leave."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import InputError, require_within_limit
from cranpos.scenario import quantities
from cranpos.scenario.schema import Obstacles, Scenario

# A site that is inside a footprint by less than this is mounted on its outer wall.
ON_THE_WALL_M = 0.05


@dataclass(frozen=True, eq=False)
class Solids:
    shapes: np.ndarray  # polygons and lines
    heights_m: np.ndarray  # infinite where no height is given
    bases_m: np.ndarray  # their undersides: minus infinity for what stands on the ground

    def holding(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Indices of the `places`, `(count, 3)`, m, that are inside a footprint and under its roof, and its index."""
        points = shapely.points(places[:, :2])
        place, shape = shapely.STRtree(self.shapes).query(points, "within")
        deep = shapely.distance(shapely.boundary(self.shapes[shape]), points[place]) > ON_THE_WALL_M
        inside = (
            deep
            & (shapely.area(self.shapes[shape]) > 0)
            & (places[place, 2] < self.heights_m[shape])
        )
        inside &= places[place, 2] >= self.bases_m[shape]
        return place[inside], shape[inside]

    def block(self, sites: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """`(links,)`: whether each link from `sites` to `targets`, both `(links, 3)`, m, is blocked."""
        step = targets - sites
        lines = shapely.linestrings(np.stack([sites[:, :2], targets[:, :2]], axis=1))
        link, shape = shapely.STRtree(self.shapes).query(lines, "intersects")
        # The stretch of each link that is between the obstacle's underside and its top, as shares of its length.
        rise = np.where(step[link, 2] == 0, 1e-12, step[link, 2])
        shares = np.sort(
            (np.stack([self.bases_m[shape], self.heights_m[shape]]) - sites[link, 2]) / rise, axis=0
        )
        clear_of_mount = np.where(shapely.area(self.shapes[shape]) > 0, 1.2 * ON_THE_WALL_M, 1e-6)
        shares = np.clip(
            shares, np.minimum(clear_of_mount / (shapely.length(lines)[link] + 1e-12), 1), 1
        ).T
        ends = sites[link, None, :2] + shares[..., None] * step[link, None, :2]
        crosses = (shares[:, 0] < shares[:, 1]) & shapely.intersects(
            shapely.linestrings(ends), self.shapes[shape]
        )
        return np.bincount(link[crosses], minlength=len(sites)) > 0


@lru_cache(maxsize=4)
def _solids(
    obstacles: Obstacles, outline: shapely.Geometry, target_m: float
) -> tuple[Solids, shapely.Geometry]:
    listed = obstacles.shapes or ()
    corners = sum(len(ring) for shape in listed for ring in shape.rings_m or [shape.line_m or ()])
    found = f"the obstacles have {corners:,} corners"
    require_within_limit(corners, limits.OBSTACLE_CORNERS, found, "Crop or simplify them.")
    shapes = np.array(
        [
            shapely.Polygon(s.rings_m[0], s.rings_m[1:])
            if s.rings_m
            else shapely.LineString(s.line_m)
            for s in listed
        ],
        object,
    )
    for n in np.flatnonzero(~shapely.is_valid(shapes)):
        raise InputError(
            f"obstacles.shapes[{n}] is not valid ({shapely.is_valid_reason(shapes[n])}). A ring must not cross itself."
        )
    usual = np.inf if obstacles.height_m is None else obstacles.height_m
    heights = np.array([usual if shape.height_m is None else shape.height_m for shape in listed])
    bases = np.array(
        [-np.inf if shape.min_height_m is None else shape.min_height_m for shape in listed]
    )
    # Where the usual height is below an underside, nothing is between them.
    heights = np.maximum(heights, bases)
    if not obstacles.solid:
        rings, room = shapely.get_rings(shapes, return_index=True)
        walls = np.flatnonzero(shapely.area(shapes) == 0)
        shapes = np.append(shapes[walls], [shapely.LineString(ring) for ring in rings])
        heights, bases = heights[np.append(walls, room)], bases[np.append(walls, room)]
    is_area = (shapely.area(shapes) > 0) & (bases <= target_m)  # The target can be under a bridge.
    # A building that holds the whole region is the room itself. Only its walls block.
    around = is_area & (shapely.area(shapes) > 0.999 * outline.area)
    around[around] = (
        shapely.area(shapely.intersection(shapes[around], outline)) > 0.999 * outline.area
    )
    shapes[around] = shapely.boundary(shapes[around])
    cut = shapes[is_area & ~around]
    left = shapely.get_parts(
        shapely.difference(outline, shapely.union_all(cut[shapely.intersects(outline, cut)]))
    )
    left = left[shapely.area(left) > 1e-9 * outline.area]
    if outline.area and not len(left):
        raise InputError(
            "the obstacles' footprints cover all of the region. If they are the rooms of a floor plan, set "
            "obstacles.solid = false."
        )
    return Solids(shapes, heights, bases), shapely.union_all(left) if len(left) else outline


def solids(scenario: Scenario) -> Solids | None:
    """The obstacles in the sites' metres, or None without any."""
    obstacles = scenario.obstacles
    return (
        _solids(obstacles, quantities.outline(scenario), scenario.region.height_m)[0]
        if obstacles
        else None
    )


def region_shape(scenario: Scenario) -> shapely.Geometry:
    """Where the target can be, in metres."""
    outline = quantities.outline(scenario)
    return (
        _solids(scenario.obstacles, outline, scenario.region.height_m)[1]
        if scenario.obstacles
        else outline
    )
