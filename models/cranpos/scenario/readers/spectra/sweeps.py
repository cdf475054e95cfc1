"""Reading the output of rtl_power and hackrf_sweep.

Each row is one hop of the tuner. It holds the date, the time, the lowest and the highest frequency
in Hz, the width of a bin in Hz, the number of samples, and then a level in dB for each bin.
"""

import re
from dataclasses import replace

import numpy as np

from cranpos.errors import InputError
from cranpos.scenario.readers.spectra.level_units import (
    MAX_FREQUENCY_HZ,
    UNCALIBRATED_DB,
    to_density_mw_hz,
)
from cranpos.scenario.readers.spectra.trace import Trace
from cranpos.scenario.readers.tables.numbers import NumberReader, looks_numeric
from cranpos.scenario.readers.tables.sheets import Row, Sheet
from cranpos.scenario.schema import FromSpectrum

_TIME_COLUMN = 1
_LOW_COLUMN = 2
_HIGH_COLUMN = 3
_WIDTH_COLUMN = 4
_FIRST_LEVEL_COLUMN = 6
_CLOCK_TIME = re.compile(r"\d{1,2}:\d\d")
# A sweep is recognized by any of this many rows at the top of the file.
_ROWS_INSPECTED = 20

# Both programs print the width of a bin to two decimals.
_WIDTH_ROUNDING_HZ = 0.005
# A smaller width cannot come from either program. Refusing it also avoids a division by 0.
_MIN_WIDTH_HZ = 1e-3
# Rounding gives the number of bins only if its uncertainty is safely below a half.
_MAX_COUNT_UNCERTAINTY = 0.4
# rtl_power repeats the last level of each row. When it crops, it also adds a bin at each end.
_MAX_EXTRA_LEVELS = 3
# Cropping leaves up to one bin between two hops. Such a gap is closed.
_MAX_GAP_BINS = 1.05


def is_sweep(sheet: Sheet) -> bool:
    """Tell whether a sheet has the rows of rtl_power or hackrf_sweep."""
    return any(_is_sweep_row(row) for row in sheet.rows[:_ROWS_INSPECTED])


def _is_sweep_row(row: Row) -> bool:
    return (
        len(row.cells) > _FIRST_LEVEL_COLUMN
        and bool(_CLOCK_TIME.match(row.text(_TIME_COLUMN)))
        and looks_numeric(row.cells[_LOW_COLUMN])
    )


def read_sweep(sheet: Sheet, options: FromSpectrum, key: str, shape_only: bool) -> Trace:
    """Join the hops of a sweep into one trace, and average repeated sweeps as power."""
    start = next(index for index, row in enumerate(sheet.rows) if _is_sweep_row(row))
    rows = [row for row in sheet.rows[start:] if not row.is_comment]
    cells = (cell for row in rows for cell in row.cells[_LOW_COLUMN:])
    numbers = NumberReader.for_cells(cells, sheet.label, sheet.separator, options.decimal, key)

    hop_edges_hz = []
    hop_densities = []
    for row in rows:
        low_hz = numbers.read(row.get(_LOW_COLUMN), row.location, "a frequency")
        high_hz = numbers.read(row.get(_HIGH_COLUMN), row.location, "a frequency")
        width_hz = numbers.read(row.get(_WIDTH_COLUMN), row.location, "a frequency")
        level_cells = row.cells[_FIRST_LEVEL_COLUMN:]
        all_levels = [numbers.read_level(cell, row.location, "a level") for cell in level_cells]
        levels = _levels_within_hop(all_levels, low_hz, high_hz, width_hz)
        if not levels:
            raise InputError(
                f"{sheet.label}, {row.location}: {len(all_levels)} levels do not fit "
                f"{low_hz:.9g} to {high_hz:.9g} Hz in steps of {width_hz:g} Hz. "
                "If the sweep was cut short, remove the row."
            )
        hop_edges_hz.append(np.linspace(low_hz, high_hz, len(levels) + 1))
        density = to_density_mw_hz(
            np.array(levels), UNCALIBRATED_DB, width_hz, options, key, sheet.label, shape_only
        )
        hop_densities.append(density)

    lows_hz = np.concatenate([edges[:-1] for edges in hop_edges_hz])
    highs_hz = np.concatenate([edges[1:] for edges in hop_edges_hz])
    trace = Trace.from_bins(
        sheet.label, key, lows_hz, highs_hz, np.concatenate(hop_densities), _MAX_GAP_BINS
    )
    # Cropping also takes up to one bin from each end of the sweep.
    return replace(trace, max_extrapolation_hz=float(np.median(highs_hz - lows_hz)))


def _levels_within_hop(
    levels: list[float], low_hz: float, high_hz: float, width_hz: float
) -> list[float]:
    """Return a row's levels without the extra ones, or [] if they do not fit its frequencies."""
    if not -MAX_FREQUENCY_HZ < low_hz < high_hz < MAX_FREQUENCY_HZ or width_hz <= _MIN_WIDTH_HZ:
        return []
    estimated_count = (high_hz - low_hz) / width_hz
    uncertainty = estimated_count * _WIDTH_ROUNDING_HZ / width_hz
    # If the bins are narrow, their rounded width does not determine their number. Only the repeated
    # last level is then dropped.
    if uncertainty > _MAX_COUNT_UNCERTAINTY:
        min_levels = estimated_count - uncertainty
        max_levels = estimated_count + uncertainty + _MAX_EXTRA_LEVELS
        if min_levels <= len(levels) <= max_levels:
            return levels[:-1]

    count = round(estimated_count)
    extra_levels = len(levels) - count
    if not 0 <= extra_levels <= _MAX_EXTRA_LEVELS:
        return []
    is_cropped = extra_levels == _MAX_EXTRA_LEVELS
    start = 1 if is_cropped else 0
    return levels[start : start + count]
