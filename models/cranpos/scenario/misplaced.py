"""Warnings for obstacles that can block no link, with the likely cause."""

import numpy as np
import shapely

from cranpos.errors import warn
from cranpos.output import length
from cranpos.scenario import coordinates as frames
from cranpos.scenario import quantities
from cranpos.scenario.obstacles import Solids
from cranpos.scenario.schema import Scenario

# Millimetres, centimetres, inches and feet, taken as metres.
_SCALES = (1e-3, 1e-2, 0.0254, 0.3048)
# Several obstacles that together span less of the area than this were drawn in a larger unit.
_SPECK = 0.005
# Roofs that are all this far from the links are probably measured from another level.
_OTHER_DATUM_M = 100.0


def _width(shape: shapely.Geometry) -> float:
    return float(np.hypot(*np.ptp(np.reshape(shape.bounds, (2, 2)), axis=0)))


def _why_elsewhere(
    corners: np.ndarray, area: shapely.Geometry, origin: frames.Origin | None
) -> str:
    def fits(points: np.ndarray) -> bool:
        return bool(shapely.intersects_xy(area, points).any())

    if origin:
        swapped = frames.to_degrees(corners, origin)[:, ::-1]
        if frames.within_degree_range(swapped) and fits(
            frames.to_metres(swapped, origin, "", "", np.inf)
        ):
            return "They would fit with longitude and latitude swapped. A map must give longitude first."
    if fits(corners[:, ::-1]):
        return "They would fit with x and y swapped. A map must give the easting first."
    is_large = _width(shapely.multipoints(corners)) > 2 * _width(area)
    if is_large and any(
        shapely.intersects_xy(area.buffer(1), corners * scale).all() for scale in _SCALES
    ):
        return 'They would fit in a smaller unit. Set obstacles.units, such as "mm" or "ft".'
    return (
        "They are probably in another frame than the sites, or of another place. Check obstacles.crs and "
        "obstacles.units, and sites.crs or sites.origin_deg."
    )


def _height_doubt(
    tops: np.ndarray, bases: np.ndarray, ends: np.ndarray, target_m: float
) -> str | None:
    """`ends` are the heights of the sites and of the target, between which every link runs."""
    known, low, high = tops[tops < np.inf], ends.min(), ends.max()
    datum = "Give the sites, region.height_m and the obstacles on one datum, and check obstacles.height_from"
    if len(known) and known.max() <= low - (0 if len(known) == len(tops) else _OTHER_DATUM_M):
        which = "obstacle" if len(known) == len(tops) else "obstacle with a height"
        return (
            f"no {which} reaches the target or a site, so none blocks a link: the highest is {known.max():g} m, the "
            f"target is at {target_m:g} m, and no link runs below {low:g} m. Roofs are usually measured from the "
            f"ground, not from sea level. {datum} and height_units."
        )
    if bases.min() >= high:
        return f"every obstacle starts above {high:g} m, the highest end of a link, so none blocks one. {datum}."
    if len(known) > 2 and known.min() > high + _OTHER_DATUM_M:
        return (
            f"even the lowest obstacle is {known.min():g} m high, and no site is above {high:g} m. Its height may be "
            f"above sea level, or in another unit. {datum} and height_units."
        )
    return None


def warn_if_misplaced(scenario: Scenario, found: Solids, places: np.ndarray) -> None:
    """`places`, `(sites, 3)`, m, are the sites and the candidates."""
    ends = np.vstack([places[:, :2], shapely.get_coordinates(quantities.outline(scenario))])
    area = shapely.multipoints(ends).convex_hull  # Every link lies in it.
    if not area.area or not len(found.shapes):
        return
    inner, extent = (
        area.buffer(-1e-6 * _width(area)),
        shapely.box(*shapely.total_bounds(found.shapes)),
    )
    shapely.prepare([area, inner])
    near = shapely.intersects(inner, found.shapes)
    if not near.any():
        # Else they are the room's own walls.
        if not (extent.covers(inner) and _width(extent) < 3 * _width(area)):
            gap = shapely.distance(area, found.shapes).min()
            cause = _why_elsewhere(
                shapely.get_coordinates(found.shapes), area, scenario.sites.origin_deg
            )
            where = f"the nearest is {length(gap)} away" if gap else "they only touch its edge"
            warn(f"no obstacle is near the region, so none blocks a link: {where}. {cause}")
    elif len(found.shapes) > 2 and _width(extent) < _SPECK * _width(area):
        warn(
            f"all the obstacles together span {length(_width(extent))}, in an area of {length(_width(area))}, so they "
            "block next to nothing. Check obstacles.units."
        )
    else:
        target_m = scenario.region.height_m
        if doubt := _height_doubt(
            found.heights_m[near], found.bases_m[near], np.append(places[:, 2], target_m), target_m
        ):
            warn(doubt)
