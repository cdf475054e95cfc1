"""Reading polygons and lines from a file, and projecting them into the local frame of the sites.

These are two steps, because the frame can depend on the file. `read_drawing` gives the shapes in
the file's own coordinates. Once the sites are read, `project_drawing` converts them to metres.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely

from cranpos import limits
from cranpos.errors import InputError, require_within_limit, warn
from cranpos.scenario import coordinates
from cranpos.scenario.readers.file_types import read_tables_or_map
from cranpos.scenario.readers.maps.dxf import keep_walls
from cranpos.scenario.readers.maps.shapes import NO_GEOMETRY, Shape, VectorMap
from cranpos.scenario.readers.points.point_lists import layer_crs, read_point_list
from cranpos.scenario.readers.tables.sheets import Sheet
from cranpos.scenario.schema import FromMap
from cranpos.scenario.units import is_degrees, length_unit

if TYPE_CHECKING:
    from pyproj import CRS

# A ring is a list of [x, y] corners, without a repeat of the first.
Ring = list[list[float]]

# An outlier lies further from the middle of the map than this many times the median distance.
_OUTLIER_DISTANCE_RATIO = 100
# In a map in degrees, an outlier also lies further than this, which is more than any city spans.
_OUTLIER_DISTANCE_DEG = 2.0
# This is about the same distance, for a map in lengths.
_OUTLIER_DISTANCE_M = 2e5
# If more than one shape in this many is far away, the map just covers several places.
_SHAPES_PER_OUTLIER = 20
# With fewer shapes, there is no majority to tell which of them is the outlier.
_MIN_SHAPES_FOR_OUTLIERS = 3
# A map whose median distance is below this, in its own unit, may be in degrees.
_MAX_MEDIAN_DISTANCE_DEG = 0.5
# No coordinate on the Earth comes near this, even in millimetres.
_MAX_COORDINATE = 1e12
# Lines are snapped to this grid, so that their ends meet in spite of rounding.
_SNAP_GRID_M = 1e-6
_MAX_QUOTED_LENGTH = 40


class LocalFrame(NamedTuple):
    """The local frame, in which the positions of the sites are metres east and north.

    Attributes
    ----------
    origin_deg
        The longitude and latitude of (0, 0), if they are known.
    crs
        The coordinate reference system (CRS) from which the sites were converted, if any.
    given_as_lengths
        Whether the sites were given as lengths, and not converted from geographic coordinates.
    units
        The value of `sites.units`.
    range_m
        How far from the origin a point may lie.
    """

    origin_deg: coordinates.Origin | None = None
    crs: "CRS | None" = None
    given_as_lengths: bool = True
    units: str | None = None
    range_m: float = coordinates.FLAT_RANGE_M


class Drawing(NamedTuple):
    """The polygons and lines of a file, in the file's own coordinates.

    Attributes
    ----------
    path, key
        The file, and the scenario table that names it.
    shapes, geometries
        Each shape as it was read, and as a Shapely geometry in two dimensions.
    crs, units
        The CRS and the unit of the coordinates, where the file or the scenario states them.
    file_format
        The format of the map, or "table" for a table of corners.
    unusable
        The location and the fault of each obstacle that is not among the shapes.
    left_out
        The number of entities of a CAD drawing that are not among the shapes, by reason.
    """

    path: Path
    key: str
    shapes: list[Shape]
    geometries: np.ndarray
    crs: "CRS | None"
    units: str | None
    file_format: str
    unusable: tuple[str, ...] = ()
    left_out: Mapping[str, int] = {}

    @property
    def centre(self) -> np.ndarray:
        """The mean of all corners, `(2,)`, in the file's coordinates."""
        return shapely.get_coordinates(self.geometries).mean(axis=0)

    def centred_frame(self) -> LocalFrame | None:
        """Return a local frame that is centred on the drawing, or None if it is not geographic."""
        points = shapely.get_coordinates(self.geometries)
        if self.crs is not None and coordinates.is_on_earth(self.crs):
            degrees = coordinates.crs_to_degrees(points, self.crs, str(self.path))
            return LocalFrame(
                origin_deg=coordinates.mean_position(degrees), crs=self.crs, given_as_lengths=False
            )
        if not self.units and coordinates.looks_like_degrees(points):
            return LocalFrame(
                origin_deg=coordinates.mean_position(points), crs=None, given_as_lengths=False
            )
        return None


