"""Columns and keys that change what coordinates mean: units, zones, systems. One that is not understood is an error."""

import re
from dataclasses import dataclass, field

from cranpos.errors import InputError
from cranpos.scenario.readers.points.listings import GEOGRAPHIC, Listing
from cranpos.scenario.readers.tables.angles import SIGNS
from cranpos.scenario.readers.tables.headings import axis_of, is_ignored, parts
from cranpos.scenario.readers.tables.numbers import looks_numeric
from cranpos.scenario.readers.tables.sheets import text_of, words
from cranpos.scenario.schema import FromMap
from cranpos.scenario.units import is_degrees, length_unit

_UNIT_WORDS = {"unit", "units", "uom"}
_OF_POSITION = {
    "length",
    "distance",
    "coordinate",
    "coordinates",
    "coord",
    "coords",
    "position",
    "pos",
    "of",
    "measure",
}
_OF_THE_PLANE = {"xy", "horizontal", "map"}
_SYSTEM = re.compile(
    r"(epsg|srid|crs|srs|wkid)(code|id|name)?|projection|coord(inate)?(reference)?sys(tem)?"
)
_USUAL_DATUM = re.compile(
    r"wgs(19)?84|nad(19)?83.*|etrs(19)?89|gda\d+|itrf\d*|sirgas\d*|jgd\d+|nzgd2000|\d{4,}.*|.*(egm|navd|msl|agl).*"
)
_MOVES = {"offset", "origin", "scale", "rotation", "shift", "translation"}
_NO_LENGTHS = {
    "px",
    "pixel",
    "pixels",
    "storeys",
    "stories",
    "floors",
    "tiles",
    "nm",
    "nmi",
    "furlongs",
    "chains",
    "rad",
    "radians",
    "gon",
}


@dataclass
class Qualifiers:
    """Each list has one text for each row of the table, which may be empty."""

    units: dict[str, list[str]] = field(default_factory=dict)  # by role
    hemispheres: dict[str, list[str]] = field(default_factory=dict)  # by axis
    zone: list[str] | None = None
    system: list[str] | None = None


