"""Recognizing units of length and of angle by their usual spellings."""

import re

_METRE_SPELLINGS = ("metre", "metres", "meter", "meters")
_METRIC_PREFIXES = {"": 1.0, "kilo": 1e3, "deci": 0.1, "centi": 1e-2, "milli": 1e-3}


def _metric_names() -> dict[str, float]:
    metres_by_name = {}
    for prefix, metres in _METRIC_PREFIXES.items():
        for spelling in _METRE_SPELLINGS:
            metres_by_name[prefix + spelling] = metres
    return metres_by_name


# The metres in each unit, by its spellings in lower case.
METRES_PER_UNIT = {
    **dict.fromkeys(("ft", "feet", "foot"), 0.3048),
    **dict.fromkeys(("ftus", "usft"), 1200 / 3937),  # The US survey foot.
    **dict.fromkeys(("inch", "inches"), 0.0254),
    **dict.fromkeys(("yd", "yard", "yards"), 0.9144),
    **dict.fromkeys(("mi", "mile", "miles"), 1609.344),
    "m": 1.0,
    "km": 1e3,
    "dm": 0.1,
    "cm": 1e-2,
    "mm": 1e-3,
    **_metric_names(),
}
# These mean a unit only if they stand alone. In a heading such as "height in m", they do not.
_ABBREVIATIONS = {"in": "inch", '"': "inch", "'": "ft"}

DEGREE_SPELLINGS = {"deg", "degree", "degrees", "dd", "decimaldegrees", "\N{DEGREE SIGN}"}

_SURVEY_FOOT = re.compile(
    r"""
    (?<![a-z])
    (
        us [ _-]? (survey [ _-]?)? (ft|feet|foot)  # As in "US survey feet".
        | (ft|feet|foot) [ _(-]* us                # As in "foot_US".
        | survey [ _-]? (ft|feet|foot)             # As in "survey ft".
    )
    (?![a-z])
    """,
    re.IGNORECASE | re.VERBOSE,
)


def normalize_survey_feet(text: str) -> str:
    """Return `text` with every spelling of the US survey foot replaced by the one word "ftus"."""
    return _SURVEY_FOOT.sub(" ftus ", text)


def length_unit(text: str) -> float | None:
    """Return the metres in the unit that `text` names, or None if it names no unit of length."""
    spelling = normalize_survey_feet(text).strip(" .()[]").casefold()
    spelling = _ABBREVIATIONS.get(spelling, spelling)
    return METRES_PER_UNIT.get(spelling)


def is_storeys(text: str) -> bool:
    """Return whether `text` names the storey, in which some maps give heights."""
    return bool(re.fullmatch(r"store?ys?|stories|floors?|levels?", text.strip().casefold()))


def is_degrees(text: str) -> bool:
    """Return whether `text` names the degree."""
    words = text.strip("()[]").casefold().split()
    return "".join(words) in DEGREE_SPELLINGS
