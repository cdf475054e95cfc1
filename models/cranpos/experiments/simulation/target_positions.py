"""Read the positions that a user gives to `evaluate` and `simulate` as their argument `at`."""

from typing import Any

import numpy as np
import shapely

from cranpos.design.design import Design
from cranpos.errors import InputError
from cranpos.scenario import coordinates

# No place on Earth is further than this from the origin.
_MAX_COORDINATE_M = 1e8
# This is a degree of latitude. A degree of longitude is shorter.
_METRES_PER_DEGREE = 111e3
# A pair within this many degrees of the origin may be a longitude and a latitude. The limit is
# generous, since the position is tested again after its projection.
_MIN_NEARBY_DEG = 2.0
# For a large region, the limit grows to this many times the region's largest coordinate.
_NEARBY_OVER_REACH = 3
# After the projection, the pair must be within the region's perimeter plus this margin of the
# region. Otherwise it is taken as metres.
_NEARBY_MARGIN_M = 1000.0


def parse_points(points: Any) -> np.ndarray:
    """Return one position or several as an array, `(points, 2)`, or raise an InputError."""
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise _not_a_position(points) from error
    if array.size > 0:
        is_pairs = array.ndim in (1, 2) and array.shape[-1] == 2
        is_in_range = (np.abs(array) <= _MAX_COORDINATE_M).all()
        if not is_pairs or not is_in_range:
            raise _not_a_position(points)
    return array.reshape(-1, 2)


def points_in_metres(design: Design, points: np.ndarray) -> np.ndarray:
    """Return the positions, `(points, 2)`, in the design's metres.

    In a geographic scenario, a pair is a longitude and a latitude if that puts it near the region.
    Any other pair is in metres already.
    """
    points_m = points.copy()
    origin_deg = design.scenario.sites.origin_deg
    if not origin_deg:
        return points_m

    region = design.problem.layout.region
    reach_m = np.abs(region.bounds).max()
    nearby_deg = max(_MIN_NEARBY_DEG, _NEARBY_OVER_REACH * reach_m / _METRES_PER_DEGREE)
    for row, point in enumerate(points):
        if not coordinates.within_degree_range(point):
            continue
        east_deg, north_deg = (point - origin_deg + 180) % 360 - 180
        if np.hypot(east_deg, north_deg) >= nearby_deg:
            continue
        (projected_m,) = coordinates.to_metres(
            point[None], origin_deg, label="at", advice="", max_range_m=np.inf
        )
        if region.dwithin(shapely.Point(projected_m), region.length + _NEARBY_MARGIN_M):
            points_m[row] = projected_m
    return points_m


def _not_a_position(points: Any) -> InputError:
    return InputError(
        f"{points!r} is not a position. Give each as x and y in metres, within 1e8 of 0."
    )
