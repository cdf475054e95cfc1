"""Spectra from frequency and level tables, analyser traces, rtl_power and hackrf_sweep."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cranpos.errors import InputError, suggest, warn
from cranpos.output import listed
from cranpos.scenario.readers.file_types import read_file
from cranpos.scenario.readers.maps.geojson import Map
from cranpos.scenario.readers.spectra import levels, trace_columns
from cranpos.scenario.readers.spectra.blocks import Block, choose_block, shape_of
from cranpos.scenario.readers.spectra.sweeps import is_sweep_row, read_sweep
from cranpos.scenario.readers.spectra.trace import Trace
from cranpos.scenario.readers.tables.numbers import NumberReader, is_blank, looks_numeric, with_unit
from cranpos.scenario.readers.tables.sheets import (
    Cell,
    Row,
    Sheet,
    named_column,
    only_sheet,
    text_of,
    words,
)
from cranpos.scenario.schema import FromSpectrum, SpectrumColumns

_PEAKS = re.compile(
    r"max(imum)?[ _-]?(hold|peak)|\bmaxh\b|\b(pos(itive)?|auto|quasi)?[ _-]?peak\b|\bpos(itive)?\b",
    re.IGNORECASE,
)


def read_trace(path: Path, options: FromSpectrum, key: str, shape_only: bool) -> Trace:
    """The file's density. `key` is the scenario table that names it, for messages."""
    found = read_file(path, options)
    tables = [] if isinstance(found, Map) else found
    sheets = [sheet for sheet in tables if any(len(shape_of(row)) > 1 for row in sheet.rows[:1000])]
    if not sheets:
        raise InputError(f"{path} holds no rows of frequency and level")
    sheet = only_sheet(sheets, key)
    if any(map(is_sweep_row, sheet.rows[:20])):
        if options.node is not None:
            raise InputError(
                f"{path} is one receiver's sweep, and names no nodes. Remove {key}.node."
            )
        return read_sweep(sheet, options, key, shape_only)
    # In a workbook or a document, the key has chosen the table already.
    block = choose_block(sheet, options.sheet if sheet.separator else None, key)
    return _read_block(sheet, block, options, key, shape_only)


def _pick(
    role: str,
    headings: Sequence[Cell],
    options: FromSpectrum,
    found: list[int],
    key: str,
    label: str,
) -> int:
    names = [text_of(heading) for heading in headings]
    if (wanted := getattr(options.columns or SpectrumColumns(), role)) is not None:
        if (column := named_column(headings, wanted)) is None:
            raise InputError(
                f"{label} has no column {wanted!r} for {key}.columns.{role}. {suggest(wanted, names)}"
            )
        return column
    if len(found) != 1:
        raise InputError(
            f"{label}: cannot tell which column is the {role}. Give its name or number in {key}.columns.{role}."
        )
    return found[0]


def _heading_rows(header: list[Row], numeric: list[int]) -> list[Row]:
    """Headings can take two rows: names, then units. A setting and its value are no headings."""
    rows = [
        row
        for row in header[-2:]
        if len(row.cells) > numeric[1] and not any(map(looks_numeric, row.cells))
    ]
    rows = [
        row for row in rows if not {"unit", "units", "detector", "mode"} & set(words(row.cells[0]))
    ]
    rows = [row for row in rows if not all(map(is_blank, row.cells))]
    if len(rows) == 2 and not any("".join(words(rows[1].get(n))) in levels.HERTZ for n in numeric):
        return rows[1:]
    return rows


def _figures(block: Block, column: int, nodes: int | None) -> tuple[list[Cell], list[str]]:
    """A column's numbers, and the unit that each has in its own cell or in the next."""
    cells, units = [], []
    for row in block.body:
        cell, unit = with_unit(row.get(column))
        if unit.casefold() not in levels.HERTZ and not levels.level_unit_in(unit):
            cell = row.get(column)
        cells.append(cell)
        units.append(
            unit or ("" if column + 1 in (*block.numeric, nodes) else text_of(row.get(column + 1)))
        )
    return cells, units


