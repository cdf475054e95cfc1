"""Writing GeoJSON (RFC 7946), and a design's map of the error in that format.

Geographic sites give a file in longitude and latitude. A floor plan stays in its own metres.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from cranpos.design.design import Design, finite_or_none
from cranpos.output import PathLike, atomic_write
from cranpos.physics.geometry.error import position_error
from cranpos.scenario.coordinates import Origin, to_degrees

_CELL_COUNT = 2500  # A square region gets 50 by 50 cells.
_MAX_CELLS_ACROSS = 400  # This keeps the grid of a long, thin region small.
_MIN_CELL_SHARE = 1e-6  # A smaller part of a cell is a sliver that clipping left, and is dropped.
_DEGREE_DECIMALS = 9  # This is about 0.1 mm on the ground.


class Feature(NamedTuple):
    """A shape, in the metres of a scenario's frame, with the properties that a GIS shows."""

    shape: shapely.Geometry
    properties: dict[str, Any]


def write_error_map(design: Design, path: PathLike) -> None:
    """Write a grid of cells with the error bound in each, then the sites and the worst point."""
    features = []
    cells, errors_m = _error_cells(design)
    for cell, error_m in zip(cells, errors_m, strict=True):
        properties = {"kind": "cell", "error_m": finite_or_none(error_m)}
        features.append(Feature(shape=cell, properties=properties))
    for site in design.sites:
        properties = {"kind": "site", "name": site.name, "capacity_bps_hz": site.capacity_bps_hz}
        features.append(Feature(shape=shapely.Point(site.position_m[:2]), properties=properties))
    properties = {
        "kind": "worst point",
        "error_m": design.worst_case_m,
        "is_sampled": design.worst_case_is_sampled,
    }
    features.append(Feature(shape=shapely.Point(design.worst_point_m), properties=properties))
    write_features(path, features, design.scenario.sites.origin_deg)


def _error_cells(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells where a target can be, and the error bound in metres at a point of each.

    A cell is a square of the map's grid. The error is infinite where the region is blind.
    """
    layout = design.problem.layout
    cells = _cut_into_cells(layout.region)
    points = shapely.get_coordinates(shapely.point_on_surface(cells))
    errors_m = position_error(layout, design.curves, points)
    errors_m = np.where(layout.is_assessed(points), errors_m, np.inf)
    is_allowed = layout.allows(points)
    return shapely.orient_polygons(cells[is_allowed]), errors_m[is_allowed]


def _cut_into_cells(region: shapely.Geometry) -> np.ndarray:
    """Return the squares of a grid, clipped to the region."""
    low, high = np.reshape(region.bounds, (2, 2))
    side_m = max(np.sqrt(region.area / _CELL_COUNT), (high - low).max() / _MAX_CELLS_ACROSS)
    x, y = np.meshgrid(np.arange(low[0], high[0], side_m), np.arange(low[1], high[1], side_m))
    squares = shapely.box(x, y, x + side_m, y + side_m).ravel()
    squares = squares[shapely.intersects(region, squares)]
    cells = shapely.get_parts(shapely.intersection(squares, region))
    return cells[shapely.area(cells) > _MIN_CELL_SHARE * side_m**2]


def write_features(
    path: PathLike,
    features: Sequence[Feature],
    origin: Origin | None,
    foreign_members: Mapping[str, Any] | None = None,
) -> None:
    """Write a feature collection, in degrees if the frame has an `origin`.

    The `foreign_members` are further keys at the top of the file, which a GIS ignores.
    """
    document: dict[str, Any] = {"type": "FeatureCollection"}
    shapes = [feature.shape for feature in features]
    if origin:
        shapes = _shapes_in_degrees(shapes, origin)
    else:
        document["units"] = "m"
    document["features"] = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": feature.properties}
        for shape, feature in zip(shapes, features, strict=True)
    ]
    document.update(foreign_members or {})
    with atomic_write(path) as scratch:
        scratch.write_text(json.dumps(document), "utf-8")


def _shapes_in_degrees(shapes: list[shapely.Geometry], origin: Origin) -> list[shapely.Geometry]:
    """Return the shapes in longitude and latitude, cut at the antimeridian as RFC 7946 asks."""
    origin_longitude = origin[0]

    def to_unwrapped_degrees(points_m: np.ndarray) -> np.ndarray:
        """Keep longitudes within 180 of the origin's, so that no shape jumps across the map."""
        degrees = to_degrees(points_m, origin)
        degrees[:, 0] = origin_longitude + (degrees[:, 0] - origin_longitude + 180) % 360 - 180
        return degrees.round(_DEGREE_DECIMALS)

    converted = shapely.transform(shapes, to_unwrapped_degrees)
    west, _, east, _ = shapely.bounds(converted).T
    for index in np.flatnonzero((west < -180) | (east > 180)):
        converted[index] = _cut_at_antimeridian(converted[index], origin_longitude)
    return list(shapely.orient_polygons(converted))


def _cut_at_antimeridian(shape: shapely.Geometry, origin_longitude: float) -> shapely.Geometry:
    """Return the shape with its part beyond 180 degrees moved to the other edge of the map."""
    full_turn = np.array([np.copysign(360, origin_longitude), 0])
    moved = shapely.transform(shape, lambda degrees: degrees - full_turn)
    world = shapely.box(-180, -90, 180, 90)
    parts = shapely.get_parts(shapely.intersection(shapely.make_valid([shape, moved]), world))
    # Clipping can leave a point of a line, or a line of a polygon, where it touches the edge.
    dimensions = shapely.get_dimensions(shape)
    parts = parts[(shapely.get_dimensions(parts) == dimensions) & ~shapely.is_empty(parts)]
    if len(parts) == 1:
        return parts[0]
    collect = {0: shapely.multipoints, 1: shapely.multilinestrings, 2: shapely.multipolygons}
    return collect[dimensions](parts)
