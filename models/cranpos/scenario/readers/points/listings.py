"""Finding the table of places in a file: its headings, and which of its rows are places."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from cranpos.errors import InputError, suggest
from cranpos.scenario.readers.tables.headings import Column, find_columns
from cranpos.scenario.readers.tables.numbers import looks_numeric
from cranpos.scenario.readers.tables.sheets import (
    Cell,
    Row,
    Sheet,
    is_coordinate,
    only_sheet,
    text_of,
    words,
)
from cranpos.scenario.schema import SiteColumns
from cranpos.scenario.units import is_degrees, length_unit

# How far down the headings are looked for. Titles and notes above a table are far shorter.
TITLE_ROWS = 100
METRIC, GEOGRAPHIC = ("x", "y"), ("longitude", "latitude")
_LENGTHS_IN = re.compile(
    r"(?:coordinates|positions|dimensions|lengths)(?: are)? in (\w+)", re.IGNORECASE
)
_SUMMARIES = {
    "total",
    "totals",
    "grand total",
    "subtotal",
    "sum",
    "summe",
    "gesamt",
    "average",
    "mean",
}


@dataclass(frozen=True)
class Listing:
    sheet: Sheet
    header: Row
    rows: list[Row]
    columns: dict[str, Column]
    axes: tuple[str, str]
    # What is said of all rows: by the document, or in titles above the table.
    notes: tuple[tuple[str, str], ...]

    def cell(self, row: Row, role: str) -> Cell:
        """Empty where the table has no column for the role."""
        return row.get(self.columns[role].position) if role in self.columns else ""


def _title_notes(titles: list[Row]) -> list[tuple[str, str]]:
    notes = []
    for row in titles:
        text = ": ".join(filter(None, map(text_of, row.cells[:3])))[:300].lstrip("#!% ")
        if found := re.fullmatch(r"([^:=]+?)\s*[:=]+[\s:]*(.+)", text):
            notes.append((found[1], found[2]))
        elif (found := _LENGTHS_IN.search(text)) and length_unit(found[1]):
            notes.append(("units", found[1]))
    return notes


def _with_units(header: Row, below: Row) -> Row:
    """The headings, with the row under them if that holds only units."""
    units = {
        n: text
        for n, text in enumerate(map(text_of, below.cells))
        if length_unit(text) or is_degrees(text)
    }
    if len(units) < 2 or any(map(is_coordinate, below.cells)):
        return header
    named = [
        text_of(heading) + (f" ({units[n]})" if n in units else "")
        for n, heading in enumerate(header.cells)
    ]
    return Row(header.place, list(named))


def _find(sheet: Sheet, stated: SiteColumns, degrees_first: bool, key: str) -> Listing | None:
    """The rows below the first one that names a pair of coordinates."""
    pairs = [GEOGRAPHIC, METRIC] if degrees_first else [METRIC, GEOGRAPHIC]
    pairs = [
        pair for pair in pairs if any(getattr(stated, role) is not None for role in pair)
    ] or pairs
    for number, row in enumerate(sheet.rows[:TITLE_ROWS]):
        try:
            columns = find_columns(row.cells[:1000], stated, sheet.label, key)
        except InputError:
            if any(map(looks_numeric, row.cells)):
                continue  # Data, not headings.
            raise
        for pair in pairs:
            if not all(
                role in columns and columns[role].position < len(row.cells) for role in pair
            ):
                continue
            # Columns given by number need no header.
            headless = all(is_coordinate(row.get(columns[role].position)) for role in pair)
            body, notes = (
                sheet.rows[number + (not headless) :],
                (*sheet.notes, *_title_notes(sheet.rows[:number])),
            )
            if body and (fuller := _with_units(row, body[0])) is not row:
                by_number = {
                    role: column.position + 1 for role, column in columns.items() if " " not in role
                }
                row, body = fuller, body[1:]
                columns |= find_columns(
                    row.cells, stated.model_copy(update=by_number), sheet.label, key
                )
            return Listing(sheet, row, body, columns, pair, notes)
    return None


def _places(table: Listing) -> list[Row]:
    """The body without comments and repeated headers. Any other row must be a place."""

    def has_position(row: Row) -> bool:
        return any(is_coordinate(table.cell(row, role)) for role in table.axes)

    marked = [row for row in table.rows if text_of(row.get(0)).startswith("#")]
    # Where sites have names such as #1, a row that starts so is no comment.
    comments = set() if any(map(has_position, marked)) else {row.place for row in marked}
    rows = []
    for row in table.rows:
        if row.place in comments or (row.cells == table.header.cells and not has_position(row)):
            continue
        if table.sheet.separator in (",", " ") and len(row.cells) > len(table.header.cells):
            raise InputError(
                f"{table.sheet.label}, {row.place}: {len(row.cells)} cells under {len(table.header.cells)} headings. "
                "Give every column a heading, and quote any cell that holds the separator."
            )
        if row in table.rows[-2:] and any(
            " ".join(words(cell)) in _SUMMARIES for cell in row.cells
        ):
            raise InputError(
                f"{table.sheet.label}, {row.place}: this looks like a total, not a site. Remove or rename it."
            )
        rows.append(row)
    if not rows:
        raise InputError(f"{table.sheet.label} has headings but no rows")
    return rows


def choose_listing(
    sheets: list[Sheet], path: Path, stated: SiteColumns, degrees_first: bool, key: str
) -> Listing:
    tables = [table for sheet in sheets if (table := _find(sheet, stated, degrees_first, key))]
    named = stated.model_dump(exclude_none=True, exclude={"ignore"})
    if not tables:
        rows = [row for sheet in sheets[:1] for row in sheet.rows[:5]]
        seen = (
            [text_of(cell)[:30] for cell in max(rows, key=lambda row: len(row.cells)).cells[:12]]
            if rows
            else []
        )
        raise InputError(
            f"{path}: found no columns for {named or 'x and y, easting and northing, or longitude and latitude'}, "
            f'only {seen}. Name or number them, as in {key}.columns = {{x = "East", y = "North"}}.'
        )
    only_sheet([table.sheet for table in tables], key)
    table = tables[0]
    headings = [text_of(cell) for cell in table.header.cells]
    for role, wanted in named.items():
        if role not in table.columns or table.columns[role].position >= len(headings):
            raise InputError(
                f"{path} has no column {wanted!r} for {key}.columns.{role}. {suggest(wanted, headings)}"
            )
    return replace(table, rows=_places(table))
