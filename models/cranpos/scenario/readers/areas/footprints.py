"""Turning the polygons and lines of a map into obstacles, each with its top and its underside.

A city's map always has some invalid shapes. They are repaired or left out, with one warning. A
feature that blocks no radio link, such as a road or a basement, is left out and counted.
"""

from collections import Counter
from typing import Any

import numpy as np
import shapely

from cranpos.errors import InputError, warn
from cranpos.output import format_list
from cranpos.scenario.readers.areas.feature_tags import FeatureTags, flatten_tags
from cranpos.scenario.readers.areas.height_columns import Z_COLUMN, Properties
from cranpos.scenario.readers.areas.obstacle_heights import HeightReader, VerticalExtent
from cranpos.scenario.readers.areas.outlines import (
    Drawing,
    LocalFrame,
    polygon_rings,
    project_drawing,
)
from cranpos.scenario.readers.maps.shapes import Shape
from cranpos.scenario.schema import Obstacles

_RAISED_WITHOUT_HEIGHT = "bridges and canopies of unknown height"
# Seen from above, an upright face is a line. Its area divided by its perimeter is less than this.
_MAX_UPRIGHT_FACE_WIDTH_M = 1e-3


def read_obstacles(drawing: Drawing, frame: LocalFrame, options: Obstacles) -> dict[str, Any]:
    """Return the keys `shapes` and `source` of the scenario's table `obstacles`, in metres.

    Warns of repaired shapes and of doubtful heights. Raises InputError if no obstacle is left.
    """
    features = [_feature_properties(shape, drawing.file_format) for shape in drawing.shapes]
    heights = HeightReader(drawing, features, options)
    geometries, invalid_count = _valid_geometries(drawing, frame)

    obstacles = []
    layer_counts: Counter[str] = Counter()
    left_out = Counter(drawing.left_out)
    if invalid_count:
        left_out["not valid"] += invalid_count
    for shape, feature, geometry in zip(drawing.shapes, features, geometries, strict=True):
        tags = FeatureTags(feature)
        extent = heights.read_extent(feature, shape.location)
        # The usual thickness of a canopy or a bridge stands in for an underside that is not given.
        thickness_m = tags.raised_thickness_m(heights.storey_m) if extent.base_m is None else None
        reason = _reason_to_leave_out(tags, extent, is_raised=thickness_m is not None)
        if reason:
            left_out[reason] += 1
            continue
        height_keys = _height_keys(extent, thickness_m)
        for part in shapely.get_parts(geometry):
            if part.length > 0:
                obstacles.append(height_keys | _outline_keys(part))
                layer_counts[shape.layer] += 1
                heights.record_obstacle(feature, extent.top_column)

    if not obstacles:
        raise _no_obstacles_error(drawing, left_out)
    heights.warn_of_doubts()
    _warn_of_several_levels(drawing, features, options)
    _warn_of_altitudes(drawing, features, heights, options)
    if left_out[_RAISED_WITHOUT_HEIGHT]:
        warn(
            f"{drawing.path}: {_RAISED_WITHOUT_HEIGHT} are left out "
            f"({left_out[_RAISED_WITHOUT_HEIGHT]:,}), since links may pass under them. "
            "To keep one, give it a height and a min_height."
        )
    source = {
        "layers": {name: count for name, count in layer_counts.items() if name},
        "heights": heights.summary(),
        "unused_columns": sorted(heights.unused_names),
        "left_out": dict(left_out),
    }
    return {"shapes": obstacles, "source": source}


def _feature_properties(shape: Shape, file_format: str) -> Properties:
    """Return a shape's properties, with the z of its highest corner as one more."""
    properties = flatten_tags(shape.properties)
    # KML lays a shape on the ground, whatever its z, unless it has another altitude mode.
    altitude_mode = str(shape.properties.get("altitudeMode") or "clampToGround")
    if file_format == "kml" and altitude_mode.startswith("clamp"):
        return properties
    highest_z = _highest_z(shape)
    if highest_z is None or highest_z == 0:
        return properties
    return {Z_COLUMN: highest_z} | properties


def _highest_z(shape: Shape) -> float | None:
    """Return the largest z of a line or an outer ring, or None if it has no z or a bad one."""
    corners = shape.coordinates[0] if shape.kind == "polygon" else shape.coordinates
    try:
        return max((float(corner[2]) for corner in corners if len(corner) > 2), default=None)
    except (TypeError, ValueError):
        return None