def read_drawing(path: Path, options: FromMap, key: str, as_obstacles: bool = False) -> Drawing:
    """Read the polygons of a map, or the one polygon whose corners a table lists in order.

    With `as_obstacles`, lines are read too, and a bad shape is left out instead of being an error.
    The lines of a CAD drawing are always read, since together they may outline an area.
    """
    content = read_tables_or_map(
        path, options, limits.REGION_VERTICES, purpose="obstacles" if as_obstacles else "other"
    )
    if isinstance(content, VectorMap):
        drawing = _drawing_from_map(content, path, options, key, as_obstacles)
    else:
        drawing = _drawing_from_table(content, path, options, key)
    drawing = _without_unusable_shapes(drawing, as_obstacles)

    # Each ring repeats its first corner.
    ring_count = len(shapely.get_rings(drawing.geometries))
    corner_count = shapely.get_num_coordinates(drawing.geometries).sum() - ring_count
    max_corners = limits.OBSTACLE_CORNERS if as_obstacles else limits.REGION_VERTICES
    require_within_limit(
        corner_count, max_corners, f"{path} has {corner_count:,} corners", "Crop or simplify it."
    )
    return drawing


def _drawing_from_map(
    source_map: VectorMap, path: Path, options: FromMap, key: str, as_obstacles: bool
) -> Drawing:
    label = str(path)
    is_cad = source_map.file_format == "dxf"
    if as_obstacles and is_cad:
        source_map = keep_walls(source_map, options.layers, label)

    kinds: tuple[str, ...]
    if as_obstacles:
        kinds = ("polygon", "linestring", NO_GEOMETRY)
    elif is_cad:  # In a CAD drawing, an outline is a closed line, or several lines that meet.
        kinds = ("polygon", "linestring")
    else:
        kinds = ("polygon",)
    shapes = source_map.select(kinds, options.layers, label, key)
    if not shapes:
        also_missing = ", and no line" if as_obstacles else ""
        raise InputError(
            f"{path} holds no Polygon or MultiPolygon{also_missing}. {key}.file needs one."
        )
    if "linestring" not in kinds:
        _warn_of_ignored_line(source_map, {shape.layer for shape in shapes}, path, key)

    # `VectorMap.select`, in `maps/shapes.py`, has checked that the layers share one CRS.
    crs = layer_crs(source_map, shapes[0].layer, options, label, key)
    units = options.units if options.units else source_map.units
    if units and not (length_unit(units) or is_degrees(units)):
        raise InputError(
            f"{path}: its units, {units[:_MAX_QUOTED_LENGTH]!r}, are not known. Set {key}.units."
        )
    return Drawing(
        path=path,
        key=key,
        shapes=shapes,
        geometries=_to_geometries(shapes),
        crs=crs,
        units=units,
        file_format=source_map.file_format,
        left_out=source_map.left_out,
    )


def _warn_of_ignored_line(source_map: VectorMap, layers: set[str], path: Path, key: str) -> None:
    for shape in source_map.shapes:
        if shape.kind == "linestring" and shape.layer in layers:
            warn(f"{path}, {shape.location}: a line has no area, so it is no part of the {key}")
            return


def _drawing_from_table(sheets: list[Sheet], path: Path, options: FromMap, key: str) -> Drawing:
    corners = read_point_list(sheets, path, options, key, limits.REGION_VERTICES)
    polygon = Shape(
        location="its corners, in the order of its rows",
        kind="polygon",
        coordinates=[corners.points],
        properties={},
    )
    crs = None
    units = None
    if corners.in_degrees:
        crs = coordinates.parse_crs("OGC:CRS84", str(path))  # Longitude and latitude on WGS 84.
    elif corners.has_unit:
        units = "m"  # `read_point_list` has already converted the stated unit to metres.
    return Drawing(
        path=path,
        key=key,
        shapes=[polygon],
        geometries=_to_geometries([polygon]),
        crs=crs,
        units=units,
        file_format="table",
    )


def _to_geometries(shapes: list[Shape]) -> np.ndarray:
    """Return a Shapely geometry for each shape, or None where its coordinates do not make one."""
    # The coordinates are whatever the file held, so they can be malformed in many ways.
    errors = (ValueError, TypeError, LookupError, OverflowError, shapely.errors.ShapelyError)
    geometries = []
    for shape in shapes:
        try:
            geometries.append(_to_geometry(shape))
        except errors:
            geometries.append(None)
    return np.array(geometries, dtype=object)


def _to_geometry(shape: Shape) -> shapely.Geometry | None:
    lines = shape.coordinates if shape.kind == "polygon" else [shape.coordinates]
    outline, *holes = [np.array([corner[:2] for corner in line], dtype=float) for line in lines]
    holes = [hole for hole in holes if len(hole) >= 3]  # With fewer corners a hole has no area.
    for corners in (outline, *holes):
        if corners.shape[1] != 2 or not (np.abs(corners) < _MAX_COORDINATE).all():
            return None
    if shape.kind == "polygon":
        return shapely.Polygon(outline, holes)
    return shapely.LineString(outline)


