"""The coordinates of a table of places, with their units and their system settled."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cranpos.errors import InputError
from cranpos.scenario import coordinates as frames
from cranpos.scenario.readers.maps.geojson import Map
from cranpos.scenario.readers.points.listings import GEOGRAPHIC, Listing, choose_listing
from cranpos.scenario.readers.points.qualifiers import read_qualifiers
from cranpos.scenario.readers.tables.angles import SIGNS, Angle, degrees_of, parse_angle
from cranpos.scenario.readers.tables.headings import find_columns, parts
from cranpos.scenario.readers.tables.numbers import (
    NumberReader,
    is_blank,
    looks_numeric,
    tidy,
    with_unit,
)
from cranpos.scenario.readers.tables.records import POINT_AXES, point_sheet
from cranpos.scenario.readers.tables.sheets import Row, Sheet, text_of
from cranpos.scenario.schema import FromMap, SiteColumns
from cranpos.scenario.units import is_degrees, length_unit

# The northings at which "S" after a zone could be the band, which is in the north.
_BAND_S_M = (3.5e6, 4.45e6)
_NO_DATA = re.compile(r"-(9999+|32768)([.,]0+)?")  # What a GIS writes for a height that it lacks.
_REPEATS_POSITION = re.compile(
    "x|y|lat|lon|lng|east|north|zone|utm|crs|epsg|srid|datum", re.IGNORECASE
)


class Places(NamedTuple):
    table: Listing
    numbers: NumberReader
    points: np.ndarray  # (rows, 2): longitude and latitude, or else metres
    heights_m: list[float | None]
    in_degrees: bool
    system: Any  # The one that was named, or None.
    has_unit: bool  # Whether metres were stated, and not just assumed.


def declared_system(source: Map, layer: str, options: FromMap, label: str, key: str) -> Any:
    """The scenario's key overrules the file."""
    if options.crs is not None:
        return frames.system_named(options.crs, f"{key}.crs")
    if layer not in source.systems or (options.units == "m" and source.form == "geojson"):
        return None
    system = frames.system_named(source.systems[layer], label)
    return None if system.name.lower().startswith("undefined") else system


