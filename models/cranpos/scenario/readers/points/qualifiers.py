"""Columns and notes that change what the coordinates in a table mean.

Such a qualifier gives a unit, a hemisphere, a UTM zone or a coordinate reference system (CRS).
Ignoring one would put the sites in the wrong place with no warning. So a column that seems to bear
on position and is not understood, such as an offset or an unusual datum, is an error.

A column's role is what it holds, such as "x", "latitude" or "name" (`roles.py`). A note is a name
and a value that the file states once for all rows, such as the title "Units: mm".
"""

import dataclasses
import re
from dataclasses import dataclass

from cranpos.errors import InputError
from cranpos.scenario.readers.points.point_tables import GEOGRAPHIC_AXES, MAX_HEADINGS, PointTable
from cranpos.scenario.readers.points.roles import is_ignored
from cranpos.scenario.readers.tables.angles import HEMISPHERE_SIGNS
from cranpos.scenario.readers.tables.headings import heading_words, mentioned_axis
from cranpos.scenario.readers.tables.numbers import looks_numeric
from cranpos.scenario.readers.tables.sheets import cell_text, joined_words, words
from cranpos.scenario.schema import FromMap
from cranpos.scenario.units import is_degrees, length_unit

# A unit with this role applies to every coordinate.
ALL_ROLES = "any"

_UNIT_WORDS = {"unit", "units", "uom"}
# These words say that a heading is about position in general, as in "unit of measure".
_POSITION_WORDS = {
    "length", "distance", "coordinate", "coordinates", "coord", "coords", "position", "pos", "of",
    "measure",
}  # fmt: skip
_HORIZONTAL_WORDS = {"xy", "horizontal", "map"}
_DIRECTION_WORDS = {*_HORIZONTAL_WORDS, "vertical", "xyz"}
_TRANSFORM_WORDS = {"offset", "origin", "scale", "rotation", "shift", "translation"}
_SUBDEGREE_WORDS = {"min", "minutes", "sec", "seconds"}
_UNSUPPORTED_UNITS = {
    "px", "pixel", "pixels", "storeys", "stories", "floors", "tiles", "nm", "nmi", "furlongs",
    "chains", "rad", "radians", "gon",
}  # fmt: skip

_ZONE_HEADINGS = ("zone", "utmzone", "gridzone", "zonenumber", "utmzonenumber")
_BAND_HEADINGS = ("band", "zoneletter", "utmband", "latitudeband")
_HEMISPHERE_HEADINGS = ("hemisphere", "hemi", "ns", "utmhemisphere", *_BAND_HEADINGS)
_DATUM_HEADINGS = ("datum", "geodeticdatum", "horizontaldatum")
_CRS_HEADING = re.compile(
    r"(epsg|srid|crs|srs|wkid)(code|id|name)?|projection|coord(inate)?(reference)?sys(tem)?"
)
_HARMLESS_DATUM = re.compile(
    r"wgs(19)?84|nad(19)?83.*|etrs(19)?89|gda\d+|itrf\d*|sirgas\d*|jgd\d+|nzgd2000"  # Near WGS 84.
    r"|\d{4,}.*"  # A date, which is "Datum" in German.
    r"|.*(egm|navd|msl|agl).*"  # A vertical datum.
)
_MAX_QUOTED_LENGTH = 40


@dataclass
class Qualifiers:
    """The qualifiers of one table. Each list has one text for each row, and a text may be empty.

    `units` is keyed by role or by ALL_ROLES, and `hemispheres` by "longitude" or "latitude".
    """

    units: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    hemispheres: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    utm_zones: list[str] | None = None
    utm_hemispheres: list[str] | None = None
    crs_names: list[str] | None = None


@dataclass(frozen=True)
class _Field:
    """A column without a role, or a note, which is treated as a column of equal values."""

    name: str
    values: list[str]
    is_note: bool = False
    role_on_left: str | None = None

    @property
    def filled_values(self) -> list[str]:
        return [value for value in self.values if value]