def _warn_of_peaks(block: Block, heading: str, column: int, label: str, key: str) -> None:
    said = [
        re.sub(r"(?i)(?<![a-z])max(imum)?(?![a-z]|[ _-]?(hold|peak))", "max peak", heading).replace(
            "_", " "
        )
    ]
    for row in block.header:
        if re.search("detect|mode|type|hold", text_of(row.cells[0]), re.IGNORECASE):
            # Beside several traces, a setting has a cell for each.
            own = (
                [row.cells[column]]
                if len(block.numeric) > 2 and len(row.cells) > max(column, 2)
                else row.cells
            )
            said += (
                []
                if words(own[-1]) in (["off"], ["0"], ["false"])
                else [text_of(cell) for cell in own]
            )
    if found := next(filter(None, map(_PEAKS.search, said)), None):
        warn(
            f"{label} is a trace of peaks ({found[0].strip()}), which overstates the mean noise by several dB. Use "
            f"one from an RMS or average detector, or correct it with {key}.calibration_db."
        )


def _node_column(block: Block, headings: list[str]) -> int | None:
    """The column that says which receiver measured each row. One that counts the rows does not."""
    counts = {
        n: len({row.get(n) for row in block.body})
        for n, text in enumerate(headings)
        if trace_columns.is_node(text)
    }
    return max(
        (n for n in counts if counts[n] < len(block.body)), key=counts.__getitem__, default=None
    )


def _of_node(block: Block, column: int | None, wanted: str | int, key: str, label: str) -> Block:
    if column is None:
        raise InputError(
            f"{label} has no column of nodes for {key}.node. Head it node, sensor, site or receiver."
        )
    names = [text_of(row.get(column)) for row in block.body]
    if str(wanted) not in names:
        raise InputError(
            f"{label} has no node {wanted!r} for {key}.node. It has {listed(sorted(set(names)))}."
        )
    return block._replace(
        body=[row for row, name in zip(block.body, names, strict=True) if name == str(wanted)]
    )


def _warn_of_nodes(names: list[str], frequency: np.ndarray, key: str, label: str) -> None:
    """Nodes that each measured another part of the band are not averaged."""
    nodes, owner = np.unique(names, return_inverse=True)
    if np.count_nonzero(np.diff(owner[np.lexsort((owner, frequency))])) >= len(nodes):
        warn(
            f"{label} holds the rows of several nodes, {listed(nodes.tolist())}, which are averaged as power. "
            f'To use one, set {key}.node = "{nodes[0]}".'
        )


