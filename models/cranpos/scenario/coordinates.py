"""Converting between longitude and latitude, other coordinate systems, and local metres.

All computation takes place in a local frame, in metres east and north of an origin among the
sites. That frame is the azimuthal equidistant projection of the WGS 84 ellipsoid about the origin.
Arrays of degrees hold the longitude first.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from cranpos.errors import InputError, as_input_error
from cranpos.scenario.schema import Scenario

if TYPE_CHECKING:
    from pyproj import CRS, Proj

# The longitude and the latitude of the local frame's origin, in degrees.
Origin = tuple[float, float]

# The projection's scale is true to 0.1% within this distance of its origin.
FLAT_RANGE_M = 500e3
# Where distances are taken on the ellipsoid, the frame need only be a map of the area, and may
# reach much further.
GEODESIC_RANGE_M = 8000e3

_MAX_DEGREES = (180, 90)
# An origin is rounded to this many decimals of a degree, which is about 0.1 m.
_ORIGIN_DECIMALS = 6

# Points that span less than this, in the file's unit, are too close to be a network in metres.
_TINY_EXTENT = 0.5
# Points that span less than this could be a small room, unless they also lie far from 0.
_SMALL_EXTENT = 5
# "Far from 0" means that the largest coordinate exceeds this multiple of the points' extent.
_FAR_FROM_ZERO_IN_EXTENTS = 6
# Points whose longitudes are all beyond this may lie on both sides of the antimeridian.
_NEAR_ANTIMERIDIAN_DEG = 179

# A projection's scale is measured over a step of this many of its units.
_SCALE_TEST_STEP = 100
# A projection is true to scale within this relative error, like the local frame in FLAT_RANGE_M.
_MAX_SCALE_ERROR = 1e-3

# PROJ text with these words makes PROJ open other files, which an input file must not cause.
_REFERS_TO_A_FILE = re.compile(r"grids|init\s*=|file", re.IGNORECASE)
# This matches a code, WKT, PROJ text, a URL or a datum. PROJ would guess at any other name.
_IS_A_DEFINITION = re.compile(r"[:\[=/]|^(wgs|nad|etrs) ?\d+", re.IGNORECASE)

# The EPSG codes of UTM zone 1. The other 59 zones, of 6 degrees each, follow in order.
_FIRST_UTM_CODE_NORTH = 32601
_FIRST_UTM_CODE_SOUTH = 32701


def within_degree_range(points: np.ndarray) -> bool:
    """Return whether all `points`, `(points, 2)`, could be longitudes and latitudes."""
    return bool((np.abs(points) <= _MAX_DEGREES).all())


def looks_like_degrees(points: np.ndarray) -> bool:
    """Return whether `(points, 2)` make more sense as degrees, in either order, than as metres."""
    if len(points) < 2:
        return False
    if not (within_degree_range(points) or within_degree_range(points[:, ::-1])):
        return False
    if np.abs(points[:, 0]).min() > _NEAR_ANTIMERIDIAN_DEG:
        points = np.column_stack([points[:, 0] % 360, points[:, 1]])

    extent = np.ptp(points, axis=0).max()
    if 0 < extent < _TINY_EXTENT:
        return True
    is_far_from_zero = np.abs(points).max() > _FAR_FROM_ZERO_IN_EXTENTS * extent
    return bool(0 < extent < _SMALL_EXTENT and is_far_from_zero)


# The local frame


def mean_position(lon_lat: np.ndarray) -> Origin:
    """Return the mean of positions in degrees, `(points, 2)`, as the origin for a local frame."""
    # The circular mean of the longitudes is right across the antimeridian too.
    phasor_sum = np.exp(1j * np.radians(lon_lat[:, 0])).sum()
    longitude = float(np.degrees(np.angle(phasor_sum)))
    latitude = float(lon_lat[:, 1].mean())
    return round(longitude, _ORIGIN_DECIMALS), round(latitude, _ORIGIN_DECIMALS)


def max_range_for(known: bool) -> float:
    """Return how far from the origin a position may be, m, for a known or an unknown waveform.

    The bound on the worst-case error for a known waveform needs a flat frame. For an unknown
    waveform, `physics/geometry/layout.py` takes distances on the ellipsoid if the network reaches
    beyond FLAT_RANGE_M.
    """
    return FLAT_RANGE_M if known else GEODESIC_RANGE_M


@lru_cache(maxsize=16)
def _local_projection(origin: Origin) -> "Proj":
    from pyproj import Proj

    return Proj(proj="aeqd", lon_0=origin[0], lat_0=origin[1], ellps="WGS84")


def to_metres(
    lon_lat: np.ndarray, origin: Origin, label: str, advice: str, max_range_m: float
) -> np.ndarray:
    """Convert degrees, `(points, 2)`, to metres east and north of the origin.

    Raises an InputError for a point that is off the globe, or beyond `max_range_m` from the
    origin. Its message begins with `label`, and ends with `advice`.
    """
    if not within_degree_range(lon_lat):
        is_off_the_globe = (np.abs(lon_lat) > _MAX_DEGREES).any(axis=1)
        longitude, latitude = lon_lat[is_off_the_globe][0]
        raise InputError(
            f"{label}: longitude {longitude:g}, latitude {latitude:g} is not on the globe. {advice}"
        )

    longitudes, latitudes = lon_lat.T.tolist()
    points_m = np.column_stack(_local_projection(origin)(longitudes, latitudes))
    distance_m = np.hypot(points_m[:, 0], points_m[:, 1])
    if distance_m.max() > max_range_m:
        longitude, latitude = lon_lat[distance_m.argmax()]
        raise InputError(
            f"{label}: longitude {longitude:g}, latitude {latitude:g} is "
            f"{distance_m.max() / 1e3:,.0f} km from the sites' centre, "
            f"past the limit of {max_range_m / 1e3:,.0f} km. {advice}"
        )
    return points_m


def to_degrees(points: np.ndarray, origin: Origin) -> np.ndarray:
    """Convert metres east and north of the origin, `(points, 2)`, to longitude and latitude."""
    east_m, north_m = points.T.tolist()
    return np.column_stack(_local_projection(origin)(east_m, north_m, inverse=True))


# Other coordinate reference systems


@lru_cache(maxsize=128)
def parse_crs(name: str | int, where: str) -> "CRS":
    """Return the coordinate reference system for an authority's code, or for WKT or PROJ text.

    A bare number is an EPSG code. `where` begins the message of the InputError for a bad name.
    """
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    text = str(name).strip()
    if text.isdecimal():
        text = f"EPSG:{name}"
    if _IS_A_DEFINITION.search(text) and not _REFERS_TO_A_FILE.search(text):
        with suppress(CRSError, UnicodeError):
            return CRS.from_user_input(text)
    raise InputError(f'{where}: unknown crs {text[:80]!r}. Give a code such as "EPSG:32632".')


def metres_per_unit(system: "CRS") -> float:
    """Return the metres in one unit of a system that is not geographic."""
    if not system.axis_info:
        return 1.0
    return float(system.axis_info[0].unit_conversion_factor)


def is_on_earth(system: "CRS | None") -> bool:
    """Return whether a system is tied to the Earth, unlike that of a building's floor plan."""
    return system is not None and (system.is_geographic or system.is_projected)


