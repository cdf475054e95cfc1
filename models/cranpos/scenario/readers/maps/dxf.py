"""What of a CAD drawing is the building, and what only annotates it.

GDAL turns a dimension into plain lines, and older drawings do not say which class a line belongs to. So annotations
are taken out by their entity type before GDAL sees the drawing.
"""

import re
import struct
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from cranpos.errors import warn
from cranpos.scenario.readers.maps.geojson import Map, Shape

FILL = "hatch pattern"  # The property that marks a shape as hatching.
Tag = tuple[int, bytes]

_UNITS = {
    1: "in",
    2: "ft",
    3: "mi",
    4: "mm",
    5: "cm",
    6: "m",
    7: "km",
    10: "yd",
    14: "dm",
    21: "ftUS",
}
_ANNOTATIONS = {
    **dict.fromkeys(
        (b"DIMENSION", b"ARC_DIMENSION", b"LARGE_RADIAL_DIMENSION", b"TOLERANCE"), "dimensions"
    ),
    **dict.fromkeys((b"LEADER", b"MLEADER", b"MULTILEADER"), "leaders"),
    **dict.fromkeys((b"TEXT", b"MTEXT", b"ATTDEF", b"ACAD_TABLE"), "text"),
    **dict.fromkeys((b"WIPEOUT", b"IMAGE", b"VIEWPORT", b"XLINE", b"RAY"), "drawing aids"),
}
_FOLLOWERS = (b"VERTEX", b"ATTRIB", b"SEQEND")  # They belong to the entity before them.
_TITLE = r"title|ttlb|tblock|north[ _-]?arrow|scale[ _-]?bar|legend|plankopf|schriftfeld|cartouche|cajetin"
# *D1 is a dimension's block, and *T1 a table's.
_TITLE_BLOCK = re.compile(rf"{_TITLE}|^\*[DT]\d+$".encode(), re.I)
_ANNOTATION_LAYER = re.compile(
    rf"{_TITLE}|defpoints|dimension|annotat|hatch|bema(ss|\u00df)|schraff|hachur|cotation"
    r"|(?<![a-z])(anno|dims?|te?xts?|notes?|patt|grids?|cotas?)(?![a-z])",
    re.I,
)
_THICKNESS = 39  # With this tag GDAL makes a round column a 3D surface, which has no outline.
_BINARY = b"AutoCAD Binary DXF\r\n\x1a\0"
# In a binary drawing the group code gives a value's type. Any code that is not here has text.
_PACKED = {
    code: struct.Struct(f"<{form}")
    for form, spans in {
        "d": ((10, 59), (110, 149), (210, 239), (460, 469), (1010, 1059)),
        "h": ((60, 79), (170, 179), (270, 289), (370, 389), (400, 409), (1060, 1070)),
        "i": ((90, 99), (420, 429), (440, 459), (1071, 1071)),
        "q": ((160, 169),),
        "B": ((290, 299),),
    }.items()
    for first, last in spans
    for code in range(first, last + 1)
}


class Model(NamedTuple):
    """A drawing's model space without its annotations."""

    data: bytes
    units: str | None
    hidden_layers: frozenset[str]  # Frozen or switched off, in lower case.
    left_out: Counter[str]
    encoding: str | None = None  # Where the header's code page is not to be believed.


def _binary_tags(data: bytes) -> Iterator[Tag]:
    at = len(_BINARY)
    wide = data[at + 1] == 0  # Release 12 wrote a group code in one byte.
    while at < len(data):
        size = 2 if wide or data[at] == 255 else 1
        at += not wide and size == 2
        code, at = int.from_bytes(data[at : at + size], "little"), at + size
        if form := _PACKED.get(code):
            value, at = repr(form.unpack_from(data, at)[0]).encode(), at + form.size
        elif 310 <= code <= 319 or code == 1004:
            value, at = data[at + 1 : at + 1 + data[at]].hex().encode(), at + 1 + data[at]
        else:
            end = data.index(b"\0", at)
            value, at = b" ".join(data[at:end].splitlines()), end + 1
        yield code, value


def _text_tags(data: bytes) -> Iterator[Tag]:
    lines = iter(re.sub(rb"\r+\n", b"\n", data.removeprefix(b"\xef\xbb\xbf").lstrip()).splitlines())
    for number, (code, value) in enumerate(zip(lines, lines, strict=False)):
        if not code.strip().lstrip(b"-").isdigit():
            raise ValueError(f"line {2 * number + 1} should hold a group code")
        yield int(code), value.strip()