def _without_unusable_shapes(drawing: Drawing, as_obstacles: bool) -> Drawing:
    """Leave out the obstacles that have no geometry or are outliers.

    Raises InputError if any shape of a region has no geometry, or if no obstacle has one.
    """
    faults = {}
    for index in np.flatnonzero(shapely.is_missing(drawing.geometries)).tolist():
        shape = drawing.shapes[index]
        faults[index] = f"{shape.location}: {_describe_bad_geometry(shape.kind)}"
    if faults and (not as_obstacles or len(faults) == len(drawing.shapes)):
        raise InputError(f"{drawing.path}, {faults[min(faults)]}")

    if as_obstacles:
        for index in _outlier_indices(drawing):
            location = drawing.shapes[index].location
            faults[index] = f"{location}: it has a corner far from all the others"
    kept = [index for index in range(len(drawing.shapes)) if index not in faults]
    return drawing._replace(
        shapes=[drawing.shapes[index] for index in kept],
        geometries=drawing.geometries[kept],
        unusable=tuple(faults.values()),
    )


def _describe_bad_geometry(kind: str) -> str:
    if kind == NO_GEOMETRY:
        return "it has no geometry that can be read"
    if kind == "polygon":
        return "a polygon needs rings of three or more [x, y] corners"
    return f"a {kind} needs two or more [x, y] corners"


