"""Finding the table of points in a file: its row of headings, and the rows that hold points.

The headings are the first row that names a pair of coordinates. The titles above the headings are
searched for notes such as "Units: mm". A row of units below the headings is merged into them.

A column's role is what it holds, such as "x", "latitude" or "name". `roles.py` assigns the roles.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from cranpos.errors import InputError, suggest
from cranpos.scenario.readers.points.roles import PointColumn, assign_roles
from cranpos.scenario.readers.tables.angles import is_coordinate
from cranpos.scenario.readers.tables.numbers import Cell, looks_numeric
from cranpos.scenario.readers.tables.sheets import (
    COMMENT_MARKS,
    Notes,
    Row,
    Sheet,
    cell_text,
    require_one_sheet,
    words,
)
from cranpos.scenario.schema import SiteColumns
from cranpos.scenario.units import is_degrees, length_unit

CARTESIAN_AXES = ("x", "y")
GEOGRAPHIC_AXES = ("longitude", "latitude")
# The headings are looked for this far down. Titles and notes above a table are far shorter.
MAX_TITLE_ROWS = 100
# This bounds the time that is spent on a very wide row.
MAX_HEADINGS = 1000
# A note is looked for in this many cells at the start of a title.
_MAX_TITLE_CELLS = 3
# This bounds the time that the patterns spend on a long title.
_MAX_TITLE_LENGTH = 300
# When no coordinates are found, the message shows this much of the top of the file.
_PREVIEW_ROWS = 5
_PREVIEW_CELLS = 12
_PREVIEW_CELL_LENGTH = 30

_NAME_AND_VALUE = re.compile(r"(?P<name>[^:=]+?)\s*[:=]+[\s:]*(?P<value>.+)")
_UNIT_SENTENCE = re.compile(
    r"(?:coordinates|positions|dimensions|lengths)(?: are)? in (?P<unit>\w+)", re.IGNORECASE
)
_SUMMARY_WORDS = {
    "total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "average", "mean",
}  # fmt: skip


@dataclass(frozen=True)
class PointTable:
    """The part of a sheet that lists points, with the role of each column that is understood."""

    sheet: Sheet
    header: Row  # In a table without headings, this is the first row of data.
    rows: list[Row]
    columns: dict[str, PointColumn]  # The keys are the roles.
    axes: tuple[str, str]  # This is CARTESIAN_AXES or GEOGRAPHIC_AXES.
    notes: Notes  # The notes of the document, and those in the titles above the table.

    @property
    def label(self) -> str:
        return self.sheet.label

    def cell(self, row: Row, role: str) -> Cell:
        """Return a row's cell for a role, or "" if the table has no such column."""
        if role not in self.columns:
            return ""
        return row.get(self.columns[role].position)


def find_point_table(
    sheets: list[Sheet], path: Path, user_columns: SiteColumns, prefer_degrees: bool, key: str
) -> PointTable:
    """Return the table of points, which must be in exactly one of the sheets.

    `prefer_degrees` decides for a table that has both x and y, and longitude and latitude.
    """
    axis_pairs = _axis_pairs(user_columns, prefer_degrees)
    tables = []
    for sheet in sheets:
        table = _search_sheet(sheet, user_columns, axis_pairs, key)
        if table is not None:
            tables.append(table)

    user_choices = user_columns.model_dump(exclude_none=True, exclude={"ignore"})
    if not tables:
        sought = "x and y, easting and northing, or longitude and latitude"
        if user_choices:
            sought = str(user_choices)
        raise InputError(
            f"{path}: found no columns for {sought}, only {_preview_headings(sheets)}. "
            f'Name or number them, as in {key}.columns = {{x = "East", y = "North"}}.'
        )
    require_one_sheet([table.sheet for table in tables], key)
    table = tables[0]

    headings = [cell_text(cell) for cell in table.header.cells]
    for role, choice in user_choices.items():
        if role not in table.columns or table.columns[role].position >= len(headings):
            raise InputError(
                f"{path} has no column {choice!r} for {key}.columns.{role}. "
                f"{suggest(choice, headings)}"
            )
    return replace(table, rows=_point_rows(table))


def _axis_pairs(user_columns: SiteColumns, prefer_degrees: bool) -> list[tuple[str, str]]:
    """Return the pairs of coordinates to look for, the preferred one first."""
    pairs = [CARTESIAN_AXES, GEOGRAPHIC_AXES]
    if prefer_degrees:
        pairs.reverse()
    named_pairs = [
        pair for pair in pairs if any(getattr(user_columns, role) is not None for role in pair)
    ]
    return named_pairs if named_pairs else pairs


def _preview_headings(sheets: list[Sheet]) -> list[str]:
    """Return the start of the widest row near the top of the file."""
    if not sheets or not sheets[0].rows:
        return []
    widest = max(sheets[0].rows[:_PREVIEW_ROWS], key=lambda row: len(row.cells))
    return [cell_text(cell)[:_PREVIEW_CELL_LENGTH] for cell in widest.cells[:_PREVIEW_CELLS]]


