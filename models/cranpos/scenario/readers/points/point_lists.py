"""Reading a list of points, and settling whether they are in metres or in degrees.

Points in a coordinate reference system (CRS) that lies on the Earth are converted to longitude and
latitude. Points with a unit of length and no such CRS are converted to metres. For bare numbers
the choice is made from their size and spread, and a doubtful case is an error.
"""

import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cranpos.errors import InputError
from cranpos.scenario import coordinates
from cranpos.scenario.readers.maps.shapes import Shape, VectorMap
from cranpos.scenario.readers.points.coordinate_cells import CoordinateReader
from cranpos.scenario.readers.points.point_tables import (
    GEOGRAPHIC_AXES,
    PointTable,
    find_point_table,
)
from cranpos.scenario.readers.points.roles import assign_roles
from cranpos.scenario.readers.tables.numbers import NumberReader
from cranpos.scenario.readers.tables.records import is_scalar, records_to_sheet
from cranpos.scenario.readers.tables.sheets import Sheet, cell_text
from cranpos.scenario.schema import FromMap, SiteColumns
from cranpos.scenario.units import is_degrees

if TYPE_CHECKING:
    from pyproj import CRS

# When a map's points are laid out as a table, their coordinates get these headings.
_GEOMETRY_HEADINGS = ("geometry x", "geometry y", "geometry z")
_POSITION_PROPERTY = re.compile(
    "x|y|lat|lon|lng|east|north|zone|utm|crs|epsg|srid|datum", re.IGNORECASE
)
# No coordinate on the Earth comes near this, in metres or in degrees.
_MAX_COORDINATE = 1e9
# Coordinates that start near the origin, and whose span is in this range, could be a room in
# metres.
_MIN_ROOM_SPAN = 1
_MAX_ROOM_SPAN = 180


class PointList(NamedTuple):
    """The points of a file, one for each row of `table`.

    Attributes
    ----------
    table, numbers
        The table and the reader of its numbers, for reading further columns.
    points
        `(rows, 2)` longitudes and latitudes if `in_degrees`, and otherwise x and y in metres.
    heights_m
        The height of each point, or None where it has none.
    crs
        The CRS that the file or the scenario names, if any.
    has_unit
        Whether a unit of length was stated for x and y, so that metres are not just assumed.
    """

    table: PointTable
    numbers: NumberReader
    points: np.ndarray
    heights_m: list[float | None]
    in_degrees: bool
    crs: "CRS | None"
    has_unit: bool


def read_point_list(
    content: list[Sheet] | VectorMap,
    path: Path,
    options: FromMap,
    key: str,
    max_rows: int,
    prefer_metres: bool = False,
) -> PointList:
    """Return the points in the tables or the map that a file holds.

    A table with both kinds of coordinates gives its degrees, unless `prefer_metres` is set or the
    scenario names metres or a projected CRS.
    """
    if isinstance(content, VectorMap):
        return _read_map_points(content, path, options, key, max_rows)

    crs = None
    if options.crs is not None:
        crs = coordinates.parse_crs(options.crs, f"{key}.crs")
    wants_metres = prefer_metres or options.units == "m" or _is_in_lengths(crs)
    prefer_degrees = is_degrees(options.units or "") or not wants_metres
    table = find_point_table(content, path, options.columns or SiteColumns(), prefer_degrees, key)
    return _read_coordinates(table, options, key, crs, source_map=None, prefer_metres=prefer_metres)


def layer_crs(
    source_map: VectorMap, layer: str, options: FromMap, label: str, key: str
) -> "CRS | None":
    """Return the CRS of a map's layer, if it has one. The scenario's key overrules the file."""
    if options.crs is not None:
        return coordinates.parse_crs(options.crs, f"{key}.crs")
    if layer not in source_map.crs_by_layer:
        return None
    # GIS programs label GeoJSON as geographic even if it is a floor plan in metres.
    if options.units == "m" and source_map.file_format == "geojson":
        return None
    crs = coordinates.parse_crs(source_map.crs_by_layer[layer], label)
    return None if crs.name.lower().startswith("undefined") else crs


def _is_in_lengths(crs: "CRS | None") -> bool:
    """Tell whether there is a CRS whose coordinates are lengths: a projected or a local one."""
    return crs is not None and not crs.is_geographic


def _read_map_points(
    source_map: VectorMap, path: Path, options: FromMap, key: str, max_rows: int
) -> PointList:
    """Lay out a map's points as a table, beside their properties, and read that."""
    label = str(path)
    points = source_map.select(("point",), options.layers, label, key)
    if not points:
        raise InputError(f"{label} holds no Point or MultiPoint, so it gives no {key}")
    records = [(point.location, _point_record(point, label)) for point in points]
    sheet = records_to_sheet(records, label, max_rows, source_map.notes)

    columns = _geometry_columns(sheet, options.columns or SiteColumns(), key)
    crs = layer_crs(source_map, points[0].layer, options, label, key)
    table = find_point_table([sheet], path, columns, prefer_degrees=False, key=key)
    options = options.model_copy(update={"columns": columns})
    return _read_coordinates(table, options, key, crs, source_map=source_map, prefer_metres=False)


def _point_record(point: Shape, label: str) -> dict[str, object]:
    if not isinstance(point.coordinates, list | tuple):
        raise InputError(f"{label}, {point.location}: a point needs [x, y] coordinates")
    fields = point.properties | dict(zip(_GEOMETRY_HEADINGS, point.coordinates, strict=False))
    return {name: value for name, value in fields.items() if is_scalar(value)}


