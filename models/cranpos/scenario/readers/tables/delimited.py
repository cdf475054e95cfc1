"""Reading delimited text, such as CSV, as a table.

The separator is found by trying each candidate on a sample of the lines, and counting the lines
that it splits into two or more numbers. A table of coordinates or of levels has many such lines,
whatever the titles above it look like.
"""

import csv
import io
import re
from collections.abc import Sequence

from cranpos.errors import InputError
from cranpos.scenario.readers.tables.angles import is_coordinate
from cranpos.scenario.readers.tables.numbers import is_nan
from cranpos.scenario.readers.tables.sheets import Sheet, collect_rows

# These are in order of preference. The comma ranks low, because it is also a decimal mark.
_SEPARATORS_EXCEPT_SPACE = ("\t", ";", "|", ",")
_SEPARATORS = (*_SEPARATORS_EXCEPT_SPACE, " ")
# This many lines are sampled from each end, so that a long header cannot hide the separator.
_SAMPLE_LINES = 200
# These two bound the time that is spent on a very long line.
_SAMPLE_CHARACTERS_PER_LINE = 2000
_SAMPLE_CELLS_PER_LINE = 40
# Excel takes the separator from a first line such as "sep=;".
_SEPARATOR_DECLARATION = re.compile(r'"?sep=([^"\n])"?\s*', re.IGNORECASE)
_PADDED_CLOSING_QUOTE = re.compile(r'" ++(?=[,;|\t]|$)')


def read_delimited(text: str, label: str, max_rows: int) -> Sheet:
    """Split text into rows of cells, at the separator that it declares or appears to use."""
    lines = list(io.StringIO(text))
    declaration = _SEPARATOR_DECLARATION.fullmatch(lines[0])
    if declaration:
        separator = declaration[1]
        lines[0] = "\n"  # An empty line keeps the numbers of the others.
    else:
        try:
            separator = _detect_separator(lines)
        except csv.Error as error:
            raise _unreadable_table(label, error) from error

    # Strict reading catches a quote that is never closed, which would swallow the rows after it.
    # It also refuses spaces after a closing quote, which are harmless, so those are removed first.
    if '" ' in text:
        lines = [_PADDED_CLOSING_QUOTE.sub('"', line) for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    located_values = ((f"line {reader.line_num}", values) for values in reader)
    try:
        rows = collect_rows(located_values, label, max_rows)
    except csv.Error as error:
        raise _unreadable_table(f"{label}, line {reader.line_num}", error) from error
    return Sheet(label=label, rows=rows, separator=separator)


def _unreadable_table(where: str, error: csv.Error) -> InputError:
    return InputError(f"{where}: not a readable table ({error}). Check its quotation marks.")


def _is_data_cell(cell: str) -> bool:
    return is_coordinate(cell) or is_nan(cell)


def _splits_into_data(line: str, separator: str) -> bool:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    data_cells = [cell for cell in cells[:_SAMPLE_CELLS_PER_LINE] if _is_data_cell(cell.strip())]
    return len(data_cells) >= 2


def _detect_separator(lines: Sequence[str]) -> str:
    first_lines = lines[:_SAMPLE_LINES]
    last_lines = lines[_SAMPLE_LINES:][-_SAMPLE_LINES:]
    sample = [line[:_SAMPLE_CHARACTERS_PER_LINE] for line in (*first_lines, *last_lines)]

    data_line_counts = {}
    for separator in _SEPARATORS:
        data_line_counts[separator] = sum(_splits_into_data(line, separator) for line in sample)
    max_count = max(data_line_counts.values())
    if max_count == 0:  # No line holds data, so the commonest mark is taken.
        sample_text = "".join(sample)
        return max(_SEPARATORS_EXCEPT_SPACE, key=sample_text.count)

    # A mark is plausible if it splits over half as many lines as the most successful mark does.
    plausible = [mark for mark in _SEPARATORS if data_line_counts[mark] > max_count / 2]
    if plausible[0] != " ":
        return plausible[0]

    # Spaces are common inside cells. Another mark is more likely to be the separator if it is in
    # every line, and the first line is one of headings.
    filled_lines = [line for line in sample if line.strip()]
    for separator in _SEPARATORS_EXCEPT_SPACE:
        is_in_every_line = all(separator in line for line in filled_lines)
        if is_in_every_line and not _is_data_cell(filled_lines[0].split()[0]):
            return separator
    return " "
