"""Reading the cells of a table of points as lengths, as angles, and as each row's CRS.

A unit may be stated in several places. In order of precedence, they are the cell itself, the
heading, a column or a note of units, the scenario's key `units`, and the map file.

A column's role is what it holds, such as "x", "height" or "latitude minutes" (`roles.py`). A note
is a name and a value that the file states once for all rows, such as "Units: mm". The qualifiers
are the units, hemispheres, UTM zones and CRS names that notes and other columns give
(`qualifiers.py`). CRS stands for coordinate reference system.
"""

import re

import numpy as np

from cranpos.errors import InputError
from cranpos.scenario.readers.points.point_tables import CARTESIAN_AXES, GEOGRAPHIC_AXES, PointTable
from cranpos.scenario.readers.points.qualifiers import ALL_ROLES, read_qualifiers
from cranpos.scenario.readers.tables.angles import (
    HEMISPHERE_SIGNS,
    MAX_ANGLE_LENGTH,
    Angle,
    decimal_degrees,
    parse_angle,
)
from cranpos.scenario.readers.tables.headings import heading_words
from cranpos.scenario.readers.tables.numbers import (
    Cell,
    NumberReader,
    is_blank,
    looks_numeric,
    normalize_number,
    split_unit,
    without_unit,
)
from cranpos.scenario.readers.tables.sheets import Row, cell_text
from cranpos.scenario.schema import FromMap
from cranpos.scenario.units import is_degrees, length_unit

# GIS programs write these numbers for a height that they lack.
_NO_DATA = re.compile(r"-(9999+|32768)([.,]0+)?")
# This matches a mark of degrees or minutes before a digit, or a final letter for east or west.
_WRITTEN_AS_ANGLE = re.compile("[\u00b0\u00ba'\u2032].*\\d|\\d ?[EW]$")
# This many rows are inspected for angles under a heading such as "x".
_ROWS_INSPECTED = 20

_UTM_ZONE = re.compile(
    r"(?:utm)? ?(?:zone)? ?0?(?P<number>[1-9]|[1-5]\d|60) ?(?P<letter>north|south|[c-x])?",
    re.ASCII,
)
# Every easting of a UTM zone is above this.
_MIN_UTM_EASTING_M = 1e5
# The latitude band S, from 32 to 40 degrees north, lies between these northings. There the letter
# in "32S" could mean that band or the southern hemisphere.
_BAND_S_MIN_NORTHING_M = 3.5e6
_BAND_S_MAX_NORTHING_M = 4.45e6
# The EPSG code of a UTM zone on WGS 84 is its number plus one of these.
_EPSG_UTM_NORTH = 32600
_EPSG_UTM_SOUTH = 32700
_LOCAL_CRS_NAMES = ("", "local", "none", "cartesian")


