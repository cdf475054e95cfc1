"""xlsx workbooks as rows of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cranpos.errors import InputError, as_input_error, suggest
from cranpos.scenario.readers.tables.sheets import Sheet, rows_of

# openpyxl pads every row up to its last cell, so a formatted empty one far to the right costs thousands.
_EMPTY_CELL = re.compile(rb'<((?:\w+:)?c) (?=[^<>]*\br=")[^<>]*?(?:/>|></\1>)')
# Past column ZZ. Each such cell pads its row by hundreds of cells or more, so only so many are let through.
_FAR_CELL, _MOST_FAR_CELLS = re.compile(rb'<(?:\w+:)?c [^<>]*\br="[A-Z]{3}'), 1000
_NO_SUCH_ROW = re.compile(rb'<(?:\w+:)?row [^<>]*\br="\d{8}')


def _trimmed(members: dict[str, bytes], path: Path) -> io.BytesIO:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in members.items():
            if "worksheets/" in name:
                content = _EMPTY_CELL.sub(b"", content)
                if len(_FAR_CELL.findall(content)) > _MOST_FAR_CELLS or _NO_SUCH_ROW.search(
                    content
                ):
                    raise InputError(
                        f"{path} has cells far beyond any table, past column ZZ or the last row. Remove them."
                    )
            archive.writestr(name, content)
    return packed


def _values(page: Any, formulas: Any) -> Iterator[list[Any]]:
    """A formula that was saved without its result stays as its text, or it would pass for an empty cell."""
    for each in (page, formulas):
        each.reset_dimensions()  # Some writers understate them, which would drop rows.
    for cells, written in zip(page.iter_rows(), formulas.iter_rows(values_only=True), strict=True):
        yield [
            w if c.value is None and c.data_type == "n" else c.value
            for c, w in zip(cells, written, strict=True)
        ]


def read_workbook(
    members: dict[str, bytes], path: Path, sheet: str | None, most: int
) -> list[Sheet]:
    import openpyxl

    # Damage can show as any error, anywhere in the zip and XML readers.
    with as_input_error(f"{path} is not a readable xlsx workbook", Exception):
        packed = _trimmed(members, path)
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, never values.
            book, formulas = (
                openpyxl.load_workbook(packed, True, data_only=only) for only in (True, False)
            )
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"{path} has no sheet {sheet!r}. {suggest(sheet, book.sheetnames)}")
        sheets = []
        for page in book.worksheets:
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                label = f"{path}, sheet {page.title!r}"
                numbered = (
                    (f"row {n}", row)
                    for n, row in enumerate(_values(page, formulas[page.title]), 1)
                )
                sheets.append(Sheet(label, rows_of(numbered, label, most)))
        return sheets
