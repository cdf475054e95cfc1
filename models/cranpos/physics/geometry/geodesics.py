"""Distances and directions over the WGS 84 ellipsoid, for points in a scenario's flat frame.

The frame is an azimuthal equidistant projection about its origin. It distorts a network that spans
hundreds of kilometres, so the sight lines of such a network follow geodesics.
"""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from cranpos.scenario.coordinates import Origin, to_degrees

if TYPE_CHECKING:
    from pyproj import Geod

# Nearer to the origin than this, the direction from it is unreliable, and the frame's y axis
# points to true north anyway.
_AT_ORIGIN_M = 1


def offsets(
    starts: np.ndarray, ends: np.ndarray, origin: Origin, true_north: bool = False
) -> np.ndarray:
    """Return the counterpart of `ends - starts` on the ellipsoid, as `(2, ...)`, in metres.

    Each vector has the length of the geodesic, and the direction in which it arrives at its end.

    Parameters
    ----------
    starts, ends
        `(..., 2)`, m: points in the flat frame. The two arrays broadcast.
    origin
        The longitude and latitude of the frame's origin.
    true_north
        Whether the components are east and north at `ends`. Otherwise they are the frame's x and y.
    """
    starts_deg = to_degrees(starts.reshape(-1, 2), origin).reshape(starts.shape)
    ends_deg = to_degrees(ends.reshape(-1, 2), origin).reshape(ends.shape)
    bearing, length_m = _arrival_bearing_and_length(starts_deg, ends_deg)
    if not true_north:
        # The frame shows the geodesic from its origin as a straight line. The difference between
        # that line's two bearings is therefore the frame's rotation at the point.
        true_bearing, from_origin_m = _arrival_bearing_and_length(np.array(origin), ends_deg)
        frame_bearing = np.arctan2(ends[..., 0], ends[..., 1])
        bearing += np.where(from_origin_m > _AT_ORIGIN_M, frame_bearing - true_bearing, 0.0)
    return np.array([length_m * np.sin(bearing), length_m * np.cos(bearing)])


def _arrival_bearing_and_length(
    start_deg: np.ndarray, end_deg: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the bearing, in rad, at which each geodesic arrives, and its length in metres.

    The arguments are `(..., 2)`, and hold longitudes and latitudes.
    """
    start_deg, end_deg = np.broadcast_arrays(start_deg, end_deg)
    shape = end_deg.shape[:-1]
    start_longitude, start_latitude = start_deg.reshape(-1, 2).T.tolist()
    end_longitude, end_latitude = end_deg.reshape(-1, 2).T.tolist()
    _, back_bearing_deg, length_m = _ellipsoid().inv(
        start_longitude, start_latitude, end_longitude, end_latitude
    )
    return np.radians(back_bearing_deg).reshape(shape) + np.pi, np.reshape(length_m, shape)


@cache
def _ellipsoid() -> "Geod":
    from pyproj import Geod

    return Geod(ellps="WGS84")