def _outlier_indices(drawing: Drawing) -> list[int]:
    """Find the few shapes with a corner far from all others, such as a missing value saved as 0."""
    # The bounding boxes are `(shapes, 2 corners, 2)`, and NaN for a shape without a geometry.
    boxes = shapely.bounds(drawing.geometries).reshape(-1, 2, 2)
    if np.isfinite(boxes[:, 0, 0]).sum() < _MIN_SHAPES_FOR_OUTLIERS:
        return []
    middle = np.nanmedian(boxes.mean(axis=1), axis=0)
    distances = np.abs(boxes - middle).max(axis=(1, 2))
    median_distance = np.nanmedian(distances)

    if median_distance < _MAX_MEDIAN_DISTANCE_DEG and coordinates.within_degree_range(middle):
        min_distance = _OUTLIER_DISTANCE_DEG
    else:
        unit_m = length_unit(drawing.units or "")
        min_distance = _OUTLIER_DISTANCE_M if unit_m is None else _OUTLIER_DISTANCE_M / unit_m
    threshold = max(_OUTLIER_DISTANCE_RATIO * median_distance, min_distance)
    outliers = np.flatnonzero(distances > threshold).tolist()
    max_outliers = max(1, len(boxes) // _SHAPES_PER_OUTLIER)
    return outliers if len(outliers) <= max_outliers else []


def project_drawing(drawing: Drawing, frame: LocalFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the geometries in the metres of the frame, and a mask of the invalid polygons."""
    projected = shapely.transform(
        drawing.geometries, lambda points: _points_to_frame(points, drawing, frame)
    )
    # A polygon counts as invalid only if it is invalid both before and after the projection, which
    # can make touching rings cross, and can mend a ring that spans the antimeridian.
    is_invalid = ~shapely.is_valid(drawing.geometries) & ~shapely.is_valid(projected)
    is_polygon = shapely.get_type_id(projected) == shapely.GeometryType.POLYGON
    return projected, is_invalid & is_polygon


def _points_to_frame(points: np.ndarray, drawing: Drawing, frame: LocalFrame) -> np.ndarray:
    """Convert `(points, 2)` from a drawing's coordinates to the metres of the frame.

    A drawing that states no unit takes the sites' unit. A drawing with no CRS and no unit takes the
    sites' projection, if its numbers are too large for degrees. The cases are then, in order:

    1. A CRS on the Earth is converted by `_georeferenced_to_frame`.
    2. A local CRS, or a unit of length that is beyond doubt, needs only scaling to metres.
    3. Other numbers are lengths if the sites are, unless they are stated or seem to be degrees.
    """
    units = drawing.units
    if not units and frame.given_as_lengths:
        units = frame.units
    unit_m = length_unit(units or "")
    stated_unit_m = unit_m if drawing.units else None

    crs = drawing.crs
    is_on_unnamed_grid = crs is None and not unit_m and not coordinates.within_degree_range(points)
    if is_on_unnamed_grid and frame.crs is not None and not frame.crs.is_geographic:
        crs = frame.crs

    if crs is not None and coordinates.is_on_earth(crs):
        return _georeferenced_to_frame(points, crs, stated_unit_m, drawing, frame)
    if crs is not None:  # This is a local CRS, which has a unit and no place on the Earth.
        _require_local_sites(drawing, frame, units)
        return points * (coordinates.metres_per_unit(crs) if unit_m is None else unit_m)
    if unit_m is not None and (stated_unit_m is not None or frame.origin_deg is None):
        _require_local_sites(drawing, frame, units)
        return points * unit_m

    # The drawing has neither a CRS nor a unit of length that is beyond doubt.
    if drawing.file_format == "dxf" and not is_degrees(units or ""):
        raise InputError(
            f"{drawing.path} does not say the unit of its drawing. "
            f'Set {drawing.key}.units, such as "mm".'
        )
    in_degrees = is_degrees(drawing.units or "") or coordinates.looks_like_degrees(points)
    if frame.given_as_lengths and not in_degrees:
        return points * (1.0 if unit_m is None else unit_m)
    return _degrees_to_frame(points, drawing, frame)


def _require_local_sites(drawing: Drawing, frame: LocalFrame, units: str | None) -> None:
    if not frame.given_as_lengths:
        raise InputError(
            f"{drawing.path} is a drawing in {units or 'local units'}, but the sites are "
            f"geographic. Name its system in {drawing.key}.crs."
        )


def _georeferenced_to_frame(
    points: np.ndarray, crs: "CRS", stated_unit_m: float | None, drawing: Drawing, frame: LocalFrame
) -> np.ndarray:
    """Convert from a geographic or a projected CRS. A stated unit overrules a projection's unit."""
    if crs.is_projected:
        crs_unit_m = coordinates.metres_per_unit(crs)
        unit_m = crs_unit_m if stated_unit_m is None else stated_unit_m
        if frame.origin_deg is None:  # The sites are taken to be on the same grid.
            return points * unit_m
        points = points * (unit_m / crs_unit_m)
    degrees = coordinates.crs_to_degrees(points, crs, str(drawing.path))
    return _degrees_to_frame(degrees, drawing, frame)


def _degrees_to_frame(degrees: np.ndarray, drawing: Drawing, frame: LocalFrame) -> np.ndarray:
    key = drawing.key
    if frame.origin_deg is None:
        raise InputError(
            f"{drawing.path} is in degrees, but the sites are in metres. If those are on a map's "
            f'grid, name it, as in sites.crs = "{coordinates.utm_code(*degrees[0])}" for UTM '
            "there. Or set sites.origin_deg to the [longitude, latitude] of their (0, 0). "
            f'If the {key} is in metres, set {key}.units = "m".'
        )
    advice = (
        "If it is on a map's grid, name that, as in "
        f'{key}.crs = "{coordinates.utm_code(*frame.origin_deg)}" for UTM at the sites. '
        "Otherwise it must be [longitude, latitude], and near them."
    )
    return coordinates.to_metres(
        degrees, frame.origin_deg, str(drawing.path), advice, frame.range_m
    )


def polygon_rings(polygon: shapely.Polygon) -> list[Ring]:
    """Return a polygon as a scenario holds it: its outer ring, and then its holes."""
    return [shapely.get_coordinates(ring)[:-1].tolist() for ring in shapely.get_rings(polygon)]


def region_parts(drawing: Drawing, frame: LocalFrame) -> list[list[Ring]]:
    """Return the rings in metres of each polygon, and of each area that the lines enclose.

    Raises InputError if a polygon is invalid, or if there is no area.
    """
    geometries, is_invalid = project_drawing(drawing, frame)
    if is_invalid.any():
        index = is_invalid.argmax()
        fault = shapely.is_valid_reason(drawing.geometries[index])
        raise InputError(
            f"{drawing.path}, {drawing.shapes[index].location}: not a valid polygon ({fault}). "
            "A ring must not cross itself."
        )
    valid = shapely.make_valid(geometries, method="structure", keep_collapsed=False)
    parts = shapely.get_parts(valid)
    part_types = shapely.get_type_id(parts)
    polygons = parts[(part_types == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)]
    lines = parts[part_types == shapely.GeometryType.LINESTRING]

    areas = [*polygons, *_enclosed_areas(lines)]
    if not areas:
        raise InputError(f"{drawing.path} encloses no area. Close its outline.")
    return [polygon_rings(area) for area in areas]


def _enclosed_areas(lines: np.ndarray) -> list[shapely.Polygon]:
    if len(lines) == 0:
        return []
    network = shapely.union_all(lines, grid_size=_SNAP_GRID_M)
    faces = shapely.get_parts(shapely.polygonize([network]))
    if len(faces) == 0:
        return []
    return list(shapely.get_parts(shapely.union_all(faces)))