def read_qualifiers(table: PointTable, options: FromMap, key: str) -> Qualifiers:
    """Interpret a table's notes, and its columns that have no role.

    Raises InputError for a note or a column that seems to bear on position and is not understood.
    """
    reader = _QualifierReader(table, options, key)
    for name, value in table.notes:
        reader.interpret(_Field(name=name.strip(), values=[value] * len(table.rows), is_note=True))

    # In a table without headings, `point_tables.py` makes the first row of data the header too.
    has_headings = table.header not in table.rows[:1]
    if has_headings:
        # A role such as "latitude minutes" counts as its first word.
        roles = {column.position: role.split()[0] for role, column in table.columns.items()}
        for position, heading in enumerate(table.header.cells[:MAX_HEADINGS]):
            if position not in roles:
                column = _Field(
                    name=cell_text(heading),
                    values=[row.text(position) for row in table.rows],
                    role_on_left=roles.get(position - 1),
                )
                reader.interpret(column)

    if options.units is None:
        _refuse_unsupported_units(table, key)
    return reader.qualifiers


def _refuse_unsupported_units(table: PointTable, key: str) -> None:
    for role in (*table.axes, "height"):
        heading = table.columns[role].heading if role in table.columns else ""
        if _UNSUPPORTED_UNITS.intersection(heading_words(heading)[1:]):
            raise InputError(
                f"{table.label}: the unit of {heading!r} is not known. "
                f"Convert it, or set {key}.units."
            )


def _holds_hemispheres_of_left_column(field: _Field) -> bool:
    if field.role_on_left not in HEMISPHERE_SIGNS:
        return False
    letters = HEMISPHERE_SIGNS[field.role_on_left]
    return all(value.casefold() in letters for value in field.filled_values)


def _names_unit_of_position(name: str) -> bool:
    """Tell "units" and "x unit" from a heading such as "power unit"."""
    name_words = set(heading_words(name))
    if name_words.isdisjoint(_UNIT_WORDS):
        return False
    other_words = name_words - _UNIT_WORDS - _POSITION_WORDS
    return mentioned_axis(name) is not None or other_words <= _DIRECTION_WORDS


def _role_of_unit(name: str) -> str | None:
    """Return the role that a heading such as "vertical units" is about, or None for all roles."""
    name_words = set(heading_words(name))
    if "vertical" in name_words:
        return "height"
    if name_words & _HORIZONTAL_WORDS:
        return "x"
    return mentioned_axis(name)


def _names_transform(field: _Field) -> bool:
    """Tell whether a field would shift, scale or rotate the coordinates."""
    name_words = set(heading_words(field.name))
    if name_words.isdisjoint(_TRANSFORM_WORDS):
        return False
    if mentioned_axis(field.name):
        return True
    # A bare "offset" or "rotation" in each row is more likely to describe the radio.
    other_words = name_words - _POSITION_WORDS - _HORIZONTAL_WORDS
    is_bare = other_words <= _TRANSFORM_WORDS
    return is_bare and (field.is_note or "scale" in name_words)


def _utm_hemisphere_of_band(band: str) -> str:
    """Return "n" or "s" for a UTM latitude band. The bands from N on are north of the equator."""
    if not band:
        return ""
    return "n" if band.lower() >= "n" else "s"


