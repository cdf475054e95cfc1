"""Distances over the ellipsoid, for points that are given in a scenario's flat frame."""

from functools import cache
from typing import Any

import numpy as np

from cranpos.scenario.coordinates import Origin, to_degrees


@cache
def _ellipsoid() -> Any:
    from pyproj import Geod

    return Geod(ellps="WGS84")


def _inverse(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bearing, rad, at which a geodesic arrives at `end`, and its length. Both are `(..., 2)`, in degrees."""
    start, end = np.broadcast_arrays(start, end)
    _, back, length = _ellipsoid().inv(
        *start.reshape(-1, 2).T.tolist(), *end.reshape(-1, 2).T.tolist()
    )
    return np.radians(back).reshape(end.shape[:-1]) + np.pi, np.reshape(length, end.shape[:-1])


def offsets(
    starts: np.ndarray, ends: np.ndarray, origin: Origin, true_north: bool = False
) -> np.ndarray:
    """`(2, ...)`: `ends` less `starts`, with the length of their geodesic and the direction in which it arrives.

    The direction is by the frame's own axes or, with `true_north`, by east and north at `ends`.
    """
    here, there = (
        to_degrees(points.reshape(-1, 2), origin).reshape(points.shape) for points in (starts, ends)
    )
    bearing, length = _inverse(here, there)
    if not true_north:  # The frame shows the geodesic from its origin as a straight line.
        outward, far = _inverse(np.array(origin), there)
        bearing += (np.arctan2(ends[..., 0], ends[..., 1]) - outward) * (far > 1)
    return np.array([length * np.sin(bearing), length * np.cos(bearing)])