class _Reader:
    def __init__(self, table: Listing, options: FromMap, key: str) -> None:
        self.table, self.options, self.key, self.found = table, options, key, Qualifiers()

    def stop(self, name: str, value: str, fix: str = "") -> InputError:
        return InputError(
            f"{self.table.sheet.label}: {name!r}, which holds {value[:40]!r}, seems to bear on position, and is not "
            f'understood. {fix}If it does not, set {self.key}.columns.ignore = ["{name}"].'
        )

    def take(self, name: str, values: list[str], of_all: bool, after: str | None = None) -> None:
        """Interpret one column, or with `of_all` a note on all rows. `after` is the role of the column to its left."""
        filled, found = [value for value in values if value], parts(name)
        if not filled or is_ignored(name, self.options.columns):
            return
        joined, axis, rest = "".join(found), axis_of(name), set(found) - _UNIT_WORDS - _OF_POSITION
        if after in SIGNS and all(value.casefold() in SIGNS[after] for value in filled):
            self.found.hemispheres[after] = values
        elif _UNIT_WORDS & set(found) and (axis or rest <= _OF_THE_PLANE | {"vertical", "xyz"}):
            role = "height" if "vertical" in rest else "x" if rest & _OF_THE_PLANE else axis
            self._take_units(name, values, role, after if len(found) == 1 else None)
        elif joined in ("zone", "utmzone", "gridzone", "zonenumber", "utmzonenumber"):
            self.found.zone = values
        elif joined in (
            "hemisphere",
            "hemi",
            "ns",
            "band",
            "zoneletter",
            "utmband",
            "latitudeband",
            "utmhemisphere",
        ):
            self._take_hemisphere(name, values, joined)
        elif _SYSTEM.fullmatch(joined):
            self.found.system = values
        elif joined in ("datum", "geodeticdatum", "horizontaldatum") and self.options.crs is None:
            if odd := [
                value for value in filled if not _USUAL_DATUM.fullmatch("".join(words(value)))
            ]:
                raise self.stop(name, odd[0], f"Name the system in {self.key}.crs. ")
        elif (moves := _MOVES & set(found)) and (
            axis
            or (set(found) - _OF_POSITION - _OF_THE_PLANE == moves and (of_all or "scale" in moves))
        ):
            nothing = {1.0} if "scale" in moves else {0.0}
            if odd := [
                v
                for v in filled
                if {float(n) for n in re.findall(r"\d+(?:\.\d+)?", v, re.ASCII)} - nothing
            ]:
                raise self.stop(name, odd[0], "Apply it to the coordinates. ")
        elif after in SIGNS and not name and all(map(looks_numeric, filled)):
            raise InputError(
                f"{self.table.sheet.label}: the column after the {after} has numbers but no heading. Give it one."
            )
        elif (
            axis == "height" and "height" not in self.table.columns and _NO_LENGTHS & set(found)
        ) or (
            axis in self.table.axes
            and {"min", "minutes", "sec", "seconds"} & set(found[1:])
            and axis in SIGNS
        ):
            raise self.stop(name, filled[0])

    def _take_units(
        self, name: str, values: list[str], role: str | None, after: str | None
    ) -> None:
        filled = [value for value in values if value]
        if odd := [value for value in filled if not (length_unit(value) or is_degrees(value))]:
            # A bare "unit" may be a radio unit's name.
            if self.options.units is None and (
                role
                or words(name) != ["unit"]
                or len(odd) < len(filled)
                or all(map(str.isalpha, odd))
            ):
                raise self.stop(name, odd[0], f"Give the unit in {self.key}.units. ")
            return
        several = sum(words(cell) == words(name) for cell in self.table.header.cells) > 1
        if several and after:
            self.found.units[after] = values
        else:
            scopes = {"height": ["height"], "y": ["y"], None: ["any"]}.get(role, ["x", "y"])
            self.found.units |= dict.fromkeys(scopes, values)

    def _take_hemisphere(self, name: str, values: list[str], joined: str) -> None:
        if self.table.axes != GEOGRAPHIC:
            if all(re.fullmatch("[c-x]|north|south|", value, re.I) for value in values):
                is_band = joined.endswith(("band", "letter"))
                self.found.hemispheres["utm"] = [
                    ("n" if v.lower() >= "n" else "s") if is_band and v else v[:1] for v in values
                ]
        elif all(value.casefold() in ("", *SIGNS["latitude"]) for value in values):
            self.found.hemispheres["latitude"] = values
        elif all(re.fullmatch("[ns][ew]", value, re.I) for value in values):
            self.found.hemispheres |= {
                "latitude": [v[0] for v in values],
                "longitude": [v[1] for v in values],
            }
        elif joined.startswith("hemi"):
            raise self.stop(name, next(filter(None, values)))


def read_qualifiers(table: Listing, options: FromMap, key: str) -> Qualifiers:
    reader = _Reader(table, options, key)
    roles = {column.position: role for role, column in table.columns.items()}
    for name, value in table.notes:
        reader.take(name.strip(), [value] * len(table.rows), True)
    if table.header not in table.rows[:1]:
        for n, heading in enumerate(table.header.cells[:1000]):
            if n not in roles:
                after = roles.get(n - 1, "").partition(" ")[0] or None
                reader.take(
                    text_of(heading), [text_of(row.get(n)) for row in table.rows], False, after
                )
    for role in (*table.axes, "height"):
        heading = table.columns[role].heading if role in table.columns else ""
        if _NO_LENGTHS & set(parts(heading)[1:]) and options.units is None:
            raise InputError(
                f"{table.sheet.label}: the unit of {heading!r} is not known. Convert it, or set {key}.units."
            )
    return reader.found
