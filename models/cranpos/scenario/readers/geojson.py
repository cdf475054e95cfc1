"""Walking a GeoJSON document."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from cranpos.errors import InputError

_MULTI = {"multipoint": "point", "multipolygon": "polygon", "multilinestring": "linestring"}
_SINGLE = ("point", "polygon", "linestring")


class Shape(NamedTuple):
    place: str
    kind: str
    coordinates: Any
    properties: dict[str, Any]


def _members(node: Any) -> tuple[str, dict[str, Any]]:
    members = {key.lower(): value for key, value in node.items()} if isinstance(node, dict) else {}
    return str(members.get("type")).lower(), members


def is_geojson(document: Any) -> bool:
    return _members(document)[0] in ("featurecollection", "feature", "geometrycollection", *_MULTI, *_SINGLE)


def shapes(node: Any, label: str, place: str = "feature 1", properties: Any = None) -> Iterator[Shape]:
    """Every single point, line and polygon, with the properties of its feature."""
    kind, members = _members(node)
    properties = properties if isinstance(properties, dict) else {}
    content = members.get(
        {"featurecollection": "features", "geometrycollection": "geometries"}.get(kind, "coordinates")
    )
    if kind == "feature":
        own = members.get("properties")
        own = {"feature id": members.get("id"), **(own if isinstance(own, dict) else {})}
        yield from shapes(members.get("geometry"), label, place, own)
    elif not is_geojson(node) or not isinstance(content, list):
        raise InputError(f"{label}, {place}: no GeoJSON geometry here. Give it one, or remove the feature.")
    elif kind in _SINGLE:
        yield Shape(place, kind, content, properties)
    elif kind in _MULTI:
        yield from (Shape(place, _MULTI[kind], part, properties) for part in content)
    else:
        for number, child in enumerate(content, 1):
            yield from shapes(child, label, f"feature {number}" if kind == "featurecollection" else place, properties)
