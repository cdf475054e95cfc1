"""Splitting an instrument's file into its header and its rows of data, for each trace in it.

An analyser may write several traces one below the other. Each then has a title such as "TRACE 2"
and some settings of its own, and shares the header at the top of the file.
"""

import re
from collections import Counter
from typing import NamedTuple

from cranpos.errors import InputError
from cranpos.output import format_list
from cranpos.scenario.readers.tables.numbers import is_nan, looks_numeric, without_unit
from cranpos.scenario.readers.tables.sheets import Row, Sheet, cell_text, joined_words, words

# These limits bound the time that is spent on a wide or a long file.
MAX_COLUMNS = 64
_ROWS_INSPECTED = 1000
_MAX_TITLE_CELLS = 4
_MAX_TITLE_LENGTH = 200
# The last rows of a header are the headings, which a file may repeat among its data.
_REPEATABLE_HEADER_ROWS = 3

_TRACE_NAME = re.compile(r"\btrace[ _]?(\d+|[a-f])\b", re.IGNORECASE)
# With these words, a line that names a trace is its end or its headings, and not its title.
_NOT_A_TITLE = re.compile(r"\b(end|freq\w*)\b", re.IGNORECASE)


class TraceSection(NamedTuple):
    """The rows of a file that belong to one trace."""

    name: str
    header: list[Row]  # The header of the file comes first, and then that of the trace.
    body: list[Row]
    numeric_columns: tuple[int, ...]


def has_data_rows(sheet: Sheet) -> bool:
    """Tell whether some row near the top of a sheet holds two or more numbers."""
    return any(len(_numeric_columns(row)) > 1 for row in sheet.rows[:_ROWS_INSPECTED])


def choose_section(sheet: Sheet, wanted: str | None, key: str) -> TraceSection:
    """Return the only trace, or the one that `wanted` gives by its name, number or letter."""
    sections = _split_sections(sheet)
    names = [section.name.upper() for section in sections]
    if wanted is not None:
        sections = [section for section in sections if _is_named(section, wanted)]
        if not sections:
            available = format_list(names) if names else "none"
            raise InputError(
                f"{sheet.label} has no trace {wanted!r} for {key}.sheet. It has {available}."
            )
    if not sections:
        raise InputError(f"{sheet.label} holds no rows of frequency and level")
    if len({section.name for section in sections}) > 1:
        raise InputError(
            f"{sheet.label} holds several traces: {format_list(names)}. "
            f'Choose one, as in {key}.sheet = "{names[0]}".'
        )
    # Several sections with one name are repeated sweeps of that trace.
    return sections[0]._replace(body=[row for section in sections for row in section.body])


def _is_named(section: TraceSection, wanted: str) -> bool:
    number_or_letter = words(section.name)[-1]
    return joined_words(wanted) in (joined_words(section.name), number_or_letter)


def _numeric_columns(row: Row) -> tuple[int, ...]:
    """Return the columns in which a row holds a number or NaN."""
    return tuple(
        column
        for column, cell in enumerate(row.cells[:MAX_COLUMNS])
        if looks_numeric(without_unit(cell)) or is_nan(cell)
    )


def _usual_numeric_columns(rows: list[Row]) -> tuple[int, ...]:
    """Return the commonest set of two or more numeric columns near the end of the file.

    If no row there has two numbers, the first two columns are assumed.
    """
    patterns = [_numeric_columns(row) for row in rows[-_ROWS_INSPECTED:]]
    counts = Counter(pattern for pattern in patterns if len(pattern) > 1)
    if not counts:
        return (0, 1)
    commonest, _ = counts.most_common(1)[0]
    return commonest


def _is_data(row: Row, numeric_columns: tuple[int, ...]) -> bool:
    # A leading number is enough. A first row with a bad level must be refused, and not be taken
    # for a part of the header.
    if numeric_columns[0] == 0:
        return looks_numeric(without_unit(row.cells[0]))
    return _numeric_columns(row) == numeric_columns