class _Reader:
    def __init__(self, table: Listing, options: FromMap, key: str, file_units: str | None) -> None:
        self.table, self.options, self.key, self.label = table, options, key, table.sheet.label
        self.stated = read_qualifiers(table, options, key)
        self.file_units, self.has_unit = file_units, False
        roles = [
            role for role in table.columns if role.startswith((*table.axes, "height", "capacity"))
        ]
        cells = (with_unit(table.cell(row, role))[0] for row in table.rows for role in roles)
        self.numbers = NumberReader.for_cells(
            cells, self.label, table.sheet.separator, options.decimal, key
        )

    def _units(self, role: str, n: int) -> list[str]:
        """Every unit that is stated for a row's coordinate, the most specific first."""
        by_row = [
            self.stated.units[scope][n] for scope in (role, "any") if scope in self.stated.units
        ]
        return [text for text in (*by_row, self.options.units, self.file_units) if text]

    def lengths(self, role: str, unit_m: float = 1.0) -> list[float | None]:
        """In metres. `unit_m` is for numbers of which nothing else is said."""
        if role not in self.table.columns:
            return [None] * len(self.table.rows)
        position, heading, scale, _ = self.table.columns[role]
        found: list[float | None] = []
        for n, row in enumerate(self.table.rows):
            number, unit = with_unit(row.get(position))
            if role == "height" and (is_blank(number) or _NO_DATA.fullmatch(text_of(number))):
                found.append(None)
                continue
            own = length_unit(unit)
            factor = (
                own or scale or next(filter(None, map(length_unit, self._units(role, n))), None)
            )
            self.has_unit |= bool(factor) and role != "height"
            value = self.numbers.read(number if own else row.get(position), row.place, heading)
            found.append((factor or unit_m) * value)
        return found

    def _angle(self, role: str, axis: str, n: int, row: Row) -> float:
        columns = self.table.columns
        cell, heading = row.get(columns[role].position), columns[role].heading
        angle = None if looks_numeric(cell) else parse_angle(text_of(cell))
        if angle is None:
            angle = Angle(
                [abs(self.numbers.read(cell, row.place, heading))],
                tidy(text_of(cell)).startswith("-"),
                "",
            )
        pieces = [
            columns[name] for name in (f"{role} minutes", f"{role} seconds") if name in columns
        ]
        more = [
            self.numbers.read(
                text_of(row.get(c.position)).rstrip("'\"") or 0.0, row.place, c.heading
            )
            for c in pieces
        ]
        more = [0.0, *more] if pieces and f"{role} minutes" not in columns else more
        letters = [angle.letter, *(word for word in parts(heading)[1:] if word in SIGNS[axis])]
        letters.append(text_of(self.table.cell(row, f"{role} hemisphere")))
        letters.append(self.stated.hemispheres[axis][n] if axis in self.stated.hemispheres else "")
        signs = {SIGNS[axis].get(letter.casefold().rstrip(".")) for letter in letters if letter}
        value = degrees_of(angle.parts + more) if len(angle.parts) == 1 or not any(more) else None
        # A heading such as "Longitude (E)" only says which way is positive.
        by_heading = not any([angle.letter, *letters[-2:]])
        if (
            value is None
            or None in signs
            or len(signs) > 1
            or (angle.negative and signs == {1} and not by_heading)
        ):
            shown = " ".join(
                filter(None, [text_of(cell), *map("{:g}".format, more), *letters[-2:]])
            )
            raise InputError(
                f"{self.label}, {row.place}: {heading} is {shown!r}, which is no {axis}. Correct it."
            )
        flipped = (
            angle.negative != (signs == {-1}) if by_heading else angle.negative or signs == {-1}
        )
        return -value if flipped else value

    def angles(self) -> np.ndarray:
        rows = list(enumerate(self.table.rows))
        pairs = zip(self.table.axes, GEOGRAPHIC, strict=True)
        return np.array(
            [[self._angle(role, axis, n, row) for n, row in rows] for role, axis in pairs]
        ).T

    def says_degrees(self) -> bool:
        cells = (text_of(self.table.cell(row, "x")) for row in self.table.rows[:20])
        spelt = any(
            re.search("[\u00b0\u00ba'\u2032].*\\d|\\d ?[EW]$", cell) and not looks_numeric(cell)
            for cell in cells
            if len(cell) < 40
        )
        said = self._units("x", 0)
        return is_degrees(said[0]) if said else spelt or self.table.columns["x"].in_degrees

    def _utm(self, n: int, northing: float) -> str:
        text, place = (self.stated.zone or [])[n], f"{self.label}, {self.table.rows[n].place}"
        found = re.fullmatch(
            r"(?:utm)? ?(?:zone)? ?0?([1-9]|[1-5]\d|60) ?(north|south|[c-x])?",
            text.casefold(),
            re.ASCII,
        )
        side = (
            self.stated.hemispheres["utm"][n].casefold() if "utm" in self.stated.hemispheres else ""
        )
        if not found or (found[2] == "s" and not side and _BAND_S_M[0] < northing < _BAND_S_M[1]):
            why = "could be the south, or the band S in the north" if found else "is no UTM zone"
            raise InputError(
                f"{place}: the zone {text!r} {why}. Name the system in {self.key}.crs."
            )
        letter = found[2] or "n"
        is_south = side == "s" if side else letter[0] == "s" or letter < "n"
        return f"EPSG:{(32700 if is_south else 32600) + int(found[1])}"

    def row_systems(self, points: np.ndarray) -> list[str] | None:
        """Each row's own, where the table gives them."""
        if self.options.crs is not None:
            return None
        named = self.stated.system
        # A zone is a UTM zone only beside eastings. Elsewhere it names a part of a building or a yard.
        on_a_grid = self.table.axes != GEOGRAPHIC and (points[:, 0] > 1e5).all()
        if (
            self.stated.zone
            and on_a_grid
            and not (named and any(re.search(r"\d{4}", name) for name in named))
        ):
            return [self._utm(n, northing) for n, northing in enumerate(points[:, 1])]
        if named and not all(
            name.casefold() in ("", "local", "none", "cartesian") for name in named
        ):
            return named
        return None


