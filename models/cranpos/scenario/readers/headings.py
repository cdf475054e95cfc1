"""What the columns of a site table mean."""

from collections.abc import Sequence
from typing import NamedTuple

from cranpos.errors import InputError
from cranpos.scenario.readers.tables import Cell, named_column, text_of, words
from cranpos.scenario.schema import SiteColumns

# For each role its usual names, the most telling first.
_NAMES = {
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
    "name": ("name", "label", "id", "site", "station", "anchor", "cell", "node", "ru", "key", "featureid"),
    "capacity_bps_hz": ("capacitybpshz", "capacitybitshz", "capacitybitsshz", "bpshz"),
    "capacity_mbps": ("capacitymbps", "capacitymbits", "mbps"),
}
_FILLER = {
    *("site", "station", "anchor", "cell", "node", "ru", "ap", "tower", "link", "fronthaul", "in"),
    *("pos", "position", "coord", "coordinate", "utm", "gps", "wgs84", "point", "local", "decimal", "agl"),
}
_RUN_TOGETHER = {"sitename": "name", "siteid": "id", "cellid": "id", "posx": "x", "posy": "y", "posz": "z"}
_METRES = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0),
    **dict.fromkeys(("ft", "feet", "foot"), 0.3048),
    **dict.fromkeys(("ftus", "usft"), 1200 / 3937),
    **dict.fromkeys(("inch", "inches"), 0.0254),
    **dict.fromkeys(("yd", "yard", "yards"), 0.9144),
    **dict.fromkeys(("mi", "mile", "miles"), 1609.344),
    **{"km": 1e3, "cm": 1e-2, "mm": 1e-3},
}
_DEGREES = {"deg", "degree", "degrees", "dd"}
_LENGTHS = ("x", "y", "height")


class Column(NamedTuple):
    position: int
    heading: str
    scale: float
    in_degrees: bool


def _column(headings: Sequence[Cell], position: int, role: str) -> Column:
    heading = text_of(headings[position]) if position < len(headings) else ""
    units = words(heading)[1:]
    if units[-1:] == ["in"]:  # Elsewhere it is the word, as in "x in m".
        units[-1] = "inch"
    scale = next((_METRES[word] for word in units if word in _METRES), 1.0) if role in _LENGTHS else 1.0
    return Column(position, heading, scale, "\u00b0" in heading or bool(_DEGREES.intersection(units)))


def _stem(heading: Cell) -> str:
    """A heading without its unit, and without words that say nothing: "Site X (m)" is "x"."""
    parts = words(heading)
    parts = parts[:1] + [word for word in parts[1:] if word not in _METRES and word not in _DEGREES]
    stem = "".join(word for word in parts if word not in _FILLER) or "".join(parts[:1])
    return _RUN_TOGETHER.get(stem, stem)


def find_columns(headings: Sequence[Cell], stated: SiteColumns, label: str) -> dict[str, Column]:
    """The column for each role that the headings have, or that the user names."""
    stems = [_stem(heading) for heading in headings]
    for n, heading in enumerate(headings):  # Beside an azimuth, or in degrees, an elevation is the antenna's tilt.
        if stems[n].startswith("elev") and ("azimuth" in stems or _column(headings, n, "height").in_degrees):
            stems[n] = "" if _METRES.keys().isdisjoint(words(heading)) else stems[n]
    columns = {}
    for role, names in _NAMES.items():
        if (wanted := getattr(stated, role)) is not None:
            position = named_column(headings, wanted)
        else:
            matches = next((found for name in names if (found := [n for n, s in enumerate(stems) if s == name])), [])
            if len(matches) > 1 and role != "name":
                twins = " and ".join(repr(headings[n]) for n in matches[:2])
                raise InputError(
                    f"{label}: the columns {twins} could both be {role}. Choose with sites.columns.{role}."
                )
            position = matches[0] if matches else None
        if position is not None:
            columns[role] = _column(headings, position, role)
    return columns


def unread_headings(headings: Sequence[Cell], columns: dict[str, Column], word: str) -> list[str]:
    """Headings that hold `word` but were not understood."""
    used = {column.position for column in columns.values()}
    return [text_of(h) for n, h in enumerate(headings) if n not in used and word in "".join(words(h))]
