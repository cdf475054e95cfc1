"""A height as people write it: "12 m", "12,5", 39'4", "approx 3", "3;6" or "4 storeys"."""

import re
import unicodedata
from typing import Any

from cranpos.scenario.units import METRES, is_storeys, length_unit, with_survey_feet

# No building is taller, and no roof is further above the sea.
_TALLEST_M, _HIGHEST_M = 830.0, 9000.0
_UNKNOWN = re.compile(
    r"-*|\?+|n\.?/?a\.?|#n/a|nan|<?null>?|none|nil|no ?data|unknown|undefined|k\.?a\.?|tbd"
)
_MARKER = re.compile(r"9{3,}(\.9+)?|32767|65535")
_HEDGE = re.compile(
    r"\b(approx\w*|about|around|circa|ca|c|est\w*|up to|max|agl|high|tall)(?![a-z])\.?|[~\u2248<>=?+]"
)
_BETWEEN = re.compile(r"[;|/\u2013]|,\s|\bto\b|(?<=[\dmt])\s*-(?=\s*\d)")
_FEET_AND_INCHES = re.compile(
    r"(\d+) ?(?:'|ft\.?|feet|foot)[ -]*(\d+(?:\.\d+)?) ?(?:\"|''|in\.?|inch|inches)?"
)
_AMOUNT = re.compile(r"(-?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?) ?(\D*)")
_QUOTES = str.maketrans({"\u2019": "'", "\u2032": "'", "\u201d": '"', "\u2212": "-"})


def _scaled(number: float, unit_m: float) -> float | None:
    is_marker = bool(_MARKER.fullmatch(f"{number:.9g}"))
    return number * unit_m if 0 < number * unit_m < _HIGHEST_M and not is_marker else None


def _amount_m(number: str, unit_m: float, decimal: str | None) -> float | None:
    thousands = re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}", number)
    if thousands and thousands[1] != (decimal or "."):
        whole = float(number.replace(thousands[1], ""))
        if decimal or whole * unit_m <= _TALLEST_M:  # 1,250 ft is a tower, and 12,500 m is 12.5.
            return _scaled(whole, unit_m)
    return _scaled(float(number.replace(",", ".")), unit_m)


def read_height_m(
    value: Any, unit_m: float, storey_m: float, decimal: str | None = None
) -> float | None:
    """The height in a cell, and the highest of a list or a range. A bare number counts in `unit_m`.

    None is an empty cell or a marker for "unknown", such as 0, -1 or 9999. Raises ValueError for any other text.
    """
    if value is None:
        return None
    if isinstance(value, int | float) and not isinstance(value, bool):
        return _scaled(value, unit_m) if abs(value) < 1e15 else None
    text = ";".join(map(str, value)) if isinstance(value, list) else str(value)
    text = (
        with_survey_feet(unicodedata.normalize("NFKC", text[:200]).translate(_QUOTES))
        .casefold()
        .strip()
    )
    if _UNKNOWN.fullmatch(text):
        return None
    found = []
    pieces = _BETWEEN.split(
        _HEDGE.sub(" ", text.replace(",", ";") if text.count(",") > 1 > text.count(";") else text)
    )
    for piece in filter(None, (" ".join(piece.split()) for piece in reversed(pieces))):
        if both := _FEET_AND_INCHES.fullmatch(piece):
            found.append(
                _scaled(float(both[1]) * METRES["ft"] + float(both[2]) * METRES["inch"], 1.0)
            )
        elif one := _AMOUNT.fullmatch(piece):
            own = storey_m if is_storeys(one[2]) else length_unit(one[2]) if one[2] else unit_m
            if own is None:
                raise ValueError(value)
            unit_m = own  # In "30-40 ft" the last unit serves both.
            found.append(_amount_m(one[1], unit_m, decimal))
        elif not _UNKNOWN.fullmatch(piece):
            raise ValueError(value)
    return max(filter(None, found), default=None)