def _trace_title(row: Row) -> str | None:
    """Return a name such as "trace 2" if the row is the title of a trace."""
    line = " ".join(cell_text(cell) for cell in row.cells[:_MAX_TITLE_CELLS])[:_MAX_TITLE_LENGTH]
    names = _TRACE_NAME.findall(line)
    if len(names) != 1 or _NOT_A_TITLE.search(line):
        return None
    return f"trace {names[0]}"


def _first_data_index(rows: list[Row], numeric_columns: tuple[int, ...]) -> int:
    """Return where the data start. Damaged rows count as data, so that they are refused later."""
    start = 0
    for index, row in enumerate(rows):
        if _is_data(row, numeric_columns):
            start = index
            break

    first_numeric = numeric_columns[0]
    if start > 0:
        row_above = rows[start - 1]
        if _numeric_columns(row_above) and row_above.get(first_numeric) == "":
            start -= 1  # This is a row of data that lacks its first number.
    if first_numeric > 0:  # The rows start with text, such as a time or the name of a node.
        while start > 0:
            rows_below = rows[start : start + _ROWS_INSPECTED]
            if not _is_damaged_data(rows[start - 1], rows_below, numeric_columns):
                break
            start -= 1
    return start


def _is_damaged_data(row: Row, rows_below: list[Row], numeric_columns: tuple[int, ...]) -> bool:
    """Tell whether a row above the data is itself data, with a number missing.

    Such a row has a number in some numeric column, and its first cell differs only in its digits
    from the first cell of some row below.
    """

    def first_cell_pattern(row: Row) -> str:
        return re.sub(r"\d+", "0", row.text(0))

    if row.is_comment or set(numeric_columns).isdisjoint(_numeric_columns(row)):
        return False
    return first_cell_pattern(row) in {first_cell_pattern(other) for other in rows_below}


def _split_sections(sheet: Sheet) -> list[TraceSection]:
    """Return a section for each trace that has data."""
    numeric_columns = _usual_numeric_columns(sheet.rows)
    start = _first_data_index(sheet.rows, numeric_columns)
    header = sheet.rows[:start]

    def new_section(name: str, header: list[Row]) -> TraceSection:
        return TraceSection(name=name, header=header, body=[], numeric_columns=numeric_columns)

    # Blank traces may come first, with a title and no data. So the header of the file ends at the
    # first title, and the first data belong to the last title above them.
    title_indices = [index for index, row in enumerate(header) if _trace_title(row)]
    if title_indices:
        file_header = header[: title_indices[0]]
        first_trace_header = header[title_indices[-1] :]
        first_name = str(_trace_title(first_trace_header[0]))
    else:
        file_header = header
        first_trace_header = []
        first_name = "trace 1"

    sections = [new_section(first_name, header)]
    for row in sheet.rows[start:]:
        section = sections[-1]
        if _is_data(row, numeric_columns) and not row.is_comment:
            section.body.append(row)
            continue
        title = _trace_title(row)
        if title and title != section.name:
            sections.append(new_section(title, [*file_header, row]))
        elif len(sections) > 1 and not section.body:
            section.header.append(row)
        elif not _is_harmless_text(row, header):
            section.body.append(row)  # Reading it will raise an error that gives its location.
    if len(sections) > 1:
        sections[0] = sections[0]._replace(header=[*file_header, *first_trace_header])
    return [section for section in sections if section.body]


def _is_harmless_text(row: Row, header: list[Row]) -> bool:
    """Tell whether a row among the data is a comment, a closing line or repeated headings."""
    is_closing_line = words(row.cells[0])[:1] == ["end"]
    repeats_headings = any(row.cells == other.cells for other in header[-_REPEATABLE_HEADER_ROWS:])
    return row.is_comment or is_closing_line or repeats_headings