def _records(data: bytes) -> Iterator[list[Tag]]:
    """Each entity or table entry, as its tags."""
    record: list[Tag] = []
    for tag in _binary_tags(data) if data.startswith(_BINARY) else _text_tags(data):
        if tag[0] == 0 and record and tag[1] not in _FOLLOWERS:
            yield record
            record = []
        if tag[0] != 999:  # A comment.
            record.append(tag)
        if tag == (0, b"EOF"):
            break
    if record:
        yield record


def _why_left_out(kind: bytes, values: dict[int, bytes], section: bytes) -> str | None:
    if section == b"ENTITIES" and (
        values.get(67) == b"1" or values.get(410, b"model").lower() != b"model"
    ):
        return "in paper space"
    if kind == b"INSERT" and _TITLE_BLOCK.search(values.get(2, b"")):
        return "title blocks"
    return "invisible" if values.get(60) == b"1" else _ANNOTATIONS.get(kind)


def model_space(data: bytes) -> Model:
    """Raises ValueError, IndexError or struct.error for a damaged drawing."""
    kept, hidden, left_out, units, section = [], set(), Counter[str](), None, b""
    for record in _records(data):
        own = next((n for n, tag in enumerate(record) if n and tag[0] == 0), len(record))
        kind, values = record[0][1].upper(), dict(reversed(record[:own]))
        if kind == b"SECTION":
            section = values.get(2, b"").upper()
            if (9, b"$INSUNITS") in record:
                units = _UNITS.get(int(record[record.index((9, b"$INSUNITS")) + 1][1]))
        elif kind == b"LAYER" and (
            int(values.get(70) or 0) & 1 or values.get(62, b"").startswith(b"-")
        ):
            hidden.add(values.get(2, b""))
        elif section in (b"BLOCKS", b"ENTITIES") and (
            reason := _why_left_out(kind, values, section)
        ):
            left_out[reason] += section == b"ENTITIES"
            continue
        kept.append(b"".join(b"%d\n%b\n" % tag for tag in record if tag[0] != _THICKNESS))
    model, encoding = b"".join(kept), None
    # Since 2007 the text is UTF-8, whatever code page the header names.
    if not model.isascii() and model.decode(errors="ignore").encode() == model:
        encoding = "UTF-8"
    names = frozenset(name.decode(encoding or "cp1252", "replace").casefold() for name in hidden)
    return Model(model, units, names, +left_out, encoding)


def _corners(shape: Shape) -> set[tuple[float, float]]:
    corners = shape.coordinates[0] if shape.kind == "polygon" else shape.coordinates or ()
    return {(round(corner[0], 3), round(corner[1], 3)) for corner in corners}


def walls_only(drawing: Map, named: tuple[str, ...], label: str) -> Map:
    """The drawing without its hatching and, unless layers are `named`, without hidden layers and those of annotations.

    GIS programs export polygons as hatching. So it stays where a named layer, or the drawing, has nothing else.
    """
    shapes, left_out = (
        [shape for shape in drawing.shapes if shape.kind != "point"],
        Counter(drawing.left_out),
    )
    if not named:
        layers = {shape.layer for shape in shapes}
        unwanted = {
            name
            for name in layers
            if name.casefold() in drawing.hidden or _ANNOTATION_LAYER.search(name)
        }
        if unwanted != layers:
            left_out.update(
                f"on the layer {shape.layer}" for shape in shapes if shape.layer in unwanted
            )
            shapes = [shape for shape in shapes if shape.layer not in unwanted]
    drawn = [shape for shape in shapes if FILL not in shape.properties]
    wanted = {name.casefold() for name in named}
    only_fills = wanted - {shape.layer.casefold() for shape in drawn}
    if not drawn:
        return drawing._replace(shapes=shapes, left_out=left_out)
    fills = [shape for shape in shapes if FILL in shape.properties]
    dropped = [s for s in fills if (s.layer.casefold() in wanted - only_fills if named else True)]
    left_out.update("hatching" for _ in dropped)
    if solid := [shape for shape in dropped if shape.properties[FILL].upper() == "SOLID"]:
        outlined = set().union(*map(_corners, drawn))
        if bare := [shape for shape in solid if not _corners(shape) & outlined]:
            warn(
                f"{label}: solid hatching with no outline is left out ({len(bare):,}, the first being "
                f"{bare[0].place}). If it shows buildings, put it on a layer of its own, and add that to "
                "obstacles.layer."
            )
    return drawing._replace(
        shapes=drawn + [s for s in fills if s.layer.casefold() in only_fills], left_out=left_out
    )
