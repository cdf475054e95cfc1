"""The obstacles of a scenario as geometry: which links they block, and what region they leave.

Each obstacle is a vertical prism over a footprint, or a vertical wall over a line. It reaches from
its base up to its height.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import InputError, require_within_limit
from cranpos.scenario import quantities
from cranpos.scenario.schema import Obstacle, Obstacles, Scenario

# A site that is inside a footprint by less than this is taken to be mounted on its outer wall.
ON_THE_WALL_M = 0.05
# A footprint does not block this first stretch of a link. The stretch is a little longer than
# ON_THE_WALL_M, so that a site can see out of the wall on which it is mounted.
_FOOTPRINT_CLEARANCE_M = 1.2 * ON_THE_WALL_M
# A wall has no thickness, so the stretch that it does not block need only exceed rounding errors.
_WALL_CLEARANCE_M = 1e-6
# This avoids a division by 0 for a level link, which has no rise, and for a vertical link, which
# has no length on the ground.
_TINY_LENGTH_M = 1e-12

# A footprint that covers more than this share of the region is the building that the region is in.
_ENCLOSING_SHARE = 0.999
# Cutting out footprints can leave slivers. Those below this share of the region are dropped.
_SLIVER_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class ObstacleGeometry:
    """The obstacles in the local frame.

    Attributes
    ----------
    shapes
        `(obstacles,)`. A Shapely polygon for each footprint, and a line for each wall.
    heights_m
        `(obstacles,)`. The height of each one's top, which is infinite if none is given.
    bases_m
        `(obstacles,)`. The height of each one's underside, which is minus infinity on the ground.
    """

    shapes: np.ndarray
    heights_m: np.ndarray
    bases_m: np.ndarray

    def enclosing(self, positions_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the positions, `(positions, 3)`, that are inside a building and under its roof.

        Returns the indices of those positions, and for each the index of its obstacle.
        """
        points = shapely.points(positions_m[:, :2])
        position, obstacle = shapely.STRtree(self.shapes).query(points, "within")
        shapes = self.shapes[obstacle]
        height_m = positions_m[position, 2]

        is_footprint = shapely.area(shapes) > 0
        depth_m = shapely.distance(shapely.boundary(shapes), points[position])
        is_above_base = self.bases_m[obstacle] <= height_m
        is_below_top = height_m < self.heights_m[obstacle]
        is_enclosed = is_footprint & (depth_m > ON_THE_WALL_M) & is_above_base & is_below_top
        return position[is_enclosed], obstacle[is_enclosed]

    def blocked_links(self, sites: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the mask, `(links,)`, of the links that an obstacle blocks.

        Each link runs from a row of `sites` to that row of `targets`. Both are `(links, 3)`, m.
        """
        # First find each pair of a link and an obstacle that meet when seen from above.
        ground_tracks = shapely.linestrings(np.stack([sites[:, :2], targets[:, :2]], axis=1))
        link, obstacle = shapely.STRtree(self.shapes).query(ground_tracks, "intersects")
        shapes = self.shapes[obstacle]
        start_m = sites[link]
        step_m = (targets - sites)[link]

        # Find the stretch of the link that is between the obstacle's base and its top. Its two
        # ends, `(2, pairs)`, are fractions of the way from the site to the target.
        rise_m = np.where(step_m[:, 2] == 0, _TINY_LENGTH_M, step_m[:, 2])
        levels_m = np.stack([self.bases_m[obstacle], self.heights_m[obstacle]])
        fractions = np.sort((levels_m - start_m[:, 2]) / rise_m, axis=0)

        # Clip the stretch to the link itself, without the clearance next to the site.
        clearance_m = np.where(shapely.area(shapes) > 0, _FOOTPRINT_CLEARANCE_M, _WALL_CLEARANCE_M)
        track_length_m = shapely.length(ground_tracks)[link] + _TINY_LENGTH_M
        min_fraction = np.minimum(clearance_m / track_length_m, 1)
        fractions = np.clip(fractions, min_fraction, 1)

        # The link is blocked if that stretch meets the obstacle when seen from above.
        ends_m = start_m[:, None, :2] + fractions.T[..., None] * step_m[:, None, :2]
        has_length = fractions[0] < fractions[1]
        is_blocked = has_length & shapely.intersects(shapely.linestrings(ends_m), shapes)
        return np.bincount(link[is_blocked], minlength=len(sites)) > 0


def obstacle_geometry(scenario: Scenario) -> ObstacleGeometry | None:
    """Return the scenario's obstacles in the local frame, or None if it has none."""
    if scenario.obstacles is None:
        return None
    outline = quantities.region_outline(scenario)
    return _build_geometry(scenario.obstacles, outline, scenario.region.height_m).obstacles


def region_shape(scenario: Scenario) -> shapely.Geometry:
    """Return where the target can be, in metres: the region without the obstacles' footprints.

    Raises an InputError if the footprints cover all of the region.
    """
    outline = quantities.region_outline(scenario)
    if scenario.obstacles is None:
        return outline
    return _build_geometry(scenario.obstacles, outline, scenario.region.height_m).free_region


class _Geometry(NamedTuple):
    obstacles: ObstacleGeometry
    free_region: shapely.Geometry


# Many modules ask for the same scenario's geometry, which is slow to build for a large map.
@lru_cache(maxsize=4)
def _build_geometry(
    obstacles: Obstacles, outline: shapely.Geometry, target_height_m: float
) -> _Geometry:
    """Build the obstacles' shapes, and cut their footprints out of the region's outline."""
    prisms = _build_prisms(obstacles)
    if not obstacles.solid:
        prisms = _keep_only_walls(prisms)
    shapes = prisms.shapes

    # The target cannot be within a footprint, unless that starts above it, as a bridge does.
    excludes_target = (shapely.area(shapes) > 0) & (prisms.bases_m <= target_height_m)

    # A building around the whole region is the room itself, and only its walls block links.
    min_room_area = _ENCLOSING_SHARE * outline.area
    is_room = excludes_target & (shapely.area(shapes) > min_room_area)
    overlap = shapely.area(shapely.intersection(shapes[is_room], outline))
    is_room[is_room] = overlap > min_room_area
    shapes[is_room] = shapely.boundary(shapes[is_room])  # This changes `prisms` in place.

    free_region = _cut_out(shapes[excludes_target & ~is_room], outline)
    return _Geometry(obstacles=prisms, free_region=free_region)


def _build_prisms(obstacles: Obstacles) -> ObstacleGeometry:
    entries = obstacles.shapes or ()
    corners = sum(_count_corners(entry) for entry in entries)
    description = f"the obstacles have {corners:,} corners"
    require_within_limit(corners, limits.OBSTACLE_CORNERS, description, "Crop or simplify them.")

    shapes = np.array([_shape_of(entry) for entry in entries], dtype=object)
    invalid = np.flatnonzero(~shapely.is_valid(shapes))
    if len(invalid) > 0:
        reason = shapely.is_valid_reason(shapes[invalid[0]])
        raise InputError(
            f"obstacles.shapes[{invalid[0]}] is not valid ({reason}). A ring must not cross itself."
        )

    default_height_m = np.inf if obstacles.height_m is None else obstacles.height_m
    heights_m = np.array(
        [default_height_m if entry.height_m is None else entry.height_m for entry in entries]
    )
    bases_m = np.array(
        [-np.inf if entry.min_height_m is None else entry.min_height_m for entry in entries]
    )
    # An obstacle whose base is above the default height gets no thickness.
    heights_m = np.maximum(heights_m, bases_m)
    return ObstacleGeometry(shapes=shapes, heights_m=heights_m, bases_m=bases_m)


def _count_corners(obstacle: Obstacle) -> int:
    if obstacle.rings_m:
        return sum(len(ring) for ring in obstacle.rings_m)
    return len(obstacle.line_m or ())


def _shape_of(obstacle: Obstacle) -> shapely.Geometry:
    if obstacle.rings_m:
        outer_ring, *holes = obstacle.rings_m
        return shapely.Polygon(outer_ring, holes)
    return shapely.LineString(obstacle.line_m)


def _keep_only_walls(prisms: ObstacleGeometry) -> ObstacleGeometry:
    """Replace each footprint by walls along its rings, as the rooms of a floor plan need."""
    walls = np.flatnonzero(shapely.area(prisms.shapes) == 0)
    rings, footprint_of_ring = shapely.get_rings(prisms.shapes, return_index=True)
    shapes = np.append(prisms.shapes[walls], [shapely.LineString(ring) for ring in rings])
    originals = np.append(walls, footprint_of_ring)
    return ObstacleGeometry(
        shapes=shapes, heights_m=prisms.heights_m[originals], bases_m=prisms.bases_m[originals]
    )


def _cut_out(footprints: np.ndarray, outline: shapely.Geometry) -> shapely.Geometry:
    """Return the part of the outline that no footprint covers, and raise if no area is left."""
    covered = shapely.union_all(footprints[shapely.intersects(outline, footprints)])
    pieces = shapely.get_parts(shapely.difference(outline, covered))
    pieces = pieces[shapely.area(pieces) > _SLIVER_SHARE * outline.area]
    if len(pieces) > 0:
        return shapely.union_all(pieces)
    if outline.area > 0:
        raise InputError(
            "the obstacles' footprints cover all of the region. "
            "If they are the rooms of a floor plan, set obstacles.solid = false."
        )
    return outline  # The outline is a line or a point, which is reported when it is solved.
