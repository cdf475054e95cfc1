"""What the columns of a table of places mean."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from cranpos.errors import InputError
from cranpos.scenario.readers.tables.angles import SIGNS
from cranpos.scenario.readers.tables.sheets import Cell, named_column, text_of, words
from cranpos.scenario.schema import SiteColumns
from cranpos.scenario.units import DEGREES, METRES, with_survey_feet

# For each role its usual names, the most telling first.
ROLE_NAMES = {
    "x": ("x", "easting", "eastings", "east", "e"),
    "y": ("y", "northing", "northings", "north", "n"),
    "longitude": ("longitude", "lon", "long", "lng"),
    "latitude": ("latitude", "lat"),
    "height": (
        "z",
        "height",
        "antennaheight",
        "antheight",
        "antennaht",
        "antht",
        "ht",
        "mastheight",
        "agl",
        "h",
        "altitude",
        "alt",
        "elevation",
        "elev",
    ),
    "name": (
        "name",
        "label",
        "id",
        "site",
        "station",
        "anchor",
        "cell",
        "node",
        "ru",
        "key",
        "featureid",
    ),
    "capacity_bps_hz": ("capacitybpshz", "capacitybitshz", "capacitybitsshz", "bpshz"),
    "capacity_mbps": ("capacitymbps", "capacitymbits", "mbps"),
}
_FILLER = {
    *("site", "station", "anchor", "cell", "node", "ru", "ap", "tower", "link", "fronthaul", "in"),
    *(
        "pos",
        "position",
        "coord",
        "coordinate",
        "utm",
        "gps",
        "wgs84",
        "point",
        "local",
        "decimal",
        "agl",
        "value",
    ),
}
_RUN_TOGETHER = {
    "sitename": "name",
    "siteid": "id",
    "cellid": "id",
    "posx": "x",
    "posy": "y",
    "posz": "z",
}
_LENGTHS = ("x", "y", "height")
_AXIS_WORDS = {
    word: role
    for role in (*_LENGTHS, *SIGNS)
    for word in ROLE_NAMES[role]
    if word not in ("e", "n")
}
_PIECES = {
    **dict.fromkeys(("min", "mins", "minute", "minutes", "m"), "minutes"),
    **dict.fromkeys(("sec", "secs", "second", "seconds", "s"), "seconds"),
    **dict.fromkeys(
        ("dir", "direction", "hem", "hemi", "hemisphere", "ref", "ns", "ew", "h"), "hemisphere"
    ),
}
_ONLY_SAYS_DEGREES = {*DEGREES, "d", "dms", "dec"}
_ENDINGS = "|".join(sorted({*METRES, *_PIECES, *DEGREES, "unit", "units", "d"}))
_JOINED = re.compile(rf"({'|'.join(sorted(_AXIS_WORDS.keys() - {'h'}))})({_ENDINGS})")


class Column(NamedTuple):
    position: int
    heading: str
    scale: float | None  # The metres in the unit that its heading names.
    in_degrees: bool


def parts(heading: Cell) -> list[str]:
    """A heading's words, also where only a capital or nothing at all sets them apart, as in heightFt and latdeg."""
    spaced = re.sub(
        r"(?<=[a-z]{2})(?=[A-Z])|(?<=\b[xyzh])(?=[A-Z])|(?<=\b[XYZ])(?=[A-Z][a-z])",
        " ",
        with_survey_feet(text_of(heading)[:200]),
    )
    found = (_JOINED.fullmatch(word) if word not in _AXIS_WORDS else None for word in words(spaced))
    return [
        part
        for word, two in zip(words(spaced), found, strict=True)
        for part in (two.groups() if two else [word])
    ]


def axis_of(heading: Cell) -> str | None:
    """The coordinate that a heading mentions."""
    return next((_AXIS_WORDS[word] for word in parts(heading) if word in _AXIS_WORDS), None)