def crs_to_degrees(points: np.ndarray, system: "CRS", label: str) -> np.ndarray:
    """Convert coordinates in `system`, `(points, 2)` with east first, to longitude and latitude.

    `label` begins the message of the InputError for points that do not belong to the system.
    """
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    with as_input_error(f"{label}: cannot convert from {system.name}", ProjError):
        transformer = Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
        lon_lat = np.column_stack(transformer.transform(*points.T.tolist()))

    if system.is_geographic:
        # A point that is off the globe stays as it was given, so that `to_metres` can name it.
        return np.where(np.isfinite(lon_lat), lon_lat, points)
    if not np.isfinite(lon_lat).all() or looks_like_degrees(points):
        raise InputError(
            f"{label}: ({points[0, 0]:.9g}, {points[0, 1]:.9g}) is no place in {system.name}. "
            "Check its crs."
        )
    return lon_lat


def is_true_to_scale(system: "CRS", point: np.ndarray) -> bool:
    """Return whether a projected system's units are metres on the ground near `point`, `(2,)`."""
    from pyproj import Geod

    steps = np.array([[0, 0], [_SCALE_TEST_STEP, 0], [0, _SCALE_TEST_STEP]])
    start, east, north = crs_to_degrees(point + steps, system, system.name)
    ellipsoid = Geod(ellps="WGS84")
    scale_errors = []
    for end in (east, north):
        _azimuth, _back_azimuth, distance_m = ellipsoid.inv(*start, *end)
        scale_errors.append(abs(distance_m / _SCALE_TEST_STEP - 1))
    return all(error < _MAX_SCALE_ERROR for error in scale_errors)


def utm_code(longitude: float, latitude: float) -> str:
    """Return the code of the UTM zone that holds a position, as in "EPSG:32632"."""
    first_code = _FIRST_UTM_CODE_NORTH if latitude >= 0 else _FIRST_UTM_CODE_SOUTH
    zone_index = int((longitude + 180) // 6) % 60
    return f"EPSG:{first_code + zone_index}"


# Formatting a position for people to read.


def format_position(scenario: Scenario, point_m: Sequence[float]) -> str:
    """Format a point of the local frame, `(2,)`, m, for a message.

    The text is in degrees, to about a metre, if the sites are geographic, and otherwise in metres.
    """
    origin = scenario.sites.origin_deg
    if origin is None:
        # Adding 0.0 turns -0.0 into 0.0.
        x_m = round(point_m[0], 2) + 0.0
        y_m = round(point_m[1], 2) + 0.0
        return f"({x_m:.10g}, {y_m:.10g})"

    longitude, latitude = to_degrees(np.array([point_m]), origin)[0]
    north_or_south = "S" if latitude < 0 else "N"
    east_or_west = "W" if longitude < 0 else "E"
    return f"{abs(latitude):.5f}° {north_or_south}, {abs(longitude):.5f}° {east_or_west}"
