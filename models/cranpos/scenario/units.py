"""Units of length, by every usual spelling."""

import re

_METRE = ("metre", "metres", "meter", "meters")
_PREFIXES = (
    ("m", "", 1.0),
    ("km", "kilo", 1e3),
    ("dm", "deci", 0.1),
    ("cm", "centi", 1e-2),
    ("mm", "milli", 1e-3),
)
METRES = {
    **dict.fromkeys(("ft", "feet", "foot"), 0.3048),
    **dict.fromkeys(("ftus", "usft"), 1200 / 3937),
    **dict.fromkeys(("inch", "inches"), 0.0254),
    **dict.fromkeys(("yd", "yard", "yards"), 0.9144),
    **dict.fromkeys(("mi", "mile", "miles"), 1609.344),
    **{short: scale for short, _, scale in _PREFIXES},
    **{prefix + name: scale for _, prefix, scale in _PREFIXES for name in _METRE},
}
DEGREES = {"deg", "degree", "degrees", "dd", "decimaldegrees", "\u00b0"}
_SURVEY_FOOT = re.compile(
    r"(?<![a-z])(us[ _-]?(survey[ _-]?)?(ft|feet|foot)|(ft|feet|foot)[ _(-]*us|survey[ _-]?(ft|feet|foot))(?![a-z])",
    re.I,
)


def with_survey_feet(text: str) -> str:
    """`text` with every spelling of the US survey foot as one word."""
    return _SURVEY_FOOT.sub(" ftus ", text)


def length_unit(text: str) -> float | None:
    """The metres in the unit that `text` names, if it is one."""
    word = with_survey_feet(text).strip(" .()[]").casefold()
    return METRES.get({"in": "inch", '"': "inch", "'": "ft"}.get(word, word))


def is_storeys(text: str) -> bool:
    return bool(re.fullmatch(r"store?ys?|stories|floors?|levels?", text.strip().casefold()))


def is_degrees(text: str) -> bool:
    return "".join(text.strip("()[]").casefold().split()) in DEGREES
