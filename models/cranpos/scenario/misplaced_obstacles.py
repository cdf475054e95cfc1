"""Warning of obstacles that can block no link, and guessing why.

A map in the wrong frame, unit or height datum loads without an error, and the design then ignores
its buildings. These checks look for the signs of such a mistake. "The area" is the convex hull of
the sites and the region, in which every link lies. Sizes are diagonals of bounding boxes.
"""

import numpy as np
import shapely

from cranpos.errors import warn
from cranpos.output import format_length
from cranpos.scenario import coordinates, quantities
from cranpos.scenario.obstacles import ObstacleGeometry
from cranpos.scenario.schema import Scenario

# The metres in a millimetre, a centimetre, an inch and a foot, which drawings often use.
_SMALLER_UNITS_M = (1e-3, 1e-2, 0.0254, 0.3048)
# Only obstacles that span more than this multiple of the area's size can be in such a unit.
_MIN_RATIO_FOR_SMALLER_UNIT = 2
# Obstacles that are rescaled to metres may stick out of the area by this much, as outer walls do.
_OUTER_WALL_MARGIN_M = 1
# Obstacles that together span less than this share of the area's size are in a larger unit.
_MAX_RATIO_FOR_LARGER_UNIT = 0.005
# Obstacles that surround the area, and span less than this multiple of its size, are the walls of
# the room that holds it. They rightly block no link.
_MAX_RATIO_FOR_OWN_WALLS = 3
# The area is shrunk by this share of its size, so that an obstacle on its edge is not within it.
_EDGE_MARGIN = 1e-6
# Roofs that are all this far above or below the links are probably measured from another level.
_OTHER_DATUM_M = 100.0
# One or two obstacles may well be tiny or very tall, so it takes this many to raise a doubt.
_MIN_OBSTACLES_FOR_A_PATTERN = 3


def warn_if_misplaced(scenario: Scenario, obstacles: ObstacleGeometry, sites_m: np.ndarray) -> None:
    """Warn if the obstacles lie elsewhere than the links, are tiny, or have unlikely heights.

    `sites_m`, `(sites, 3)`, holds the positions of the sites and of the candidates.
    """
    region_corners = shapely.get_coordinates(quantities.region_outline(scenario))
    link_ends = np.vstack([sites_m[:, :2], region_corners])
    area = shapely.multipoints(link_ends).convex_hull
    if area.area == 0 or len(obstacles.shapes) == 0:
        return

    area_size_m = _diagonal_m(area)
    interior = area.buffer(-_EDGE_MARGIN * area_size_m)
    obstacle_box = shapely.box(*shapely.total_bounds(obstacles.shapes))
    obstacle_span_m = _diagonal_m(obstacle_box)
    shapely.prepare([area, interior])
    is_in_area = shapely.intersects(interior, obstacles.shapes)

    if not is_in_area.any():
        is_room_sized = obstacle_span_m < _MAX_RATIO_FOR_OWN_WALLS * area_size_m
        are_own_walls = obstacle_box.covers(interior) and is_room_sized
        if not are_own_walls:
            warn(_describe_distant_obstacles(obstacles, area, scenario.sites.origin_deg))
        return

    are_tiny = obstacle_span_m < _MAX_RATIO_FOR_LARGER_UNIT * area_size_m
    if are_tiny and len(obstacles.shapes) >= _MIN_OBSTACLES_FOR_A_PATTERN:
        warn(
            f"all the obstacles together span {format_length(obstacle_span_m)}, in an area of "
            f"{format_length(area_size_m)}, so they block next to nothing. Check obstacles.units."
        )
        return

    height_warning = _describe_unlikely_heights(
        tops_m=obstacles.heights_m[is_in_area],
        bases_m=obstacles.bases_m[is_in_area],
        site_heights_m=sites_m[:, 2],
        target_height_m=scenario.region.height_m,
    )
    if height_warning is not None:
        warn(height_warning)


def _diagonal_m(shape: shapely.Geometry) -> float:
    """Return the length of the diagonal of a shape's bounding box."""
    min_x, min_y, max_x, max_y = shape.bounds
    return float(np.hypot(max_x - min_x, max_y - min_y))


