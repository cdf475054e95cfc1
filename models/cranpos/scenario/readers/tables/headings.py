"""The vocabulary of column headings, and splitting a heading into its words.

A column's role is what it holds: "x", "y", "longitude", "latitude", "height", "name" or a capacity.
The roles are the keys of `columns` in a scenario.
"""

import re

from cranpos.scenario.readers.tables.numbers import Cell
from cranpos.scenario.readers.tables.sheets import cell_text, words
from cranpos.scenario.units import DEGREE_SPELLINGS, METRES_PER_UNIT, normalize_survey_feet

# These are the usual names for each role. Where a table has several, the earliest is used.
ROLE_NAMES = {
    "x": ("x", "easting", "eastings", "east", "e"),
    "y": ("y", "northing", "northings", "north", "n"),
    "longitude": ("longitude", "lon", "long", "lng"),
    "latitude": ("latitude", "lat"),
    "height": (
        "z", "height", "antennaheight", "antheight", "antennaht", "antht", "ht", "mastheight",
        "agl", "h", "altitude", "alt", "elevation", "elev",
    ),
    "name": (
        "name", "label", "id", "site", "station", "anchor", "cell", "node", "ru", "key",
        "featureid",
    ),
    "capacity_bps_hz": ("capacitybpshz", "capacitybitshz", "capacitybitsshz", "bpshz"),
    "capacity_mbps": ("capacitymbps", "capacitymbits", "mbps"),
}  # fmt: skip
LENGTH_ROLES = ("x", "y", "height")
ANGLE_ROLES = ("longitude", "latitude")

# These words do not change what a column holds: "Site X" and "GPS latitude" are x and latitude.
FILLER_WORDS = {
    "site", "station", "anchor", "cell", "node", "ru", "ap", "tower", "link", "fronthaul", "in",
    "pos", "position", "coord", "coordinate", "utm", "gps", "wgs84", "point", "local", "decimal",
    "agl", "value",
}  # fmt: skip
# An angle may be spread over several columns. These words say which component a column holds.
ANGLE_COMPONENT_BY_WORD = {
    **dict.fromkeys(("min", "mins", "minute", "minutes", "m"), "minutes"),
    **dict.fromkeys(("sec", "secs", "second", "seconds", "s"), "seconds"),
    **dict.fromkeys(
        ("dir", "direction", "hem", "hemi", "hemisphere", "ref", "ns", "ew", "h"), "hemisphere"
    ),
}
# Filler words are not removed from a heading that is written as one word, so these are listed.
_STEM_SYNONYMS = {
    "sitename": "name",
    "siteid": "id",
    "cellid": "id",
    "posx": "x",
    "posy": "y",
    "posz": "z",
}
# Inside a longer heading, "e" and "n" are too common to stand for east and north.
_AXIS_BY_WORD = {
    word: role
    for role in (*LENGTH_ROLES, *ANGLE_ROLES)
    for word in ROLE_NAMES[role]
    if word not in ("e", "n")
}

# This bounds the time that the patterns spend on one heading.
MAX_HEADING_LENGTH = 200
_CAMEL_CASE_BOUNDARY = re.compile(
    r"(?<=[a-z]{2})(?=[A-Z])"  # heightFt
    r"|(?<=\b[xyzh])(?=[A-Z])"  # xFt
    r"|(?<=\b[XYZ])(?=[A-Z][a-z])"  # XFt
)
_AXIS_PREFIXES = "|".join(sorted(_AXIS_BY_WORD.keys() - {"h"}))
_AXIS_SUFFIXES = "|".join(
    sorted({*METRES_PER_UNIT, *ANGLE_COMPONENT_BY_WORD, *DEGREE_SPELLINGS, "unit", "units", "d"})
)
_AXIS_WITH_SUFFIX = re.compile(rf"({_AXIS_PREFIXES})({_AXIS_SUFFIXES})")


def heading_words(heading: Cell) -> list[str]:
    """Split a heading into lower-case words, even if it is written as "heightFt" or "latdeg"."""
    text = normalize_survey_feet(cell_text(heading)[:MAX_HEADING_LENGTH])
    split_words: list[str] = []
    for word in words(_CAMEL_CASE_BOUNDARY.sub(" ", text)):
        compound = _AXIS_WITH_SUFFIX.fullmatch(word)
        if compound and word not in _AXIS_BY_WORD:
            split_words.extend(compound.groups())
        else:
            split_words.append(word)
    return split_words


def heading_stem(heading: Cell) -> str:
    """Return a heading without its unit and its filler words: "Site X (m)" becomes "x"."""
    all_words = heading_words(heading)
    if not all_words:
        return ""
    first_word, *later_words = all_words
    later_words = [
        word for word in later_words if word not in METRES_PER_UNIT and word not in DEGREE_SPELLINGS
    ]
    telling_words = [word for word in (first_word, *later_words) if word not in FILLER_WORDS]
    if telling_words:
        stem = "".join(telling_words)
    elif "agl" in later_words:
        stem = "agl"  # It is a filler word in "Height AGL", but it is the height in "Site AGL".
    else:
        stem = first_word
    return _STEM_SYNONYMS.get(stem, stem)


def mentioned_axis(heading: Cell) -> str | None:
    """Return the role of the first coordinate that a heading mentions, as "x" for "x_offset"."""
    for word in heading_words(heading):
        if word in _AXIS_BY_WORD:
            return _AXIS_BY_WORD[word]
    return None


def first_length_unit_m(candidates: list[str]) -> float | None:
    """Return the size in metres of the first unit of length among some words, if there is one."""
    for word in candidates:
        if word in METRES_PER_UNIT:
            return METRES_PER_UNIT[word]
    return None
