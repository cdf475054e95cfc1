"""Obstacles from a map: its polygons and lines, each with its top and its underside."""

from collections import Counter
from typing import Any

import numpy as np
import shapely

from cranpos.errors import InputError, warn
from cranpos.output import listed
from cranpos.scenario.readers.areas.feature_tags import Structure, unpacked
from cranpos.scenario.readers.areas.height_columns import Heights, Z, highest_corner
from cranpos.scenario.readers.maps.geojson import Shape
from cranpos.scenario.readers.outlines import Drawing, Frame, moved, rings_of
from cranpos.scenario.schema import Obstacles

_UNPLACED = "bridges and canopies of unknown height"


def _row(shape: Shape, form: str) -> dict[str, Any]:
    row = unpacked(shape.properties)
    # KML lays a shape on the ground, whatever its z, unless it has another altitude mode.
    is_clamped = form == "kml" and str(
        shape.properties.get("altitudeMode", "") or "clamp"
    ).startswith("clamp")
    return row if is_clamped or not (top := highest_corner(shape)) else {Z: top} | row


def _is_upright(shape: Shape) -> bool:
    """Whether a polygon's corners differ in height, as those of a wall in a 3D model do."""
    return len({str(corner[2]) for corner in shape.coordinates[0] if len(corner) > 2}) > 1


def _mended(drawing: Drawing, frame: Frame) -> tuple[np.ndarray, int]:
    """The geometries in the sites' metres, all valid, and how many are lost. One warning tells of the bad ones."""
    geometries, invalid = moved(drawing, frame)
    valid = shapely.make_valid(geometries, method="structure", keep_collapsed=False)
    repaired, lost = [], list(drawing.unusable)
    for n in np.flatnonzero(invalid):
        shape = drawing.shapes[n]
        if _is_upright(shape) and valid[n].area < 1e-3 * geometries[n].length:
            valid[n] = shapely.LineString(shapely.get_coordinates(geometries[n]))
        elif valid[n].is_empty:
            lost.append(f"{shape.place}, which has no area")
        else:
            repaired.append(f"{shape.place}: {shapely.is_valid_reason(drawing.geometries[n])}")
    told = [
        f"{len(found):,} {'is' if len(found) == 1 else 'are'} {fate} ({'first ' * (len(found) > 1)}{found[0]})"
        for fate, found in (("repaired", repaired), ("left out", lost))
        if found
    ]
    if told:
        warn(f"{drawing.path} has shapes that are not valid: {', and '.join(told)}.")
    return valid, len(lost)


def _warn_of_doubts(
    drawing: Drawing, rows: list[dict[str, Any]], heights: Heights, options: Obstacles
) -> None:
    heights.warn_of_doubts()
    levels = sorted(
        {
            str(row["level"])
            for row in rows
            if "level" in row and ("indoor" in row or not options.solid)
        }
    )
    if len(levels) > 1:
        warn(
            f"{drawing.path} has rooms on the levels {listed(levels)}, and all are taken as one floor. Export one."
        )
    is_extruded = any(column.key == Z for column in heights.used) and not options.height_from
    if is_extruded and any(row.get("altitudeMode") == "absolute" for row in rows):
        warn(
            f"{drawing.path} gives its roofs above sea level, so the sites' heights and region.height_m must be too. "
            f'If they are, set obstacles.height_from = "{Z}".'
        )


def read_obstacles(drawing: Drawing, frame: Frame, options: Obstacles) -> dict[str, Any]:
    """The keys `shapes` and `source` of the table `obstacles`."""
    rows = [_row(shape, drawing.form) for shape in drawing.shapes]
    heights, (geometries, lost) = Heights(drawing, rows, options), _mended(drawing, frame)
    found, layers, left_out = (
        [],
        Counter[str](),
        Counter(drawing.left_out) + Counter({"not valid": lost}),
    )
    for shape, row, geometry in zip(drawing.shapes, rows, geometries, strict=True):
        structure, (base, top, column) = Structure(row), heights.span(row, shape.place)
        depth = None if base else structure.depth_m(heights.storey_m)
        if structure.is_underground(bool(top)):
            left_out["underground"] += 1
        elif structure.is_open_ground(bool(top)):
            left_out["roads and open ground"] += 1
        elif depth and not top:
            left_out[_UNPLACED] += 1
        else:
            base = max(top - depth, top / 2) if depth and top else base
            span = {
                key: value for key, value in (("height_m", top), ("min_height_m", base)) if value
            }
            for part in (part for part in shapely.get_parts(geometry) if part.length):
                outline = rings_of(part) if part.area else shapely.get_coordinates(part).tolist()
                found.append(span | {"rings_m" if part.area else "line_m": outline})
                layers[shape.layer] += 1
                heights.count(row, column)
    if not found:
        reasons = ", ".join(f"{reason} ({count:,})" for reason, count in left_out.items())
        raise InputError(
            f"{drawing.path} holds no footprint or wall of any size"
            + (reasons and f". Left out: {reasons}")
        )
    _warn_of_doubts(drawing, rows, heights, options)
    if left_out[_UNPLACED]:
        warn(
            f"{drawing.path}: {_UNPLACED} are left out ({left_out[_UNPLACED]:,}), since links may pass under them. "
            "To keep one, give it a height and a min_height."
        )
    source = {
        "layers": {name: count for name, count in layers.items() if name},
        "heights": heights.sources(),
        "unused_columns": sorted(heights.unused),
        "left_out": dict(left_out),
    }
    return {"shapes": found, "source": source}
