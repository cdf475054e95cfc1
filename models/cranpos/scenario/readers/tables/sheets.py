"""Tables as rows of cells, and delimited text as a table."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cranpos.errors import InputError
from cranpos.scenario.readers.tables.angles import parse_angle
from cranpos.scenario.readers.tables.numbers import is_gap, looks_numeric, with_unit

# A float is a number that the file itself typed as one. Text still has to be read.
Cell = str | float
_SEPARATORS = ("\t", ";", "|", ",", " ")
# From each end of a file, so that a long header cannot hide the separator.
_SAMPLE_LINES, _SAMPLE_WIDTH = 200, 2000


class Row(NamedTuple):
    place: str
    cells: list[Cell]

    def get(self, column: int | None) -> Cell:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """Rows that are not empty, each without its trailing empty cells."""

    label: str
    rows: list[Row]
    separator: str = ""
    # Keys that a document states for all of its records, with their values.
    notes: tuple[tuple[str, str], ...] = ()


def words(heading: Cell) -> list[str]:
    """A heading as lower-case words, whatever its case, spacing and punctuation."""
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text_of(heading)).casefold())


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else str(int(cell) if cell.is_integer() else cell)


def is_comment(row: Row) -> bool:
    return text_of(row.cells[0]).startswith(("#", "!", "%"))


def cell_of(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value) if abs(value) < 2**53 else str(value)
    return "" if value is None else str(value).strip().strip("\u200b")


def named_column(headings: Sequence[Cell], wanted: str | int) -> int | None:
    """The index of a column given by its heading, or by its number from 1."""
    if isinstance(wanted, int):
        return wanted - 1 if wanted > 0 else None
    return next(
        (n for n, heading in enumerate(headings) if heading and words(heading) == words(wanted)),
        None,
    )


def rows_of(numbered: Iterable[tuple[str, Iterable[Any]]], label: str, most: int) -> list[Row]:
    rows = []
    for place, values in numbered:
        cells = [cell_of(value) for value in values]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows.append(Row(place, cells))
        if len(rows) > most:
            raise InputError(
                f"{label} has more than {most:,} rows, which is past the limit. Keep only the part needed."
            )
    return rows


def _split(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def is_coordinate(cell: Cell) -> bool:
    return looks_numeric(with_unit(cell)[0]) or parse_angle(text_of(cell)) is not None


def _is_figure(cell: str) -> bool:
    return is_coordinate(cell) or is_gap(cell)


def _find_separator(lines: Sequence[str]) -> str:
    """The separator under which most lines hold two figures. The comma, also a decimal mark, ranks low."""
    sample = [
        line[:_SAMPLE_WIDTH]
        for line in (*lines[:_SAMPLE_LINES], *lines[_SAMPLE_LINES:][-_SAMPLE_LINES:])
    ]
    scores = {
        separator: sum(
            sum(_is_figure(cell.strip()) for cell in next(_split([line], separator), [])[:40]) >= 2
            for line in sample
        )
        for separator in _SEPARATORS
    }
    best = max(scores.values())
    filled = [line for line in sample if line.strip()]
    # Spaces are common inside cells. A mark that is in every line, headings too, is more likely to separate.
    steady = [mark for mark in _SEPARATORS[:-1] if all(mark in line for line in filled)]
    if not best:
        return max(_SEPARATORS[:-1], key="".join(sample).count)
    found = next(separator for separator in _SEPARATORS if scores[separator] > best / 2)
    return steady[0] if found == " " and steady and not _is_figure(filled[0].split()[0]) else found


def read_delimited(text: str, label: str, most: int) -> Sheet:
    lines = list(io.StringIO(text))
    declared = re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = "\n"
    reader = None
    try:
        separator = declared[1] if declared else _find_separator(lines)
        # Strict reading catches a quote that is never closed, which would swallow the rows after it.
        lines = (
            [re.sub(r'" ++(?=[,;|\t]|$)', '"', line) for line in lines] if '" ' in text else lines
        )
        reader = _split(lines, separator, strict=True)
        return Sheet(
            label,
            rows_of(((f"line {reader.line_num}", row) for row in reader), label, most),
            separator,
        )
    except csv.Error as error:
        where = f", line {reader.line_num}" if reader else ""
        raise InputError(
            f"{label}{where}: not a readable table ({error}). Check its quotation marks."
        ) from None


def only_sheet(candidates: Sequence[Sheet], key: str) -> Sheet:
    if len(candidates) > 1:
        labels = " and ".join(sheet.label for sheet in candidates[:2])
        raise InputError(f"{labels} could both be meant. Choose one with {key}.sheet.")
    return candidates[0]
