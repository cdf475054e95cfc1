"""Longitude and latitude, and the local frame in metres."""

from typing import Any

import numpy as np

from cranpos.errors import InputError

# The projection's scale is true to 0.1% within this distance of its origin.
_LOCAL_RANGE_M = 500e3
Origin = tuple[float, float]


def within_degree_range(points: np.ndarray) -> bool:
    return bool((np.abs(points) <= (180, 90)).all())


def looks_like_degrees(points: np.ndarray) -> bool:
    """Whether `(points, 2)` coordinates make more sense as degrees, in either order, than as metres."""
    if len(points) < 2 or not (within_degree_range(points) or within_degree_range(points[:, ::-1])):
        return False
    spread = np.ptp(points, axis=0).max()
    return bool(0 < spread < 0.5 or (0 < spread < 5 and np.abs(points).max() > 6 * spread))


def centre_of(lon_lat: np.ndarray) -> Origin:
    """The mean position, also across the antimeridian."""
    longitude = np.degrees(np.angle(np.exp(1j * np.radians(lon_lat[:, 0])).sum()))
    return round(float(longitude), 6), round(float(lon_lat[:, 1].mean()), 6)


def _projection(origin: Origin) -> Any:
    from pyproj import Proj

    return Proj(proj="aeqd", lon_0=origin[0], lat_0=origin[1], ellps="WGS84")


def to_metres(lon_lat: np.ndarray, origin: Origin, label: str, advice: str) -> np.ndarray:
    """`(points, 2)` east and north of the origin."""
    if not within_degree_range(lon_lat):
        longitude, latitude = lon_lat[(np.abs(lon_lat) > (180, 90)).any(axis=1)][0]
        raise InputError(f"{label}: longitude {longitude:g}, latitude {latitude:g} is not on the globe. {advice}")
    points = np.column_stack(_projection(origin)(*lon_lat.T.tolist()))
    distance = np.hypot(*points.T)
    if distance.max() > _LOCAL_RANGE_M:
        longitude, latitude = lon_lat[distance.argmax()]
        raise InputError(
            f"{label}: longitude {longitude:g}, latitude {latitude:g} is {distance.max() / 1e3:,.0f} km from the "
            f"sites' centre, past the limit of {_LOCAL_RANGE_M / 1e3:.0f} km. {advice}"
        )
    return points


def to_degrees(points: np.ndarray, origin: Origin) -> np.ndarray:
    return np.column_stack(_projection(origin)(*points.T.tolist(), inverse=True))


def declared_system(document: Any, label: str) -> Any:
    """The pyproj system in a GeoJSON file's `crs` member, which GIS programs still write, or None."""
    member = document.get("crs") if isinstance(document, dict) else None
    if not member:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return CRS.from_user_input(member["properties"]["name"])
    except (CRSError, KeyError, TypeError):
        raise InputError(f"{label}: unknown crs {member!r}. Export it as WGS 84 longitude/latitude.") from None


def from_system(points: np.ndarray, system: Any) -> np.ndarray:
    """`(points, 2)` in a declared system as longitude and latitude."""
    from pyproj import Transformer

    transformer = Transformer.from_crs(system, "OGC:CRS84", always_xy=True)
    return np.column_stack(transformer.transform(*points.T.tolist()))
