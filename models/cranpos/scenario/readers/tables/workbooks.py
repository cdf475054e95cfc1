"""Reading the sheets of an xlsx workbook as tables, through openpyxl."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from cranpos.errors import InputError, as_input_error, suggest
from cranpos.scenario.readers.tables.sheets import Sheet, collect_rows

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

# These patterns match the XML of a worksheet, in which <c r="B7"> is a cell and <row r="7"> a row.
_EMPTY_CELL = re.compile(rb'<((?:\w+:)?c) (?=[^<>]*\br=")[^<>]*?(?:/>|></\1>)')
_CELL_PAST_COLUMN_ZZ = re.compile(rb'<(?:\w+:)?c [^<>]*\br="[A-Z]{3}')
# A sheet has 1,048,576 rows, so a row number with eight digits is past the last.
_ROW_PAST_THE_LAST = re.compile(rb'<(?:\w+:)?row [^<>]*\br="\d{8}')
# Each cell past column ZZ makes openpyxl pad its row with hundreds or thousands of cells.
_MAX_CELLS_PAST_COLUMN_ZZ = 1000


def read_workbook(
    members: dict[str, bytes], path: Path, sheet_name: str | None, max_rows: int
) -> list[Sheet]:
    """Return the sheet that is named, or else every visible sheet.

    `members` holds the files of the workbook's zip archive, by name.
    """
    import openpyxl

    # Damage can show as an error of any class, anywhere in the zip and XML readers.
    with as_input_error(f"{path} is not a readable xlsx workbook", Exception):
        archive = _repack_without_empty_cells(members, path)
        # openpyxl warns about styles and extensions, and never about values.
        with warnings.catch_warnings(action="ignore"):
            values = openpyxl.load_workbook(archive, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(archive, read_only=True, data_only=False)

        if sheet_name is None:
            worksheets = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
        elif sheet_name in values.sheetnames:
            worksheets = [sheet for sheet in values.worksheets if sheet.title == sheet_name]
        else:
            hint = suggest(sheet_name, values.sheetnames)
            raise InputError(f"{path} has no sheet {sheet_name!r}. {hint}")

        sheets = []
        for worksheet in worksheets:
            label = f"{path}, sheet {worksheet.title!r}"
            located_values = _located_values(worksheet, formulas[worksheet.title])
            sheets.append(Sheet(label=label, rows=collect_rows(located_values, label, max_rows)))
        return sheets


def _repack_without_empty_cells(members: dict[str, bytes], path: Path) -> io.BytesIO:
    """Zip the workbook again, without the cells that have a format and no value.

    openpyxl pads every row up to its last cell, so one such cell far to the right costs as much
    as thousands.
    """
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            if "worksheets/" in name:
                content = _EMPTY_CELL.sub(b"", content)
                _refuse_distant_cells(content, path)
            archive.writestr(name, content)
    return buffer


def _refuse_distant_cells(worksheet_xml: bytes, path: Path) -> None:
    distant_cells = _CELL_PAST_COLUMN_ZZ.findall(worksheet_xml)
    if len(distant_cells) > _MAX_CELLS_PAST_COLUMN_ZZ or _ROW_PAST_THE_LAST.search(worksheet_xml):
        raise InputError(
            f"{path} has cells far beyond any table, past column ZZ or the last row. Remove them."
        )


def _located_values(
    values: "Worksheet", formulas: "Worksheet"
) -> Iterator[tuple[str, list[object]]]:
    """Yield the location and the values of each row, from two views of the same worksheet.

    A formula that was saved without its result is given as its text. Otherwise it would pass for
    an empty cell.
    """
    # Some programs understate the size of a sheet, which would drop rows.
    values.reset_dimensions()
    formulas.reset_dimensions()
    row_pairs = zip(values.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (cells, row_formulas) in enumerate(row_pairs, 1):
        row_values = []
        for cell, formula in zip(cells, row_formulas, strict=True):
            lacks_result = cell.value is None and cell.data_type == "n"
            row_values.append(formula if lacks_result else cell.value)
        yield f"row {number}", row_values