def _read_block(
    sheet: Sheet, block: Block, options: FromSpectrum, key: str, shape_only: bool
) -> Trace:
    header, numeric, label = block.header, block.numeric, sheet.label
    labels = _heading_rows(header, numeric)
    width = max([numeric[-1] + 1, *(len(row.cells[:64]) for row in labels)])
    written = [" ".join(text_of(row.get(n)) for row in labels).strip() for n in range(width)]
    headings = [trace_columns.spaced(heading) for heading in written]
    nodes = _node_column(block, headings)
    if options.node is not None:
        block = _of_node(block, nodes, options.node, key, label)
    body = block.body

    def described(n: int) -> str:
        """A column's heading, with the unit that its first cell has, or the one beside that."""
        beside = "" if n + 1 in (*numeric, nodes) else text_of(body[0].get(n + 1))
        is_unit = levels.level_unit_in(beside) or levels.frequency_unit_in(beside)
        return f"{headings[n]} {with_unit(body[0].get(n))[1]} {beside if is_unit else ''}"

    said = {n: described(n) for n in numeric}
    found, edges = trace_columns.frequency_columns(said), trace_columns.edge_columns(said)
    # Where each trace has frequencies of its own, they are just before its levels.
    if len(found) > 1 and options.columns and options.columns.level is not None:
        found = [n for n in found if n < (named_column(written, options.columns.level) or 0)][-1:]
    at = _pick(
        "frequency", written, options, found or [n for n in numeric if n != nodes][:1], key, label
    )
    widths = trace_columns.rbw_column(said)
    others = {n: text for n, text in said.items() if n not in (at, widths, *edges)}
    of = _pick("level", written, options, trace_columns.level_columns(others, headings), key, label)

    # A frequency that the user names stands alone.
    is_named = options.columns is not None and options.columns.frequency is not None
    columns = edges if at in edges and not is_named else (at,)
    frequencies, (figures, units) = (
        {n: _figures(block, n, nodes) for n in columns},
        _figures(block, of, nodes),
    )
    every = [*figures, *(cell for cells, _ in frequencies.values() for cell in cells)]
    numbers = NumberReader.for_cells(every, label, sheet.separator, options.decimal, key)
    if (
        sheet.separator == ","
        and labels
        and not options.decimal
        and not any("." in text_of(cell) for cell in figures)
    ):
        for row in (
            row for row in body if any(map(looks_numeric, row.cells[len(labels[0].cells) :]))
        ):
            raise InputError(
                f'{label}, {row.place}: more cells than headings. Quote any decimal commas, or set {key}.decimal = ".".'
            )
    declared = levels.unit_lines(header)
    scales = {
        (n, unit): _hertz(
            [unit, *headings[n : n + 1], *headings[at : at + 1], *declared], options, key
        )
        for n, (_, hertz) in frequencies.items()
        for unit in set(hertz)
    }

    def read(cells: list[Cell], what: str, allow_no_power: bool = False) -> np.ndarray:
        return np.array(
            [
                numbers.read(c, row.place, what, allow_no_power)
                for c, row in zip(cells, body, strict=True)
            ]
        )

    def read_hz(column: int) -> np.ndarray:
        cells, hertz = frequencies[column]
        if np.abs(figures := read(cells, "the frequency")).max() > 1e15:
            raise InputError(
                f"{label} has a frequency of {np.abs(figures).max():g}, which no radio has"
            )
        return figures * [scales[column, unit] for unit in hertz]

    (frequency, *upper), values = (
        map(read_hz, columns),
        read(figures, "the level", allow_no_power=True),
    )
    if nodes is not None:
        _warn_of_nodes([text_of(row.get(nodes)) for row in body], frequency, key, label)

    in_rows = {match[0] for text in set(units) if (match := levels.level_unit_in(text))}
    if len(in_rows) > 1:
        raise InputError(
            f"{label} has levels in several units: {', '.join(sorted(in_rows))}. Convert them to one."
        )
    unit = next(
        filter(None, map(levels.level_unit_in, [*in_rows, *headings[of : of + 1], *declared])), None
    )
    rbw_hz = levels.stated_rbw(header, numbers, max(scales.values()), float(np.ptp(frequency)))
    if key.startswith("noise"):
        _warn_of_peaks(block, " ".join(headings[of : of + 1]), of, label, key)
    if rbw_hz is None and widths is not None:
        own_hz = read(_figures(block, widths, nodes)[0], "the resolution bandwidth")
        own_hz *= levels.frequency_unit_in(said[widths]) or 1.0
        rbw_hz = float(own_hz[0]) if own_hz[0] > 0 and (own_hz == own_hz[0]).all() else None
    density = levels.to_density(values, unit, rbw_hz, options, key, label, shape_only)
    if not upper:
        return Trace.from_points(label, key, frequency, density)
    if (empty := upper[0] <= frequency).any():
        raise InputError(
            f"{label}, {body[empty.argmax()].place}: the bin does not end above its start. Correct it."
        )
    return Trace.from_cells(label, key, frequency, upper[0], density)


def _hertz(texts: Sequence[str], options: FromSpectrum, key: str) -> float:
    """Hz in the file's unit of frequency. Where none is stated it is Hz: any other would miss the band."""
    if options.frequency_unit is None:
        return next(filter(None, map(levels.frequency_unit_in, texts)), 1.0)
    if options.frequency_unit.lower() not in levels.HERTZ:
        raise InputError(
            f"{key}.frequency_unit is {options.frequency_unit!r}. Use Hz, kHz, MHz or GHz."
        )
    return levels.HERTZ[options.frequency_unit.lower()]
