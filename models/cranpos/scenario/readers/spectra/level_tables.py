"""Reading a table of frequencies and levels, as analysers and spectrum monitors write it.

The steps are to find the headings, keep the rows of one node if the user names one, choose the
columns, read the numbers, and convert the levels to a density. A unit may be stated in several
places. In order of precedence, they are the scenario, the cell or its neighbour, the heading, and
the instrument's header.

A level is a measured power or power density, in dB or in a linear unit. A trace is one series of
levels over frequency. A node is the receiver that measured a row. The RBW is the resolution
bandwidth, within which an analyser measures each power.
"""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cranpos.errors import InputError, suggest, warn
from cranpos.output import format_list
from cranpos.scenario.readers.spectra.column_headings import (
    edge_columns,
    frequency_candidates,
    is_node_heading,
    level_candidates,
    rbw_column,
    separate_words,
)
from cranpos.scenario.readers.spectra.level_units import (
    HZ_BY_UNIT,
    MAX_FREQUENCY_HZ,
    LevelUnit,
    find_frequency_unit_hz,
    find_level_unit,
    rbw_in_header_hz,
    to_density_mw_hz,
    unit_declarations,
)
from cranpos.scenario.readers.spectra.trace import Trace
from cranpos.scenario.readers.spectra.trace_sections import MAX_COLUMNS, TraceSection
from cranpos.scenario.readers.tables.numbers import (
    Cell,
    NumberReader,
    is_blank,
    looks_numeric,
    split_unit,
)
from cranpos.scenario.readers.tables.sheets import (
    Row,
    Sheet,
    cell_text,
    column_index,
    joined_words,
    words,
)
from cranpos.scenario.schema import FromSpectrum, SpectrumColumns

# A row that starts with one of these words is a setting of the instrument, and not the headings.
_SETTING_WORDS = {"unit", "units", "detector", "mode"}
_DETECTOR_SETTING = re.compile("detect|mode|type|hold", re.IGNORECASE)
_PEAK_DETECTOR = re.compile(
    r"max(imum)?[ _-]?(hold|peak)|\bmaxh\b|\b(pos(itive)?|auto|quasi)?[ _-]?peak\b|\bpos(itive)?\b",
    re.IGNORECASE,
)
_BARE_MAXIMUM = re.compile(r"(?<![a-z])max(imum)?(?![a-z]|[ _-]?(hold|peak))", re.IGNORECASE)


class _ColumnCells(NamedTuple):
    """The number in each row of a column, and the unit in that cell or in the next."""

    numbers: list[Cell]
    units: list[str]


class _ChosenColumns(NamedTuple):
    frequency: int
    frequency_or_edges: tuple[int, ...]  # This is the frequency, or each bin's two edges.
    level: int
    rbw: int | None


@dataclass(frozen=True)
class _LevelTable:
    """The rows of one trace, with their headings.

    `header` is every row above the data, with the instrument's settings. `heading_rows` are the
    last one or two of those rows, if they name the columns.
    """

    label: str
    header: list[Row]
    rows: list[Row]
    numeric_columns: tuple[int, ...]  # `trace_sections.py` always gives two or more, ascending.
    heading_rows: list[Row]
    written_headings: list[str]
    headings: list[str]  # These have spaces between their words and units.
    node_column: int | None

    def heading(self, column: int) -> str:
        return self.headings[column] if column < len(self.headings) else ""

    def text_beside(self, row: Row, column: int) -> str:
        """Return the text to the right of a column if it could be the column's unit, or else ""."""
        neighbour = column + 1
        if neighbour in self.numeric_columns or neighbour == self.node_column:
            return ""
        return row.text(neighbour)

    def describe(self, column: int) -> str:
        """Return a column's heading, followed by any unit in or beside its first cell."""
        _, unit_in_cell = split_unit(self.rows[0].get(column))
        unit_beside = self.text_beside(self.rows[0], column)
        if not (find_level_unit(unit_beside) or find_frequency_unit_hz(unit_beside)):
            unit_beside = ""
        return f"{self.headings[column]} {unit_in_cell} {unit_beside}"

    def cells(self, column: int) -> _ColumnCells:
        numbers = []
        units = []
        for row in self.rows:
            number, unit = split_unit(row.get(column))
            if unit and unit.casefold() not in HZ_BY_UNIT and not find_level_unit(unit):
                number = row.get(column)  # The unit is unknown, so the whole cell will be refused.
            numbers.append(number)
            units.append(unit if unit else self.text_beside(row, column))
        return _ColumnCells(numbers=numbers, units=units)

    def read_finite(self, cells: _ColumnCells, numbers: NumberReader, quantity: str) -> np.ndarray:
        pairs = zip(cells.numbers, self.rows, strict=True)
        return np.array([numbers.read(cell, row.location, quantity) for cell, row in pairs])

    def read_levels(self, cells: _ColumnCells, numbers: NumberReader) -> np.ndarray:
        pairs = zip(cells.numbers, self.rows, strict=True)
        return np.array(
            [numbers.read_level(cell, row.location, "the level") for cell, row in pairs]
        )


