"""Delimited text and xlsx workbooks as rows of cells."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from cranpos import limits
from cranpos.errors import InputError, suggest
from cranpos.scenario.readers.numbers import looks_numeric
from cranpos.scenario.readers.text import decode, read_bytes
from cranpos.scenario.schema import FromTable

# A float is a number that the file itself typed as one. Text still has to be read.
Cell = str | float
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_LINES = 200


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


def words(heading: Cell) -> list[str]:
    """A heading as lower-case words, whatever its case, spacing and punctuation."""
    return re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text_of(heading)).casefold())


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else str(int(cell) if cell.is_integer() else cell)


def cell_of(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value) if abs(value) < 2**53 else str(value)
    return "" if value is None else str(value).strip().strip("\u200b")


def named_column(headings: Sequence[Cell], wanted: str | int) -> int | None:
    """The index of a column given by its heading, or by its number from 1."""
    if isinstance(wanted, int):
        return wanted - 1 if wanted > 0 else None
    return next((n for n, heading in enumerate(headings) if heading and words(heading) == words(wanted)), None)


def _rows(numbered: Iterable[tuple[str, Iterable[Any]]], label: str, most: int) -> list[Row]:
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


def _find_separator(lines: Sequence[str]) -> str:
    """The separator under which most lines hold two numbers. The comma, also a decimal mark, ranks low."""
    sample = [*lines[:_SAMPLE_LINES], *lines[_SAMPLE_LINES:][-_SAMPLE_LINES:]]
    scores = {
        separator: sum(sum(looks_numeric(cell.strip()) for cell in row) >= 2 for row in _split(sample, separator))
        for separator in _SEPARATORS
    }
    best = max(scores.values())
    if not best:
        return max(_SEPARATORS[:-1], key="".join(sample).count)
    return next(separator for separator in _SEPARATORS if scores[separator] > best / 2)


def _delimited(text: str, label: str, most: int) -> Sheet:
    lines = list(io.StringIO(text))
    declared = re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = "\n"
    reader = None
    try:
        separator = declared[1] if declared else _find_separator(lines)
        # Strict reading catches a quote that is never closed, which would swallow the rows after it.
        lines = [re.sub(r'" +(?=[,;|\t]|$)', '"', line) for line in lines] if '" ' in text else lines
        reader = _split(lines, separator, strict=True)
        return Sheet(label, _rows(((f"line {reader.line_num}", row) for row in reader), label, most), separator)
    except csv.Error as error:
        where = f", line {reader.line_num}" if reader else ""
        raise InputError(f"{label}{where}: not a readable table ({error}). Check its quotation marks.") from None


def _values(page: Any, formulas: Any) -> Iterator[list[Any]]:
    """A formula that was saved without its result stays as its text, or it would pass for an empty cell."""
    for each in (page, formulas):
        each.reset_dimensions()  # Some writers understate them, which would drop rows.
    for cells, written in zip(page.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        yield [w if c.value is None and c.data_type == "n" else c.value for c, w in zip(cells, written, strict=True)]


def _workbook(data: bytes, path: Path, sheet: str | None, most: int) -> list[Sheet]:
    import openpyxl

    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()) > limits.FILE_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {limits.FILE_BYTES / 1e6:,.0f} MB")
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, never values.
            book, formulas = (openpyxl.load_workbook(io.BytesIO(data), True, data_only=only) for only in (True, False))
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, book.sheetnames)}")
        sheets = []
        for page in book.worksheets:
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                label = f"{path}, sheet {page.title!r}"
                numbered = ((f"row {n}", row) for n, row in enumerate(_values(page, formulas[page.title]), 1))
                sheets.append(Sheet(label, _rows(numbered, label, most)))
        return sheets
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in the zip and XML readers.
        raise InputError(f"{path} is not a readable xlsx workbook: {error}") from None


def read_sheets(path: Path, options: FromTable, most_rows: int = limits.TABLE_ROWS) -> list[Sheet]:
    """The visible sheets of a workbook, or the one table of a text file. The content decides which."""
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, path, options.sheet, most_rows)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    return [_delimited(decode(data, path, options.encoding), str(path), most_rows)]


def only_sheet(candidates: Sequence[Sheet], key: str) -> Sheet:
    if len(candidates) > 1:
        labels = " and ".join(sheet.label for sheet in candidates[:2])
        raise InputError(f"{labels} could both be meant. Choose one with {key}.sheet.")
    return candidates[0]