def _column(headings: Sequence[Cell], position: int, role: str) -> Column:
    heading = text_of(headings[position]) if position < len(headings) else ""
    units = parts(heading)[1:]
    if units[-1:] == ["in"]:  # Elsewhere it is the word, as in "x in m".
        units[-1] = "inch"
    scale = (
        next((METRES[word] for word in units if word in METRES), None) if role in _LENGTHS else None
    )
    return Column(
        position, heading, scale, "\u00b0" in heading or bool(DEGREES.intersection(units))
    )


def stem_of(heading: Cell) -> str:
    """A heading without its unit, and without words that say nothing: "Site X (m)" is "x"."""
    found = parts(heading)
    found = found[:1] + [word for word in found[1:] if word not in METRES and word not in DEGREES]
    stem = "".join(word for word in found if word not in _FILLER) or "".join(found[:1])
    return _RUN_TOGETHER.get(stem, stem)


def _angle_pieces(headings: Sequence[Cell], role: str) -> dict[str, list[int]]:
    """By piece of an angle, the columns that hold it. A bare "min" belongs to the angle on its left."""
    pieces: dict[str, list[int]] = {}
    follows = False
    for n, heading in enumerate(headings):
        found = parts(heading)
        own = any(word in ROLE_NAMES[role] for word in found)
        rest = "".join(
            w for w in found if w not in (*ROLE_NAMES[role], *_FILLER, *_ONLY_SAYS_DEGREES)
        )
        piece = _PIECES.get(rest) if own or (follows and rest not in ("h", "direction")) else None
        if own and (
            not rest or (rest in SIGNS[role] and not (rest == "s" and "minutes" in pieces))
        ):
            piece = "degrees"
        if rest == ("ns" if role == "latitude" else "ew"):
            piece = "hemisphere"
        if follows := piece is not None:
            pieces.setdefault(str(piece), []).append(n)
    return pieces


def is_ignored(heading: Cell, stated: SiteColumns | None) -> bool:
    return any(words(heading) == words(name) for name in (stated and stated.ignore) or ())


def find_columns(
    headings: Sequence[Cell], stated: SiteColumns, label: str, key: str
) -> dict[str, Column]:
    """The column for each role that the headings have, or that the user names. An angle may have several."""
    headings = ["" if is_ignored(heading, stated) else heading for heading in headings]
    stems = [stem_of(heading) for heading in headings]
    # Beside an azimuth, or in degrees, an elevation is the antenna's tilt.
    for n, heading in enumerate(headings):
        if stems[n].startswith("elev") and (
            "azimuth" in stems or _column(headings, n, "height").in_degrees
        ):
            stems[n] = "" if METRES.keys().isdisjoint(parts(heading)) else stems[n]
    columns: dict[str, Column] = {}
    for role, names in ROLE_NAMES.items():
        pieces = _angle_pieces(headings, role) if role in SIGNS else {}
        matches = next(
            (found for name in names if (found := [n for n, s in enumerate(stems) if s == name])),
            [],
        )
        matches = pieces.pop("degrees", []) if role in SIGNS else matches
        # Of two columns of degrees, the one next to the minutes goes with them, and the other stands alone.
        split = (
            [n for n in matches if n + 1 in pieces.get("minutes", ())] if len(matches) > 1 else []
        )
        matches = [n for n in matches if n not in split]
        if (wanted := getattr(stated, role)) is not None:
            position = named_column(headings, wanted)
        elif len(matches) > 1 and role != "name":
            twins = " and ".join(repr(headings[n]) for n in matches[:2])
            raise InputError(
                f"{label}: the columns {twins} could both be {role}. Choose with {key}.columns.{role}."
            )
        else:
            position = matches[0] if matches else None
        if position is not None:
            columns[role] = _column(headings, position, role)
            for piece, (first, *_) in pieces.items():
                name = (
                    f"{role} {piece}" if not split or position in split else f"spare {role} {piece}"
                )
                columns[name] = _column(headings, first, piece)
    return columns
