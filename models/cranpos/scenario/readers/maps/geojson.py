"""Reading GeoJSON (RFC 7946) and sequences of GeoJSON features (RFC 8142) as a vector map.

The names of members and of types are matched in any case.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cranpos.errors import InputError
from cranpos.scenario.readers.documents import parse_json
from cranpos.scenario.readers.maps.shapes import NO_GEOMETRY, Shape, VectorMap

_SINGLE_TYPES = ("point", "polygon", "linestring")
_MULTI_TYPES = ("multipoint", "multipolygon", "multilinestring")
_ALL_TYPES = ("featurecollection", "feature", "geometrycollection", *_MULTI_TYPES, *_SINGLE_TYPES)
_CONTENT_MEMBER_BY_TYPE = {"featurecollection": "features", "geometrycollection": "geometries"}
_RECORD_SEPARATOR = "\x1e"
# A sequence is recognized by any of its first few records, so that one bad line does not hide it.
_RECORDS_INSPECTED = 3


def _members(node: object) -> dict[str, Any]:
    if not isinstance(node, dict):
        return {}
    return {str(name).lower(): value for name, value in node.items()}


def _type_name(members: dict[str, Any]) -> str:
    return str(members.get("type")).lower()


def is_geojson(document: object) -> bool:
    """Tell whether a parsed document is a GeoJSON object of any type."""
    return _type_name(_members(document)) in _ALL_TYPES


def single_shapes(node: object, location: str, properties: dict[str, Any]) -> Iterator[Shape]:
    """Yield each point, line and polygon in a GeoJSON object, with its feature's properties.

    `location` and `properties` apply to a geometry that is in no feature or collection.
    """
    members = _members(node)
    type_name = _type_name(members)
    if type_name == "feature":
        # `ROLE_NAMES`, in `tables/headings.py`, takes this as the last choice for a site's name.
        properties = {"feature id": members.get("id")}
        if isinstance(members.get("properties"), dict):
            properties.update(members["properties"])
        yield from single_shapes(members.get("geometry"), location, properties)
        return

    content = members.get(_CONTENT_MEMBER_BY_TYPE.get(type_name, "coordinates"))
    if type_name not in _ALL_TYPES or not isinstance(content, list | tuple):
        yield Shape(location=location, kind=NO_GEOMETRY, coordinates=None, properties=properties)
    elif type_name in _SINGLE_TYPES:
        yield Shape(location=location, kind=type_name, coordinates=content, properties=properties)
    elif type_name in _MULTI_TYPES:
        kind = type_name.removeprefix("multi")
        for part in content:
            yield Shape(location=location, kind=kind, coordinates=part, properties=properties)
    elif type_name == "featurecollection":
        for number, feature in enumerate(content, 1):
            yield from single_shapes(feature, f"feature {number}", properties)
    else:
        for geometry in content:
            yield from single_shapes(geometry, location, properties)


def read_geojson(document: dict[str, Any], label: str) -> VectorMap:
    """Convert a parsed GeoJSON object to a map with one layer.

    Two members outside the standard are honoured: `crs`, which GIS programs still write, and
    `units`, which floor plans may have.
    """
    members = _members(document)
    layer = str(members.get("name") or "")
    crs_by_layer = {}
    if members.get("crs"):
        crs_by_layer[layer] = _crs_name(members["crs"])
    notes = {
        name: str(value)
        for name, value in members.items()
        if name != "crs" and isinstance(value, str | int | float)
    }
    try:
        shapes = list(single_shapes(document, location="feature 1", properties={}))
    except RecursionError as error:
        raise InputError(f"{label} nests its geometries too deeply") from error
    return VectorMap(
        shapes=[shape._replace(layer=layer) for shape in shapes],
        crs_by_layer=crs_by_layer,
        file_format="geojson",
        units=notes.get("units"),
        notes=tuple(notes.items()),
    )


def _crs_name(crs_member: object) -> str:
    """Return the name or the code in a `crs` member, or else the whole member as text."""
    if isinstance(crs_member, dict) and isinstance(crs_member.get("properties"), dict):
        for field in ("name", "code"):
            if crs_member["properties"].get(field):
                return str(crs_member["properties"][field])
    return str(crs_member)


def parse_feature_sequence(text: str, path: Path) -> dict[str, Any] | None:
    """Parse a sequence of features as one FeatureCollection, or return None for any other text.

    Each feature is on a line of its own, or follows a record separator.
    """
    if text.lstrip(" \t\r\n").startswith(_RECORD_SEPARATOR):
        records = text.split(_RECORD_SEPARATOR)
        min_records = 1
    elif text.lstrip().startswith("{"):
        records = re.split("[\r\n]", text)
        min_records = 2  # A single line is ordinary JSON.
    else:
        return None
    records = [record for record in records if record.strip()]
    if len(records) < min_records:
        return None

    # An ordinary collection may also have a feature on each line, but then its first line is not
    # JSON by itself.
    first_feature = _parse_record(records[0], path)
    if not isinstance(first_feature, dict):
        return None
    if not any(is_geojson(_parse_record(record, path)) for record in records[:_RECORDS_INSPECTED]):
        return None
    return {
        "type": "FeatureCollection",
        "crs": first_feature.get("crs"),
        "features": [_parse_record(record, path) for record in records],
    }


def _parse_record(record: str, path: Path) -> Any:
    """Parse one record. A bad one gives None, and is reported later as having no geometry."""
    try:
        return parse_json(record.strip().removesuffix(","), path)
    except InputError:
        return None