def read_level_table(
    sheet: Sheet, section: TraceSection, options: FromSpectrum, key: str, shape_only: bool
) -> Trace:
    """Read one trace of a sheet, whose rows each hold a level at a frequency or in a bin."""
    table = _find_headings(section, sheet.label)
    if options.node is not None:
        table = _keep_node(table, options.node, key)
    columns = _choose_columns(table, options.columns or SpectrumColumns(), key)

    level_cells = table.cells(columns.level)
    frequency_cells = {column: table.cells(column) for column in columns.frequency_or_edges}
    all_numbers = list(level_cells.numbers)
    for cells in frequency_cells.values():
        all_numbers.extend(cells.numbers)
    numbers = NumberReader.for_cells(
        all_numbers, table.label, sheet.separator, options.decimal, key
    )
    if sheet.separator == "," and not options.decimal:
        _refuse_split_decimals(table, level_cells, key)

    units_hz = {
        column: _frequency_units_hz(table, cells, column, columns.frequency, options, key)
        for column, cells in frequency_cells.items()
    }
    levels = table.read_levels(level_cells, numbers)
    frequencies_hz = [
        _read_frequencies(table, cells, numbers) * units_hz[column]
        for column, cells in frequency_cells.items()
    ]
    _warn_of_averaged_nodes(table, frequencies_hz[0], key)

    unit = _level_unit(table, level_cells, columns.level)
    span_hz = float(np.ptp(frequencies_hz[0]))
    largest_unit_hz = max(max(row_units) for row_units in units_hz.values())
    rbw_hz = rbw_in_header_hz(table.header, numbers, largest_unit_hz, span_hz)
    if key.startswith("noise"):
        _warn_of_peak_detector(table, columns.level, key)
    if rbw_hz is None and columns.rbw is not None:
        rbw_hz = _rbw_in_column_hz(table, columns.rbw, numbers)
    density = to_density_mw_hz(levels, unit, rbw_hz, options, key, table.label, shape_only)
    return _make_trace(table, frequencies_hz, density, key)


def _find_headings(section: TraceSection, label: str) -> _LevelTable:
    heading_rows = _heading_rows(section)
    column_count = section.numeric_columns[-1] + 1
    for row in heading_rows:
        column_count = max(column_count, min(len(row.cells), MAX_COLUMNS))
    written_headings = [
        " ".join(row.text(column) for row in heading_rows).strip() for column in range(column_count)
    ]
    headings = [separate_words(heading) for heading in written_headings]
    return _LevelTable(
        label=label,
        header=section.header,
        rows=section.body,
        numeric_columns=section.numeric_columns,
        heading_rows=heading_rows,
        written_headings=written_headings,
        headings=headings,
        node_column=_node_column(section.body, headings),
    )


def _heading_rows(section: TraceSection) -> list[Row]:
    """Return the last rows of the header that are headings: names, and perhaps units below them."""
    rows = []
    for row in section.header[-2:]:
        reaches_second_number = len(row.cells) > section.numeric_columns[1]
        has_number = any(looks_numeric(cell) for cell in row.cells)
        is_setting = has_number or not _SETTING_WORDS.isdisjoint(words(row.cells[0]))
        is_rule = all(is_blank(cell) for cell in row.cells)
        if reaches_second_number and not is_setting and not is_rule:
            rows.append(row)
    if len(rows) == 2:
        lower_texts = [joined_words(rows[1].get(column)) for column in section.numeric_columns]
        if not any(text in HZ_BY_UNIT for text in lower_texts):
            return rows[1:]  # The lower row holds the names, so the upper one is a title.
    return rows


