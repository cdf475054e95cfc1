"""Separating the building in a CAD drawing from what only annotates it.

This takes two steps. `extract_model_space` removes annotations by their entity type before GDAL
sees the drawing, because GDAL turns a dimension into plain lines, and older drawings do not say
what kind of entity a line came from. `keep_walls` then removes hatching, and the layers that are
hidden or are named as annotations, from the shapes that GDAL has read.
"""

import re
from collections import Counter
from typing import NamedTuple

from cranpos.errors import warn
from cranpos.scenario.readers.maps.dxf_tags import RECORD_TYPE_CODE, Tag, read_records
from cranpos.scenario.readers.maps.shapes import Shape, VectorMap

# A shape with this property is hatching. The property's value is the name of the pattern.
HATCH_PATTERN = "hatch pattern"

# These are group codes, from Autodesk's DXF reference.
_NAME_CODE = 2
_HEADER_VARIABLE_CODE = 9
_THICKNESS_CODE = 39
_INVISIBLE_CODE = 60
_COLOUR_CODE = 62
_PAPER_SPACE_CODE = 67
_FLAGS_CODE = 70
_LAYOUT_NAME_CODE = 410
_FROZEN_FLAG = 1

_UNIT_BY_INSUNITS = {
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
_ANNOTATION_BY_ENTITY_TYPE = {
    **dict.fromkeys(
        (b"DIMENSION", b"ARC_DIMENSION", b"LARGE_RADIAL_DIMENSION", b"TOLERANCE"), "dimensions"
    ),
    **dict.fromkeys((b"LEADER", b"MLEADER", b"MULTILEADER"), "leaders"),
    **dict.fromkeys((b"TEXT", b"MTEXT", b"ATTDEF", b"ACAD_TABLE"), "text"),
    **dict.fromkeys((b"WIPEOUT", b"IMAGE", b"VIEWPORT", b"XLINE", b"RAY"), "drawing aids"),
}
# These patterns hold the usual names in English, German, French and Spanish.
_TITLE_NAMES = (
    r"title|ttlb|tblock|north[ _-]?arrow|scale[ _-]?bar|legend"
    r"|plankopf|schriftfeld|cartouche|cajetin"
)
# A block such as *D1 belongs to a dimension, and one such as *T1 to a table.
_TITLE_BLOCK = re.compile(rf"{_TITLE_NAMES}|^\*[DT]\d+$".encode(), re.IGNORECASE)
_ANNOTATION_LAYER = re.compile(
    rf"{_TITLE_NAMES}|defpoints|dimension|annotat|hatch|bema(ss|\u00df)|schraff|hachur|cotation"
    r"|(?<![a-z])(anno|dims?|te?xts?|notes?|patt|grids?|cotas?)(?![a-z])",
    re.IGNORECASE,
)
# Two corners are the same if they agree to this many decimals of the drawing's unit.
_CORNER_DECIMALS = 3


class ModelSpace(NamedTuple):
    """A drawing without its annotations and its paper space."""

    data: bytes  # This is a DXF file in text.
    units: str | None
    hidden_layers: frozenset[str]  # The layers that are frozen or switched off, in lower case.
    left_out: dict[str, int]  # This counts the entities that were removed, by reason.
    encoding: str | None  # The text's encoding, or None to trust the header's code page.


def extract_model_space(data: bytes) -> ModelSpace:
    """Rewrite a DXF file without its annotations, and read its unit and its hidden layers.

    Raises ValueError, IndexError or struct.error for a damaged drawing.
    """
    kept_records = []
    hidden_layers = set()
    left_out: Counter[str] = Counter()
    units = None
    section = b""
    units_variable = Tag(_HEADER_VARIABLE_CODE, b"$INSUNITS")
    for record in read_records(data):
        record_type = record[0].value.upper()
        fields = _first_values(record)
        if record_type == b"SECTION":
            section = fields.get(_NAME_CODE, b"").upper()
            if units_variable in record:
                units_tag = record[record.index(units_variable) + 1]
                units = _UNIT_BY_INSUNITS.get(int(units_tag.value))
        elif record_type == b"LAYER" and _is_hidden_layer(fields):
            hidden_layers.add(fields.get(_NAME_CODE, b""))
        elif section in (b"BLOCKS", b"ENTITIES"):
            reason = _reason_to_leave_out(record_type, fields, section)
            if reason:
                # The section BLOCKS only defines, and draws nothing, so it adds to no count.
                # Adding 0 still fixes the order in which the reasons are reported.
                left_out[reason] += 1 if section == b"ENTITIES" else 0
                continue
        # Given a thickness, GDAL makes a round column into a 3D surface, which has no outline.
        kept_records.append(
            b"".join(tag.to_text() for tag in record if tag.code != _THICKNESS_CODE)
        )

    kept_data = b"".join(kept_records)
    # Since AutoCAD 2007 the text is UTF-8, whatever code page the header names.
    encoding = "UTF-8" if not kept_data.isascii() and _is_utf8(kept_data) else None
    hidden_names = [name.decode(encoding or "cp1252", "replace") for name in hidden_layers]
    return ModelSpace(
        data=kept_data,
        units=units,
        hidden_layers=frozenset(name.casefold() for name in hidden_names),
        left_out={reason: count for reason, count in left_out.items() if count > 0},
        encoding=encoding,
    )


def _first_values(record: list[Tag]) -> dict[int, bytes]:
    """Return the first value for each group code, before any vertices or attributes."""
    values: dict[int, bytes] = {}
    for tag in record:
        if values and tag.code == RECORD_TYPE_CODE:
            break
        values.setdefault(tag.code, tag.value)
    return values


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _is_hidden_layer(fields: dict[int, bytes]) -> bool:
    flags = int(fields.get(_FLAGS_CODE) or 0)
    is_switched_off = fields.get(_COLOUR_CODE, b"").startswith(b"-")
    return bool(flags & _FROZEN_FLAG) or is_switched_off


def _reason_to_leave_out(
    entity_type: bytes, fields: dict[int, bytes], section: bytes
) -> str | None:
    layout = fields.get(_LAYOUT_NAME_CODE, b"model").lower()
    is_in_paper_space = fields.get(_PAPER_SPACE_CODE) == b"1" or layout != b"model"
    if section == b"ENTITIES" and is_in_paper_space:
        return "in paper space"
    if entity_type == b"INSERT" and _TITLE_BLOCK.search(fields.get(_NAME_CODE, b"")):
        return "title blocks"
    if fields.get(_INVISIBLE_CODE) == b"1":
        return "invisible"
    return _ANNOTATION_BY_ENTITY_TYPE.get(entity_type)


def keep_walls(drawing: VectorMap, named_layers: tuple[str, ...], label: str) -> VectorMap:
    """Remove a drawing's points and hatching, and count what is left out.

    Unless the user names layers, hidden layers and layers of annotations are removed too. GIS
    programs export polygons as hatching, so hatching stays where a named layer, or the whole
    drawing, has nothing else.
    """
    shapes = [shape for shape in drawing.shapes if shape.kind != "point"]
    left_out = Counter(drawing.left_out)
    if not named_layers:
        unwanted = _unwanted_layers(shapes, drawing.hidden_layers)
        left_out.update(
            f"on the layer {shape.layer}" for shape in shapes if shape.layer in unwanted
        )
        shapes = [shape for shape in shapes if shape.layer not in unwanted]

    outlines = [shape for shape in shapes if HATCH_PATTERN not in shape.properties]
    hatches = [shape for shape in shapes if HATCH_PATTERN in shape.properties]
    if not outlines:
        return drawing._replace(shapes=hatches, left_out=left_out)

    wanted_layers = {name.casefold() for name in named_layers}
    layers_of_only_hatching = wanted_layers - {shape.layer.casefold() for shape in outlines}
    kept_hatches = []
    dropped_hatches = []
    for hatch in hatches:
        layer = hatch.layer.casefold()
        if layer in layers_of_only_hatching:
            kept_hatches.append(hatch)
        elif layer in wanted_layers or not named_layers:
            dropped_hatches.append(hatch)
            left_out["hatching"] += 1
    _warn_of_lost_solids(dropped_hatches, outlines, label)
    return drawing._replace(shapes=outlines + kept_hatches, left_out=left_out)


def _unwanted_layers(shapes: list[Shape], hidden_layers: frozenset[str]) -> set[str]:
    """Return the layers that are hidden or hold annotations, unless that would be all of them."""
    layers = {shape.layer for shape in shapes}
    unwanted = {
        name
        for name in layers
        if name.casefold() in hidden_layers or _ANNOTATION_LAYER.search(name)
    }
    return set() if unwanted == layers else unwanted


def _corners(shape: Shape) -> set[tuple[float, float]]:
    if not shape.coordinates:
        return set()
    corners = shape.coordinates[0] if shape.kind == "polygon" else shape.coordinates
    return {(round(x, _CORNER_DECIMALS), round(y, _CORNER_DECIMALS)) for x, y, *_ in corners}


def _warn_of_lost_solids(dropped_hatches: list[Shape], outlines: list[Shape], label: str) -> None:
    """Warn of solid hatching that shares no corner with an outline, since it may be a building."""
    solids = [
        hatch for hatch in dropped_hatches if hatch.properties[HATCH_PATTERN].upper() == "SOLID"
    ]
    if not solids:
        return
    outline_corners = set()
    for outline in outlines:
        outline_corners.update(_corners(outline))
    lost = [solid for solid in solids if _corners(solid).isdisjoint(outline_corners)]
    if lost:
        warn(
            f"{label}: solid hatching with no outline is left out ({len(lost):,}, the first being "
            f"{lost[0].location}). If it shows buildings, put it on a layer of its own, and add "
            "that to obstacles.layer."
        )
