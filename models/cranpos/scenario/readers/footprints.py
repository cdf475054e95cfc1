"""Obstacles from a map: its polygons and lines, each with its height."""

from typing import Any

import shapely

from cranpos.errors import InputError, warn
from cranpos.scenario.readers.geojson import Shape
from cranpos.scenario.readers.headings import parts
from cranpos.scenario.readers.numbers import NumberReader, with_unit
from cranpos.scenario.readers.outlines import Drawing, Frame, checked, rings_of
from cranpos.scenario.readers.tables import cell_of
from cranpos.scenario.units import METRES, length_unit


def _height_key(key: str) -> float | None:
    """The metres in the unit of a property that is the height. None for any other property."""
    found = [word for word in parts(key) if word not in ("building", "roof", "wall")]
    if found[:1] == ["height"] and all(word in METRES for word in found[1:]):
        return METRES[found[1]] if found[1:] else 0.0
    return None


def _height_m(shape: Shape, drawing: Drawing, scales: dict[str, float]) -> float | None:
    for key in scales.keys() & shape.properties.keys():
        cell = cell_of(shape.properties[key])
        number, unit = (cell[:-1], "ft") if isinstance(cell, str) and cell.endswith("'") else with_unit(cell)
        if cell != "":
            reader = NumberReader.for_cells([number], str(drawing.path), "", None, drawing.key)
            scale = length_unit(unit) or scales[key] or length_unit(drawing.units or "") or 1.0
            return scale * reader.read(number if length_unit(unit) else cell, shape.place, key)
    return None


def obstacle_shapes(drawing: Drawing, frame: Frame, has_default: bool) -> list[dict[str, Any]]:
    keys = {str(key) for shape in drawing.shapes for key in shape.properties}
    scales = {key: scale for key in keys if (scale := _height_key(key)) is not None}
    if not scales and not has_default and (unread := sorted(key for key in keys if "height" in key.casefold())):
        warn(
            f"{drawing.path}: the property {unread[0]!r} is not used, so every obstacle is endless. Rename it to "
            "height."
        )
    found = []
    for shape, geometry in zip(drawing.shapes, checked(drawing, frame), strict=True):
        height = _height_m(shape, drawing, scales)
        own = {} if height is None else {"height_m": height}
        for part in shapely.get_parts(geometry):
            if part.area:
                found.append(own | {"rings_m": rings_of(part)})
            elif part.length:
                found.append(own | {"line_m": shapely.get_coordinates(part).tolist()})
    if not found:
        raise InputError(f"{drawing.path} holds no footprint or wall of any size")
    return found