class CoordinateReader:
    """A reader of the coordinates in one table. `file_units` is the unit that a map file names."""

    def __init__(
        self, table: PointTable, options: FromMap, key: str, file_units: str | None
    ) -> None:
        self.table = table
        self.qualifiers = read_qualifiers(table, options, key)
        self._options = options
        self._key = key
        self._file_units = file_units
        numeric_roles = [
            role for role in table.columns if role.startswith((*table.axes, "height", "capacity"))
        ]
        cells = (
            without_unit(table.cell(row, role)) for row in table.rows for role in numeric_roles
        )
        self.numbers = NumberReader.for_cells(
            cells, table.label, table.sheet.separator, options.decimal, key
        )

    def read_xy_m(self, default_unit_m: float) -> tuple[np.ndarray, bool]:
        """Return x and y in metres, `(rows, 2)`, and whether any of them has a stated unit.

        `default_unit_m` is the unit of a coordinate that has no stated unit.
        """
        xy_m = np.empty((2, len(self.table.rows)))
        has_unit = False
        for axis, role in enumerate(CARTESIAN_AXES):
            for index in range(len(self.table.rows)):
                number, unit_m = self._read_number_and_unit(role, index)
                if unit_m is None:
                    unit_m = default_unit_m
                else:
                    has_unit = True
                xy_m[axis, index] = unit_m * number
        return xy_m.T, has_unit

    def read_heights_m(self, default_unit_m: float) -> list[float | None]:
        """Return each row's height in metres, or None where it has none."""
        heights_m: list[float | None] = []
        for index, row in enumerate(self.table.rows):
            cell = without_unit(self.table.cell(row, "height"))
            if is_blank(cell) or _NO_DATA.fullmatch(cell_text(cell)):
                heights_m.append(None)
                continue
            number, unit_m = self._read_number_and_unit("height", index)
            if unit_m is None:
                unit_m = default_unit_m
            heights_m.append(unit_m * number)
        return heights_m

    def states_degrees(self) -> bool:
        """Tell whether the column x is in degrees, by its stated unit, its cells or its heading."""
        stated_units = self._units_outside_column("x", 0)
        if stated_units:
            return is_degrees(stated_units[0])
        for row in self.table.rows[:_ROWS_INSPECTED]:
            text = cell_text(self.table.cell(row, "x"))
            may_be_angle = len(text) < MAX_ANGLE_LENGTH and not looks_numeric(text)
            if may_be_angle and _WRITTEN_AS_ANGLE.search(text):
                return True
        return self.table.columns["x"].in_degrees

    def read_degrees(self) -> np.ndarray:
        """Return longitude and latitude in decimal degrees, `(rows, 2)`."""
        east_role, north_role = self.table.axes
        row_indices = range(len(self.table.rows))
        longitudes = [self._read_angle(east_role, "longitude", index) for index in row_indices]
        latitudes = [self._read_angle(north_role, "latitude", index) for index in row_indices]
        return np.array([longitudes, latitudes]).T

    def read_row_crs_names(self, points: np.ndarray) -> list[str]:
        """Return the name of each row's CRS, from a column of systems or of UTM zones.

        Returns [] if the table names none, or if the scenario's key `crs` overrules the table.
        """
        if self._options.crs is not None:
            return []
        names = self.qualifiers.crs_names or []
        zones = self.qualifiers.utm_zones
        has_epsg_code = any(re.search(r"\d{4}", name) for name in names)
        # A zone is a UTM zone only beside eastings. Elsewhere it is a part of a building or a yard.
        has_eastings = (
            self.table.axes != GEOGRAPHIC_AXES and (points[:, 0] > _MIN_UTM_EASTING_M).all()
        )
        if zones and has_eastings and not has_epsg_code:
            return [
                self._utm_code(zone, index, points[index, 1]) for index, zone in enumerate(zones)
            ]
        if all(name.casefold() in _LOCAL_CRS_NAMES for name in names):
            return []
        return names

    def _units_outside_column(self, role: str, index: int) -> list[str]:
        """Return a coordinate's units from other columns, notes and keys, by precedence."""
        units = self.qualifiers.units
        row_units = [units[scope][index] for scope in (role, ALL_ROLES) if scope in units]
        return [unit for unit in (*row_units, self._options.units, self._file_units) if unit]

    def _read_number_and_unit(self, role: str, index: int) -> tuple[float, float | None]:
        """Return the number in a cell, and the size in metres of its unit, if one is stated."""
        row = self.table.rows[index]
        column = self.table.columns[role]
        cell = row.get(column.position)
        number_text, cell_unit = split_unit(cell)
        cell_unit_m = length_unit(cell_unit)
        if cell_unit_m is not None:
            return self.numbers.read(number_text, row.location, column.heading), cell_unit_m

        # A cell with any other unit is refused here, as not being a number.
        number = self.numbers.read(cell, row.location, column.heading)
        if column.unit_m is not None:
            return number, column.unit_m
        for unit in self._units_outside_column(role, index):
            unit_m = length_unit(unit)
            if unit_m is not None:
                return number, unit_m
        return number, None

    def _read_angle(self, role: str, axis: str, index: int) -> float:
        """Return a row's angle in signed degrees. `axis` is "longitude" or "latitude"."""
        row = self.table.rows[index]
        column = self.table.columns[role]
        cell = row.get(column.position)
        angle = self._parse_angle_cell(cell, row, column.heading)
        minutes_and_seconds = self._read_minutes_and_seconds(role, row)
        has_minutes_twice = len(angle.components) > 1 and any(minutes_and_seconds)
        magnitude = decimal_degrees(angle.components + minutes_and_seconds)

        letters_beside = [cell_text(self.table.cell(row, f"{role} hemisphere"))]
        if axis in self.qualifiers.hemispheres:
            letters_beside.append(self.qualifiers.hemispheres[axis][index])
        sign = _angle_sign(angle, axis, letters_beside, column.heading)

        if magnitude is None or sign is None or has_minutes_twice:
            numbers = [f"{number:g}" for number in minutes_and_seconds]
            written = " ".join(
                text for text in (cell_text(cell), *numbers, *letters_beside) if text
            )
            raise InputError(
                f"{self.table.label}, {row.location}: {column.heading} is {written!r}, "
                f"which is no {axis}. Correct it."
            )
        return sign * magnitude

    def _parse_angle_cell(self, cell: Cell, row: Row, heading: str) -> Angle:
        text = cell_text(cell)
        if not looks_numeric(cell):
            angle = parse_angle(text)
            if angle is not None:
                return angle
        degrees = self.numbers.read(cell, row.location, heading)
        # The sign is taken from the text, because "-0" degrees and 30 minutes is a negative angle.
        has_minus_sign = normalize_number(text).startswith("-")
        return Angle(components=[abs(degrees)], has_minus_sign=has_minus_sign, hemisphere="")

    def _read_minutes_and_seconds(self, role: str, row: Row) -> list[float]:
        """Return [], [minutes] or [minutes, seconds] from the columns that follow an angle."""
        if f"{role} seconds" in self.table.columns:
            components = ["minutes", "seconds"]
        elif f"{role} minutes" in self.table.columns:
            components = ["minutes"]
        else:
            components = []
        values = []
        for component in components:
            component_role = f"{role} {component}"
            text = cell_text(self.table.cell(row, component_role)).rstrip("'\"")
            if text:
                heading = self.table.columns[component_role].heading
                values.append(self.numbers.read(text, row.location, heading))
            else:
                values.append(0.0)
        return values

    def _utm_code(self, zone_text: str, index: int, northing_m: float) -> str:
        """Return the EPSG code for a row's zone, such as "32", "32N", "32 south" or "32U"."""

        def unusable_zone(reason: str) -> InputError:
            return InputError(
                f"{self.table.label}, {self.table.rows[index].location}: the zone {zone_text!r} "
                f"{reason}. Name the system in {self._key}.crs."
            )

        zone = _UTM_ZONE.fullmatch(zone_text.casefold())
        if not zone:
            raise unusable_zone("is no UTM zone")
        letter = zone["letter"] or "n"  # A zone without a letter is taken to be northern.
        hemispheres = self.qualifiers.utm_hemispheres
        if hemispheres and hemispheres[index]:
            is_south = hemispheres[index].casefold() == "s"
        elif letter == "s" and _BAND_S_MIN_NORTHING_M < northing_m < _BAND_S_MAX_NORTHING_M:
            raise unusable_zone("could be the south, or the band S in the north")
        else:
            # The latitude bands before N are south of the equator.
            is_south = letter in ("s", "south") or letter < "n"
        base_code = _EPSG_UTM_SOUTH if is_south else _EPSG_UTM_NORTH
        return f"EPSG:{base_code + int(zone['number'])}"


def _angle_sign(angle: Angle, axis: str, letters_beside: list[str], heading: str) -> int | None:
    """Return 1 or -1, or None if the letters and the sign of an angle contradict each other."""
    sign_by_letter = HEMISPHERE_SIGNS[axis]
    row_letters = [letter for letter in (angle.hemisphere, *letters_beside) if letter]
    heading_letters = [word for word in heading_words(heading)[1:] if word in sign_by_letter]
    letters = [letter.casefold().rstrip(".") for letter in row_letters + heading_letters]
    if any(letter not in sign_by_letter for letter in letters):
        return None
    letter_signs = {sign_by_letter[letter] for letter in letters}
    if len(letter_signs) > 1:
        return None
    letter_sign = letter_signs.pop() if letter_signs else 1

    if not angle.has_minus_sign:
        return letter_sign
    if not row_letters:
        # A heading such as "Longitude (W)" only says which direction is positive.
        return -letter_sign
    # "-93 W" says west twice, whereas "-93 E" contradicts itself.
    return -1 if letter_sign == -1 else None
