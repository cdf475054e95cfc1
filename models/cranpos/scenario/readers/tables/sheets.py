"""A table as rows of cells, whatever the format of the file that it came from."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cranpos.errors import InputError
from cranpos.scenario.readers.tables.numbers import Cell

# Pairs of a name and a value that a file states for all of its rows, such as ("units", "mm").
Notes = tuple[tuple[str, str], ...]
COMMENT_MARKS = "#!%"
# From this size on, a float cannot hold every integer, so a long identifier would lose digits.
_FLOAT_INTEGER_LIMIT = 2**53


class Row(NamedTuple):
    """The cells of one row, and its location for messages, such as "line 7"."""

    location: str
    cells: list[Cell]

    def get(self, column: int) -> Cell:
        """Return the cell in a column, counted from 0, or "" if the row ends before it."""
        return self.cells[column] if column < len(self.cells) else ""

    def text(self, column: int) -> str:
        """Return the cell in a column as text."""
        return cell_text(self.get(column))

    @property
    def is_comment(self) -> bool:
        return self.text(0).startswith(tuple(COMMENT_MARKS))


@dataclass(frozen=True)
class Sheet:
    """All the rows of one table, with its titles and headings."""

    label: str
    rows: list[Row]
    separator: str = ""  # Only delimited text has one.
    notes: Notes = ()


def to_cell(value: object) -> Cell:
    """Convert a value from a parser to a cell: a float for a number, and otherwise trimmed text."""
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value) if abs(value) < _FLOAT_INTEGER_LIMIT else str(value)
    return str(value).strip().strip("\N{ZERO WIDTH SPACE}")


def cell_text(cell: Cell) -> str:
    """Return a cell as text, in which a whole number has no decimal point."""
    if isinstance(cell, str):
        return cell
    return str(int(cell)) if cell.is_integer() else str(cell)


def words(cell: Cell) -> list[str]:
    """Split a cell into words in lower case, without its spacing and punctuation."""
    text = unicodedata.normalize("NFKC", cell_text(cell)).casefold()
    return re.findall(r"[^\W_]+", text)


def joined_words(cell: Cell) -> str:
    """Return the words of a cell run together, so that "Site ID" and "site_id" compare equal."""
    return "".join(words(cell))


def column_index(headings: Sequence[Cell], wanted: str | int) -> int | None:
    """Return the index of a column that the user gives by its heading, or by its number from 1.

    Returns None for an unknown heading or a number below 1. A number may lie past the last heading.
    """
    if isinstance(wanted, int):
        return wanted - 1 if wanted > 0 else None
    for index, heading in enumerate(headings):
        if heading and words(heading) == words(wanted):
            return index
    return None


def collect_rows(
    located_values: Iterable[tuple[str, Iterable[object]]], label: str, max_rows: int
) -> list[Row]:
    """Make rows from pairs of a location and values, without empty rows or trailing empty cells."""
    rows = []
    for location, values in located_values:
        cells = [to_cell(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(location=location, cells=cells))
        if len(rows) > max_rows:
            raise InputError(
                f"{label} has more than {max_rows:,} rows, which is past the limit. "
                "Keep only the part needed."
            )
    return rows


def require_one_sheet(candidates: Sequence[Sheet], key: str) -> None:
    """Raise an InputError that asks the user to choose, if several sheets could hold the data."""
    if len(candidates) > 1:
        raise InputError(
            f"{candidates[0].label} and {candidates[1].label} could both be meant. "
            f"Choose one with {key}.sheet."
        )