def _describe_distant_obstacles(
    obstacles: ObstacleGeometry, area: shapely.Geometry, origin: coordinates.Origin | None
) -> str:
    gap_m = shapely.distance(area, obstacles.shapes).min()
    where = f"the nearest is {format_length(gap_m)} away" if gap_m else "they only touch its edge"
    cause = _guess_why_distant(shapely.get_coordinates(obstacles.shapes), area, origin)
    return f"no obstacle is near the region, so none blocks a link: {where}. {cause}"


def _guess_why_distant(
    corners_m: np.ndarray, area: shapely.Geometry, origin: coordinates.Origin | None
) -> str:
    """Undo each usual mistake in turn, and name the first that moves the corners into the area."""
    if origin is not None:
        swapped_deg = coordinates.to_degrees(corners_m, origin)[:, ::-1]
        if coordinates.within_degree_range(swapped_deg):
            swapped_m = coordinates.to_metres(
                swapped_deg, origin, label="", advice="", max_range_m=np.inf
            )
            if shapely.intersects_xy(area, swapped_m).any():
                return (
                    "They would fit with longitude and latitude swapped. "
                    "A map must give longitude first."
                )

    if shapely.intersects_xy(area, corners_m[:, ::-1]).any():
        return "They would fit with x and y swapped. A map must give the easting first."

    span_m = _diagonal_m(shapely.multipoints(corners_m))
    if span_m > _MIN_RATIO_FOR_SMALLER_UNIT * _diagonal_m(area):
        area_with_walls = area.buffer(_OUTER_WALL_MARGIN_M)
        for unit_m in _SMALLER_UNITS_M:
            if shapely.intersects_xy(area_with_walls, corners_m * unit_m).all():
                return (
                    'They would fit in a smaller unit. Set obstacles.units, such as "mm" or "ft".'
                )

    return (
        "They are probably in another frame than the sites, or of another place. "
        "Check obstacles.crs and obstacles.units, and sites.crs or sites.origin_deg."
    )


def _describe_unlikely_heights(
    tops_m: np.ndarray, bases_m: np.ndarray, site_heights_m: np.ndarray, target_height_m: float
) -> str | None:
    """Return a warning's text, or None if the heights are plausible.

    The three signs of a mistake are that all tops are below the links, that all bases are above
    the links, and that all tops are far above the links.
    """
    link_end_heights_m = np.append(site_heights_m, target_height_m)
    lowest_end_m = link_end_heights_m.min()
    highest_end_m = link_end_heights_m.max()
    known_tops_m = tops_m[tops_m < np.inf]
    advice = (
        "Give the sites, region.height_m and the obstacles on one datum, "
        "and check obstacles.height_from"
    )

    if len(known_tops_m) == len(tops_m):
        subject = "obstacle"
        margin_m = 0.0
    else:
        # Obstacles without a height do block links, so only a large gap is a sign of a mistake.
        subject = "obstacle with a height"
        margin_m = _OTHER_DATUM_M
    if len(known_tops_m) > 0 and known_tops_m.max() <= lowest_end_m - margin_m:
        return (
            f"no {subject} reaches the target or a site, so none blocks a link: "
            f"the highest is {known_tops_m.max():g} m, the target is at {target_height_m:g} m, "
            f"and no link runs below {lowest_end_m:g} m. "
            "Roofs are usually measured from the ground, not from sea level. "
            f"{advice} and height_units."
        )

    if bases_m.min() >= highest_end_m:
        return (
            f"every obstacle starts above {highest_end_m:g} m, the highest end of a link, "
            f"so none blocks one. {advice}."
        )

    are_enough_to_judge = len(known_tops_m) >= _MIN_OBSTACLES_FOR_A_PATTERN
    if are_enough_to_judge and known_tops_m.min() > highest_end_m + _OTHER_DATUM_M:
        return (
            f"even the lowest obstacle is {known_tops_m.min():g} m high, "
            f"and no site is above {highest_end_m:g} m. "
            f"Its height may be above sea level, or in another unit. {advice} and height_units."
        )
    return None
