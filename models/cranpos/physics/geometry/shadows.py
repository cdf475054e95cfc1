"""The shadow of one site, which is the area where obstacles block its line of sight to the target.

A link is blocked where it passes through a footprint or a wall, between the obstacle's underside
and its top. Put the site at the origin of the plane. A point p of an obstacle then hides the
targets at k p, for every k from a near scale to a far scale, which depend only on the heights.

So an obstacle's shadow is the area that it sweeps while it is enlarged from the near scale to the
far one. That area is the union of its two enlarged copies and the areas that its outline sweeps.
"""

from itertools import pairwise

import numpy as np
import shapely

from cranpos.physics.geometry.mesh import cross_product
from cranpos.scenario.obstacles import ON_THE_WALL_M, ObstacleGeometry

# Shapes that are nearer than this count as touching.
_TOUCHING_M = 1e-6
# A larger scale is treated as infinite, since huge coordinates would lose the polygons' accuracy.
_MAX_SCALE = 1e4
# A side whose line passes this near the site is seen edge-on, and sweeps no area.
_EDGE_ON_M = 1e-9
# An outline is cut into stretches where its total angle at the site passes a multiple of this. A
# stretch of several sides can span twice this angle, which must be under pi for a simple polygon.
_MAX_STRETCH_RAD = 1.5
# An unbounded shadow is closed by an arc of this many points. A stretch spans less than pi, so the
# arc's chords stay beyond 0.92 of its radius.
_ARC_POINTS = 5
# The arc's radius is this multiple of the largest coordinate. No point of the area or of an
# obstacle is farther than sqrt(2) times that coordinate, so the chords lie well beyond them all.
_ARC_RADIUS_FACTOR = 4
# A site on a wall gets an octagonal notch in the footprint. The octagon's radius is this multiple
# of `ON_THE_WALL_M`. Any factor over 1.09 makes it contain the circle of that radius.
_NOTCH_FACTOR = 1.2
# The shadow is clipped this far outside the area, so that the clip adds no edge inside it.
_CLIP_MARGIN_M = 1


def shadow(
    obstacles: ObstacleGeometry, site: np.ndarray, target_height_m: float, area: shapely.Geometry
) -> shapely.Geometry:
    """Return the polygon in which a site cannot see the target. It is valid within `area`.

    `site` is `(3,)`, in metres, and its height is relative to the target's.
    """
    site_xy = site[:2]
    near_scales, far_scales = _shadow_scales(
        site[2], obstacles.bases_m - target_height_m, obstacles.heights_m - target_height_m
    )
    # Every link from the site to the area lies within their convex hull.
    site_and_area = shapely.GeometryCollection([shapely.Point(site_xy), area])
    hull = shapely.convex_hull(site_and_area).buffer(_TOUCHING_M)
    shapely.prepare(hull)
    casts_shadow = (near_scales < far_scales) & shapely.intersects(hull, obstacles.shapes)

    shapes = shapely.transform(obstacles.shapes[casts_shadow], lambda points: points - site_xy)
    area_corners = np.reshape(area.bounds, (2, 2)) - site_xy
    largest_coordinate_m = np.abs(np.append(shapely.get_coordinates(shapes), area_corners)).max()
    arc_radius_m = _ARC_RADIUS_FACTOR * largest_coordinate_m
    polygons = []
    for shape, near_scale, far_scale in zip(
        shapes, near_scales[casts_shadow], far_scales[casts_shadow], strict=True
    ):
        polygons += _swept_by_obstacle(shape, near_scale, far_scale, arc_radius_m)

    valid_polygons = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
    hidden = shapely.transform(shapely.union_all(valid_polygons), lambda points: points + site_xy)
    return shapely.clip_by_rect(hidden, *area.buffer(_CLIP_MARGIN_M, quad_segs=1).bounds)


