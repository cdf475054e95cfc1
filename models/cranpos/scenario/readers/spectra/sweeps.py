"""The files of rtl_power and hackrf_sweep: rows of date, time, Hz low, Hz high, bin width, samples, dB, dB, ..."""

import re
from dataclasses import replace

import numpy as np

from cranpos.errors import InputError
from cranpos.scenario.readers.spectra import levels
from cranpos.scenario.readers.spectra.trace import Trace
from cranpos.scenario.readers.tables.numbers import NumberReader, looks_numeric
from cranpos.scenario.readers.tables.sheets import Row, Sheet, is_comment, text_of
from cranpos.scenario.schema import FromSpectrum

_CLOCK_TIME = re.compile(r"\d{1,2}:\d\d")
_WIDTH_ROUNDING_HZ = 0.005  # Both tools print the bin width to two decimals.
# rtl_power repeats the last value of each row, and when it crops adds a bin at each end.
_MOST_EXTRA = 3


def is_sweep_row(row: Row) -> bool:
    return (
        len(row.cells) > 6
        and bool(_CLOCK_TIME.match(text_of(row.cells[1])))
        and looks_numeric(row.cells[2])
    )


def _own_values(values: list[float], bins: float, width: float) -> list[float] | None:
    """Those that lie between the row's two frequencies, which span about `bins`. None if they cannot."""
    doubt = bins * _WIDTH_ROUNDING_HZ / width
    # Narrow bins leave the count open.
    if doubt > 0.4 and bins - doubt <= len(values) <= bins + doubt + _MOST_EXTRA:
        return values[:-1] or None
    count = round(bins)
    if not 0 < count <= len(values) <= count + _MOST_EXTRA:
        return None
    return values[(len(values) - count) // _MOST_EXTRA :][:count]


def read_sweep(sheet: Sheet, options: FromSpectrum, key: str, shape_only: bool) -> Trace:
    start = next(n for n, row in enumerate(sheet.rows) if is_sweep_row(row))
    rows = [row for row in sheet.rows[start:] if not is_comment(row)]
    cells = (cell for row in rows for cell in row.cells[2:])
    numbers = NumberReader.for_cells(cells, sheet.label, sheet.separator, options.decimal, key)
    edges, densities, unit = [], [], levels.level_unit_in("dB")
    for row in rows:
        low, high, width = (numbers.read(row.get(n), row.place, "a frequency") for n in (2, 3, 4))
        values = [
            numbers.read(cell, row.place, "a level", allow_no_power=True) for cell in row.cells[6:]
        ]
        own = (
            _own_values(values, (high - low) / width, width)
            if -1e15 < low < high < 1e15 and width > 1e-3
            else None
        )
        if own is None:
            raise InputError(
                f"{sheet.label}, {row.place}: {len(values)} levels do not fit {low:.9g} to {high:.9g} Hz in steps of "
                f"{width:g} Hz. If the sweep was cut short, remove the row."
            )
        edges.append(np.linspace(low, high, len(own) + 1))
        densities.append(
            levels.to_density(np.array(own), unit, width, options, key, sheet.label, shape_only)
        )
    lows, highs = np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges])
    # Cropping leaves up to a bin between two hops, and at each end.
    trace = Trace.from_cells(sheet.label, key, lows, highs, np.concatenate(densities), slivers=1.05)
    return replace(trace, reach_hz=float(np.median(highs - lows)))
