"""The error map, for a GIS."""

import json
from typing import Any

import numpy as np
import shapely

from cranpos.design.design import Design, finite
from cranpos.errors import InputError
from cranpos.geometry.error import position_error
from cranpos.output import PathLike, atomic
from cranpos.scenario.readers.frames import to_degrees

_CELLS, _MOST_ACROSS = 2500, 400


def _cells(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Squares cut to the region, and the error bound at a point of each."""
    layout = design.problem.layout
    low, high = np.reshape(layout.region.bounds, (2, 2))
    side = max(np.sqrt(layout.region.area / _CELLS), (high - low).max() / _MOST_ACROSS)
    x, y = (axis.ravel() for axis in np.meshgrid(*(np.arange(a, b, side) for a, b in zip(low, high, strict=True))))
    squares = shapely.box(x, y, x + side, y + side)
    cells = shapely.get_parts(shapely.intersection(squares[shapely.intersects(layout.region, squares)], layout.region))
    cells = cells[shapely.area(cells) > 1e-6 * side**2]
    points = shapely.get_coordinates(shapely.point_on_surface(cells))
    allowed = layout.allows(points)
    return shapely.orient_polygons(cells[allowed]), position_error(layout, design.curves, points[allowed])


def write_map(design: Design, path: PathLike) -> None:
    origin = design.scenario.sites.origin_deg
    if origin is None:
        raise InputError(
            "GeoJSON needs longitude and latitude, and these sites are in metres. Set sites.origin_deg to the "
            "[longitude, latitude] of (0, 0) and solve again, or draw the map with `cranpos plot`."
        )
    cells, errors = _cells(design)
    shapes = [
        *cells,
        *(shapely.Point(site.position_m[:2]) for site in design.sites),
        shapely.Point(design.worst_point_m),
    ]
    properties: list[dict[str, Any]] = [{"kind": "cell", "error_m": finite(error)} for error in errors]
    properties += [{"kind": "site", "name": s.name, "capacity_bps_hz": s.capacity_bps_hz} for s in design.sites]
    properties.append({"kind": "worst point", "error_m": design.worst_case_m})
    features = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": own}
        for shape, own in zip(
            shapely.transform(shapes, lambda xy: to_degrees(xy, origin).round(9)), properties, strict=True
        )
    ]
    with atomic(path) as scratch:
        scratch.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")