def _node_column(rows: list[Row], headings: list[str]) -> int | None:
    """Return the column that says which receiver measured each row, if there is one.

    Of several such columns, the one with the most distinct values is taken.
    """
    node_counts = {}
    for column, heading in enumerate(headings):
        if is_node_heading(heading):
            distinct_count = len({row.get(column) for row in rows})
            if distinct_count < len(rows):  # An "id" that never repeats only numbers the rows.
                node_counts[column] = distinct_count
    return max(node_counts, key=lambda column: node_counts[column], default=None)


def _keep_node(table: _LevelTable, node: str | int, key: str) -> _LevelTable:
    column = table.node_column
    if column is None:
        raise InputError(
            f"{table.label} has no column of nodes for {key}.node. "
            "Head it node, sensor, site or receiver."
        )
    rows = [row for row in table.rows if row.text(column) == str(node)]
    if not rows:
        nodes = sorted({row.text(column) for row in table.rows})
        raise InputError(
            f"{table.label} has no node {node!r} for {key}.node. It has {format_list(nodes)}."
        )
    return replace(table, rows=rows)


def _choose_columns(table: _LevelTable, user_columns: SpectrumColumns, key: str) -> _ChosenColumns:
    descriptions = {column: table.describe(column) for column in table.numeric_columns}
    candidates = frequency_candidates(descriptions)
    # Where each trace has frequencies of its own, they are in the column before its levels.
    if len(candidates) > 1 and user_columns.level is not None:
        user_level = column_index(table.written_headings, user_columns.level)
        earlier = [
            column for column in candidates if user_level is not None and column < user_level
        ]
        candidates = earlier[-1:]
    if not candidates:
        unnamed = [column for column in table.numeric_columns if column != table.node_column]
        candidates = unnamed[:1]
    frequency = _pick_column(table, "frequency", user_columns.frequency, candidates, key)

    edges = edge_columns(descriptions)
    rbw = rbw_column(descriptions)
    taken = (frequency, rbw, *edges)
    remaining = {column: text for column, text in descriptions.items() if column not in taken}
    candidates = level_candidates(remaining, table.headings)
    level = _pick_column(table, "level", user_columns.level, candidates, key)

    # A column that the user names as the frequency stands alone, even if it is an edge.
    uses_edges = frequency in edges and user_columns.frequency is None
    return _ChosenColumns(
        frequency=frequency,
        frequency_or_edges=edges if uses_edges else (frequency,),
        level=level,
        rbw=rbw,
    )


def _pick_column(
    table: _LevelTable, role: str, user_choice: str | int | None, candidates: list[int], key: str
) -> int:
    """Return the column that the user names for a role, or else the only candidate."""
    if user_choice is not None:
        column = column_index(table.written_headings, user_choice)
        if column is None:
            raise InputError(
                f"{table.label} has no column {user_choice!r} for {key}.columns.{role}. "
                f"{suggest(user_choice, table.written_headings)}"
            )
        return column
    if len(candidates) != 1:
        raise InputError(
            f"{table.label}: cannot tell which column is the {role}. "
            f"Give its name or number in {key}.columns.{role}."
        )
    return candidates[0]


def _refuse_split_decimals(table: _LevelTable, level_cells: _ColumnCells, key: str) -> None:
    """Refuse a file in which the separator seems to have split numbers at a decimal comma."""
    if not table.heading_rows or any("." in cell_text(cell) for cell in level_cells.numbers):
        return
    heading_count = len(table.heading_rows[0].cells)
    for row in table.rows:
        if any(looks_numeric(cell) for cell in row.cells[heading_count:]):
            raise InputError(
                f"{table.label}, {row.location}: more cells than headings. "
                f'Quote any decimal commas, or set {key}.decimal = ".".'
            )


def _frequency_units_hz(
    table: _LevelTable,
    cells: _ColumnCells,
    column: int,
    main_column: int,
    options: FromSpectrum,
    key: str,
) -> list[float]:
    """Return the size in Hz of each row's unit in `column`.

    A column of upper edges whose heading has no unit takes the unit of `main_column`.
    """
    if options.frequency_unit is not None:
        if options.frequency_unit.lower() not in HZ_BY_UNIT:
            raise InputError(
                f"{key}.frequency_unit is {options.frequency_unit!r}. Use Hz, kHz, MHz or GHz."
            )
        return [HZ_BY_UNIT[options.frequency_unit.lower()]] * len(cells.units)

    context = [table.heading(column), table.heading(main_column), *unit_declarations(table.header)]
    size_by_text = {}
    for text in set(cells.units):
        size_hz = find_frequency_unit_hz(text, *context)
        # Assuming Hz is safe: if that is wrong, the trace misses the band and is refused.
        size_by_text[text] = 1.0 if size_hz is None else size_hz
    return [size_by_text[text] for text in cells.units]


