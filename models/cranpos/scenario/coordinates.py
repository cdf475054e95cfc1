"""Longitude and latitude, and the local frame in metres."""

import re
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from cranpos.errors import InputError, as_input_error

# The projection's scale is true to 0.1% within this distance of its origin.
FLAT_RANGE_M = 500e3
# Where distances are taken on the ellipsoid, the frame need only be a map of the area.
GEODESIC_RANGE_M = 8000e3
Origin = tuple[float, float]


def within_degree_range(points: np.ndarray) -> bool:
    return bool((np.abs(points) <= (180, 90)).all())


def looks_like_degrees(points: np.ndarray) -> bool:
    """Whether `(points, 2)` coordinates make more sense as degrees, in either order, than as metres."""
    if len(points) < 2 or not (within_degree_range(points) or within_degree_range(points[:, ::-1])):
        return False
    if np.abs(points[:, 0]).min() > 179:  # They may span the antimeridian.
        points = np.column_stack([points[:, 0] % 360, points[:, 1]])
    spread = np.ptp(points, axis=0).max()
    return bool(0 < spread < 0.5 or (0 < spread < 5 and np.abs(points).max() > 6 * spread))


def centre_of(lon_lat: np.ndarray) -> Origin:
    """The mean position, also across the antimeridian."""
    longitude = np.degrees(np.angle(np.exp(1j * np.radians(lon_lat[:, 0])).sum()))
    return round(float(longitude), 6), round(float(lon_lat[:, 1].mean()), 6)


@lru_cache(maxsize=16)
def _projection(origin: Origin) -> Any:
    from pyproj import Proj

    return Proj(proj="aeqd", lon_0=origin[0], lat_0=origin[1], ellps="WGS84")


def range_for(known: bool) -> float:
    """How far from the origin a place may be. The proof for a known waveform needs a flat frame."""
    return FLAT_RANGE_M if known else GEODESIC_RANGE_M


def to_metres(
    lon_lat: np.ndarray, origin: Origin, label: str, advice: str, most_m: float
) -> np.ndarray:
    """`(points, 2)` east and north of the origin, and within `most_m` of it."""
    if not within_degree_range(lon_lat):
        longitude, latitude = lon_lat[(np.abs(lon_lat) > (180, 90)).any(axis=1)][0]
        raise InputError(
            f"{label}: longitude {longitude:g}, latitude {latitude:g} is not on the globe. {advice}"
        )
    points = np.column_stack(_projection(origin)(*lon_lat.T.tolist()))
    distance = np.hypot(*points.T)
    if distance.max() > most_m:
        longitude, latitude = lon_lat[distance.argmax()]
        raise InputError(
            f"{label}: longitude {longitude:g}, latitude {latitude:g} is {distance.max() / 1e3:,.0f} km from the "
            f"sites' centre, past the limit of {most_m / 1e3:,.0f} km. {advice}"
        )
    return points


def to_degrees(points: np.ndarray, origin: Origin) -> np.ndarray:
    """`(points, 2)` longitudes and latitudes, of `points` in metres east and north of the origin."""
    return np.column_stack(_projection(origin)(*points.T.tolist(), inverse=True))


@lru_cache(maxsize=128)
def system_named(name: str | int, where: str) -> Any:
    """A pyproj system from an authority's code, or from WKT or PROJ text that names no other file."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    text = f"EPSG:{name}" if str(name).strip().isdecimal() else str(name).strip()
    names_a_file = re.search(r"grids|init\s*=|file", text, re.IGNORECASE)
    if not names_a_file and re.search(r"[:\[=/]|^(wgs|nad|etrs) ?\d+", text, re.IGNORECASE):
        with suppress(CRSError, UnicodeError):
            return CRS.from_user_input(text)
    raise InputError(f'{where}: unknown crs {text[:80]!r}. Give a code such as "EPSG:32632".')


def unit_of(system: Any) -> float:
    """The metres in a unit of a system that is not geographic."""
    return float(system.axis_info[0].unit_conversion_factor) if system.axis_info else 1.0


def is_on_earth(system: Any) -> bool:
    return system is not None and (system.is_geographic or system.is_projected)


def from_system(points: np.ndarray, system: Any, label: str) -> np.ndarray:
    """`(points, 2)` in a system, east first, as longitude and latitude."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    with as_input_error(f"{label}: cannot convert from {system.name}", ProjError):
        found = np.column_stack(
            Transformer.from_crs(system, "OGC:CRS84", always_xy=True).transform(*points.T.tolist())
        )
    if system.is_geographic:
        # `to_metres` names a point that is off the globe.
        return np.where(np.isfinite(found), found, points)
    if not np.isfinite(found).all() or looks_like_degrees(points):
        raise InputError(
            f"{label}: ({points[0, 0]:.9g}, {points[0, 1]:.9g}) is no place in {system.name}. Check its crs."
        )
    return found


def is_true_to_scale(system: Any, point: np.ndarray) -> bool:
    """Whether a projected system's own units serve as metres on the ground, near `point`."""
    from pyproj import Geod

    here, *there = from_system(point + np.array([[0, 0], [100, 0], [0, 100]]), system, system.name)
    return all(abs(Geod(ellps="WGS84").inv(*here, *other)[2] / 100 - 1) < 1e-3 for other in there)


def utm_code(longitude: float, latitude: float) -> str:
    return f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60}"
