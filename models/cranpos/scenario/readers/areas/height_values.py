"""Parsing a height as people write it: "12 m", "12,5", 39'4", "approx 3", "3;6" or "4 storeys"."""

import re
import unicodedata

from cranpos.scenario.units import METRES_PER_UNIT, is_storeys, length_unit, normalize_survey_feet

# No building is taller than this. It settles whether "1,250" has a thousands mark.
_TALLEST_BUILDING_M = 830.0
# No roof is further than this above the sea, so a larger value marks an unknown height.
_HIGHEST_ROOF_M = 9000.0
# A larger number is refused before any arithmetic, in which an integer from JSON could overflow.
_MAX_NUMBER = 1e15
# This bounds the time that the patterns spend on one value.
_MAX_TEXT_LENGTH = 200

_UNKNOWN = re.compile(
    r"-*|\?+|n\.?/?a\.?|#n/a|nan|<?null>?|none|nil|no ?data|unknown|undefined|k\.?a\.?|tbd"
)
_NO_DATA_NUMBER = re.compile(r"9{3,}(\.9+)?|32767|65535")
# These words and signs qualify a height without changing its number.
_QUALIFYING_WORD = re.compile(
    r"\b(approx\w*|about|around|circa|ca|c|est\w*|up to|max|agl|high|tall)(?![a-z])\.?"
    r"|[~\u2248<>=?+]"
)
# This matches what separates the items of a list, or the ends of a range such as "4-7".
_ITEM_SEPARATOR = re.compile(r"[;|/\u2013]|,\s|\bto\b|(?<=[\dmt])\s*-(?=\s*\d)")
_FEET_AND_INCHES = re.compile(
    r"(?P<feet>\d+) ?(?:'|ft\.?|feet|foot)[ -]*"
    r"(?P<inches>\d+(?:\.\d+)?) ?(?:\"|''|in\.?|inch|inches)?"
)
_NUMBER_AND_UNIT = re.compile(
    r"(?P<number>-?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?) ?(?P<unit>\D*)"
)
_POSSIBLE_THOUSANDS = re.compile(r"[1-9]\d{0,2}(?P<mark>[.,])\d{3}")
_TYPOGRAPHIC_MARKS = str.maketrans(
    {
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        "\N{PRIME}": "'",
        "\N{RIGHT DOUBLE QUOTATION MARK}": '"',
        "\N{MINUS SIGN}": "-",
    }
)


def read_height_m(
    value: object, unit_m: float, storey_m: float, decimal_mark: str | None = None
) -> float | None:
    """Return the height in a feature's property, or the highest of a list or a range, in metres.

    Parameters
    ----------
    value
        A number, a text, a list of those, or None.
    unit_m
        The unit of a number that is written without one.
    storey_m
        The height of one storey.
    decimal_mark
        "." or ",", if the user states it.

    Returns None for an empty value, and for a marker of an unknown one, such as 0, -1 or 9999.
    Raises ValueError for any other text that is not a height.
    """
    if value is None:
        return None
    if isinstance(value, int | float) and not isinstance(value, bool):
        return _plausible_height_m(value, unit_m) if abs(value) < _MAX_NUMBER else None
    text = _normalize(value)
    if _UNKNOWN.fullmatch(text):
        return None

    heights_m = []
    # The items are read from the right, because in "30-40 ft" the last unit serves both numbers.
    for item in reversed(_split_items(text)):
        imperial = _FEET_AND_INCHES.fullmatch(item)
        quantity = _NUMBER_AND_UNIT.fullmatch(item)
        if imperial:
            feet_m = float(imperial["feet"]) * METRES_PER_UNIT["ft"]
            inches_m = float(imperial["inches"]) * METRES_PER_UNIT["inch"]
            heights_m.append(_plausible_height_m(feet_m + inches_m, unit_m=1.0))
        elif quantity:
            if quantity["unit"]:
                unit_m = _unit_size_m(quantity["unit"], storey_m)
            heights_m.append(_parse_number_m(quantity["number"], unit_m, decimal_mark))
        elif not _UNKNOWN.fullmatch(item):
            raise ValueError(f"{item!r} is not a height")
    return max((height for height in heights_m if height is not None), default=None)


def _normalize(value: object) -> str:
    text = ";".join(str(item) for item in value) if isinstance(value, list) else str(value)
    text = unicodedata.normalize("NFKC", text[:_MAX_TEXT_LENGTH]).translate(_TYPOGRAPHIC_MARKS)
    return normalize_survey_feet(text).casefold().strip()


def _split_items(text: str) -> list[str]:
    # Several commas, as in "2,7,4", separate a list. A single one is a decimal mark.
    if text.count(",") > 1 and ";" not in text:
        text = text.replace(",", ";")
    items = _ITEM_SEPARATOR.split(_QUALIFYING_WORD.sub(" ", text))
    return [" ".join(item.split()) for item in items if item.strip()]


def _unit_size_m(unit: str, storey_m: float) -> float:
    if is_storeys(unit):
        return storey_m
    size_m = length_unit(unit)
    if size_m is None:
        raise ValueError(f"{unit!r} is not a unit of height")
    return size_m


def _parse_number_m(number: str, unit_m: float, decimal_mark: str | None) -> float | None:
    """Parse a number in which a mark before three digits may separate thousands.

    Unless the user states the decimal mark, a point is a decimal mark, and for a comma the size
    decides: 1,250 ft is a tower, whereas 12,500 m can only be 12.5 m.
    """
    grouped = _POSSIBLE_THOUSANDS.fullmatch(number)
    if grouped and grouped["mark"] != (decimal_mark or "."):
        as_thousands = float(number.replace(grouped["mark"], ""))
        if decimal_mark or as_thousands * unit_m <= _TALLEST_BUILDING_M:
            return _plausible_height_m(as_thousands, unit_m)
    return _plausible_height_m(float(number.replace(",", ".")), unit_m)


def _plausible_height_m(number: float, unit_m: float) -> float | None:
    """Convert a number to metres, or return None if it can only mark an unknown height."""
    if _NO_DATA_NUMBER.fullmatch(f"{number:.9g}"):
        return None
    height_m = number * unit_m
    return height_m if 0 < height_m < _HIGHEST_ROOF_M else None
