"""Spectra from frequency and level tables, analyser traces, rtl_power and hackrf_sweep."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cranpos.errors import InputError, suggest
from cranpos.scenario.readers import levels
from cranpos.scenario.readers.numbers import NumberReader, looks_numeric
from cranpos.scenario.readers.tables import Cell, Row, Sheet, named_column, only_sheet, read_sheets, text_of, words
from cranpos.scenario.readers.trace import Trace
from cranpos.scenario.schema import FromSpectrum, SpectrumColumns

_CLOCK_TIME = re.compile(r"\d{1,2}:\d\d")
_FREQUENCY_WORDS = ("freq", "offset", "hz", "khz", "mhz", "ghz")
_LEVEL_WORDS = ("level", "power", "psd", "amp", "trace", "mag", "noise", "signal", "density", "rssi")


def read_trace(path: Path, options: FromSpectrum, key: str, shape_only: bool) -> Trace:
    """The file's density. `key` is the scenario table that names it, for messages."""
    sheets = [sheet for sheet in read_sheets(path, options) if sum(map(_holds_numbers, sheet.rows[:1000])) >= 1]
    if not sheets:
        raise InputError(f"{path} holds no rows of frequency and level")
    sheet = only_sheet(sheets, key)
    is_sweep = any(map(_is_sweep_row, sheet.rows[:20]))
    return (_read_sweep if is_sweep else _read_table)(sheet, options, key, shape_only)


def _holds_numbers(row: Row) -> bool:
    return sum(map(looks_numeric, row.cells[:8])) >= 2


def _is_sweep_row(row: Row) -> bool:
    return len(row.cells) > 6 and bool(_CLOCK_TIME.match(text_of(row.cells[1]))) and looks_numeric(row.cells[2])


def _is_comment(row: Row) -> bool:
    return text_of(row.cells[0]).startswith(("#", "!", "%"))


def _read_sweep(sheet: Sheet, options: FromSpectrum, key: str, shape_only: bool) -> Trace:
    """Rows of date, time, Hz low, Hz high, bin width, samples, dB, dB, ..."""
    start = next(n for n, row in enumerate(sheet.rows) if _is_sweep_row(row))
    rows = [row for row in sheet.rows[start:] if not _is_comment(row)]
    cells = (cell for row in rows for cell in row.cells[2:])
    numbers = NumberReader.for_cells(cells, sheet.label, sheet.separator, options.decimal, key)
    edges, densities = [], []
    for row in rows:
        low, high, width = (numbers.read(row.get(n), row.place, "a frequency") for n in (2, 3, 4))
        values = [numbers.read(cell, row.place, "a level", allow_no_power=True) for cell in row.cells[6:]]
        count = round((high - low) / width) if high > low and width > 1e-3 else 0
        # rtl_power repeats the last value of each row, and can add one more when it crops.
        if not count or not count <= len(values) <= count + 2:
            raise InputError(
                f"{sheet.label}, {row.place}: {len(values)} levels do not fit {low:.9g} to {high:.9g} Hz in steps of "
                f"{width:g} Hz. If the sweep was cut short, remove the row."
            )
        edges.append(np.linspace(low, high, count + 1))
        unit = levels.level_unit_in("dB")
        densities.append(
            levels.to_density(np.array(values[:count]), unit, width, options, key, sheet.label, shape_only)
        )
    lows, highs = np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges])
    return Trace.from_cells(sheet.label, key, lows, highs, np.concatenate(densities))


