"""Regions from GeoJSON polygons."""

from pathlib import Path
from typing import Any

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import InputError, warn
from cranpos.scenario.readers import frames
from cranpos.scenario.readers.documents import parse_json
from cranpos.scenario.readers.geojson import Shape, shapes
from cranpos.scenario.readers.text import read_text


def _polygon(shape: Shape, path: Path) -> shapely.Polygon:
    try:
        rings = [np.array([corner[:2] for corner in ring], dtype=float) for ring in shape.coordinates]
        if all(np.isfinite(ring).all() for ring in rings):
            return shapely.Polygon(rings[0], rings[1:])
    except (ValueError, TypeError, IndexError, KeyError, shapely.errors.ShapelyError):
        pass
    raise InputError(f"{path}, {shape.place}: a polygon needs rings of three or more [x, y] corners")


def _into_site_frame(
    points: np.ndarray, system: Any, origin: frames.Origin | None, units: str | None, path: Path
) -> np.ndarray:
    if origin:
        advice = "The sites are geographic, so the region must be [longitude, latitude] too, and near them."
        return frames.to_metres(frames.from_system(points, system) if system else points, origin, str(path), advice)
    if system.is_geographic if system else units != "m" and frames.looks_like_degrees(points):
        raise InputError(
            f"{path} is in degrees, but the sites are in metres. Give the sites as longitude/latitude, or set "
            'sites.origin_deg to the [longitude, latitude] of their (0, 0). If it is in metres, set sites.units = "m".'
        )
    return points * system.axis_info[0].unit_conversion_factor if system else points


def read_outline(path: Path, encoding: str | None, origin: frames.Origin | None, units: str | None) -> list[Any]:
    """Every polygon of the file in the sites' frame, in metres: each an outer ring, then its holes."""
    document = parse_json(read_text(path, encoding), path)
    found = list(shapes(document, str(path)))
    outlines = [shape for shape in found if shape.kind == "polygon"]
    if not outlines:
        raise InputError(f"{path} holds no Polygon or MultiPolygon. A region needs an area.")
    if lines := [shape.place for shape in found if shape.kind == "linestring"]:
        warn(f"{path}, {lines[0]}: a line has no area, so it is no part of the region")
    polygons = [_polygon(shape, path) for shape in outlines]
    if (corners := shapely.get_num_coordinates(polygons).sum()) > limits.REGION_VERTICES:
        raise InputError(f"{path} has {corners:,} corners, past the limit of {limits.REGION_VERTICES:,}. Simplify it.")
    for shape, polygon in zip(outlines, polygons, strict=True):
        if not polygon.is_valid:
            raise InputError(f"{path}, {shape.place}: not a valid polygon ({shapely.is_valid_reason(polygon)})")
    system = frames.declared_system(document, str(path))
    moved = shapely.transform(polygons, lambda points: _into_site_frame(points, system, origin, units, path))
    # Projection can nudge rings that only touched into crossing.
    parts = shapely.get_parts(shapely.make_valid(moved, method="structure", keep_collapsed=False))
    return [[shapely.get_coordinates(ring)[:-1].tolist() for ring in shapely.get_rings(part)] for part in parts]
