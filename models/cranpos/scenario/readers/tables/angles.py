"""Longitudes and latitudes as people write them: in degrees, minutes and seconds, with a sign or a letter."""

import re
import unicodedata
from typing import NamedTuple

from cranpos.scenario.readers.tables.numbers import tidy

SIGNS = {
    "latitude": {"n": 1, "north": 1, "s": -1, "south": -1},
    "longitude": {"e": 1, "east": 1, "w": -1, "west": -1},
}
_LETTER, _NUMBER = r"north|south|east|west|[nsew]", r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<before>{_LETTER})? ?(?P<sign>[-+])? ?(?P<degrees>{_NUMBER})"
    rf"(?: ?(?:\u00b0|deg|d|:|-| ) ?(?P<minutes>{_NUMBER})"
    rf"(?: ?(?:'|min|m|:|-| ) ?(?P<seconds>{_NUMBER}) ?(?:\"|''|sec|(?<=\d)s(?= ?[nsew]))?"
    r"| ?(?:'|min|m))?| ?(?:\u00b0|deg))?"
    rf" ?(?P<after>{_LETTER})?",
    re.ASCII,
)
_MARKS = str.maketrans(
    {
        "\u00ba": "\u00b0",
        "\u02da": "\u00b0",
        "\u2032": "'",
        "\u2019": "'",
        "\u00b4": "'",
        "\u2033": '"',
        "\u201d": '"',
    }
)


class Angle(NamedTuple):
    parts: list[float]  # Degrees, then any minutes and seconds, without their sign.
    negative: bool
    letter: str


def parse_angle(text: str) -> Angle | None:
    if len(text) > 40:
        return None
    plain = " ".join(unicodedata.normalize("NFKC", tidy(text).translate(_MARKS)).casefold().split())
    if re.search(r"\dm ?[\d.,]+s$", plain):  # In 44d59m30s the last letter is no hemisphere.
        plain = plain[:-1]
    found = _ANGLE.fullmatch(plain)
    if not found or (found["before"] and found["after"]):
        return None
    letter, whole = found["before"] or found["after"] or "", re.split("[.,]", found["degrees"])[0]
    parts = [
        float(part.replace(",", "."))
        for part in found.group("degrees", "minutes", "seconds")
        if part
    ]
    # Packed, as DDMM.m or DDMMSS.s, with DDD for a longitude.
    if letter and len(parts) == 1 and len(whole) > 3:
        count = len(whole) - (2 if letter[0] in "ns" else 3)
        if count not in (2, 4):
            return None
        parts = [
            float(whole[:-count]),
            *([float(whole[-4:-2])] if count == 4 else []),
            parts[0] % 100,
        ]
    return Angle(parts, found["sign"] == "-", letter)


def degrees_of(parts: list[float]) -> float | None:
    """None where they cannot be one angle: only the last may have a fraction, and none a whole of the one before."""
    while len(parts) > 1 and parts[-1] == 0:
        parts = parts[:-1]
    if any(part % 1 for part in parts[:-1]) or not all(0 <= part <= 60 for part in parts[1:]):
        return None
    return sum(part / 60**n for n, part in enumerate(parts))