def _split_header(sheet: Sheet) -> tuple[list[Row], list[Row], list[int]]:
    """The rows above the data, the data, and its numeric columns."""

    def shape(row: Row) -> tuple[int, ...]:
        return tuple(n for n, cell in enumerate(row.cells) if looks_numeric(cell))

    usual = Counter(shape(row) for row in sheet.rows[-1000:] if _holds_numbers(row)).most_common(1)
    numeric = usual[0][0] if usual else (0, 1)
    # The first number alone marks the start, so that a first row with a bad level is an error, not a header.
    start = next(
        (
            n
            for n, row in enumerate(sheet.rows)
            if shape(row)[:1] == numeric[:1] and (numeric[0] == 0 or shape(row) == numeric)
        ),
        0,
    )
    header, body = sheet.rows[:start], sheet.rows[start:]
    if header and shape(header[-1]) and header[-1].get(numeric[0]) == "":
        body.insert(0, header.pop())
    repeated = header[-1].cells if header else None
    ignored = [_is_comment(row) or row.cells == repeated or words(row.cells[0]) == ["end"] for row in body]
    return header, [row for row, skip in zip(body, ignored, strict=True) if not skip], list(numeric)


def _pick(role: str, headings: Sequence[Cell], options: FromSpectrum, found: list[int], key: str, label: str) -> int:
    names = [text_of(heading) for heading in headings]
    if (wanted := getattr(options.columns or SpectrumColumns(), role)) is not None:
        if (column := named_column(headings, wanted)) is None:
            raise InputError(f"{label} has no column {wanted!r} for {key}.columns.{role}. {suggest(wanted, names)}")
        return column
    if len(found) != 1:
        raise InputError(
            f"{label}: cannot tell which column is the {role}. Give its name or number in {key}.columns.{role}."
        )
    return found[0]


def _read_table(sheet: Sheet, options: FromSpectrum, key: str, shape_only: bool) -> Trace:
    header, body, numeric = _split_header(sheet)
    # Headings can take two rows: names, then units.
    labels = [row for row in header[-2:] if len(row.cells) > numeric[1] and not any(map(looks_numeric, row.cells))]
    if len(labels) == 2 and not any("".join(words(labels[1].get(n))) in levels.HERTZ for n in numeric):
        labels = labels[1:]
    headings = [" ".join(text_of(row.get(n)) for row in labels).strip() for n in range(numeric[-1] + 1)]

    def headed(starts: tuple[str, ...], n: int) -> bool:
        return any(word.startswith(starts) for word in words(headings[n]))

    found = [n for n in numeric if headed(_FREQUENCY_WORDS, n) and not levels.level_unit_in(headings[n])]
    at = _pick("frequency", headings, options, found or numeric[:1], key, sheet.label)
    others = [n for n in numeric if n != at]
    found = [n for n in others if levels.level_unit_in(headings[n]) or headed(_LEVEL_WORDS, n)]
    of = _pick("level", headings, options, found or others, key, sheet.label)

    cells = (row.get(n) for row in body for n in (of, at))
    numbers = NumberReader.for_cells(cells, sheet.label, sheet.separator, options.decimal, key)
    if sheet.separator == "," and labels and (wide := [row for row in body if len(row.cells) > len(labels[0].cells)]):
        raise InputError(f"{sheet.label}, {wide[0].place}: more cells than headings. Quote any decimal commas.")
    frequency = np.array([numbers.read(row.get(at), row.place, "the frequency") for row in body])
    values = np.array([numbers.read(row.get(of), row.place, "the level", allow_no_power=True) for row in body])

    declared = levels.unit_lines(header)
    unit = next(filter(None, map(levels.level_unit_in, [*headings[of : of + 1], *declared])), None)
    density = levels.to_density(values, unit, levels.stated_rbw(header, numbers), options, key, sheet.label, shape_only)
    return Trace.from_points(
        sheet.label, key, frequency * _hertz([*headings[at : at + 1], *declared], options, key), density
    )


def _hertz(texts: Sequence[str], options: FromSpectrum, key: str) -> float:
    """Hz in the file's unit of frequency. Where none is stated it is Hz: any other would miss the band."""
    if options.frequency_unit is None:
        return next(filter(None, map(levels.frequency_unit_in, texts)), 1.0)
    if options.frequency_unit.lower() not in levels.HERTZ:
        raise InputError(f"{key}.frequency_unit is {options.frequency_unit!r}. Use Hz, kHz, MHz or GHz.")
    return levels.HERTZ[options.frequency_unit.lower()]