def _geometry_columns(sheet: Sheet, user_columns: SiteColumns, key: str) -> SiteColumns:
    """Choose the geometry for x and y, and also for the height unless a property gives that."""
    x_heading, y_heading, z_heading = _GEOMETRY_HEADINGS
    headings = [cell_text(cell) for cell in sheet.rows[0].cells]
    # Properties that repeat the position, in whatever system, add nothing to the geometry.
    redundant = [heading for heading in headings if _POSITION_PROPERTY.match(heading)]
    columns = user_columns.model_copy(
        update={
            "x": x_heading,
            "y": y_heading,
            "longitude": None,
            "latitude": None,
            "ignore": (*(user_columns.ignore or ()), *redundant),
        }
    )
    if z_heading in headings and "height" not in assign_roles(headings, columns, sheet.label, key):
        return columns.model_copy(update={"height": columns.height or z_heading})
    return columns


def _read_coordinates(
    table: PointTable,
    options: FromMap,
    key: str,
    crs: "CRS | None",
    source_map: VectorMap | None,
    prefer_metres: bool,
) -> PointList:
    """Read a table's coordinates, and convert them to degrees or to metres."""
    reader = CoordinateReader(table, options, key, source_map.units if source_map else None)
    crs_is_in_lengths = _is_in_lengths(crs)
    crs_unit_m = coordinates.metres_per_unit(crs) if crs is not None and crs_is_in_lengths else 1.0
    if table.axes == GEOGRAPHIC_AXES:
        in_degrees = True
    elif crs is not None:
        in_degrees = crs.is_geographic
    else:
        in_degrees = reader.states_degrees()

    if in_degrees:
        points = reader.read_degrees()
        has_unit = False
    else:
        points, has_unit = reader.read_xy_m(crs_unit_m)
    if not (np.abs(points) < _MAX_COORDINATE).all():
        raise InputError(
            f"{table.label} has a coordinate of {np.abs(points).max():.3g}, "
            "which is no place on Earth"
        )

    row_crs_names = reader.read_row_crs_names(points)
    # Eastings and northings in a single UTM zone can serve as they are, where metres are preferred.
    is_in_one_zone = bool(reader.qualifiers.utm_zones) and len(set(row_crs_names)) == 1
    keeps_utm_metres = prefer_metres and is_in_one_zone
    # A projected CRS does not describe columns of longitude and latitude.
    crs_describes_points = in_degrees != crs_is_in_lengths

    if row_crs_names and not keeps_utm_metres:
        points, crs = _rows_to_degrees(points, row_crs_names, in_degrees, has_unit, table.label)
        in_degrees = True
    elif crs is not None and coordinates.is_on_earth(crs) and crs_describes_points:
        points = coordinates.crs_to_degrees(points / crs_unit_m, crs, table.label)
        in_degrees = True
    elif not (in_degrees or has_unit or crs_is_in_lengths):
        in_degrees = _bare_numbers_are_degrees(points, source_map, table.label, key)

    return PointList(
        table=table,
        numbers=reader.numbers,
        points=points,
        heights_m=reader.read_heights_m(crs_unit_m),
        in_degrees=in_degrees,
        crs=crs,
        has_unit=has_unit,
    )


def _rows_to_degrees(
    points: np.ndarray, crs_names: list[str], in_degrees: bool, has_unit: bool, label: str
) -> "tuple[np.ndarray, CRS | None]":
    """Convert each row from its own CRS, and return the degrees and the CRS of the file.

    In `areas/outlines.py`, a map that names no CRS can take the projection of the sites' file. So
    the CRS is None if the rows use several systems, or if their coordinates are not in the system
    that they name.
    """
    degrees = np.empty_like(points)
    used_systems: list[CRS | None] = []
    for name in sorted(set(crs_names)):
        crs = coordinates.parse_crs(name, label)
        rows = np.array(crs_names) == name
        if in_degrees and not crs.is_geographic:
            # The column of systems describes other coordinates than those that were read.
            degrees[rows] = points[rows]
            used_systems.append(None)
        else:
            # Numbers with a stated unit are in metres by now, and others in the unit of the CRS.
            unit_m = coordinates.metres_per_unit(crs) if has_unit and not crs.is_geographic else 1.0
            degrees[rows] = coordinates.crs_to_degrees(points[rows] / unit_m, crs, label)
            used_systems.append(crs)
    if all(crs == used_systems[0] for crs in used_systems):
        return degrees, used_systems[0]
    return degrees, None


def _bare_numbers_are_degrees(
    points: np.ndarray, source_map: VectorMap | None, label: str, key: str
) -> bool:
    """Decide for x and y that have neither a unit nor a CRS, or raise InputError if in doubt.

    A table is expected to be in metres, so it is in doubt if it looks like degrees. A map is
    expected to be in degrees, so it is in doubt if it could be a room.
    """
    if source_map is None:
        if not coordinates.looks_like_degrees(points):
            return False
    elif source_map.file_format == "dxf":
        raise InputError(
            f'{label} does not say the unit of its drawing. Set {key}.units, such as "mm".'
        )
    elif not coordinates.within_degree_range(points):
        return coordinates.looks_like_degrees(points)
    elif not _could_be_room(points):
        return True
    raise InputError(
        f"{label}: x and y could be degrees or metres, such as ({points[0, 0]:g}, "
        f'{points[0, 1]:g}). Set {key}.units = "degrees" if x is longitude and y is latitude, '
        f'or {key}.units = "m".'
    )


def _could_be_room(points: np.ndarray) -> bool:
    """Tell whether points could be a room that is measured from its corner.

    Taken as degrees, such a room would cover hundreds of kilometres of the Atlantic.
    """
    span = np.ptp(points, axis=0).max()
    distance_from_axes = np.abs(points).min(axis=0).max()
    return bool(_MIN_ROOM_SPAN < span < _MAX_ROOM_SPAN and distance_from_axes < span / 2)