def _reason_to_leave_out(tags: FeatureTags, extent: VerticalExtent, is_raised: bool) -> str | None:
    has_height = extent.top_m is not None
    if tags.is_underground(has_height):
        return "underground"
    if tags.is_open_ground(has_height):
        return "roads and open ground"
    if is_raised and not has_height:
        return _RAISED_WITHOUT_HEIGHT
    return None


def _height_keys(extent: VerticalExtent, thickness_m: float | None) -> dict[str, Any]:
    keys = {}
    if extent.top_m is not None:
        keys["height_m"] = extent.top_m
    if extent.base_m is not None:
        keys["min_height_m"] = extent.base_m
    elif extent.top_m is not None and thickness_m is not None:
        # Even a low bridge leaves half of its height open.
        keys["min_height_m"] = max(extent.top_m - thickness_m, extent.top_m / 2)
    return keys


def _outline_keys(geometry: shapely.Geometry) -> dict[str, Any]:
    if geometry.area > 0:
        return {"rings_m": polygon_rings(geometry)}
    return {"line_m": shapely.get_coordinates(geometry).tolist()}


def _no_obstacles_error(drawing: Drawing, left_out: Counter[str]) -> InputError:
    message = f"{drawing.path} holds no footprint or wall of any size"
    if left_out:
        reasons = ", ".join(f"{reason} ({count:,})" for reason, count in left_out.items())
        message += f". Left out: {reasons}"
    return InputError(message)


def _valid_geometries(drawing: Drawing, frame: LocalFrame) -> tuple[np.ndarray, int]:
    """Return a valid geometry in metres for each shape, and the number of shapes that are lost.

    The geometry is empty for a shape that cannot be repaired. One warning names the first shape
    that was repaired and the first that was lost.
    """
    geometries, is_invalid = project_drawing(drawing, frame)
    valid = shapely.make_valid(geometries, method="structure", keep_collapsed=False)
    repaired = []
    lost = list(drawing.unusable)
    for index in np.flatnonzero(is_invalid):
        shape = drawing.shapes[index]
        is_thin = valid[index].area < _MAX_UPRIGHT_FACE_WIDTH_M * geometries[index].length
        if is_thin and _corners_differ_in_z(shape):  # This is a wall in a 3D model.
            valid[index] = shapely.LineString(shapely.get_coordinates(geometries[index]))
        elif valid[index].is_empty:
            lost.append(f"{shape.location}, which has no area")
        else:
            fault = shapely.is_valid_reason(drawing.geometries[index])
            repaired.append(f"{shape.location}: {fault}")

    outcomes = []
    if repaired:
        outcomes.append(_describe_outcome(repaired, "repaired"))
    if lost:
        outcomes.append(_describe_outcome(lost, "left out"))
    if outcomes:
        warn(f"{drawing.path} has shapes that are not valid: {', and '.join(outcomes)}.")
    return valid, len(lost)


def _corners_differ_in_z(polygon: Shape) -> bool:
    outer_ring = polygon.coordinates[0]
    return len({str(corner[2]) for corner in outer_ring if len(corner) > 2}) > 1


def _describe_outcome(shape_descriptions: list[str], outcome: str) -> str:
    if len(shape_descriptions) == 1:
        return f"1 is {outcome} ({shape_descriptions[0]})"
    return f"{len(shape_descriptions):,} are {outcome} (first {shape_descriptions[0]})"


def _warn_of_several_levels(
    drawing: Drawing, features: list[Properties], options: Obstacles
) -> None:
    """Warn if the rooms differ in their tag `level`, which is the number of their floor."""
    rooms = [feature for feature in features if "indoor" in feature or not options.solid]
    levels = sorted({str(room["level"]) for room in rooms if "level" in room})
    if len(levels) > 1:
        warn(
            f"{drawing.path} has rooms on the levels {format_list(levels)}, and all are taken as "
            "one floor. Export one."
        )


def _warn_of_altitudes(
    drawing: Drawing, features: list[Properties], heights: HeightReader, options: Obstacles
) -> None:
    """Warn if tops come from a z that KML measures from sea level, unless `height_from` is set."""
    uses_z = any(column.name == Z_COLUMN for column in heights.top_counts)
    if not uses_z or options.height_from:
        return
    if any(feature.get("altitudeMode") == "absolute" for feature in features):
        warn(
            f"{drawing.path} gives its roofs above sea level, so the sites' heights and "
            f'region.height_m must be too. If they are, set obstacles.height_from = "{Z_COLUMN}".'
        )