class _QualifierReader:
    """A collector of the qualifiers of one table, which takes one field at a time."""

    def __init__(self, table: PointTable, options: FromMap, key: str) -> None:
        self._table = table
        self._options = options
        self._key = key
        self.qualifiers = Qualifiers()

    def interpret(self, field: _Field) -> None:
        """Record a qualifier, refuse one that is not understood, and pass over any other field."""
        if not field.filled_values or is_ignored(field.name, self._options.columns):
            return
        joined_name = "".join(heading_words(field.name))
        if field.role_on_left and _holds_hemispheres_of_left_column(field):
            self.qualifiers.hemispheres[field.role_on_left] = field.values
        elif _names_unit_of_position(field.name):
            self._read_units(field)
        elif joined_name in _ZONE_HEADINGS:
            self.qualifiers.utm_zones = field.values
        elif joined_name in _HEMISPHERE_HEADINGS:
            if self._table.axes == GEOGRAPHIC_AXES:
                self._read_geographic_hemispheres(field, joined_name)
            else:
                self._read_utm_hemispheres(field, joined_name)
        elif _CRS_HEADING.fullmatch(joined_name):
            self.qualifiers.crs_names = field.values
        elif joined_name in _DATUM_HEADINGS and self._options.crs is None:
            self._require_harmless_datum(field)
        elif _names_transform(field):
            self._require_identity_transform(field)
        else:
            self._refuse_stray_coordinate(field)

    def _not_understood(self, field: _Field, value: str, fix: str = "") -> InputError:
        return InputError(
            f"{self._table.label}: {field.name!r}, which holds {value[:_MAX_QUOTED_LENGTH]!r}, "
            f"seems to bear on position, and is not understood. {fix}"
            f'If it does not, set {self._key}.columns.ignore = ["{field.name}"].'
        )

    def _read_units(self, field: _Field) -> None:
        role = _role_of_unit(field.name)
        filled = field.filled_values
        unknown = [value for value in filled if not (length_unit(value) or is_degrees(value))]
        if unknown:
            # A bare "unit" may hold the names of radio units, such as RU-7.
            holds_radio_names = (
                role is None
                and words(field.name) == ["unit"]
                and unknown == filled
                and not all(value.isalpha() for value in unknown)
            )
            if self._options.units is None and not holds_radio_names:
                fix = f"Give the unit in {self._key}.units. "
                raise self._not_understood(field, unknown[0], fix)
            return

        # In a table headed "x, unit, y, unit", each unit is that of the column on its left.
        namesakes = [cell for cell in self._table.header.cells if words(cell) == words(field.name)]
        is_one_word = len(heading_words(field.name)) == 1
        if len(namesakes) > 1 and is_one_word and field.role_on_left:
            roles = [field.role_on_left]
        elif role is None:
            roles = [ALL_ROLES]
        elif role in ("height", "y"):
            roles = [role]
        else:  # The unit of x serves for y too, unless a later field gives y a unit of its own.
            roles = ["x", "y"]
        self.qualifiers.units.update(dict.fromkeys(roles, field.values))

    def _read_utm_hemispheres(self, field: _Field, joined_name: str) -> None:
        values = field.values
        if not all(re.fullmatch("[c-x]|north|south|", value, re.IGNORECASE) for value in values):
            return  # This is something else, such as a frequency band.
        if joined_name in _BAND_HEADINGS:
            self.qualifiers.utm_hemispheres = [_utm_hemisphere_of_band(band) for band in values]
        else:
            self.qualifiers.utm_hemispheres = [value[:1] for value in values]

    def _read_geographic_hemispheres(self, field: _Field, joined_name: str) -> None:
        hemispheres = self.qualifiers.hemispheres
        if all(value.casefold() in HEMISPHERE_SIGNS["latitude"] for value in field.filled_values):
            hemispheres["latitude"] = field.values
        elif all(re.fullmatch("[ns][ew]", value, re.IGNORECASE) for value in field.values):
            hemispheres["latitude"] = [value[0] for value in field.values]
            hemispheres["longitude"] = [value[1] for value in field.values]
        elif joined_name.startswith("hemi"):
            raise self._not_understood(field, field.filled_values[0])

    def _require_harmless_datum(self, field: _Field) -> None:
        for value in field.filled_values:
            if not _HARMLESS_DATUM.fullmatch(joined_words(value)):
                raise self._not_understood(field, value, f"Name the system in {self._key}.crs. ")

    def _require_identity_transform(self, field: _Field) -> None:
        identity = 1.0 if "scale" in heading_words(field.name) else 0.0
        for value in field.filled_values:
            numbers = re.findall(r"\d+(?:\.\d+)?", value, re.ASCII)
            if any(float(number) != identity for number in numbers):
                raise self._not_understood(field, value, "Apply it to the coordinates. ")

    def _refuse_stray_coordinate(self, field: _Field) -> None:
        """Refuse a field that seems to hold a part of a coordinate, but got no role."""
        is_unnamed_after_angle = field.role_on_left in GEOGRAPHIC_AXES and not field.name
        if is_unnamed_after_angle and all(looks_numeric(value) for value in field.filled_values):
            raise InputError(
                f"{self._table.label}: the column after the {field.role_on_left} has numbers but "
                "no heading. Give it one."
            )
        axis = mentioned_axis(field.name)
        name_words = heading_words(field.name)
        is_height_in_unsupported_unit = (
            axis == "height"
            and "height" not in self._table.columns
            and not _UNSUPPORTED_UNITS.isdisjoint(name_words)
        )
        is_minutes_or_seconds = (
            axis in GEOGRAPHIC_AXES
            and axis in self._table.axes
            and not _SUBDEGREE_WORDS.isdisjoint(name_words[1:])
        )
        if is_height_in_unsupported_unit or is_minutes_or_seconds:
            raise self._not_understood(field, field.filled_values[0])