def _search_sheet(
    sheet: Sheet, user_columns: SiteColumns, axis_pairs: list[tuple[str, str]], key: str
) -> PointTable | None:
    """Return the table under the first row that names a pair of coordinates, or else None."""
    for index, row in enumerate(sheet.rows[:MAX_TITLE_ROWS]):
        try:
            columns = assign_roles(row.cells[:MAX_HEADINGS], user_columns, sheet.label, key)
        except InputError:
            if any(looks_numeric(cell) for cell in row.cells):
                continue  # This row is data, so the repeated words in it are not headings.
            raise
        present_roles = {
            role for role, column in columns.items() if column.position < len(row.cells)
        }
        for axes in axis_pairs:
            if not present_roles.issuperset(axes):
                continue
            # Where the user gives the columns by number, there may be no headings.
            row_is_data = all(is_coordinate(row.get(columns[role].position)) for role in axes)
            table = PointTable(
                sheet=sheet,
                header=row,
                rows=sheet.rows[index:] if row_is_data else sheet.rows[index + 1 :],
                columns=columns,
                axes=axes,
                notes=(*sheet.notes, *_title_notes(sheet.rows[:index])),
            )
            return _merge_unit_row(table, user_columns, key)
    return None


def _title_notes(title_rows: list[Row]) -> list[tuple[str, str]]:
    """Return the names and values in titles such as "EPSG: 25832" and "Coordinates in feet"."""
    notes = []
    for row in title_rows:
        texts = [cell_text(cell) for cell in row.cells[:_MAX_TITLE_CELLS] if cell != ""]
        title = ": ".join(texts)[:_MAX_TITLE_LENGTH].lstrip(COMMENT_MARKS + " ")
        assignment = _NAME_AND_VALUE.fullmatch(title)
        sentence = _UNIT_SENTENCE.search(title)
        if assignment:
            notes.append((assignment["name"], assignment["value"]))
        elif sentence and length_unit(sentence["unit"]):
            notes.append(("units", sentence["unit"]))
    return notes


def _merge_unit_row(table: PointTable, user_columns: SiteColumns, key: str) -> PointTable:
    """If the row below the headings holds units and no numbers, merge it into the headings."""
    if not table.rows:
        return table
    first_row = table.rows[0]
    units = {}
    for position, cell in enumerate(first_row.cells):
        text = cell_text(cell)
        if length_unit(text) or is_degrees(text):
            units[position] = text
    if len(units) < 2 or any(is_coordinate(cell) for cell in first_row.cells):
        return table

    headings: list[Cell] = []
    for position, cell in enumerate(table.header.cells):
        unit_suffix = f" ({units[position]})" if position in units else ""
        headings.append(cell_text(cell) + unit_suffix)
    # The roles are pinned by number, since a name that the user gave does not include the unit.
    column_numbers = {
        role: column.position + 1
        for role, column in table.columns.items()
        if role in SiteColumns.model_fields
    }
    pinned_columns = user_columns.model_copy(update=column_numbers)
    return replace(
        table,
        header=Row(location=table.header.location, cells=headings),
        rows=table.rows[1:],
        columns=table.columns | assign_roles(headings, pinned_columns, table.label, key),
    )


def _point_rows(table: PointTable) -> list[Row]:
    """Return the rows without comments and repeated headings, and raise InputError if none is left.

    Each row is also checked by `_check_row`.
    """

    def has_coordinate(row: Row) -> bool:
        return any(is_coordinate(table.cell(row, role)) for role in table.axes)

    # Where sites have names such as #1, a row that starts with a hash is not a comment.
    hash_rows = [row for row in table.rows if row.text(0).startswith("#")]
    comment_locations = set()
    if not any(has_coordinate(row) for row in hash_rows):
        comment_locations = {row.location for row in hash_rows}

    rows = []
    for row in table.rows:
        repeats_header = row.cells == table.header.cells and not has_coordinate(row)
        if row.location not in comment_locations and not repeats_header:
            _check_row(row, table)
            rows.append(row)
    if not rows:
        raise InputError(f"{table.label} has headings but no rows")
    return rows


def _check_row(row: Row, table: PointTable) -> None:
    """Refuse a row with more cells than headings, and a total in one of the last two rows."""
    # A decimal comma, or a space in a name, would shift the cells after it to other columns.
    heading_count = len(table.header.cells)
    if table.sheet.separator in (",", " ") and len(row.cells) > heading_count:
        raise InputError(
            f"{table.label}, {row.location}: {len(row.cells)} cells under {heading_count} "
            "headings. Give every column a heading, and quote any cell that holds the separator."
        )
    is_near_end = row in table.rows[-2:]
    if is_near_end and any(" ".join(words(cell)) in _SUMMARY_WORDS for cell in row.cells):
        raise InputError(
            f"{table.label}, {row.location}: this looks like a total, not a site. "
            "Remove or rename it."
        )
