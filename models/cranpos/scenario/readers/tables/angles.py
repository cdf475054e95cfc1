"""Parsing longitudes and latitudes in degrees, minutes and seconds, with a sign or a letter.

The forms include 44°59'30"N, N 44 59.5, 44:59:30, 44d59m30s, and the packed 445930N.
"""

import re
import unicodedata
from typing import NamedTuple

from cranpos.scenario.readers.tables.numbers import (
    Cell,
    looks_numeric,
    normalize_number,
    without_unit,
)
from cranpos.scenario.readers.tables.sheets import cell_text

HEMISPHERE_SIGNS = {
    "latitude": {"n": 1, "north": 1, "s": -1, "south": -1},
    "longitude": {"e": 1, "east": 1, "w": -1, "west": -1},
}
# A longer text is prose, and is not matched against the pattern.
MAX_ANGLE_LENGTH = 40

_HEMISPHERE = r"north|south|east|west|[nsew]"
_NUMBER = r"\d+(?:[.,]\d+)?"
# The letter s marks seconds only if a hemisphere follows it. Otherwise it means south.
_SECONDS_MARK = r"(?:\"|''|sec|(?<=\d)s(?= ?[nsew]))"
# Minutes and seconds each start with the mark that ends the number before them.
_SECONDS = rf" ?(?:'|min|m|:|-| ) ?(?P<seconds>{_NUMBER}) ?{_SECONDS_MARK}?"
_MINUTES = rf" ?(?:\u00b0|deg|d|:|-| ) ?(?P<minutes>{_NUMBER})(?:{_SECONDS}| ?(?:'|min|m))?"
_DEGREES = rf"(?P<degrees>{_NUMBER})(?:{_MINUTES}| ?(?:\u00b0|deg))?"
_ANGLE = re.compile(
    rf"(?P<prefix>{_HEMISPHERE})? ?(?P<sign>[-+])? ?{_DEGREES} ?(?P<suffix>{_HEMISPHERE})?",
    re.ASCII,
)
_LOOKALIKE_MARKS = str.maketrans(
    {
        "\N{MASCULINE ORDINAL INDICATOR}": "\N{DEGREE SIGN}",
        "\N{RING ABOVE}": "\N{DEGREE SIGN}",
        "\N{PRIME}": "'",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{ACUTE ACCENT}": "'",
        "\N{DOUBLE PRIME}": '"',
        "\N{RIGHT DOUBLE QUOTATION MARK}": '"',
    }
)


class Angle(NamedTuple):
    """An angle as it was written."""

    components: list[float]  # The degrees, then any minutes and seconds, without a sign.
    has_minus_sign: bool
    hemisphere: str  # A letter or a word in lower case, or "" if there is none.


def parse_angle(text: str) -> Angle | None:
    """Parse a longitude or a latitude, and return None if the text is not one."""
    if len(text) > MAX_ANGLE_LENGTH:
        return None
    match = _ANGLE.fullmatch(_normalize_angle(text))
    if not match or (match["prefix"] and match["suffix"]):
        return None
    hemisphere = match["prefix"] or match["suffix"] or ""
    written = match.group("degrees", "minutes", "seconds")
    components = [float(number.replace(",", ".")) for number in written if number]

    # With a hemisphere, a single number that is too long for degrees is a packed angle.
    integer_digits = re.split("[.,]", match["degrees"])[0]
    if hemisphere and len(components) == 1 and len(integer_digits) > 3:
        unpacked = _unpack_components(integer_digits, components[0], hemisphere)
        if unpacked is None:
            return None
        components = unpacked
    return Angle(components=components, has_minus_sign=match["sign"] == "-", hemisphere=hemisphere)


def _normalize_angle(text: str) -> str:
    text = normalize_number(text).translate(_LOOKALIKE_MARKS)
    text = unicodedata.normalize("NFKC", text).casefold()
    text = " ".join(text.split())
    # In 44d59m30s the last letter stands for seconds, and not for south.
    if re.search(r"\dm ?[\d.,]+s$", text):
        return text[:-1]
    return text


def _unpack_components(integer_digits: str, value: float, hemisphere: str) -> list[float] | None:
    """Split a number of the form DDMM.m or DDMMSS.s, or return None if it has neither form.

    A longitude has three digits for its degrees, and a latitude has two.
    """
    degree_digits = 2 if hemisphere in HEMISPHERE_SIGNS["latitude"] else 3
    degrees = float(integer_digits[:degree_digits])
    other_digits = integer_digits[degree_digits:]
    last_component = value % 100
    if len(other_digits) == 2:
        return [degrees, last_component]
    if len(other_digits) == 4:
        return [degrees, float(other_digits[:2]), last_component]
    return None


def decimal_degrees(components: list[float]) -> float | None:
    """Add up degrees, minutes and seconds, or return None if they cannot be one angle.

    Only the last component that is not zero may have a fraction. Minutes and seconds must be from
    0 to 60.
    """
    while len(components) > 1 and components[-1] == 0:
        components = components[:-1]
    if any(component % 1 for component in components[:-1]):
        return None
    if not all(0 <= component <= 60 for component in components[1:]):
        return None
    return sum(component / 60**power for power, component in enumerate(components))


def is_coordinate(cell: Cell) -> bool:
    """Tell whether a cell holds a number, with or without a unit, or an angle."""
    return looks_numeric(without_unit(cell)) or parse_angle(cell_text(cell)) is not None
