"""Units of level and of frequency, the resolution bandwidth (RBW), and conversion to mW/Hz.

An analyser shows the power within its RBW. Dividing by the RBW gives a power spectral density.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cranpos.errors import InputError
from cranpos.scenario.readers.tables.numbers import NumberReader, looks_numeric
from cranpos.scenario.readers.tables.sheets import COMMENT_MARKS, Row, cell_text
from cranpos.scenario.schema import FromSpectrum

HZ_BY_UNIT = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
# No radio has a higher frequency.
MAX_FREQUENCY_HZ = 1e15

_IMPEDANCE_OHM = 50
_ONE_VOLT_DBM = 10 * math.log10(1e3 / _IMPEDANCE_OHM)
# Adding these to a level gives dBm.
_DBM_OFFSET_BY_UNIT = {
    "dbm": 0.0,
    "dbw": 30.0,
    "dbv": _ONE_VOLT_DBM,
    "dbmv": _ONE_VOLT_DBM - 60,
    "dbuv": _ONE_VOLT_DBM - 120,
}
_UNCALIBRATED_UNITS = ("dbfs", "dbc", "dbr", "db")
_MILLIWATTS_BY_UNIT = {"w": 1e3, "mw": 1.0, "uw": 1e-3, "nw": 1e-6, "pw": 1e-9}
# A larger number cannot be a level in dB, so the stated unit must be wrong.
_MAX_LEVEL_DB = 300
# This is the same limit for a level in watts or a fraction of a watt.
_MAX_LINEAR_LEVEL = 1e30
# This keeps the division by a bandwidth from overflowing.
_MIN_BANDWIDTH_HZ = 1e-9
# This bounds the time that the patterns spend on one line of a header.
_MAX_LINE_LENGTH = 2000

# The patterns below match text from `_normalize`.
_POWER_UNITS = "|".join([*_DBM_OFFSET_BY_UNIT, *_UNCALIBRATED_UNITS, *_MILLIWATTS_BY_UNIT])
_LEVEL_UNIT = re.compile(
    rf"(?<![a-z])(?P<power>{_POWER_UNITS})(?![a-z])"
    r"(?:(?:/| per | )(?P<count>\d{0,9}) ?(?P<per>[kmg]?hz)\b)?"  # As in dBm/Hz or dBm/100 kHz.
    r"(?! ?/)"  # A unit per anything else, such as dB/div, is not that of a level.
)
# The name must not be part of a ratio, such as "VBW/RBW" or "span to RBW".
_RBW_NAME = r"(?<![\w/:])(?<!to )(?:rbw|res(?:olution)?\.? ?(?:bw|bandwidth))"
# These two match a line of the header in which bars stand between the cells.
_RBW_SETTING = re.compile(
    _RBW_NAME
    + r"(?:[ |]?[(\[]?(?P<unit_before>[kmg]?hz)[)\]]?)?[ :=|]*+"
    + r"(?P<number>\d(?:[.,']?\d| (?=\d{3}\b))*+(?:e[-+]?\d+)?+)"
    # Without a unit the number must end here. In "100|000" a separator may have split it.
    + r"(?:[ |]?(?P<unit_after>[kmg]?hz|[kmg])\b|(?![\w.]|\|\d))"
)
_RBW_UNIT_SETTING = re.compile(_RBW_NAME + r"[ |]units?[ :=|]*(?P<unit>[kmg]?hz)")


class LevelUnit(NamedTuple):
    """A unit of level, such as dBm or dBm/100 kHz."""

    text: str  # This is the whole unit as it was written, in lower case.
    power: str  # This is the part before any bandwidth, such as "dbm".
    bandwidth_hz: float | None  # Only the unit of a density has one.


UNCALIBRATED_DB = LevelUnit(text="db", power="db", bandwidth_hz=None)


def _normalize(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold()
    text = text.replace("\N{GREEK SMALL LETTER MU}", "u").replace("_", " ")
    text = text.lstrip(COMMENT_MARKS + " ")
    return " ".join(text.split()).replace(" / ", "/")


def _level_unit(match: re.Match[str]) -> LevelUnit:
    bandwidth_hz = None
    if match["per"]:
        count = float(match["count"]) if match["count"] else 1.0
        bandwidth_hz = count * HZ_BY_UNIT[match["per"]]
    return LevelUnit(text=match[0], power=match["power"], bandwidth_hz=bandwidth_hz)


def find_level_unit(*texts: str) -> LevelUnit | None:
    """Return the first unit of level that any of the texts mentions."""
    for text in texts:
        match = _LEVEL_UNIT.search(_normalize(text))
        if match:
            return _level_unit(match)
    return None


def find_frequency_unit_hz(*texts: str) -> float | None:
    """Return the size in Hz of the first unit of frequency that any of the texts mentions."""
    for text in texts:
        # A unit after a slash belongs to a density, except in a heading such as "f/MHz".
        without_quantity = re.sub(r"\b(f|freq|frequency|offset)/", " ", _normalize(text))
        match = re.search(r"(?<![a-z/])[kmg]?hz\b", without_quantity)
        if match:
            return HZ_BY_UNIT[match[0]]
    return None


def unit_declarations(header: Sequence[Row]) -> list[str]:
    """Return the lines of a header that declare a unit, starting with the nearest to the data."""
    lines = [" ".join(cell_text(cell) for cell in row.cells) for row in reversed(header)]
    return [line for line in lines if "unit" in line.casefold()]


def rbw_in_header_hz(
    header: Sequence[Row], numbers: NumberReader, frequency_unit_hz: float, span_hz: float
) -> float | None:
    """Return the RBW in an instrument's header, or None unless it states one beyond doubt.

    An RBW without a unit is taken as Hz. It is in doubt if it is below 1, or if it would also fit
    within `span_hz` when read in the unit of the file's frequencies, `frequency_unit_hz`. Several
    different values are in doubt too.
    """
    lines = {}
    for row in header:
        line = "|".join(_normalize(cell_text(cell)) for cell in row.cells)
        lines[row.location] = line[:_MAX_LINE_LENGTH]
    separate_unit = _separate_rbw_unit(list(lines.values()))

    values_hz = set()
    for location, line in lines.items():
        for setting in _RBW_SETTING.finditer(line):
            if not looks_numeric(setting["number"]):
                continue
            value = numbers.read(setting["number"], location, "the resolution bandwidth")
            unit = setting["unit_after"] or setting["unit_before"] or separate_unit
            if unit:
                prefix = unit.removesuffix("hz")  # The unit may be a bare prefix, as in "100k".
                values_hz.add(value * HZ_BY_UNIT[f"{prefix}hz"])
                continue
            fits_frequency_unit = frequency_unit_hz > 1 and value * frequency_unit_hz <= span_hz
            if value < 1 or fits_frequency_unit:
                return None
            values_hz.add(value)
    return values_hz.pop() if len(values_hz) == 1 else None


def _separate_rbw_unit(lines: list[str]) -> str | None:
    """Return the unit from a line of its own, such as "RBW Unit,kHz"."""
    for line in lines:
        setting = _RBW_UNIT_SETTING.search(line)
        if setting:
            return setting["unit"]
    return None


def to_density_mw_hz(
    levels: np.ndarray,
    file_unit: LevelUnit | None,
    file_rbw_hz: float | None,
    options: FromSpectrum,
    key: str,
    label: str,
    shape_only: bool,
) -> np.ndarray:
    """Convert levels to mW/Hz. The scenario's keys in `options` overrule what the file says.

    With `shape_only` the scale does not matter, so a calibration and an RBW may be missing.
    """
    unit = file_unit if options.unit is None else _parse_user_unit(options.unit, key)
    if unit is None:
        raise InputError(
            f"{label} does not say the unit of its levels. "
            f'Set {key}.unit, such as "dBm" or "dBm/Hz".'
        )
    if unit.power in _UNCALIBRATED_UNITS and options.calibration_db is None and not shape_only:
        raise InputError(
            f"{label} holds uncalibrated dB. "
            f"Set {key}.calibration_db to the number that turns them into dBm."
        )
    power_mw = _to_milliwatts(levels, unit, key, label)

    if unit.bandwidth_hz is not None:
        bandwidth_hz: float | None = unit.bandwidth_hz
    elif options.rbw_hz is not None:
        bandwidth_hz = options.rbw_hz
    else:
        bandwidth_hz = file_rbw_hz
    if not bandwidth_hz:
        if not shape_only:
            raise InputError(
                f"{label} does not give its resolution bandwidth with a clear unit. "
                f"Set {key}.rbw_hz."
            )
        bandwidth_hz = 1.0

    calibration_db = 0.0 if options.calibration_db is None else options.calibration_db
    return power_mw * 10 ** (calibration_db / 10) / max(bandwidth_hz, _MIN_BANDWIDTH_HZ)


def _parse_user_unit(text: str, key: str) -> LevelUnit:
    match = _LEVEL_UNIT.fullmatch(_normalize(text))
    if match is None:
        raise InputError(
            f"{key}.unit is {text!r}. Use dBm, dBW, dBuV, dB, W or mW, with /Hz for a density."
        )
    return _level_unit(match)


def _to_milliwatts(levels: np.ndarray, unit: LevelUnit, key: str, label: str) -> np.ndarray:
    if unit.power in _MILLIWATTS_BY_UNIT:
        if ((levels < 0) | (levels > _MAX_LINEAR_LEVEL)).any():
            raise InputError(
                f"{label} has huge or negative levels, so they are not in watts. "
                f"Correct {key}.unit."
            )
        return levels * _MILLIWATTS_BY_UNIT[unit.power]
    if (levels > _MAX_LEVEL_DB).any():
        raise InputError(
            f"{label} has a level of {np.nanmax(levels):g}, which cannot be dB. Correct {key}.unit."
        )
    levels_dbm = levels + _DBM_OFFSET_BY_UNIT.get(unit.power, 0.0)
    return 10 ** (levels_dbm / 10)
