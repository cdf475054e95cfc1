"""GeoJSON, and a design's error map in it."""

import json
from typing import Any

import numpy as np
import shapely

from cranpos.design.design import Design, finite
from cranpos.output import PathLike, atomic
from cranpos.physics.geometry.error import position_error
from cranpos.scenario.coordinates import to_degrees

# A square region gets 50 by 50 cells. The second keeps a thin one's grid small.
_CELLS, _MOST_ACROSS = 2500, 400


def _cells(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Squares cut to the region, and the error bound at a point of each."""
    layout = design.problem.layout
    low, high = np.reshape(layout.region.bounds, (2, 2))
    side = max(np.sqrt(layout.region.area / _CELLS), (high - low).max() / _MOST_ACROSS)
    x, y = (
        axis.ravel()
        for axis in np.meshgrid(*(np.arange(a, b, side) for a, b in zip(low, high, strict=True)))
    )
    squares = shapely.box(x, y, x + side, y + side)
    cells = shapely.get_parts(
        shapely.intersection(squares[shapely.intersects(layout.region, squares)], layout.region)
    )
    cells = cells[shapely.area(cells) > 1e-6 * side**2]
    points = shapely.get_coordinates(shapely.point_on_surface(cells))
    allowed = layout.allows(points)
    errors = np.where(layout.counts(points), position_error(layout, design.curves, points), np.inf)
    return shapely.orient_polygons(cells[allowed]), errors[allowed]


def _on_the_globe(shapes: list[Any], origin: tuple[float, float]) -> np.ndarray:
    """In degrees, and cut at the antimeridian, as RFC 7946 asks."""

    def unwrapped(points: np.ndarray) -> np.ndarray:
        degrees = to_degrees(points, origin)
        degrees[:, 0] = origin[0] + (degrees[:, 0] - origin[0] + 180) % 360 - 180
        return degrees.round(9)

    moved, turn = shapely.transform(shapes, unwrapped), np.array([np.copysign(360, origin[0]), 0])
    for n in np.flatnonzero(np.abs(shapely.bounds(moved)[:, ::2]).max(axis=1) > 180):
        here, beyond = (shapely.transform(moved[n], lambda xy, k=k: xy - k * turn) for k in (0, 1))
        parts = shapely.get_parts(
            shapely.intersection(
                shapely.make_valid([here, beyond]), shapely.box(-180, -90, 180, 90)
            )
        )
        dimensions = shapely.get_dimensions(moved[n])
        parts = parts[(shapely.get_dimensions(parts) == dimensions) & ~shapely.is_empty(parts)]
        gathered = (shapely.multipoints, shapely.multilinestrings, shapely.multipolygons)[
            dimensions
        ]
        moved[n] = parts[0] if len(parts) == 1 else gathered(parts)
    return shapely.orient_polygons(moved)


def write_features(
    path: PathLike,
    features: list[tuple[Any, dict[str, Any]]],
    origin: tuple[float, float] | None,
    **members: Any,
) -> None:
    """Each is a shape in metres, and its properties. `members` go beside them, at the top of the file."""
    shapes = [shape for shape, _ in features]
    written = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": own}
        for shape, (_, own) in zip(
            _on_the_globe(shapes, origin) if origin else shapes, features, strict=True
        )
    ]
    unit = {} if origin else {"units": "m"}  # A floor plan stays in its own metres.
    with atomic(path) as scratch:
        scratch.write_text(
            json.dumps({"type": "FeatureCollection", **unit, "features": written, **members}),
            "utf-8",
        )


def write_map(design: Design, path: PathLike) -> None:
    cells, errors = _cells(design)
    shapes = [
        *cells,
        *(shapely.Point(site.position_m[:2]) for site in design.sites),
        shapely.Point(design.worst_point_m),
    ]
    properties: list[dict[str, Any]] = [
        {"kind": "cell", "error_m": finite(error)} for error in errors
    ]
    properties += [
        {"kind": "site", "name": s.name, "capacity_bps_hz": s.capacity_bps_hz} for s in design.sites
    ]
    properties.append(
        {
            "kind": "worst point",
            "error_m": design.worst_case_m,
            "is_sampled": design.worst_case_is_sampled,
        }
    )
    write_features(
        path, list(zip(shapes, properties, strict=True)), design.scenario.sites.origin_deg
    )