def _are_degrees(points: np.ndarray, is_point_file: bool, label: str, key: str) -> bool:
    """Decide for columns x and y that have neither a unit nor a coordinate system."""
    # As degrees, a room measured from its corner would be hundreds of kilometres of the Atlantic.
    span = np.ptp(points, axis=0).max()
    at_origin = 1 < span < 180 and np.abs(points).min(axis=0).max() < span / 2
    if is_point_file and not (at_origin and frames.within_degree_range(points)):
        return frames.within_degree_range(points) or frames.looks_like_degrees(points)
    if is_point_file or frames.looks_like_degrees(points):
        raise InputError(
            f"{label}: x and y could be degrees or metres, such as ({points[0, 0]:g}, {points[0, 1]:g}). "
            f'Set {key}.units = "degrees" if x is longitude and y is latitude, or {key}.units = "m".'
        )
    return False


def _places(
    table: Listing, options: FromMap, key: str, system: Any, source: Map | None, prefer_metres: bool
) -> Places:
    reader, label = (
        _Reader(table, options, key, source.units if source else None),
        table.sheet.label,
    )
    projected = system is not None and not system.is_geographic
    in_degrees = table.axes == GEOGRAPHIC or (
        not projected and (system is not None or reader.says_degrees())
    )
    unit_m = frames.unit_of(system) if projected else 1.0
    points = (
        reader.angles()
        if in_degrees
        else np.array([reader.lengths(role, unit_m) for role in table.axes], float).T
    )
    if not (np.abs(points) < 1e9).all():
        raise InputError(
            f"{label} has a coordinate of {np.abs(points).max():.3g}, which is no place on Earth"
        )
    names = reader.row_systems(points)
    if names and not (prefer_metres and reader.stated.zone and len(set(names)) == 1):
        raw, points = points, np.empty_like(points)
        for name in set(names):
            system, rows = frames.system_named(name, label), np.array(names) == name
            # The column is about other coordinates than these.
            if in_degrees and not system.is_geographic:
                system, points[rows] = None, raw[rows]
                continue
            scale = frames.unit_of(system) if reader.has_unit and not system.is_geographic else 1.0
            points[rows] = frames.from_system(raw[rows] / scale, system, label)
        in_degrees = True
    elif frames.is_on_earth(system) and in_degrees != projected:
        points, in_degrees = frames.from_system(points / unit_m, system, label), True
    elif not (in_degrees or reader.has_unit or projected):
        if source and source.form == "dxf":
            raise InputError(
                f'{label} does not say the unit of its drawing. Set {key}.units, such as "mm".'
            )
        in_degrees = _are_degrees(points, source is not None, label, key)
    return Places(
        table,
        reader.numbers,
        points,
        reader.lengths("height", unit_m),
        in_degrees,
        system,
        reader.has_unit,
    )


def read_places(
    found: list[Sheet] | Map,
    path: Path,
    options: FromMap,
    key: str,
    most: int,
    prefer_metres: bool = False,
) -> Places:
    """A table with both kinds of coordinates gives its degrees, unless metres are preferred or a grid is named."""
    stated, label = options.columns or SiteColumns(), str(path)
    if not isinstance(found, Map):
        system = None if options.crs is None else frames.system_named(options.crs, f"{key}.crs")
        in_metres = (
            prefer_metres
            or options.units == "m"
            or (system is not None and not system.is_geographic)
        )
        table = choose_listing(
            found, path, stated, is_degrees(options.units or "") or not in_metres, key
        )
        return _places(table, options, key, system, None, prefer_metres)
    points = found.chosen(("point",), options.layer, label, key)
    if not points:
        raise InputError(f"{label} holds no Point or MultiPoint, so it gives no {key}")
    sheet, (x, y, z) = point_sheet(points, label, most, found.notes), POINT_AXES
    # Its coordinates are the geometry's. Properties that repeat them, in any system, say nothing more.
    spare = (
        text_of(cell) for cell in sheet.rows[0].cells if _REPEATS_POSITION.match(text_of(cell))
    )
    ignore = (*(stated.ignore or ()), *spare)
    stated = stated.model_copy(
        update={"x": x, "y": y, "longitude": None, "latitude": None, "ignore": ignore}
    )
    if z in sheet.rows[0].cells and "height" not in find_columns(
        sheet.rows[0].cells, stated, label, key
    ):
        stated = stated.model_copy(update={"height": stated.height or z})
    system = declared_system(found, points[0].layer, options, label, key)
    options = options.model_copy(update={"columns": stated})
    return _places(
        choose_listing([sheet], path, stated, False, key), options, key, system, found, False
    )
