"""Units of level and frequency, and where instruments state them."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from cranpos.errors import InputError
from cranpos.scenario.readers.tables.numbers import NumberReader, looks_numeric
from cranpos.scenario.readers.tables.sheets import Row, text_of
from cranpos.scenario.schema import FromSpectrum

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_ONE_VOLT_DBM = 10 * math.log10(1e3 / 50)  # Across 50 ohms.
# What to add to reach dBm. None marks a level with no reference.
_DECIBELS = {
    **{
        "dbm": 0.0,
        "dbw": 30.0,
        "dbv": _ONE_VOLT_DBM,
        "dbmv": _ONE_VOLT_DBM - 60,
        "dbuv": _ONE_VOLT_DBM - 120,
    },
    **dict.fromkeys(("dbfs", "dbc", "dbr", "db")),
}
_MILLIWATTS = {"w": 1e3, "mw": 1.0, "uw": 1e-3, "nw": 1e-6, "pw": 1e-9}
_POWERS = "|".join([*_DECIBELS, *_MILLIWATTS])
_LEVEL_UNIT = re.compile(
    rf"(?<![a-z])({_POWERS})(?![a-z])(?:(?:/| per | )(\d{{0,9}}) ?([kmg]?hz)\b)?(?! ?/)"
)
_RBW_NAME = r"(?<![\w/:])(?<!to )(?:rbw|res(?:olution)?\.? ?(?:bw|bandwidth))"
# In a header line whose cells are joined by bars: the name, a unit or none, the number, and a unit or none.
_RBW = re.compile(
    _RBW_NAME + r"(?:[ |]?[(\[]?([kmg]?hz)[)\]]?)?[ :=|]*+"
    r"(\d(?:[.,']?\d| (?=\d{3}\b))*+(?:e[-+]?\d+)?+)(?:[ |]?([kmg]?hz|[kmg])\b|(?![\w.]|\|\d))"
)
_RBW_UNIT = re.compile(_RBW_NAME + r"[ |]units?[ :=|]*([kmg]?hz)")


def _folded(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().replace("\u03bc", "u")
    return " ".join(text.replace("_", " ").lstrip("#!% ").split()).replace(" / ", "/")


def level_unit_in(text: str) -> re.Match[str] | None:
    return _LEVEL_UNIT.search(_folded(text))


def frequency_unit_in(text: str) -> float | None:
    found = re.search(
        r"(?<![a-z/])[kmg]?hz\b", re.sub(r"\b(f|freq|frequency|offset)/", " ", _folded(text))
    )
    return HERTZ[found[0]] if found else None


def unit_lines(header: Sequence[Row]) -> list[str]:
    """Header lines that declare a unit, nearest to the data first: that one describes the trace."""
    lines = [" ".join(map(text_of, row.cells)) for row in reversed(header)]
    return [line for line in lines if "unit" in line.casefold()]


def stated_rbw(
    header: Sequence[Row], numbers: NumberReader, hertz: float, span_hz: float
) -> float | None:
    """The resolution bandwidth in an instrument's header, Hz. None unless it states exactly one, beyond doubt.

    `hertz` is the unit of the file's frequencies, which a bandwidth without one might share.
    """
    lines = {
        row.place: "|".join(_folded(text_of(cell)) for cell in row.cells)[:2000] for row in header
    }
    apart = next((found[1] for line in lines.values() if (found := _RBW_UNIT.search(line))), "")
    values = set()
    for place, line in lines.items():
        for before, number, after in _RBW.findall(line):
            if looks_numeric(number):
                value, unit = (
                    numbers.read(number, place, "the resolution bandwidth"),
                    after or before or apart,
                )
                if not unit and (value < 1 or (hertz > 1 and value * hertz <= span_hz)):
                    return None
                values.add(value * HERTZ[unit.removesuffix("hz") + "hz"])
    return values.pop() if len(values) == 1 else None


def to_density(
    levels: np.ndarray,
    unit: re.Match[str] | None,
    rbw_hz: float | None,
    options: FromSpectrum,
    key: str,
    label: str,
    shape_only: bool,
) -> np.ndarray:
    """Levels as mW/Hz. The scenario's keys overrule what the file says. A shape needs no absolute level."""
    if options.unit is not None:
        unit = _LEVEL_UNIT.fullmatch(_folded(options.unit))
        if unit is None:
            raise InputError(
                f"{key}.unit is {options.unit!r}. Use dBm, dBW, dBuV, dB, W or mW, with /Hz for a density."
            )
    if unit is None:
        raise InputError(
            f'{label} does not say the unit of its levels. Set {key}.unit, such as "dBm" or "dBm/Hz".'
        )
    power, count, per = unit.groups()
    if power in _MILLIWATTS:
        if ((levels < 0) | (levels > 1e30)).any():
            raise InputError(
                f"{label} has huge or negative levels, so they are not in watts. Correct {key}.unit."
            )
        milliwatts = levels * _MILLIWATTS[power]
    else:
        reference = _DECIBELS[power]
        if reference is None and options.calibration_db is None and not shape_only:
            raise InputError(
                f"{label} holds uncalibrated dB. Set {key}.calibration_db to the number that turns them into dBm."
            )
        if (levels > 300).any():
            raise InputError(
                f"{label} has a level of {np.nanmax(levels):g}, which cannot be dB. Correct {key}.unit."
            )
        milliwatts = 10 ** ((levels + (reference or 0.0)) / 10)
    width_hz = float(count or 1) * HERTZ[per] if per else options.rbw_hz or rbw_hz
    if not width_hz and not shape_only:
        raise InputError(
            f"{label} does not give its resolution bandwidth with a clear unit. Set {key}.rbw_hz."
        )
    return milliwatts * 10 ** ((options.calibration_db or 0.0) / 10) / max(width_hz or 1.0, 1e-9)
