"""Assigning the columns of a table of points to their roles, such as "x", "height" or "name".

An angle may be spread over several columns. Its degrees then have the role "latitude", say, and
the other columns have the roles "latitude minutes", "latitude seconds" and "latitude hemisphere".
"""

from collections.abc import Sequence
from typing import NamedTuple

from cranpos.errors import InputError
from cranpos.scenario.readers.tables.angles import HEMISPHERE_SIGNS
from cranpos.scenario.readers.tables.headings import (
    ANGLE_COMPONENT_BY_WORD,
    ANGLE_ROLES,
    FILLER_WORDS,
    LENGTH_ROLES,
    ROLE_NAMES,
    first_length_unit_m,
    heading_stem,
    heading_words,
)
from cranpos.scenario.readers.tables.numbers import Cell
from cranpos.scenario.readers.tables.sheets import cell_text, column_index, words
from cranpos.scenario.schema import SiteColumns
from cranpos.scenario.units import DEGREE_SPELLINGS, METRES_PER_UNIT

# Beside the name of an angle, these words say only that it is in degrees.
_DEGREE_WORDS = {*DEGREE_SPELLINGS, "d", "dms", "dec"}
_HEMISPHERE_HEADING = {"latitude": "ns", "longitude": "ew"}


class PointColumn(NamedTuple):
    """A column of a table of points, and what its heading says of its unit."""

    position: int  # The index of the column, counted from 0.
    heading: str
    unit_m: float | None  # This is the size of the unit of length that the heading names, if any.
    in_degrees: bool


def is_ignored(heading: Cell, user_columns: SiteColumns | None) -> bool:
    """Tell whether the user lists a heading in `columns.ignore`."""
    if user_columns is None or not user_columns.ignore:
        return False
    return any(words(heading) == words(name) for name in user_columns.ignore)


def assign_roles(
    headings: Sequence[Cell], user_columns: SiteColumns, label: str, key: str
) -> dict[str, PointColumn]:
    """Return the column for each role that the user names or that the headings have.

    Raises InputError if two columns could have the same role. Only for the role "name" is the
    first of them taken.
    """
    headings = ["" if is_ignored(heading, user_columns) else heading for heading in headings]
    stems = _stems_without_tilt(headings)
    columns = {}
    for role, names in ROLE_NAMES.items():
        if role in ANGLE_ROLES:
            components = _angle_components(headings, role)
            candidates = components.pop("degrees", [])
        else:
            components = {}
            candidates = _columns_with_best_name(stems, names)

        # A table may give an angle twice: in decimal degrees, and split into degrees and minutes.
        # The decimal column is then preferred.
        split_copies = []
        if len(candidates) > 1:
            minute_positions = components.get("minutes", [])
            split_copies = [index for index in candidates if index + 1 in minute_positions]
            candidates = [index for index in candidates if index not in split_copies]

        user_choice = getattr(user_columns, role)
        if user_choice is not None:
            position = column_index(headings, user_choice)
        elif len(candidates) > 1 and role != "name":
            raise InputError(
                f"{label}: the columns {headings[candidates[0]]!r} and "
                f"{headings[candidates[1]]!r} could both be {role}. "
                f"Choose with {key}.columns.{role}."
            )
        else:
            position = candidates[0] if candidates else None
        if position is None:
            continue

        columns[role] = _describe_column(headings, position, role)
        # The minutes and seconds of an unused copy still get a role, so that they do not count as
        # columns that were not understood.
        is_copy_unused = bool(split_copies) and position not in split_copies
        prefix = f"spare {role}" if is_copy_unused else role
        for component, positions in components.items():
            columns[f"{prefix} {component}"] = _describe_column(headings, positions[0], component)
    return columns


def _describe_column(headings: Sequence[Cell], position: int, role: str) -> PointColumn:
    heading = cell_text(headings[position]) if position < len(headings) else ""
    unit_words = heading_words(heading)[1:]
    # Only a final "in" means inches. Elsewhere it is the preposition, as in "x in m".
    if unit_words and unit_words[-1] == "in":
        unit_words[-1] = "inch"
    return PointColumn(
        position=position,
        heading=heading,
        unit_m=first_length_unit_m(unit_words) if role in LENGTH_ROLES else None,
        in_degrees="\N{DEGREE SIGN}" in heading or not DEGREE_SPELLINGS.isdisjoint(unit_words),
    )


def _stems_without_tilt(headings: Sequence[Cell]) -> list[str]:
    """Return the stem of each heading, or "" for an "elevation" that is the tilt of an antenna.

    An elevation is a tilt if it names no unit of length, and either it is in degrees or the table
    has an azimuth.
    """
    stems = [heading_stem(heading) for heading in headings]
    has_azimuth = "azimuth" in stems
    for position, heading in enumerate(headings):
        if not stems[position].startswith("elev"):
            continue
        may_be_angle = has_azimuth or _describe_column(headings, position, "height").in_degrees
        if may_be_angle and METRES_PER_UNIT.keys().isdisjoint(heading_words(heading)):
            stems[position] = ""
    return stems


def _columns_with_best_name(stems: list[str], names: tuple[str, ...]) -> list[int]:
    """Find the first of `names` that is among the stems, and return the columns with that stem."""
    for name in names:
        if name in stems:
            return [position for position, stem in enumerate(stems) if stem == name]
    return []


def _angle_components(headings: Sequence[Cell], role: str) -> dict[str, list[int]]:
    """Return the columns that hold the degrees, minutes, seconds and hemisphere of an angle.

    A bare heading such as "min" belongs to the angle on its left.
    """
    angle_names = ROLE_NAMES[role]
    neutral_words = {*angle_names, *FILLER_WORDS, *_DEGREE_WORDS}
    components: dict[str, list[int]] = {}
    follows_angle = False
    for position, heading in enumerate(headings):
        all_words = heading_words(heading)
        names_angle = any(word in angle_names for word in all_words)
        remainder = "".join(word for word in all_words if word not in neutral_words)
        # The "s" in "lat_s" means seconds after a column of minutes, and otherwise south.
        is_seconds = remainder == "s" and "minutes" in components
        names_direction = remainder in HEMISPHERE_SIGNS[role] and not is_seconds

        component: str | None
        if remainder == _HEMISPHERE_HEADING[role]:
            component = "hemisphere"
        elif names_angle and (not remainder or names_direction):
            component = "degrees"
        # Alone, "h" is a height, and "direction" is that of an antenna.
        elif names_angle or (follows_angle and remainder not in ("h", "direction")):
            component = ANGLE_COMPONENT_BY_WORD.get(remainder)
        else:
            component = None

        follows_angle = component is not None
        if component is not None:
            components.setdefault(component, []).append(position)
    return components