def _read_frequencies(table: _LevelTable, cells: _ColumnCells, numbers: NumberReader) -> np.ndarray:
    """Return the frequencies in the file's own unit."""
    frequencies = table.read_finite(cells, numbers, "the frequency")
    largest = np.abs(frequencies).max()
    if largest > MAX_FREQUENCY_HZ:
        raise InputError(f"{table.label} has a frequency of {largest:g}, which no radio has")
    return frequencies


def _level_unit(table: _LevelTable, cells: _ColumnCells, column: int) -> LevelUnit | None:
    row_units = [find_level_unit(text) for text in set(cells.units)]
    unit_texts = sorted({unit.text for unit in row_units if unit is not None})
    if len(unit_texts) > 1:
        raise InputError(
            f"{table.label} has levels in several units: {', '.join(unit_texts)}. "
            "Convert them to one."
        )
    return find_level_unit(*unit_texts, table.heading(column), *unit_declarations(table.header))


def _rbw_in_column_hz(table: _LevelTable, column: int, numbers: NumberReader) -> float | None:
    """Return the resolution bandwidth in a column, if it is positive and the same in every row."""
    rbw = table.read_finite(table.cells(column), numbers, "the resolution bandwidth")
    # `column_headings.rbw_column` picks only a column that has a unit of frequency.
    rbw_hz = rbw * find_frequency_unit_hz(table.describe(column))
    if rbw_hz[0] > 0 and (rbw_hz == rbw_hz[0]).all():
        return float(rbw_hz[0])
    return None


def _make_trace(
    table: _LevelTable, frequencies_hz: list[np.ndarray], density: np.ndarray, key: str
) -> Trace:
    """Make a trace from one column of frequencies, or from two columns of edges."""
    if len(frequencies_hz) == 1:
        return Trace.from_points(table.label, key, frequencies_hz[0], density)
    low_hz, high_hz = frequencies_hz
    is_empty = high_hz <= low_hz
    if is_empty.any():
        location = table.rows[is_empty.argmax()].location
        raise InputError(
            f"{table.label}, {location}: the bin does not end above its start. Correct it."
        )
    return Trace.from_bins(table.label, key, low_hz, high_hz, density)


def _warn_of_averaged_nodes(table: _LevelTable, frequency_hz: np.ndarray, key: str) -> None:
    """Warn if the frequencies of several nodes overlap, since their levels are then averaged."""
    if table.node_column is None:
        return
    names = [row.text(table.node_column) for row in table.rows]
    nodes, node_of_row = np.unique(names, return_inverse=True)
    # If each of n nodes has its own part of the band, the node changes n - 1 times along the band.
    by_frequency = np.lexsort((node_of_row, frequency_hz))
    node_changes = np.count_nonzero(np.diff(node_of_row[by_frequency]))
    if node_changes >= len(nodes):
        warn(
            f"{table.label} holds the rows of several nodes, {format_list(nodes.tolist())}, which "
            f'are averaged as power. To use one, set {key}.node = "{nodes[0]}".'
        )


def _warn_of_peak_detector(table: _LevelTable, level_column: int, key: str) -> None:
    """Warn if the heading of the levels or a setting in the header says that they are peaks."""
    heading = _BARE_MAXIMUM.sub("max peak", table.heading(level_column)).replace("_", " ")
    texts = [heading]
    has_several_traces = len(table.numeric_columns) > 2
    for row in table.header:
        if not _DETECTOR_SETTING.search(row.text(0)):
            continue
        # With traces side by side, a setting has a cell for each.
        has_cell_per_trace = has_several_traces and len(row.cells) > max(level_column, 2)
        cells = [row.cells[level_column]] if has_cell_per_trace else row.cells
        is_switched_off = words(cells[-1]) in (["off"], ["0"], ["false"])
        if not is_switched_off:
            texts.extend(cell_text(cell) for cell in cells)

    for text in texts:
        detector = _PEAK_DETECTOR.search(text)
        if detector:
            warn(
                f"{table.label} is a trace of peaks ({detector[0].strip()}), which overstates the "
                "mean noise by several dB. Use one from an RMS or average detector, or correct it "
                f"with {key}.calibration_db."
            )
            return
