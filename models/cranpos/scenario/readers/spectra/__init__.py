"""Reading a measured spectrum as a power spectral density.

The file may be a table of frequencies and levels, the export of a spectrum analyser, or the output
of rtl_power or hackrf_sweep. `read_trace` is the entry point.
"""

from pathlib import Path

from cranpos.errors import InputError
from cranpos.scenario.readers.file_types import read_tables_or_map
from cranpos.scenario.readers.maps.shapes import VectorMap
from cranpos.scenario.readers.spectra.level_tables import read_level_table
from cranpos.scenario.readers.spectra.sweeps import is_sweep, read_sweep
from cranpos.scenario.readers.spectra.trace import Trace
from cranpos.scenario.readers.spectra.trace_sections import choose_section, has_data_rows
from cranpos.scenario.readers.tables.sheets import require_one_sheet
from cranpos.scenario.schema import FromSpectrum


def read_trace(path: Path, options: FromSpectrum, key: str, shape_only: bool) -> Trace:
    """Read the power spectral density in a file.

    `key` is the scenario table that names the file, and `options` holds its keys. With `shape_only`
    the scenario gives the total power, so the file needs no calibration or resolution bandwidth.
    """
    content = read_tables_or_map(path, options)
    sheets = []
    if not isinstance(content, VectorMap):
        sheets = [sheet for sheet in content if has_data_rows(sheet)]
    if not sheets:
        raise InputError(f"{path} holds no rows of frequency and level")
    require_one_sheet(sheets, key)
    sheet = sheets[0]

    if is_sweep(sheet):
        if options.node is not None:
            raise InputError(
                f"{path} is one receiver's sweep, and names no nodes. Remove {key}.node."
            )
        return read_sweep(sheet, options, key, shape_only)

    # In delimited text the key `sheet` chooses a trace. Elsewhere it has chosen the sheet already.
    trace_name = options.sheet if sheet.separator else None
    section = choose_section(sheet, trace_name, key)
    return read_level_table(sheet, section, options, key, shape_only)