def _shadow_scales(
    site_height_m: float, bases_m: np.ndarray, tops_m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each obstacle's near scale and far scale. If they are equal, it hides nothing.

    All heights are relative to the target's.
    """
    if site_height_m > 0:
        return _grazing_scale(site_height_m, bases_m), _grazing_scale(site_height_m, tops_m)
    # Seen upside down, the site is above the target, and the obstacles' tops are their bases.
    return _grazing_scale(-site_height_m, -tops_m), _grazing_scale(-site_height_m, -bases_m)


def _grazing_scale(site_height_m: float, edge_height_m: np.ndarray) -> np.ndarray:
    """Return the scale of the target whose link just touches an edge, for a site above the target.

    The scale is h / (h - e), for a site at the height h and an edge at the height e. It is 1 for an
    edge below the target, and infinite for an edge that is at least as high as the site.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = site_height_m / (site_height_m - edge_height_m)
    scale[edge_height_m < 0] = 1.0
    scale[edge_height_m >= site_height_m] = np.inf
    return scale


def _swept_by_obstacle(
    shape: shapely.Geometry, near_scale: float, far_scale: float, arc_radius_m: float
) -> list[shapely.Geometry]:
    """Return polygons whose union is the shadow of a footprint, or of a wall, which has no area."""
    # Only an obstacle that reaches the site's own height can have the site on its wall.
    if shape.area and far_scale == np.inf:
        shape = _clear_of_site(shape)

    outline = shape.boundary if shape.area else shape
    polygons = []
    for line in shapely.get_parts(outline):
        corners = shapely.get_coordinates(line)
        polygons += _swept_by_line(corners, near_scale, far_scale, arc_radius_m)
    if shape.area:
        for scale in (near_scale, far_scale):
            if scale < _MAX_SCALE:
                polygons.append(_enlarged(shape, scale))
    return polygons


def _enlarged(shape: shapely.Geometry, scale: float) -> shapely.Geometry:
    return shapely.transform(shape, lambda points: points * scale)


def _clear_of_site(footprint: shapely.Geometry) -> shapely.Geometry:
    """Cut a footprint back from a site that is mounted on its wall, so that the site sees out."""
    site = shapely.Point(0, 0)
    if not footprint.dwithin(site, _TOUCHING_M):
        return footprint
    notch = site.buffer(_NOTCH_FACTOR * ON_THE_WALL_M, quad_segs=2)
    footprint = footprint.difference(notch).buffer(0)
    # If the notch did not free the site, the whole footprint is shrunk as well.
    if site.dwithin(footprint, _TOUCHING_M):
        return footprint.buffer(-ON_THE_WALL_M)
    return footprint


def _swept_by_line(
    corners: np.ndarray, near_scale: float, far_scale: float, arc_radius_m: float
) -> list[shapely.Polygon]:
    """Return the polygons that a line through `corners`, `(corners, 2)`, sweeps between two scales.

    There is one polygon for each stretch of the line that turns one way around the site.
    """
    side_angles = _subtended_angles(corners)
    reverses = np.diff(np.sign(side_angles)) != 0
    completes_stretch = np.diff(np.abs(side_angles).cumsum() // _MAX_STRETCH_RAD) != 0
    follows_wide_side = np.abs(side_angles[:-1]) > _MAX_STRETCH_RAD
    breaks = np.flatnonzero(reverses | completes_stretch | follows_wide_side) + 1

    polygons = []
    for first, last in pairwise([0, *breaks, len(side_angles)]):
        if side_angles[first] == 0:  # The stretch is seen edge-on.
            continue
        stretch = corners[first : last + 1]
        if far_scale <= _MAX_SCALE:
            far_side = stretch * far_scale
        else:
            unit_arc = _unit_arc(stretch, side_angles[first:last].sum())
            far_side = unit_arc * (arc_radius_m * near_scale)
        polygons.append(shapely.Polygon(np.vstack([stretch * near_scale, far_side[::-1]])))
    return polygons


def _subtended_angles(corners: np.ndarray) -> np.ndarray:
    """Return the signed angle that each side of a line subtends at the site, in rad."""
    start = corners[:-1]
    end = corners[1:]
    cross = cross_product(start, end)
    dot = (start * end).sum(axis=1)
    side = end - start
    is_edge_on = np.abs(cross) <= _EDGE_ON_M * np.hypot(side[:, 0], side[:, 1])
    return np.where(is_edge_on, 0.0, np.arctan2(cross, dot))


def _unit_arc(stretch: np.ndarray, angle: float) -> np.ndarray:
    """Return points on the unit circle, from the direction of a stretch's start to its end's."""
    start_angle = np.arctan2(stretch[0, 1], stretch[0, 0])
    angles = start_angle + np.linspace(0, angle, _ARC_POINTS)
    arc = np.column_stack([np.cos(angles), np.sin(angles)])
    # The arc's ends come from the corners themselves, so that neighbouring polygons meet exactly.
    ends = stretch[[0, -1]]
    arc[[0, -1]] = ends / np.hypot(ends[:, 0], ends[:, 1])[:, None]
    return arc
